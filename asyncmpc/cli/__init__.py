"""The `asyncmpc` command."""

import io
import sys

import typer

from asyncmpc.cli import agent, check, paper, run
from asyncmpc.cli.terminal import complain
from asyncmpc.errors import AsyncMPCError, InfeasibleError, ModelError

app = typer.Typer(
    help="Certified distributed model predictive control, with no coordinator.",
    epilog="Exit status: 0 done, 2 bad input, 3 infeasible, 4 not converged or out of time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (run.run, check.check, paper.paper, agent.agent):
    app.command()(command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name must not crash a legacy terminal.
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="asyncmpc")
    except AsyncMPCError as error:
        complain(error)
        sys.exit({ModelError: 2, InfeasibleError: 3}.get(type(error), 4))
