"""`asyncmpc paper`."""

import asyncio
from pathlib import Path
from typing import Annotated

from typer import Option

from asyncmpc.cli import terminal
from asyncmpc.results.saving import writable_folder, write_csv


def paper(
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures and the table go.")],
) -> None:
    """Reproduce the paper's figures, and measure where this library departs from it."""
    from asyncmpc.paper.figures import write_figures
    from asyncmpc.paper.findings import Measurement, findings, race

    folder = writable_folder(out)
    with terminal.console(stderr=True).status("Running the paper's example"):
        figures = [
            path for limit in (1.5, 1.0) for path in asyncio.run(write_figures(limit, folder))
        ]
        measured = asyncio.run(findings()) + asyncio.run(race())
    table = write_csv(folder / "measurements.csv", [Measurement._fields, *measured])
    topic = None
    for each in measured:
        if each.topic != topic:
            terminal.say(topic := each.topic)
        terminal.say(f"    {each.quantity}: {each.value}")
    terminal.say(f"Wrote {len(figures)} figures and {table.name} to {out}.")
