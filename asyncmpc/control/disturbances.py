"""Say so when it is the room kept for disturbances, and not the problem, that does not fit.

`w_max` tightens bounds and limits. A step that fails, or gives way, within the tightened ones has
shown nothing about those that the user wrote.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from asyncmpc.control.node import Node
from asyncmpc.control.on_failure import policy_for
from asyncmpc.errors import InfeasibleError
from asyncmpc.local.step_data import StepData
from asyncmpc.results.step_result import StepResult
from asyncmpc.text import listing


@contextmanager
def blaming_tubes(nodes: Sequence[Node], step_data: Sequence[StepData]) -> Iterator[None]:
    """Around the solve of one step. Unless bounds may give way, every tube must fit."""
    first = next(_misfits(nodes, step_data), None)
    if first is not None and not policy_for(nodes[0].fleet).gives_way:
        name, misfit = first
        raise InfeasibleError(misfit, subsystem=name, constraint="w_max")
    try:
        yield
    except InfeasibleError as error:
        if disturbed := _disturbed([n for n in nodes if error.subsystem in (None, n.name)]):
            error.args = (f"{error}. {_tightened(disturbed)}; a smaller w_max may also help",)
        raise


def with_tube_notes(
    nodes: Sequence[Node], step_data: Sequence[StepData], result: StepResult
) -> StepResult:
    """Plans that lack some of their tube are not safe against `w_max`, and so not certified."""
    notes = [misfit for _, misfit in _misfits(nodes, step_data)]
    if notes:
        return replace(result, status="degraded", gap_bound=math.inf, notes=(*result.notes, *notes))
    if result.status == "degraded" and (disturbed := _disturbed(nodes)):
        return replace(result, notes=(*result.notes, _tightened(disturbed)))
    return result


def _misfits(
    nodes: Sequence[Node], step_data: Sequence[StepData]
) -> Iterator[tuple[str | None, str]]:
    """Each with the name of its subsystem, or None if it is in the shared limits."""
    names = nodes[0].fleet.names
    for data in step_data:
        if data.terms.misfit is not None:
            yield (
                names[data.agent],
                f"the w_max of {names[data.agent]!r} {data.terms.misfit.reason}",
            )
    if (misfit := step_data[0].shared_misfit) is not None:
        yield None, f"the w_max of {_disturbed(nodes)} {misfit.reason}"


def _disturbed(nodes: Sequence[Node]) -> str:
    """Those that have a `w_max`, in words. A lone agent knows only that some others do."""
    names = listing(repr(node.name) for node in nodes if node.subsystem.w_max is not None)
    others_are = any(node.is_lone and node.fleet.use_spread.any() for node in nodes)
    return names or ("other agents" if others_are else "")


def _tightened(disturbed: str) -> str:
    return f"Bounds and limits were tightened for the w_max of {disturbed}"
