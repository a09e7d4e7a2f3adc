"""What a controller keeps when its problem changes.

`reconfigure` and `restore` are one operation. Each gathers a `Past`, the one from the running nodes
and the other from a saved state, and `carry_over` fits it to the new nodes. A saved state has only
a fingerprint of its problem, so what fits is told from digests and from the shapes of arrays.

A past holds two kinds of things:

- *Facts* stay true whatever the model says: the time, the paid peak, the inputs that were applied
  and what was measured. They are matched by name, and laid out anew for the new model.
- *Agreements* hold for one problem only: the last plans, the groups, and the memory of the user's
  algorithm. Each agent's part counts on all the others, so any change drops them.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncmpc.control.algorithm.function import name_of
from asyncmpc.control.fingerprint import (
    differing,
    digest_of_key,
    fingerprint,
    links_digest,
    others_digest,
    whole_number,
)
from asyncmpc.control.last_plan import Certified
from asyncmpc.control.memory import (
    NEVER_READ,
    AlgorithmPast,
    Estimate,
    Memory,
    PastStep,
    PeakChange,
    Timeline,
)
from asyncmpc.control.node import Node
from asyncmpc.errors import ModelError
from asyncmpc.local.ocp import Dynamics, Plan
from asyncmpc.model.arrays import Array, read_only, rows_from
from asyncmpc.model.forecast import outlook
from asyncmpc.model.network import Network
from asyncmpc.model.shared import Shared
from asyncmpc.model.sizes import MOST_DIMENSION, MOST_HORIZON
from asyncmpc.model.subsystem import (
    RATES,
    Subsystem,
    augmented_matrices,
    augmented_size,
    padded,
    remembered_inputs,
)
from asyncmpc.model.wiring import by_names
from asyncmpc.protocol.groups import GroupMemory
from asyncmpc.text import listing

_NOTHING = read_only([])
# Any of these makes a subsystem remember its last input.
_RATE_KEYS = ("du_weight", *RATES, *(f"schedule.{key}" for key in RATES))


class PastNode(NamedTuple):
    memory: Memory
    certified: Certified | None
    warm_tries: int
    group_memory: GroupMemory | None
    algorithm: str | None  # The name of the one that `memory.algorithm` belongs to.


class Past(NamedTuple):
    """All that a driver has carried from step to step, and what problem that was for."""

    problem: Mapping[str, str]  # Its fingerprint.
    row_names: tuple[str, ...] | None
    others: str | None  # This and the next are digests.
    links: str
    next_time: int
    peak_changes: tuple[PeakChange, ...]
    groups: tuple[tuple[str, ...], ...]
    nodes: Mapping[str, PastNode]


def past_of(timeline: Timeline, nodes: Sequence[Node]) -> Past:
    own = {
        node.name: PastNode(
            node.memory, node.certified, node.warm_tries, node.group_memory, _algorithm_of(node)
        )
        for node in nodes
    }
    return Past(
        problem=fingerprint(nodes),
        row_names=nodes[0].fleet.shared.names,
        others=others_digest(nodes),
        links=links_digest(nodes),
        next_time=timeline.next_time,
        peak_changes=timeline.peak_changes,
        groups=timeline.groups,
        nodes=own,
    )


def carry_over(past: Past, timeline: Timeline, nodes: Sequence[Node]) -> tuple[str, ...]:
    """Put what fits into `timeline` and `nodes`, and say what did not. `past` stays as it is."""
    fleet, problem = nodes[0].fleet, fingerprint(nodes)
    parts = differing(past.problem, problem)
    rows = _Rows(past.row_names, fleet.shared, is_same_problem=not parts)
    if not parts and rows.have_moved:
        parts = "the order of its shared rows"
    if not parts and past.others != others_digest(nodes):
        parts = "what is known of the other agents"

    timeline.next_time = past.next_time
    timeline.groups = (fleet.names,) if parts else past.groups
    dropped = _carry_peak(past, problem, rows, timeline)
    dropped += _carry_facts(past, problem, rows, nodes)
    if parts:
        dropped += _drop_agreements(past, nodes, f"the problem differs in {parts}")
    else:
        dropped += _carry_agreements(past, nodes)
    return tuple(dropped)


def carried_network(network: Network, before: Sequence[str], after: Sequence[str]) -> Network:
    """For a fleet whose names change. A position goes on meaning the one that had it `before`."""
    if before == after:
        return network
    if network.edges is not None and (new := set(after) - set(before)):
        reason = f"has no link to {listing(sorted(new), text=repr)}; pass a network that has"
        raise ModelError(reason, "network")
    return by_names(network, before, without=set(before) - set(after))


# --- Agreements


def _carry_agreements(past: Past, nodes: Sequence[Node]) -> list[str]:
    # A node with remote peers learns its view anew.
    keeps_views = not nodes[0].has_remote_peers and past.links == links_digest(nodes)
    other_algorithms = set()
    for node in nodes:
        own = past.nodes[node.name]
        node.certified = own.certified
        node.warm_tries = own.warm_tries if node.fleet.settings.warm_start else 0
        if node.has_remote_peers and node.certified is not None and node.certified.only_at is None:
            # A fallback is safe only if all agents use the same step's plans.
            node.certified = replace(node.certified, only_at=past.next_time)
        if keeps_views and own.group_memory is not None:
            node.group_memory = own.group_memory
        if own.algorithm == _algorithm_of(node):
            node.memory.algorithm = own.memory.algorithm
        elif own.algorithm is not None and any(own.memory.algorithm):
            other_algorithms.add(own.algorithm)
    return [f"The memory of {name} was dropped, as it no longer runs." for name in other_algorithms]


def _drop_agreements(past: Past, nodes: Sequence[Node], reason: str) -> list[str]:
    for node in nodes:
        node.certified, node.warm_tries = None, 0
    dropped = []
    if any(own.certified is not None for own in past.nodes.values()):
        dropped.append(f"The last plans were dropped, since {reason}.")
    if any(any(own.memory.algorithm) for own in past.nodes.values()):
        dropped.append(f"The algorithm's memory and prices were dropped, since {reason}.")
    return dropped


def _algorithm_of(node: Node) -> str | None:
    return None if node.algorithm is None else name_of(node.algorithm)


# --- The shared rows


class _Rows:
    """Which old shared row each new one is: by name if both have names, and else by position."""

    def __init__(
        self, old_names: tuple[str, ...] | None, shared: Shared, *, is_same_problem: bool
    ) -> None:
        self.old_names = old_names
        self._count = shared.rows
        self._by_name: dict[int, int] | None = None
        if old_names and shared.names:
            is_renaming = is_same_problem and set(old_names) != set(shared.names)
            if not is_renaming:
                old = {name: row for row, name in enumerate(old_names)}
                self._by_name = {row: old[n] for row, n in enumerate(shared.names) if n in old}

    @property
    def have_moved(self) -> bool:
        return any(new != old for new, old in (self._by_name or {}).items())

    def sources(self, old_count: int) -> dict[int, int]:
        """The old row, by the new. If unnamed rows come or go, nothing says which have stayed."""
        if self._by_name is not None:
            return self._by_name
        return {row: row for row in range(old_count)} if old_count == self._count else {}

    def carried(self, values: Array, fill: Array | float) -> Array:
        """The last axis of `values` is by old row. A row that is new gets its entry of `fill`."""
        sources = self.sources(values.shape[-1])
        carried = np.full((*values.shape[:-1], self._count), fill)
        carried[..., list(sources)] = values[..., list(sources.values())]
        return carried


def _carry_peak(
    past: Past, problem: Mapping[str, str], rows: _Rows, timeline: Timeline
) -> list[str]:
    declared = timeline.peak_floor_at(0)
    # A forecast may have reset the peak to below the declared floor. So only a new one raises it.
    has_new_floor = past.problem.get("shared.peak_floor") != problem.get("shared.peak_floor")
    is_raised = has_new_floor and "shared.peak_floor" in problem

    def carried(floor: Array) -> Array:
        floor = rows.carried(floor, declared)
        return np.maximum(floor, declared) if is_raised else floor

    timeline.peak_changes = tuple(
        PeakChange(each.time, carried(each.during), carried(each.after))
        for each in past.peak_changes
    )
    if not past.peak_changes:
        return []
    paid = past.peak_changes[-1].after
    kept = set(rows.sources(len(paid)).values())
    labels = [*map(repr, rows.old_names or range(len(paid)))]
    lost = [f"{labels[row]} ({paid[row]:g})" for row in np.flatnonzero(paid) if row not in kept]
    if not lost:
        return []
    reason = "as no row is known to be the same. A forecast of peak_floor can put it back"
    return [f"The peak so far was dropped for shared row {listing(lost)}, {reason}."]


# --- Each plant's own past

# The sentences on what a subsystem can lose. Each names all to whom it applies.
_GONE = "All that was known of {} was dropped, as no such subsystem is here now."
_INPUTS = (
    "The past inputs, holds and estimates of {} were dropped, as the number of inputs differs."
)
_STATE = "The estimated state of {} was dropped, as the number of states differs."
_DISTURBANCES = "The estimated disturbances of {} were dropped, as the estimator differs."
_HOLD = "The hold of {} was dropped, as min_on or min_off no longer asks for it."
_OLDER_INPUTS = (
    "The dead time of {} reaches back beyond what was kept, so the oldest input repeats."
)
_LAST_INPUT = "The last input of {} was not kept, and is taken from u0 or from previous_inputs."


def _carry_facts(
    past: Past, problem: Mapping[str, str], rows: _Rows, nodes: Sequence[Node]
) -> list[str]:
    names = {node.name for node in nodes}
    losers = {_GONE: [name for name in past.nodes if name not in names]}
    for node in nodes:
        if node.name not in past.nodes:
            node.memory = Memory()
            continue
        refit = _Refit(past, problem, rows, node)
        node.memory = refit.memory()
        for loss in refit.losses:
            losers.setdefault(loss, []).append(node.name)
    return [loss.format(listing(who, text=repr)) for loss, who in losers.items() if who]


class _Refit:
    """Lays out one subsystem's `Memory` for its new model."""

    def __init__(self, past: Past, problem: Mapping[str, str], rows: _Rows, node: Node) -> None:
        self.losses: list[str] = []
        self._past = past
        self._problem = problem
        self._rows = rows
        self._node = node
        self._subsystem = node.subsystem
        # What the old augmented state was like. Only the plant's own size is left to the shapes.
        self._dead_time = whole_number(past.problem, node.name, "dead_time", MOST_DIMENSION)
        had_rates = any(digest_of_key(past.problem, node.name, key) for key in _RATE_KEYS)
        self._remembered = self._dead_time or int(had_rates)

    def memory(self) -> Memory:
        old = self._past.nodes[self._node.name].memory
        earlier, last = old.earlier, old.last or self._step_from_plan()
        moves = [*old.reported.values(), *([last.move] if last else [])]
        # A step that was begun and not concluded has no move, if its model needed none.
        if any(len(move) not in (0, self._subsystem.input_size) for move in moves):
            self.losses.append(_INPUTS)
            return Memory()
        memory = copy(old)
        memory.algorithm = AlgorithmPast({})
        if last is not None:
            self.losses += self._losses_in(last, earlier)
            memory.first_time = last.time if old.first_time is None else old.first_time
            memory.earlier, memory.last = earlier and self._step(earlier), self._step(last, earlier)
        return memory

    def _has_changed(self, *keys: str) -> bool:
        name, before = self._node.name, self._past.problem
        return any(
            digest_of_key(before, name, key) != digest_of_key(self._problem, name, key)
            for key in keys
        )

    def _step_from_plan(self) -> PastStep | None:
        """A plant that needed no past may have kept none. Its last plan still tells of one step."""
        keys = ("dead_time", "estimator", "min_on", "min_off", *_RATE_KEYS)
        if not (self._past.next_time and self._node.model.needs_past and self._has_changed(*keys)):
            return None
        last = self._past.nodes[self._node.name].certified
        if last is None or last.time != self._past.next_time - 1:
            self.losses.append(_LAST_INPUT)
            return None
        states, move = last.plan.states, last.plan.inputs[0]
        estimate = Estimate(states[0], _NOTHING, _NOTHING, move)
        return PastStep(last.time, estimate, _as_declared(self._subsystem, last.time), move)

    def _state_size(self, step: PastStep) -> int:
        """The old plant's."""
        return len(step.estimate.state) - self._remembered * self._subsystem.input_size

    def _losses_in(self, last: PastStep, earlier: PastStep | None = None) -> list[str]:
        """A loss in the step before the last would show only to one who goes back in time."""
        old, model = last.estimate, self._node.model
        has_same_states = self._state_size(last) == self._subsystem.state_size
        is_lost = {
            _STATE: self._state_size(last) and not has_same_states,
            _DISTURBANCES: len(old.disturbance) and has_same_states and not self._fits_filter(last),
            # The last step has used up one step of the hold.
            _HOLD: old.dwell_left > 1 >= self._dwell_left(old),
            # The last step's own move is known too.
            _OLDER_INPUTS: model.subsystem.dead_time > 1 + len(self._inputs_before(last, earlier)),
        }
        return [loss for loss, applies in is_lost.items() if applies]

    def _step(self, step: PastStep, earlier: PastStep | None = None) -> PastStep:
        subsystem, kalman, old = self._subsystem, self._node.model.kalman, step.estimate
        n = self._state_size(step)
        state, dynamics = old.state[:n], step.dynamics
        if n != subsystem.state_size:  # It starts from `x0` again, as a new subsystem does.
            state = np.zeros(subsystem.state_size) if subsystem.x0 is None else subsystem.x0
        if n != subsystem.state_size or not n or self._has_changed("function"):
            dynamics = _augmented(subsystem, _as_declared(subsystem, step.time))
        elif (self._dead_time, self._remembered) != (
            subsystem.dead_time,
            remembered_inputs(subsystem),
        ):
            dynamics = _augmented(subsystem, self._of_plant(dynamics, n))

        inputs = self._inputs_before(step, earlier)
        waiting = rows_from(inputs, 0, remembered_inputs(subsystem))
        estimate = old._replace(
            state=np.concatenate([state, waiting.ravel()]), dwell_left=self._dwell_left(old)
        )
        if kalman is None:
            missed = old.missed if n == subsystem.state_size else NEVER_READ
            estimate = estimate._replace(disturbance=_NOTHING, covariance=_NOTHING, missed=missed)
        elif not self._fits_filter(step):
            unknown = np.zeros(kalman.entry.shape[1])
            estimate = estimate._replace(disturbance=unknown, covariance=kalman.covariance)
        plan, prices = self._guess(step)
        d = None if self._has_changed("E", "function") else step.d  # Else the declared one holds.
        return replace(step, estimate=estimate, dynamics=dynamics, plan=plan, prices=prices, d=d)

    def _inputs_before(self, step: PastStep, earlier: PastStep | None = None) -> Array:
        """All that are known, with the newest first. The `earlier` step knows of one more."""
        held = step.estimate.state[self._state_size(step) :]
        inputs = held if len(held) else step.estimate.previous_input
        inputs = inputs.reshape(-1, self._subsystem.input_size)
        if earlier is None or earlier.time != step.time - 1:
            return inputs
        return np.vstack([inputs, self._inputs_before(earlier)[-1:]])

    def _of_plant(self, dynamics: Dynamics, n: int) -> Dynamics:
        """The reverse of `_augmented`, for the old model. That step was taken under it."""
        A, m = dynamics.A, self._subsystem.input_size
        B = A[:, :n, -m:] if self._dead_time else dynamics.B[:, :n]
        return Dynamics(A[:, :n, :n], B, dynamics.drift[:, :n])

    def _fits_filter(self, step: PastStep) -> bool:
        """A filter corrects whatever it starts from, so its sizes are all that must agree."""
        kalman = self._node.model.kalman
        if kalman is None or self._state_size(step) != self._subsystem.state_size:
            return False
        return step.estimate.covariance.shape == kalman.covariance.shape

    def _dwell_left(self, estimate: Estimate) -> int:
        """A hold that is running keeps its start, and gets its new length."""
        switches = self._node.model.switches
        if not (estimate.dwell_left and self._node.model.has_dwell_times):
            return 0
        key = "min_on" if switches.is_on(estimate.previous_input) else "min_off"
        old = whole_number(self._past.problem, self._node.name, key, MOST_HORIZON) or 1
        return max(estimate.dwell_left + int(getattr(switches, key)) - old, 0)

    def _guess(self, step: PastStep) -> tuple[Plan | None, Array | None]:
        """The plan to linearise along, with its prices. Nobody's safety rests on it."""
        plan, horizon = step.plan, self._node.fleet.horizon
        if plan is None or self._has_changed("neighbours", "function", "dead_time"):
            return None, None
        if plan.states.shape[1] != augmented_size(self._subsystem):
            return None, None
        copies = rows_from(plan.copies, 0, horizon + 1) if len(plan.copies) else plan.copies
        plan = Plan(
            rows_from(plan.states, 0, horizon + 1), rows_from(plan.inputs, 0, horizon), copies
        )
        if step.prices is None:
            return plan, None
        return plan, self._rows.carried(rows_from(step.prices, 0, horizon), 0.0)


def _as_declared(subsystem: Subsystem, time: int) -> Dynamics:
    """The plant's own at `time`, for where the old model cannot say how that step went."""
    ahead, n = outlook(subsystem, time, horizon=1), subsystem.state_size
    drift = np.zeros((1, n)) if subsystem.E is None else ahead.d @ subsystem.E.T
    return Dynamics(ahead.A, ahead.B, drift)


def _augmented(subsystem: Subsystem, plant: Dynamics) -> Dynamics:
    A, B = augmented_matrices(subsystem, plant.A, plant.B)
    return Dynamics(A, B, padded(subsystem, plant.drift))
