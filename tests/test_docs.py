"""Run the examples in the README, the docs, the docstrings and the notebooks."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import asyncmpc
from asyncmpc import load_scenario
from tests.helpers.surface import MODULES

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def by_name(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=by_name)
def test_a_pages_python_runs_as_one_file(page, tmp_path):
    code = "\n\n".join(blocks(page, "python"))
    (tmp_path / "test_page.py").write_text(code, "utf-8")
    runner = ["-m", "pytest", "-q"] if "def test_" in code else []
    command = [sys.executable, *runner, "test_page.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_scenario_in_the_docs_runs(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(blocks(ROOT / "docs/reference/scenarios.md", "toml")[0], "utf-8")
    scenario = load_scenario(path)
    controller = asyncmpc.Controller(scenario.problem, scenario.network, scenario.settings)
    assert controller.step_sync(scenario.initial_states).prices.any()


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_reference():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    whole_modules = re.findall(r"automodule:: (\S+)", text)
    single_names = re.findall(r"auto(?:class|exception|function):: (\w+)(?:\(\))?\n", text)
    assert sorted(["asyncmpc", *whole_modules]) == sorted(MODULES)
    assert sorted(single_names) == sorted(asyncmpc.__all__)


@pytest.mark.slow
def test_docstring_examples_run_as_a_user_would_paste_them():
    sources = [path for path in ROOT.glob("asyncmpc/**/*.py") if ">>> " in path.read_text("utf-8")]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in sources]
    results = [doctest.testmod(importlib.import_module(name), globs={}) for name in names]
    assert all(result.attempted and not result.failed for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=by_name)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=by_name)
def test_a_notebook_is_stored_with_its_plots_and_nothing_of_the_machine(path):
    text = path.read_text("utf-8")
    assert '"image/png"' in text
    assert len(text) < 250_000
    assert not re.search(r'"iopub|"output_type": "error"|Warning:', text)
