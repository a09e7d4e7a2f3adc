"""How a step ends when it has no certificate: in a fallback, or an error that says why."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from asyncmpc.errors import ConvergenceError, DeadlineError, InfeasibleError
from asyncmpc.local.rows import SharedRows
from asyncmpc.protocol.certificate import Refutation
from asyncmpc.runtime.agent import AgentRun, OutOfTime
from asyncmpc.runtime.member import NoFallback
from asyncmpc.text import listing

T = TypeVar("T")


def infeasible(refutation: Refutation, rows: SharedRows) -> InfeasibleError:
    used = np.flatnonzero(refutation.direction)
    stages, numbers = np.divmod(rows.cell[used], len(rows.scales))
    sides: dict[str, list[int]] = {}
    for sign, number, stage in zip(rows.sign[used], numbers, stages, strict=True):
        sides.setdefault(f"the {'max' if sign > 0 else 'min'} of row {number}", []).append(stage)
    culprits = " together with ".join(
        f"{side} at stage{'s' * (len(when) > 1)} {listing(when, most=12)}"
        for side, when in sides.items()
    )
    return InfeasibleError(
        f"the shared limits cannot be met: the agents proved that no plans keep {culprits}; "
        "widen that limit, lengthen the horizon or relax the local constraints",
        rows=np.unique(numbers).tolist(),
        stages=np.unique(stages).tolist(),
    )


def fall_back(
    ending: Exception,
    runs: Sequence[AgentRun],
    deadline: float,
    fallback: Callable[[Sequence[AgentRun]], T],
) -> T:
    """A step that was given a deadline may fall back. Any other raises what ended it."""
    silent = _unheard(runs)
    if deadline < math.inf:
        try:
            return fallback(runs)
        except NoFallback as why:
            if isinstance(ending, OutOfTime):
                advice = f"Not heard: {listing(silent)}." if silent else "Allow more time."
                message = f"{ending}, and there is no fallback: {why}. {advice}"
                raise DeadlineError(message, unheard=silent) from None
    if isinstance(ending, ConvergenceError):
        raise ending
    raise _not_converged(str(ending), runs, silent) from None


def _unheard(runs: Sequence[AgentRun]) -> list[str]:
    names = runs[0].member.fleet.names
    return [names[index] for index in sorted({each for run in runs for each in run.unheard()})]


def _not_converged(reason: str, runs: Sequence[AgentRun], silent: list[str]) -> ConvergenceError:
    settings = runs[0].member.fleet.settings
    finished = [run.negotiation.history for run in runs if run.negotiation]
    last = max((each[-1] for each in finished if each), key=lambda f: f.check, default=None)
    reached = "No check finished."
    if last is not None:
        reached = (
            f"Check {last.check} bounded the violation by {last.violation:.3g} of the limit "
            f"and the gap by {max(last.gap_bound, 0):.3g}."
        )
    if silent:
        advice = f"Not heard: {listing(silent)}. If they are only slow, raise patience."
    elif settings.method == "newton":
        advice = "Raise max_updates, or allow a wider gap or margin."
    else:
        other_step = "leave step_size out, " if settings.step_size else ""
        advice = f'Try method="newton", {other_step}or raise max_updates.'
    return ConvergenceError(
        f"no certificate: {reason}. {reached} {advice}",
        updates=max(run.updates for run in runs),
        violation=last.violation if last else np.inf,
        gap_bound=max(last.gap_bound, 0.0) if last else np.inf,
        unheard=silent,
    )
