import re

import pytest
import typer

from asyncmpc.cli import app

COMMANDS = typer.main.get_command(app).commands
# Python's types, as newer and as older releases of typer print them.
NOISE = r"<[a-z][^>]*>|\b(?:BOOLEAN|TEXT|INTEGER|FLOAT|PATH)\b|default: None"


@pytest.mark.parametrize("command", [None, *COMMANDS])
def test_help_shows_every_flag_and_no_python_type(asyncmpc, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "200")
    status, printed, _ = asyncmpc(*filter(None, [command, "--help"]))
    text = re.sub(r"\x1b\[[\d;]*m", "", printed)
    assert status == 0
    assert re.findall(NOISE, text) == []
    assert "--help" in text
    for parameter in COMMANDS[command].params if command else ():
        if parameter.param_type_name == "argument":
            assert f"{parameter.metavar} is " in text
        elif not parameter.hidden:
            assert parameter.help
            assert parameter.opts[0] in text
