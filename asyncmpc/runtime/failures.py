"""How a step ends when it has no certificate: in a fallback, or an error that says why."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from asyncmpc.errors import ConvergenceError, DeadlineError, InfeasibleError
from asyncmpc.model.fleet import Fleet
from asyncmpc.protocol.certificate import Refutation, Stall
from asyncmpc.runtime.agent import AgentRun, OutOfTime
from asyncmpc.runtime.member import NoFallback
from asyncmpc.text import listing

T = TypeVar("T")


def stalled(stall: Stall) -> str:
    if stall.blames_margins:
        return "the limits can be met only within their margins, if at all, and handover is off"
    return "the iteration stalled"


def infeasible(refutation: Refutation, fleet: Fleet) -> InfeasibleError:
    stages, numbers = refutation.direction.nonzero()
    sides: dict[str, list[int]] = {}
    for stage, number in zip(stages, numbers, strict=True):
        side = "max" if refutation.direction[stage, number] > 0 else "min"
        side = side if fleet.shared.polytope is None else "limits"
        sides.setdefault(f"the {side} of row {number}", []).append(int(stage))
    culprits = " together with ".join(
        f"{side} at stage{'s' * (len(when) > 1)} {listing(when, most=12)}"
        for side, when in sides.items()
    )
    goal, other_fix = "", "make the limit soft with shared.soft_price"
    if fleet.terminal == "set":
        goal = " and also reach the terminal sets"
        other_fix = 'use a longer horizon or terminal="cost"'
    return InfeasibleError(
        f"the shared limits cannot be met: no plans keep {culprits}{goal}; widen that limit, "
        f"relax the local constraints, or {other_fix}",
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
    for run in runs:
        run.member.missed(only_late=isinstance(ending, OutOfTime))
    if deadline < math.inf:
        try:
            return fallback(runs)
        except NoFallback as why:
            if isinstance(ending, OutOfTime):
                advice = f"Not heard: {listing(silent)}. " if silent else ""
                message = f"{ending}, and there is no fallback: {why}. {advice}"
                message += "A longer deadline may help."
                raise DeadlineError(message, unheard=silent) from None
    if isinstance(ending, ConvergenceError):
        raise ending
    raise _not_converged(str(ending), runs, silent) from None


def _unheard(runs: Sequence[AgentRun]) -> list[str]:
    names = runs[0].member.fleet.names
    return [names[index] for index in sorted({each for run in runs for each in run.unheard()})]


def _not_converged(reason: str, runs: Sequence[AgentRun], silent: list[str]) -> ConvergenceError:
    settings = runs[0].member.fleet.settings
    finished = [run.log.judgement for run in runs]
    last = max(filter(None, finished), key=lambda each: each.check, default=None)
    reached = "No check finished."
    if last is not None:
        reached = (
            f"Check {last.check} bounded the violation by {last.violation:.3g} of the limit "
            f"and the gap by {max(last.gap_bound, 0):.3g}."
        )
    if silent:
        advice = f"Not heard: {listing(silent)}. If they are only slow, raise patience."
    elif settings.method == "interior":
        advice = "Check the measured states, allow a wider gap, or bring extreme weights closer."
    elif settings.method == "newton":
        advice = 'Try method="interior", or raise max_updates or margin.'
    else:
        other_step = "leave step_size out, " if settings.step_size else ""
        advice = f'Try method="newton" or "interior", {other_step}or raise max_updates.'
    return ConvergenceError(
        f"no certificate: {reason}. {reached} {advice}",
        updates=max(run.log.updates for run in runs),
        violation=last.violation if last else np.inf,
        gap_bound=max(last.gap_bound, 0.0) if last else np.inf,
        unheard=silent,
    )
