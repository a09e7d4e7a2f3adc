"""The package as others get it, and the shape of its source."""

import ast
import json
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from tests.helpers.surface import surface

ROOT = Path(__file__).parents[1]
LAYERS = [
    "model",
    "local",
    "protocol",
    "results",
    "transport",
    "control",
    "experiments",
    "algorithms",
    "simulation",
    "service",
    "energy",
    "files",
    "paper",
    "cli",
]
LOCAL_FOLDERS = ["ipm", "sqp", "qp"]


def imports_in(path):
    """Those inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports_of(layer):
    paths = [*ROOT.glob(f"asyncmpc/{layer}/**/*.py"), *ROOT.glob(f"asyncmpc/{layer}.py")]
    assert paths
    return [name for path in paths for name in imports_in(path)]


def test_every_package_has_its_layer():
    assert {path.parent.name for path in ROOT.glob("asyncmpc/*/__init__.py")} <= set(LAYERS)


def test_no_import_is_part_of_a_cycle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("asyncmpc/**/*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports_in(path)}
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(paths)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    above = tuple(f"asyncmpc.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    assert [name for name in imports_of(layer) if name.startswith(above)] == []


@pytest.mark.parametrize("folder", LOCAL_FOLDERS[:-1])
def test_imports_point_down_among_the_folders_of_local(folder):
    later = LOCAL_FOLDERS[LOCAL_FOLDERS.index(folder) + 1 :]
    above = tuple(f"asyncmpc.local.{name}" for name in later)
    assert [name for name in imports_of(f"local/{folder}") if name.startswith(above)] == []


def test_the_protocols_know_no_time_thread_or_socket():
    used = {name.split(".")[0] for name in imports_of("protocol")}
    assert not used & {"asyncio", "anyio", "time", "threading", "socket", "random"}


def test_importing_loads_nothing_optional_or_slow():
    code = "import asyncmpc, sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"matplotlib", "zenoh", "daqp", "numba", "control", "networkx", "typer"}
    assert not loaded & {"pandas", "dateutil"}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_a_shipped_scenario(source, tmp_path):
    def run(*command, cwd=tmp_path, **options):
        return subprocess.check_output(command, cwd=cwd, text=True, timeout=600, **options)

    copy, site = tmp_path / "copy", tmp_path / "site"
    for folder in ("asyncmpc", "configs"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", cwd=copy)
        requirement = next(copy.glob("dist/*.whl"))
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Copy"]):
            run("git", *command, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, requirement)
    shutil.rmtree(copy)

    environment = {**os.environ, "PYTHONPATH": str(site)}
    out = run(site / "bin" / "asyncmpc", "run", "tanks_tight", "--json", env=environment)
    assert {step["status"] for step in json.loads(out)["steps"]} == {"certified"}
    assert (site / "asyncmpc" / "configs" / "tanks_tight.toml").exists()
    assert (site / "asyncmpc" / "py.typed").exists()


def test_everything_that_was_ever_public_still_is():
    released = (ROOT / "tests/data/public_surface.txt").read_text("utf-8").splitlines()
    assert len(released) > 400
    assert sorted(set(released) - set(surface())) == []
