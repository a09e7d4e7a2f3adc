"""Tell the user what became of a step, in terms of the keys that they can change.

A step with no plans gets an error that names the cause and a fix. One with plans gets a note for
each promise that they fall short of. And while a step runs, it can log how it is getting on.
"""

import asyncio
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from asyncmpc.control.node import Node
from asyncmpc.control.step import Step
from asyncmpc.errors import ConvergenceError, DeadlineError, InfeasibleError, ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.ocp import Plan
from asyncmpc.local.relaxation import breaks_a_law
from asyncmpc.local.sqp.plant import TrueDynamics
from asyncmpc.local.step_data import StepData
from asyncmpc.local.switching import Breaks, Choices
from asyncmpc.local.terminal import OTHER_TERMINALS
from asyncmpc.model.arrays import Array
from asyncmpc.model.shared import row_label
from asyncmpc.protocol.certificate import (
    Cause,
    FarkasCertificate,
    Judgement,
    Miss,
    Stall,
    Withdrawal,
)
from asyncmpc.protocol.negotiation import GaveUp, NoProgress, OutOfTime
from asyncmpc.results.step_result import Outcome, StepResult
from asyncmpc.text import counted, listing

# Two opposed inputs both count as used above this amount, plus this fraction of their largest in
# the plan. Less is what an interior-point method leaves of an input that should be 0.
_LEAST_AMOUNT = 1e-3
_LEAST_FRACTION = 0.01


# --- Errors


def infeasible(farkas: FarkasCertificate, fleet: Fleet) -> InfeasibleError:
    """The error that names the limits and stages which the proof rests on."""
    stages, rows = farkas.direction.nonzero()
    if farkas.miss is not None:
        return _missed(farkas.miss, fleet, np.unique(rows).tolist())
    if farkas.is_integer_infeasible:
        return _no_moves_fit(fleet, np.unique(rows).tolist(), np.unique(stages).tolist())
    stages_by_side: dict[str, list[int]] = {}
    for stage, row in zip(stages, rows, strict=True):
        side = "max" if farkas.direction[stage, row] > 0 else "min"
        if fleet.shared.polytope is not None:  # The weight may come from a facet.
            side = "limits"
        culprit = f"the {side} of row {row_label(fleet.shared, row)}"
        stages_by_side.setdefault(culprit, []).append(int(stage))
    culprits = " together with ".join(
        f"{side} at {'stages' if len(when) > 1 else 'stage'} {listing(when, most=12)}"
        for side, when in stages_by_side.items()
    )
    if fleet.terminal == "set":
        message = (
            f"the shared limits cannot be met: no plans keep {culprits} and also reach the "
            "terminal sets; widen that limit, relax the local constraints, use a longer horizon, "
            f"or do without those sets. {OTHER_TERMINALS}"
        )
    else:
        message = (
            f"the shared limits cannot be met: no plans keep {culprits}; widen that limit, relax "
            "the local constraints, or make the limit soft with shared.soft_price"
        )
    return InfeasibleError(
        message, rows=np.unique(rows).tolist(), stages=np.unique(stages).tolist()
    )


def _missed(miss: Miss, fleet: Fleet, rows: list[int]) -> InfeasibleError:
    name = fleet.names[miss.agent]
    limits = f", within the limits of shared row {_listed_rows(fleet, rows)}" if rows else ""
    message = (
        f"the subsystems cannot all keep their bounds together with their neighbours{limits}. The "
        f"nearest plans miss {miss.constraint} of {name!r} by {miss.amount:.3g} at stage "
        f'{miss.stage}; widen the bounds, make them soft, or use on_failure="continue"'
    )
    return InfeasibleError(
        message, subsystem=name, constraint=miss.constraint, rows=rows, stages=[miss.stage]
    )


def _listed_rows(fleet: Fleet, rows: list[int]) -> str:
    return listing(row_label(fleet.shared, row) for row in rows)


def _no_moves_fit(fleet: Fleet, rows: list[int], stages: list[int]) -> InfeasibleError:
    message = (
        "the shared limits cannot be met by moves that the devices can make: no choice among their "
        f"u_least, u_levels and opposed_inputs keeps {'rows' if len(rows) > 1 else 'row'} "
        f"{_listed_rows(fleet, rows)} together with their own hard bounds; widen the limits or "
        "those bounds, or make them soft with soft_price"
    )
    return InfeasibleError(message, rows=rows, stages=stages)


# What a stall in rounding is told as.
NO_MOVES_FOUND = (
    "no moves that the devices can make were found to fit, though some may; with coarse levels, "
    "make the bounds on states soft with soft_price"
)


class _AlgorithmStalled(GaveUp):
    """The user's own algorithm got no certificate, though all agents were there to say so."""


def error_of(verdict: FarkasCertificate | Stall | Withdrawal, fleet: Fleet) -> Exception:
    if isinstance(verdict, FarkasCertificate):
        return infeasible(verdict, fleet)
    if isinstance(verdict, Stall) and verdict.in_rounding:
        return ConvergenceError(f"no certificate: {NO_MOVES_FOUND}")
    if isinstance(verdict, Stall) and verdict.reason:
        return _AlgorithmStalled(verdict.reason)
    if isinstance(verdict, Stall):
        margins = "the limits can be met only within their margins, if at all, and handover is off"
        return GaveUp(margins if verdict.blames_margins else "the iteration stalled")
    name = fleet.names[verdict.agent]
    if verdict.cause == Cause.UNBOUNDED:
        return ModelError(f"the cost of {name!r} is unbounded below; its error names the input")
    if verdict.cause == Cause.UNDEFINED:
        return ModelError(f"the function of {name!r} has failed; its own error names the point")
    if verdict.cause == Cause.INFEASIBLE:
        reason = f"{name!r} has no feasible plan; its own error names the constraint"
        return InfeasibleError(reason, subsystem=name)
    what = "restarted during" if verdict.cause == Cause.RESTARTED else "gave up on"
    return OutOfTime(f"{name!r} {what} this step")


def cause_of(failure: Exception | None) -> Cause:
    """What an agent tells its remote peers."""
    if isinstance(failure, OutOfTime):
        return failure.cause
    if isinstance(failure, ModelError) and failure.field.endswith(".function"):
        return Cause.UNDEFINED
    if isinstance(failure, ModelError) and failure.field.endswith((".u_min", ".u_max")):
        return Cause.UNBOUNDED
    if isinstance(failure, ModelError) and failure.field == "shared":
        return Cause.MISCONFIGURED
    return Cause.INFEASIBLE if isinstance(failure, InfeasibleError) else Cause.GAVE_UP


def unfinished(ending: Exception, steps: Sequence[Step], why: Exception | None) -> Exception:
    """The error for a step with no certificate. `why` says why it could not fall back."""
    names = steps[0].node.fleet.names
    silent = [names[index] for index in sorted({each for step in steps for each in step.unheard()})]
    if why is not None and isinstance(ending, OutOfTime):
        advice = f"Not heard: {listing(silent)}. " if silent else ""
        message = f"{ending}, and there is no fallback: {why}. {advice}A longer deadline may help."
        return DeadlineError(message, unheard=silent)
    if isinstance(ending, ConvergenceError):
        return ending
    if isinstance(ending, _AlgorithmStalled):
        silent = []
    return _not_converged(ending, steps, silent)


def _not_converged(ending: Exception, steps: Sequence[Step], silent: list[str]) -> ConvergenceError:
    settings = steps[0].node.fleet.settings
    last = _last_judgement(steps)
    reached = "No check finished."
    if last is not None:
        reached = (
            f"Check {last.check} bounded the violation by {last.violation:.3g} of the limit "
            f"and the gap by {max(last.gap_bound, 0):.3g}."
        )
    if silent:
        advice = f"Not heard: {listing(silent)}. If they are only slow, raise patience."
    elif isinstance(ending, NoProgress):
        advice = "Check that every agent is running. If one is only slow, raise patience."
    elif steps[0].node.algorithm and not settings.handover:
        advice = "Mend the algorithm, or leave handover on, which also shows if no plans exist."
    elif settings.method == "interior" or steps[0].node.algorithm:
        advice = "Check the measured states, allow a wider gap, or bring extreme weights closer."
    elif settings.method == "newton":
        advice = 'Try method="interior", or raise max_updates or margin.'
    else:
        other_step = "leave step_size out, " if settings.step_size else ""
        advice = f'Try method="newton" or "interior", {other_step}or raise max_updates.'
    return ConvergenceError(
        f"no certificate: {ending}. {reached} {advice}",
        updates=max(step.log.all_updates for step in steps),
        violation=last.violation if last else np.inf,
        gap_bound=max(last.gap_bound, 0.0) if last else np.inf,
        unheard=silent,
    )


def _last_judgement(steps: Sequence[Step]) -> Judgement | None:
    """Of the latest check that any of the agents saw end."""
    seen = filter(None, (step.log.judgement for step in steps))
    return max(seen, key=lambda judgement: judgement.check, default=None)


@contextmanager
def explaining_infeasibility(
    nodes: Sequence[Node], step_data: Sequence[StepData]
) -> Iterator[None]:
    """Around the solve of one step, which may have been on other constraints than the user wrote.

    `w_max` tightens them by its tube, which must fit unless they may be relaxed. A nonlinear plant
    is linearised. A proof about such a problem shows nothing about the original.
    """
    first = next(_tube_errors(nodes, step_data), None)
    if first is not None and not nodes[0].continues:
        name, tube_error = first
        raise InfeasibleError(tube_error, subsystem=name, constraint="w_max")
    try:
        yield
    except InfeasibleError as error:
        if nodes[0].fleet.nonlinear:
            caveat = "That is proved only of the linearised plants"
            error.args = (f"{error}. {caveat}; if a state is at fault, more passes may help",)
        if disturbed := _disturbed([n for n in nodes if error.subsystem in (None, n.name)]):
            error.args = (f"{error}. {_tightened(disturbed)}; a smaller w_max may also help",)
        raise


def _tube_errors(
    nodes: Sequence[Node], step_data: Sequence[StepData]
) -> Iterator[tuple[str | None, str]]:
    """Each with the name of its subsystem, or None if it is in the shared limits."""
    names = nodes[0].fleet.names
    for data in step_data:
        if data.ocp.tube_error is not None:
            yield (
                names[data.agent],
                f"the w_max of {names[data.agent]!r} {data.ocp.tube_error.reason}",
            )
    if (tube_error := step_data[0].shared_tube_error) is not None:
        yield None, f"the w_max of {_disturbed(nodes)} {tube_error.reason}"


def _disturbed(nodes: Sequence[Node]) -> str:
    """Those that have a `w_max`, in words. Of remote peers, a node knows only that some do."""
    names = listing(repr(node.name) for node in nodes if node.subsystem.w_max is not None)
    others_are = any(node.has_remote_peers and node.fleet.use_spread.any() for node in nodes)
    return names or ("other agents" if others_are else "")


def _tightened(disturbed: str) -> str:
    return f"Bounds and limits were tightened for the w_max of {disturbed}"


# --- Notes


def with_notes(
    nodes: Sequence[Node], step_data: Sequence[StepData], result: StepResult
) -> StepResult:
    """Say where the plans fall short. Those that break a promise are not left as certified."""
    result = replace(result, notes=(*step_data[0].notes, *result.notes))
    if tube_errors := [tube_error for _, tube_error in _tube_errors(nodes, step_data)]:
        result = _degraded(result, tube_errors)  # Without their whole tube they are not safe.
    elif result.status == "degraded" and (disturbed := _disturbed(nodes)):
        result = _degraded(result, [_tightened(disturbed)])
    if result.status == "degraded":
        result = _degraded(result, _relaxed_terminal_sets(nodes[0].fleet, step_data, result))
        result = _degraded(result, _cut_off_neighbours(nodes, result))
    result = _degraded(result, _broken_dwell_times(nodes[0].fleet, step_data, result))
    return _with_opposed_inputs_judged(nodes, step_data, result)


def _degraded(result: StepResult, notes: Sequence[str]) -> StepResult:
    """With no notes, the result stays as it is."""
    if not notes:
        return result
    return replace(result, status="degraded", gap_bound=math.inf, notes=(*result.notes, *notes))


def _relaxed_terminal_sets(
    fleet: Fleet, step_data: Sequence[StepData], result: StepResult
) -> list[str]:
    """A terminal set that was dropped shows in no shortfall, so say it in words."""
    if fleet.terminal != "set":
        return []
    names = []
    for data in step_data:
        name = fleet.names[data.agent]
        plan = Plan(result.predicted_states[name], result.plans[name])
        sets = (bound for bound in data.ocp.bounds if bound.rank == "terminal")
        if any(bound.breaches(plan).any() for bound in sets):
            names.append(name)
    if not names:
        return []
    return [f"The terminal sets of {listing(names, text=repr)} gave way. {OTHER_TERMINALS}"]


def _cut_off_neighbours(nodes: Sequence[Node], result: StepResult) -> list[str]:
    """Where an agent had to plan without a neighbour that acts on it."""
    reads, here = nodes[0].fleet.reads, {node.name for node in nodes}
    pairs = [
        f"{reader!r} planned without {neighbour!r}"
        for group in map(dict.fromkeys, result.groups)
        for reader in group
        for neighbour in reads.get(reader, ())
        if reader in here and neighbour not in group
    ]
    guess = "such a neighbour is taken to follow the last plan heard from it"
    return [f"{listing(pairs, 4)}: {guess}, if any"] if pairs else []


def _broken_dwell_times(
    fleet: Fleet, step_data: Sequence[StepData], result: StepResult
) -> list[str]:
    """Where a plan breaks a `min_on` or a `min_off`, because a bound or a limit came first."""
    plans, notes = dict(result.plans.items()), []
    for data in step_data:
        name = fleet.names[data.agent]
        if data.choices is not None and (words := _in_words(data.choices, plans[name])):
            notes.append(f"{name!r} {words}, as no plans were found that keep it")
    return notes


def _in_words(choices: Choices, inputs: Array) -> str | None:
    if choices.switches.longest_dwell <= 1:
        return None
    made = choices.made_by(inputs)
    assert made is not None, "every plan that is returned can be made"
    breaks, dwell = choices.listed[made].breaks, choices.dwell
    if Breaks.NOW in breaks:
        way, key = ("off", "min_on") if dwell.is_on else ("on", "min_off")
        return f"is switched {way} {counted(dwell.steps, 'step')} before its {key} ends"
    if Breaks.LATER in breaks:
        key = "min_on" if choices.switches.is_on(inputs[0]) else "min_off"
        return f"is planned to switch before its {key} ends"
    return None


def _with_opposed_inputs_judged(
    nodes: Sequence[Node], step_data: Sequence[StepData], result: StepResult
) -> StepResult:
    """`apdg` and `newton` cannot keep opposed inputs apart, so warn of a move that uses both.

    A real device applies only their difference. If it cannot, as a full battery cannot, it uses
    less than was planned. That may break a lower limit, so it is listed as over its allowance.
    """
    data_of = {data.agent: data for data in step_data}
    unable = []
    pairs = (
        (node, plan, pair)
        for node, plan in zip(nodes, result.plans, strict=True)
        if plan is not None
        for pair in node.model.switches.opposed
    )
    for node, plan, pair in pairs:
        if plan[0, pair].min() <= _LEAST_AMOUNT + _LEAST_FRACTION * plan[:, pair].max():
            continue
        warnings.warn(
            f"{node.name!r} uses inputs {pair[0]} and {pair[1]} at once, as a battery does "
            "that is paid to waste energy or must shed it; a real one can apply only their "
            'difference, so use method="interior"',
            stacklevel=2,
        )
        data = data_of[node.peer.index]
        if _has_lower_limit(node, data) and _difference_breaks_a_law(data, plan, pair):
            unable.append(node.name)
    if not unable:
        return result
    fix = "a battery with curtail_solar=True can shed its solar power instead"
    notes = [f"{name!r} cannot store what its plan sheds; {fix}" for name in unable]
    over_allowance = tuple(dict.fromkeys([*result.over_allowance, *unable]))
    return replace(_degraded(result, notes), over_allowance=over_allowance)


def _has_lower_limit(node: Node, data: StepData) -> bool:
    return node.fleet.shared.polytope is not None or bool(np.isfinite(data.shared.min[0]).any())


def _difference_breaks_a_law(data: StepData, plan: Array, pair: tuple[int, int]) -> bool:
    inputs = plan.copy()
    inputs[0, pair] -= inputs[0, pair].min()
    return breaks_a_law(data.ocp, data.ocp.dynamics.run(data.state, inputs))


def with_model_error(data: StepData, outcome: Outcome) -> Outcome:
    """How far a plan for the linearised plant is from a rollout of the true one.

    It calls the user's function, and so belongs in a thread. A move that the plant cannot take is
    an error. A later stage will be planned again.
    """
    plan = outcome.plan
    truth = data.ocp.dynamics.given(plan.copies)
    assert isinstance(truth, TrueDynamics)
    try:
        run = truth.run(data.state, plan.inputs)
    except ModelError:
        # This raises if the move is at fault. It reaches the plant only after any dead time.
        truth.run(data.state, plan.inputs[: truth.plant.subsystem.dead_time + 1])
        return replace(outcome, model_error=math.inf)
    return replace(outcome, model_error=float(np.abs(run.states - plan.states).max()))


# --- The log


LOGGER = logging.getLogger("asyncmpc")
LOGGER.addHandler(logging.NullHandler())

# Seconds of wall time between two lines. It is the reader who waits, whichever clock the step has.
_PERIOD = 1.0


@contextmanager
def logging_progress(steps: Sequence[Step]) -> Iterator[None]:
    """At the DEBUG level: a line as the steps begin, one every second, and one as they end."""
    if not LOGGER.isEnabledFor(logging.DEBUG):
        yield
        return

    def tick() -> None:
        _log(steps, "is running")
        timers[0] = loop.call_later(_PERIOD, tick)

    _log(steps, "begins")
    loop = asyncio.get_running_loop()
    timers = [loop.call_later(_PERIOD, tick)]
    try:
        yield
    finally:
        timers[0].cancel()
        _log(steps, "ends")


def _log(steps: Sequence[Step], stage: str) -> None:
    checked = "no check has finished"
    if last := _last_judgement(steps):
        bounds = f"violation ≤ {last.violation:.3g}, gap ≤ {max(last.gap_bound, 0):.3g}"
        checked = f"check {last.check} {'passed' if last.passed else 'failed'} ({bounds})"
    LOGGER.debug(
        "step %d %s at %.3g s: %d updates, %d messages; %s",
        steps[0].data.time,
        stage,
        steps[0].clock.now(),
        sum(step.log.all_updates for step in steps),
        sum(step.log.messages for step in steps),
        checked,
    )
