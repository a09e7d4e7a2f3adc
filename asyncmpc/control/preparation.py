"""From the application's arguments to what each agent starts a step with.

`build_nodes` runs once for a fleet. At each step the `read_` functions check the arguments, and
`preparing` turns them into a `StepData` for each node: its state, its optimal control problem, and
the shared limits, which are the same for all.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.function import require_certifiable
from asyncmpc.control.degraded import policy_for
from asyncmpc.control.memory import Estimate, Timeline
from asyncmpc.control.node import Node, load_solvers
from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import BOUND_KEYS, Fleet, coupling_variables_of
from asyncmpc.local.formulation import lawful_states
from asyncmpc.local.limits import SIDES, shared_constraints, with_shared_tube
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.ocp import OCP
from asyncmpc.local.sqp.plant import Plant, TrueDynamics
from asyncmpc.local.step_data import StepData
from asyncmpc.local.switching import Choices, Dwell, choices_of
from asyncmpc.model.arrays import Array, Mask, as_number, as_numbers, as_readings, as_vector
from asyncmpc.model.base import as_whole_number, checked, require_kind
from asyncmpc.model.forecast import (
    Outlook,
    Overrides,
    by_recipient,
    outlook,
    shared_outlook,
    usage_range,
)
from asyncmpc.model.names import by_position, in_order, naming_subsystem
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem, read_state, states_in_order
from asyncmpc.model.settings import Settings, forecast_obstacles, most_missed_readings, require_none
from asyncmpc.model.shared import row_label, shared_signal
from asyncmpc.model.subsystem import Subsystem, measurement_matrices, padded
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.allowances import equal_shares
from asyncmpc.protocol.groups import GroupMemory
from asyncmpc.protocol.payload import MOST_NATURAL
from asyncmpc.protocol.views import ASSUMED, OWN_SHARES, Declaration, View
from asyncmpc.text import counted, listing

# --- The arguments of a step


Argument = Literal["state", "states", "measurements"]


class Reading(NamedTuple):
    """What the application says of one plant."""

    values: Array | None  # None if it is not there.
    is_measurement: bool = False
    previous_input: Array | None = None
    may_be_absent: bool = False  # If it is too late to be used. Otherwise it is then refused.
    rollout: Array | None = None  # If it is late, the state that a nonlinear plant predicts.

    @property
    def is_late(self) -> bool:
        return self.values is not None and bool(np.isnan(self.values).any())


def read_one(
    subsystem: Subsystem,
    name: str,
    values: Any,
    previous: Any,
    argument: Argument,
    *,
    may_be_absent: bool = False,
) -> Reading:
    """`argument` names `values`. Without an estimator, the state itself is measured."""
    field, previous_field = (f"{each}[{name!r}]" for each in (argument, "previous_inputs"))
    if previous is not None:
        previous = checked(as_numbers, previous, previous_field)
        previous = as_vector(previous, subsystem.input_size, previous_field, spread=False)
    if values is None and may_be_absent:
        return Reading(None, False, previous)
    has_estimator = subsystem.estimator is not None
    if argument != "measurements" or (values is None and not has_estimator):
        if subsystem.estimator is not None and subsystem.estimator.offset_free:
            reason = f"{name!r} was given a state, which bypasses its estimator"
            warnings.warn(f"{reason}; pass measurements= to remove offsets", stacklevel=4)
        return Reading(_read_whole_state(subsystem, values, field, argument), False, previous)
    return Reading(_read_measurement(subsystem, values, field), True, previous, may_be_absent)


def _read_whole_state(subsystem: Subsystem, values: Any, field: str, argument: Argument) -> Array:
    try:
        return read_state(subsystem, values, field)
    except ModelError as error:
        if "NaN" not in error.reason:
            raise
        hint = "if a reading did not come, pass measurements= in place of"
        raise ModelError(f"{error.reason}, or {hint} {argument}", error.field) from None


def _read_measurement(subsystem: Subsystem, values: Any, field: str) -> Array:
    """A lone NaN stands for the whole reading."""
    entries = checked(as_readings, values, field)
    is_lone_gap = entries.ndim == 0 and values is not None and bool(np.isnan(entries))
    if not (subsystem.state_size or is_lone_gap):
        return read_state(subsystem, values, field)
    size = len(measurement_matrices(subsystem)[0])
    return as_vector(entries, size, field, spread=is_lone_gap)


def either(field: Argument, states: Any, measurements: Any) -> tuple[Any, Argument]:
    """The one of the two arguments that was given, and its name."""
    if states is not None and measurements is not None:
        raise ModelError(f"stand in for {field}; give only one of the two", "measurements")
    return (states, field) if measurements is None else (measurements, "measurements")


def read_all(
    nodes: Sequence[Node],
    states: Any,
    measurements: Any,
    previous_inputs: Any,
    *,
    may_be_absent: bool = False,
) -> list[Reading]:
    subsystems, names = [node.subsystem for node in nodes], [node.name for node in nodes]
    given, field = either("states", states, measurements)
    previous: dict[int, Any] = {}
    if isinstance(previous_inputs, dict):  # Those left out applied what they were told.
        previous = by_position(previous_inputs, names, "previous_inputs")
    elif previous_inputs is not None:
        previous = dict(enumerate(in_order(names, previous_inputs, "previous_inputs")))
    ordered = states_in_order(subsystems, names, given, field)
    rows = enumerate(zip(subsystems, names, ordered, strict=True))
    readings = [
        read_one(subsystem, name, values, previous.get(index), field, may_be_absent=may_be_absent)
        for index, (subsystem, name, values) in rows
    ]
    if all(reading.values is None for reading in readings) and not nodes[0].has_remote_peers:
        raise ModelError("every state is None, so there is nobody to plan for", "states")
    return readings


def read_time(time: object, default: int) -> int:
    value: int = default if time is None else checked(as_whole_number, time, "time")
    if not 0 <= value < MOST_NATURAL:
        raise ModelError(f"expected a step number from 0, got {time}", "time")
    return value


def read_deadline(deadline: object) -> float:
    value: float = math.inf if deadline is None else checked(as_number, deadline, "deadline")
    if not value >= 0:
        raise ModelError(f"expected seconds from now, 0 or more, got {deadline}", "deadline")
    return value


# --- The nodes


def build_nodes(
    problem: Problem,
    network: Network | None,
    settings: Settings | None,
    models: Mapping[str, LocalModel] | None = None,
    algorithm: Algorithm | None = None,
) -> tuple[Wiring, list[Node]]:
    """Build every node of a fleet that runs in this process.

    `models` are reused by name, unless terminal sets make them depend on the rest of the fleet.
    """
    fleet = Fleet.from_problem(problem, settings)
    load_solvers(fleet.settings)
    network = Network() if network is None else network
    require_kind(network, Network, "network")
    wiring = Wiring(network, fleet.names, fleet.reads)
    for index, subsystem in enumerate(problem.subsystems if algorithm is not None else ()):
        require_certifiable(algorithm, subsystem, f"subsystems[{index}].")
    _warn_of_unused_rows(fleet)
    reusable = {} if models is None or fleet.terminal == "set" else models
    nodes = []
    for index, (name, subsystem) in enumerate(zip(fleet.names, problem.subsystems, strict=True)):
        model = copy(reusable.get(name))
        if model is not None:
            model.fleet = fleet
        with naming_subsystem(index, name):
            senders, receivers = wiring.senders[index], wiring.receivers[index]
            node = Node(
                subsystem, fleet, index, senders, receivers, model=model, algorithm=algorithm
            )
            policy_for(node).require_fit(node.model)
        nodes.append(node)
    if fleet.use_spread.any() and fleet.shared.schedule is None:
        _, tube_error = with_shared_tube(fleet, shared_outlook(fleet.shared, 0, fleet.horizon))
        if tube_error is not None:
            raise tube_error
    start_as_one_group(nodes)
    return wiring, nodes


def _warn_of_unused_rows(fleet: Fleet) -> None:
    sides = [row for key in ("min", "max") for row in shared_signal(fleet.shared, key)]
    limited = set(np.flatnonzero(np.isfinite(sides).any(axis=0)).tolist())
    if unused := limited - {*(fleet.input_rows or ()), *fleet.state_rows}:
        row = row_label(fleet.shared, min(unused))
        reason = f"no subsystem uses shared row {row}, so no plan can affect its limit"
        warnings.warn(f"{reason}; give the subsystems D or C", stacklevel=4)


def start_as_one_group(nodes: Sequence[Node], wiring: Wiring | None = None) -> None:
    """The links are configuration, and so are the shares of the nodes, so all know them at once.

    If others are in other processes, give the `wiring`. Every agent is then assumed to have an
    equal share, and those here that have not say so once the fleet splits.
    """
    if wiring is None:
        assumed = (Declaration(ASSUMED, tuple(sorted(n.peer.senders)), n.shares) for n in nodes)
        view = View(tuple(assumed))
    else:
        equal = equal_shares(nodes[0].fleet)
        view = View(tuple(Declaration(ASSUMED, tuple(sorted(s)), equal) for s in wiring.senders))
        unequal = (node for node in nodes if (node.shares != equal).any())
        view = view.declaring(
            {
                n.peer.index: Declaration(OWN_SHARES, tuple(sorted(n.peer.senders)), n.shares)
                for n in unequal
            }
        )
    memory = GroupMemory(view)
    linked = next((node.peer.index for node in nodes if node.peer.senders), 0)
    trees = memory.view.group_of(linked).trees
    for node in nodes:
        node.group_memory, node.trees = memory, trees


# --- Each node's part of a step


def prepare(nodes: Sequence[Node], states: Iterable[Array], time: int = 0) -> list[StepData]:
    """A step as the problem declares it, for those who study or check one and do not take it."""
    readings = [Reading(state) for state in states]
    return list(filter(None, preparing(nodes, readings, time, None, Timeline(nodes[0].fleet))))


def preparing(
    nodes: Sequence[Node],
    readings: Sequence[Reading],
    time: int,
    forecast: object,
    timeline: Timeline,
) -> Iterator[StepData | None]:
    """The data of each node that is there. Once it is exhausted, the step counts as begun.

    It also yields None between nodes, so that a large fleet can be prepared in time slices.
    """
    fleet, has_remote_peers = nodes[0].fleet, nodes[0].has_remote_peers
    of_each_agent, common = by_recipient(forecast, fleet.names)
    own = [of_each_agent[node.peer.index] for node in nodes]
    # Which limits the bounds imply is fleet configuration, and a forecast of bounds changes it.
    moves_bounds = any(key in overrides for overrides in own for key in BOUND_KEYS)

    estimates, statements, use_ranges = [], [], []
    notes: list[str] = []
    for node, reading, overrides in zip(nodes, readings, own, strict=True):
        if overrides:
            declared = partial(outlook, node.subsystem, time, fleet.horizon)
            _check_forecast(forecast, overrides, declared, fleet)
        estimate, note = _estimate(node, time, reading)
        if note is not None:
            notes.append(note)
        statement = node.model.at(time, overrides, estimate and estimate.disturbance)
        estimates.append(estimate)
        statements.append(statement)
        if moves_bounds and not has_remote_peers:
            use_ranges.append(usage_range(node.subsystem, statement.ahead, fleet.shared.rows))
        yield None

    if notes and not any(estimates) and not has_remote_peers:
        raise ModelError(f"there is nobody to plan for, as {notes[0]}", "measurements")
    late = tuple(notes)

    declared_limits = partial(shared_outlook, fleet.shared, time, fleet.horizon)
    _check_forecast(forecast, common, declared_limits, fleet)
    shared, tube_error = with_shared_tube(fleet, declared_limits(common))
    if "peak_floor" not in common:
        shared = replace(shared, peak_floor=timeline.peak_floor_at(time)[None])
    use_range = None
    if use_ranges:
        least, most = (sum(side[1:], side[0]) for side in zip(*use_ranges, strict=True))
        use_range = least, most
    constraints = shared_constraints(fleet, time, shared, use_range)

    for node, estimate, (ahead, ocp), overrides in zip(
        nodes, estimates, statements, own, strict=True
    ):
        if estimate is None:
            continue
        state = _within_laws(node, estimate.state, ahead)
        if node.model.kalman is None:  # A filter keeps its own belief, which its covariance is of.
            estimate = estimate._replace(state=state)
        d = ahead.d if node.subsystem.function is not None and ahead.d.size else None
        node.memory.begin(time, estimate, ocp.dynamics, d)
        if fleet.reads:
            ocp = _with_coupling(node, time, ocp)
        if node.subsystem.function is not None:
            plant = Plant(node.subsystem, node.name, ahead, state)
            last_plan, last_prices = node.memory.expected(time), node.memory.expected_prices(time)
            truth = TrueDynamics.of(ocp.dynamics, plant, last_plan, last_prices)
            ocp = replace(ocp, dynamics=truth)
        choices = _choices(node.model, ocp, estimate)
        data = StepData(
            node.peer.index, time, state, ahead, ocp, shared, constraints, tube_error, choices, late
        )
        if has_remote_peers:
            _require_declared_range(node, data, overrides)
        yield data
    timeline.note(time, shared.peak_floor[0])


def _with_coupling(node: Node, time: int, ocp: OCP) -> OCP:
    """Until its neighbours are heard, they are taken to follow their last plans."""
    if (expected := node.memory.expected(time)) is not None:
        ocp = ocp.given(expected.copies)
    return replace(ocp, coupling=coupling_variables_of(node.fleet, node.peer.index))


def _choices(model: LocalModel, ocp: OCP, estimate: Estimate) -> Choices | None:
    if not model.has_choices:
        return None
    is_on = model.has_dwell_times and model.switches.is_on(estimate.previous_input)
    return choices_of(model.switches, ocp, Dwell(is_on, estimate.dwell_left))


def _check_forecast(
    forecast: object, overrides: Overrides, declared: Callable[[], object], fleet: Fleet
) -> None:
    """`declared` gives the outlook as it would be without the forecast."""
    require_none(forecast_obstacles(overrides), fleet.settings.method)
    # `None` in a series means no bound, where it may have been meant as no news.
    for key in overrides.keys() & getattr(forecast, "_gaps", ()):
        values, field = overrides[key]
        if np.isinf(values).any() and np.isfinite(getattr(declared(), key)).any():
            warnings.warn(
                f"{field}: None lifts the declared {key} at that stage; repeat the declared value "
                "to keep it, or write inf if that is meant",
                stacklevel=5,
            )


def _require_declared_range(node: Node, data: StepData, own: Overrides) -> None:
    """Remote peers rely on its declared bounds wherever a limit is implied or pinned."""
    if not (fields := [own[key][1] for key in BOUND_KEYS if key in own]):
        return

    def reach_by_side(ahead: Outlook) -> Array:
        least, most = usage_range(node.subsystem, ahead, node.fleet.shared.rows)
        return np.asarray(SIDES * np.array([most, least]))

    reach, declared = reach_by_side(data.ahead), reach_by_side(node.model.at(data.time, {}).ahead)
    goes_further = (reach > declared) & data.constraints.implied
    cannot_retreat = (reach < declared)[::-1] & data.constraints.pinned
    if (faults := goes_further | cannot_retreat).any():
        _, stage, row = np.argwhere(faults)[0]
        raise ModelError(
            "the fleet counts on this agent's declared bounds to keep shared row "
            f"{row_label(node.fleet.shared, row)} at stage {stage}; declare bounds that cover "
            "every forecast",
            fields[0],
        )


def _within_laws(node: Node, state: Array, ahead: Outlook) -> Array:
    """A state that cannot be is a meter's error, and counts as the nearest that can."""
    if (lawful := lawful_states(node.subsystem, ahead)) is None:
        return state
    lower, upper = lawful
    return state.clip(
        padded(node.subsystem, lower[0], -np.inf), padded(node.subsystem, upper[0], np.inf)
    )


# --- Readings that are late
#
# NaN in a measurement means that the entry did not come. The agent then plans from its own
# prediction, for as many steps as its settings allow.


def needs_rollout(node: Node, reading: Reading) -> bool:
    return node.subsystem.function is not None and reading.is_late


def with_rollouts(nodes: Sequence[Node], readings: Sequence[Reading], time: int) -> list[Reading]:
    """Add the predictions that call the user's function. It changes nothing, and needs a thread."""

    def completed(node: Node, reading: Reading) -> Reading:
        if not needs_rollout(node, reading) or _why_unusable(node, time, reading):
            return reading
        memory = copy(node.memory)
        if reading.previous_input is not None:
            memory.report(time - 1, reading.previous_input)
        return reading._replace(rollout=memory.rolled_out(node.model, node.name, time))

    return list(map(completed, nodes, readings))


def _why_unusable(node: Node, time: int, reading: Reading) -> ModelError | None:
    """The error for a late reading that no prediction may replace."""
    if reading.values is None or not reading.is_late:
        return None
    field = f"measurements[{node.name!r}]"
    if not node.memory.can_predict(node.model, time):
        reason = "contains NaN, and there is no earlier step to predict from"
        return ModelError(f"{reason}; give a number in every entry", field)
    missed = node.memory.missed(node.model, time, reading.values)
    if missed > (most := most_missed_readings(node.fleet.settings, node.subsystem)):
        reason = f"contains NaN, which makes {counted(missed, 'step')} in a row without a reading"
        fix = "give a reading, or raise that setting"
        return ModelError(f"{reason}, and max_missed_readings is {most}; {fix}", field)
    return None


def _estimate(node: Node, time: int, reading: Reading) -> tuple[Estimate | None, str | None]:
    """None if the agent is not there. With it comes a note, if its reading is late."""
    values, memory = reading.values, node.memory
    if time == 0:
        memory.start_afresh()
    if reading.previous_input is not None:
        memory.report(time - 1, reading.previous_input)
    if values is None:
        if node.model.kalman is None:
            memory.note_absence(time)
        return None, None
    if (refusal := _why_unusable(node, time, reading)) is not None:
        if not reading.may_be_absent:
            raise refusal
        return None, f"{node.name!r} counts as absent: its reading {refusal.reason}"
    memory.require_past(node.model, node.name, time)
    missed, is_missing = memory.missed(node.model, time, values), np.isnan(values)
    if reading.rollout is not None:
        values = np.where(is_missing, reading.rollout, values)
    estimate = memory.estimate(node.model, time, values, measured=reading.is_measurement)
    note = _late_note(node, is_missing, missed) if reading.is_late else None
    return estimate._replace(missed=missed), note


def _late_note(node: Node, is_missing: Mask, missed: int) -> str:
    what = "the reading"
    if not is_missing.all():
        entries = np.flatnonzero(is_missing).tolist()
        what = f"{'entries' if len(entries) > 1 else 'entry'} {listing(entries)} of the reading"
    how = "its own prediction" if node.model.kalman is None else "its estimate"
    run = f" ({missed} steps in a row)" if missed > 1 else ""
    return f"{what} of {node.name!r} did not come{run}, so it plans from {how}"
