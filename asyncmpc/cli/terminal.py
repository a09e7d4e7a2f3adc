"""Terminal output. Markup is off everywhere, so that names are printed as they are."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from asyncmpc.model.arrays import Array
from asyncmpc.results.step_result import StepResult
from asyncmpc.results.trajectory import Trajectory
from asyncmpc.text import counted, listing

_MOST_LINES = 30


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def say(line: str) -> None:
    console().print(line, soft_wrap=True)


def complain(error: Exception | str, kind: str = "error") -> None:
    console(stderr=True).print(Text.assemble((f"{kind}: ", "bold red"), str(error)), soft_wrap=True)


@contextmanager
def progress(steps: int, *, quiet: bool) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and the function that advances it."""
    errors = console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=errors, transient=True, disable=quiet or not errors.is_terminal
    ) as bar:
        yield partial(bar.advance, bar.add_task("steps", total=steps))


def print_table(headings: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    """A long table loses its middle."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", overflow="fold")
    shown = list(lines)
    if len(shown) > _MOST_LINES:
        shown[_MOST_LINES - 6 : -5] = [["..."]]
    for line in shown:
        table.add_row(*map(str, line))
    console().print(table)


def short(value: float) -> str:
    """Four digits, with no exponent for values such as watts."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value + 0:.4g}"


def entries(values: Array, scale: Array | float = 0.0) -> str:
    """What is round-off beside `scale` reads 0."""
    return ", ".join(map(short, values * (np.abs(values) > 1e-7 * scale)))


def print_bill(run: Trajectory, uncoordinated: Trajectory | None) -> None:
    runs = [run] if uncoordinated is None else [run, uncoordinated]
    parts = dict.fromkeys(part for each in runs for part in each.bill)
    lines = [[part, *(f"{each.bill.get(part, 0):,.2f}" for each in runs)] for part in parts]
    lines.append(["total", *(f"{_total(each):,.2f}" for each in runs)])
    for row in range(len(run.shared_use.T)):
        lines.append(
            [f"largest total of row {row}", *(short(r.shared_use[:, row].max()) for r in runs)]
        )
        if np.isfinite([run.shared_min[:, row], run.shared_max[:, row]]).any():
            excesses = (_room(each, row) < -1e-6 * np.abs(each.shared_use).max() for each in runs)
            lines.append(["steps outside its limits", *(str(each.sum()) for each in excesses)])
    print_table(["bill", "coordinated", "uncoordinated"][: len(runs) + 1], lines)
    if uncoordinated is not None and _total(run) > _total(uncoordinated) + 0.01:
        say(
            "Uncoordinated agents ignore the shared limits. Coordinated ones may pay early to keep "
            f"them, and the bill covers only the {counted(len(run), 'step')} that ran."
        )


def _total(run: Trajectory) -> float:
    return sum(run.bill.values())


def _room(run: Trajectory, row: int) -> Array:
    use = run.shared_use[:, row]
    return np.minimum(run.shared_max[:, row] - use, use - run.shared_min[:, row])


def _troubles(result: StepResult) -> str:
    notes = []
    if len(result.groups[0]) < len(result.inputs):
        notes.append("split into " + " | ".join(listing(group, 4) for group in result.groups))
    if missed := [f"{name} by {short(miss)}" for name, miss in result.shortfalls.items() if miss]:
        notes.append(f"bounds missed for {listing(missed, 4)}")
    if result.over_allowance:
        notes.append(f"over their allowance: {listing(result.over_allowance, 4)}")
    return "; ".join([*notes, *result.notes])


def print_summary(run: Trajectory) -> None:
    print_table(
        ["step", "status", "cost", "gap ≤", "use", "price", "time (s)", "messages"],
        (
            [
                step,
                result.status,
                f"{result.cost:.6g}",
                f"{result.gap_bound:.2g}" if result.status == "certified" else "-",
                entries(use, np.abs(run.shared_use).max(axis=0)),
                entries(result.prices[0]),
                f"{result.solve_time:.3g}",
                f"{result.messages:,}",
            ]
            for step, (result, use) in enumerate(zip(run.results, run.shared_use, strict=True))
        ),
    )
    certified = sum(result.status == "certified" for result in run.results)
    settings = run.scenario.settings
    methods = " and ".join(dict.fromkeys(result.method for result in run.results))
    say(
        f"{certified} of {counted(len(run), 'step')} certified by {methods} among "
        f"{counted(len(run.states), 'agent')}. The longest took {run.solve_times.max():.3g} s "
        f"on the {settings.clock} clock."
    )
    for note, steps in groupby(range(len(run)), lambda step: _troubles(run.results[step])):
        if note:
            first, *later = steps
            say(f"{f'Steps {first} to {later[-1]}' if later else f'Step {first}'}: {note}.")
    for row, use in enumerate(run.shared_use.T):
        if np.isfinite(least := _room(run, row).min()):
            kept = least >= -(noise := 1e-7 * np.abs(use).max())
            verdict = f"kept, with at least {short(least * (least > noise))} to spare"
            verdict = verdict if kept else f"exceeded by {short(-least)}"
            span = f"from {short(use.min())} to {short(use.max())}"
            say(f"Shared row {row}: use {span}; limits {verdict}.")
