"""The manual's three exports, saved and run as it says."""

import re
import shlex
from pathlib import Path

import pytest

from asyncmpc import energy, load_scenario

PAGE = (Path(__file__).parents[2] / "docs/how-to/files.md").read_text("utf-8")
FILES = re.findall(r"Save this as `(.+?)`.*?```\w+\n(.*?)```", PAGE, re.DOTALL)
COMMANDS = re.findall(r"```sh\nasyncmpc (.*?)\n```(?:\n\n```text\n(.*?)```)?", PAGE, re.DOTALL)


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES:
        Path(name).write_text(text, "utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("command", "shown"), COMMANDS, ids=range(len(COMMANDS)))
def test_each_command_prints_what_is_shown(asyncmpc, command, shown):
    status, out, err = asyncmpc(*shlex.split(command))
    assert (status, err) == (0, "")
    assert shown in out


def test_the_meter_is_read_by_the_ends_of_its_half_hours():
    assert load_scenario("street.toml").problem.subsystems[0] == energy.battery(
        name="Alder Cottage",
        capacity_kwh=10,
        max_kw=4,
        import_price=0.25,
        load_kw=[0.62, 0.56, 1.9, 2.2],
        step_hours=0.5,
    )
