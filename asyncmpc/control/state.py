"""Saved state: what a controller or a site carries from step to step, as plain JSON data and back.

A state is a tree of msgspec records, which `saved` and `restored` turn into data and back. Users
store that data, so every later release must read format 1: a field keeps its name, and a new one
needs a default. The data has a checksum, and whatever passes that is read on trust.

A controller's `warm_start` only saves time, and settles ties between equally good plans. So a
release may ignore any part of it that its solvers cannot use.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import Struct, field, structs

from asyncmpc.control.algorithm.function import name_of
from asyncmpc.control.memory import AlgorithmPast, Estimate, PastStep, PeakChange, Timeline
from asyncmpc.control.node import Certified, Node
from asyncmpc.errors import ModelError
from asyncmpc.local.ipm.iterate import WarmPoint
from asyncmpc.local.ocp import Dynamics, Plan
from asyncmpc.local.prices import PriceLabel
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Model
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.protocol.dual import DualStart
from asyncmpc.protocol.groups import Declaration, GroupMemory, View
from asyncmpc.protocol.interior.sweeps import InteriorStart
from asyncmpc.text import listing
from asyncmpc.transport.bodies import NotPlain, decode_body, encode_body

FORMAT = 1
# Enough to tell mistakes apart, and short enough to keep a saved state small.
_DIGEST_BYTES = 6

Record = TypeVar("Record", bound=Struct)


# --- Any state


def saved(record: Struct) -> dict[str, Any]:
    data = {"format": FORMAT, **json.loads(msgspec.json.encode(record, enc_hook=_encoded))}
    return data | {"checksum": _checksum(data)}


def restored(state: object, kind: type[Record], if_other_kind: str) -> Record:
    """What was `saved`, if it is whole. `if_other_kind` is the error for that of another class."""
    if not isinstance(state, Mapping):
        hint = "; read it with json.loads first" if isinstance(state, str | bytes) else ""
        raise ModelError(
            f"expected what state() returned, got {type(state).__name__}{hint}", "state"
        )
    if "format" not in state:
        raise ModelError("has no format; give the whole of what state() returned", "state")
    if state["format"] != FORMAT:
        reason = f"is {state['format']!r}, and this release reads {FORMAT}; upgrade asyncmpc"
        raise ModelError(reason, "state.format")
    data = {key: value for key, value in state.items() if key != "checksum"}
    if state.get("checksum") != _checksum(data):
        reason = "was changed after it was saved; use another copy, or start without it"
        raise ModelError(reason, "state")
    if not data.keys() >= {each.encode_name for each in structs.fields(kind) if each.required}:
        raise ModelError(if_other_kind, "state")
    # Not strictly, as a store may have turned whole numbers into floats, or the other way round.
    return msgspec.convert(data, kind, strict=False, dec_hook=_decoded)


def differing(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str:
    """In words, the parts whose digests differ between a saved state and its new owner."""
    return listing([part for part in {**ours, **theirs} if theirs.get(part) != ours.get(part)], 3)


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES).hexdigest()


def _checksum(data: Mapping[str, object]) -> str | None:
    """The same however a store has ordered the keys, or written 1.0. None if it is not JSON."""
    try:
        as_floats = json.loads(json.dumps(data), parse_int=float)
    except (TypeError, ValueError):
        return None
    return digest(json.dumps(as_floats, sort_keys=True))


def _encoded(numbers: Any) -> object:
    """For NumPy's arrays and scalars. JSON has no infinity, so that is written as text."""
    numbers = np.asarray(numbers + 0)  # Adding 0 turns −0.0 into 0.0.
    entries, is_odd = numbers.astype(object), ~np.isfinite(numbers)
    entries[is_odd] = numbers[is_odd].astype(str).tolist()
    return entries.tolist()


def _decoded(kind: type, values: Any) -> Array:
    return np.array(values, dtype=np.float64)


# --- The format of a controller's state


class _Plan(Struct):
    states: Array
    inputs: Array
    copies: Array


class _PastStep(Struct, omit_defaults=True):
    time: int
    input: Array
    state: Array
    disturbance: Array
    covariance: Array
    previous_input: Array
    # The last stage's dynamics hold on, so the stages after the last change are left out.
    A: Array
    B: Array
    drift: Array
    hold_left: int = 0
    plan: _Plan | None = None
    prices: Array | None = None


class _DualStart(Struct):
    active_ids: list[int]
    tracker_offset: Array | None = field(name="loan")


class _Point(Struct):
    role: Array
    stage: list[int]
    values: Array
    price: Array


class _InteriorStart(Struct):
    own: _Point | None
    common: _Point | None


class _Certified(Struct):
    time: int
    states: Array
    inputs: Array
    prices: Array
    limits: Array
    base: Array
    only_at: int | None
    warm_start: Any  # None, or either of the starts above, which only their keys tell apart.


class _Declaration(Struct):
    """The other fields of a `Declaration` hold for one step only, or follow from the problem."""

    stamp: tuple[int, int]
    hears: tuple[int, ...]


class _Algorithm(Struct):
    """Both are bodies of `transport/bodies.py`."""

    name: str
    prices: bytes
    memory: list[bytes]  # Those of its items that are plain data.


class _Node(Struct, omit_defaults=True):
    first_time: int | None
    earlier_step: _PastStep | None
    last_step: _PastStep | None
    reported_inputs: dict[int, Array]
    certified: _Certified | None
    warm_tries: int
    view: int | None  # Its place in `views`.
    has_news: bool
    unanswered: dict[int, int] = field(name="silences")
    algorithm: _Algorithm | None = None


class _Controller(Struct):
    problem: dict[str, str]  # Its fingerprint.
    next_time: int
    peak_changes: tuple[PeakChange, ...]
    groups: tuple[tuple[str, ...], ...]
    links: str  # A digest. The views hold only for the network that the agents had.
    views: list[list[_Declaration | None]]  # Most nodes hold the same one, which is stored once.
    agents: dict[str, _Node]


# --- Saving a controller


def saved_state(timeline: Timeline, nodes: Sequence[Node]) -> dict[str, Any]:
    # A node with remote peers learns its view anew.
    distinct = dict.fromkeys(node.group_memory.view for node in nodes if not node.has_remote_peers)
    places = {view: place for place, view in enumerate(distinct)}
    views = [
        [
            None if each is None else _Declaration(each.stamp, each.hears)
            for each in view.declarations
        ]
        for view in distinct
    ]
    agents = {node.name: _saved_node(node, places.get(node.group_memory.view)) for node in nodes}
    return saved(
        _Controller(
            problem=_fingerprint(nodes),
            next_time=timeline.next_time,
            peak_changes=timeline.peak_changes,
            groups=timeline.groups,
            links=_links(nodes),
            views=views,
            agents=agents,
        )
    )


def _saved_node(node: Node, view: int | None) -> _Node:
    memory = node.memory
    return _Node(
        first_time=memory.first_time,
        earlier_step=_saved_step(memory.earlier),
        last_step=_saved_step(memory.last),
        reported_inputs=memory.reported,
        certified=_saved_certified(node.certified),
        warm_tries=node.warm_tries,
        view=view,
        has_news=node.group_memory.has_news,
        unanswered=dict(node.group_memory.unanswered),
        algorithm=None if node.algorithm is None else _saved_algorithm(node),
    )


def _saved_algorithm(node: Node) -> _Algorithm:
    past, items = node.memory.algorithm, []
    for item in past.memory.items():
        with suppress(NotPlain):
            items.append(encode_body(item))
    prices = [(time, [*map(tuple, own)], [*own.values()]) for time, own in past.prices.items()]
    return _Algorithm(name_of(node.algorithm), encode_body(prices), items)


def _saved_step(past: PastStep | None) -> _PastStep | None:
    if past is None:
        return None
    A, B, drift = past.dynamics.A, past.dynamics.B, past.dynamics.drift
    table = np.hstack([each.reshape(len(drift), -1) for each in (A, B, drift)])
    changes_at = 1 + np.flatnonzero(np.diff(table, axis=0).any(axis=1))
    stages = changes_at.max(initial=0) + 1
    state, disturbance, covariance, previous_input, dwell_left, _ = past.estimate
    return _PastStep(
        time=past.time,
        input=past.move,
        state=state,
        disturbance=disturbance,
        covariance=covariance,
        previous_input=previous_input,
        A=A[:stages],
        B=B[:stages],
        drift=drift[:stages],
        hold_left=dwell_left,
        plan=None if past.plan is None else _Plan(*past.plan),
        prices=past.prices,
    )


def _saved_certified(last: Certified | None) -> _Certified | None:
    if last is None:
        return None
    start: object = None
    match last.warm_start:
        case DualStart(active_ids, tracker_offset):
            start = _DualStart(active_ids.tolist(), tracker_offset)
        case InteriorStart(own, common):
            start = _InteriorStart(_saved_point(own), _saved_point(common))
    states, inputs, _ = last.plan
    return _Certified(
        last.time, states, inputs, last.prices, last.limits, last.base, last.only_at, start
    )


def _saved_point(point: WarmPoint | None) -> _Point | None:
    if point is None:
        return None
    return _Point(point.role, point.stage.tolist(), point.values, point.price)


# --- Restoring a controller


def restore_state(state: object, timeline: Timeline, nodes: Sequence[Node]) -> None:
    whole = restored(state, _Controller, "is a charging site's; give it to ChargingSite.restore")
    if parts := differing(whole.problem, _fingerprint(nodes)):
        fix = "build the same problem, and give what has changed since as a forecast"
        raise ModelError(f"is from a problem that differs in {parts}; {fix}", "state")
    has_remote_peers = nodes[0].has_remote_peers
    if has_remote_peers and whole.next_time < timeline.next_time:
        reason = f"is from before step {timeline.next_time - 1}, which this agent has taken"
        raise ModelError(f"{reason}; restore it into a new Agent", "state")

    timeline.next_time = whole.next_time
    timeline.groups = whole.groups
    timeline.peak_changes = whole.peak_changes
    views = []
    if not has_remote_peers and whole.links == _links(nodes):
        views = [View(tuple(map(_declaration, view, nodes))) for view in whole.views]
    for node in nodes:
        own = whole.agents[node.name]
        _restore_node(node, own, whole.next_time)
        if views and own.view is not None:
            node.group_memory = GroupMemory(views[own.view], own.has_news, own.unanswered)


def _declaration(own: _Declaration | None, node: Node) -> Declaration | None:
    return None if own is None else Declaration(own.stamp, own.hears, node.shares)


def _restore_node(node: Node, own: _Node, next_time: int) -> None:
    memory = node.memory
    memory.first_time = own.first_time
    memory.earlier = _past_step(own.earlier_step)
    memory.last = _past_step(own.last_step)
    memory.reported = own.reported_inputs
    memory.algorithm = AlgorithmPast({})
    if (
        own.algorithm is not None
        and node.algorithm
        and own.algorithm.name == name_of(node.algorithm)
    ):
        memory.algorithm = _algorithm_past(own.algorithm)
    node.warm_tries = own.warm_tries if node.fleet.settings.warm_start else 0
    node.certified = _certified(own.certified)
    if node.has_remote_peers and node.certified is not None and node.certified.only_at is None:
        # A fallback is safe only if all agents use the same step's plans.
        node.certified = replace(node.certified, only_at=next_time)


def _algorithm_past(own: _Algorithm) -> AlgorithmPast:
    prices = {
        time: dict(zip(map(PriceLabel._make, labels), values, strict=True))
        for time, labels, values in decode_body(own.prices)
    }
    return AlgorithmPast(dict(map(decode_body, own.memory)), prices)


def _past_step(own: _PastStep | None) -> PastStep | None:
    if own is None:
        return None
    estimate = Estimate(
        own.state, own.disturbance, own.covariance, own.previous_input, own.hold_left
    )
    plan = None if own.plan is None else Plan(own.plan.states, own.plan.inputs, own.plan.copies)
    dynamics = Dynamics(own.A, own.B, own.drift)
    return PastStep(own.time, estimate, dynamics, own.input, plan, own.prices)


def _certified(own: _Certified | None) -> Certified | None:
    if own is None:
        return None
    start: DualStart | InteriorStart | None = None
    read = partial(msgspec.convert, own.warm_start, strict=False, dec_hook=_decoded)
    if own.warm_start and "active_ids" in own.warm_start:
        dual = read(_DualStart)
        start = DualStart(np.array(dual.active_ids, np.intp), dual.tracker_offset)
    elif own.warm_start:
        points = read(_InteriorStart)
        start = InteriorStart(_point(points.own), _point(points.common))
    plan = Plan(own.states, own.inputs)
    return Certified(own.time, plan, own.prices, start, own.limits, own.base, own.only_at)


def _point(own: _Point | None) -> WarmPoint | None:
    if own is None:
        return None
    return WarmPoint(own.role, np.array(own.stage, np.intp), own.values, own.price)


# --- Whether a state belongs to a problem

# The digests are stored, so they must never change: a new key may join these lists only if it is
# None by default. Left out is what only starts or paces a run, such as `x0`, `u0` and
# `compute_time`, and so are the network and the settings. Format 1 has no digest of
# `opposed_inputs` either.
_SUBSYSTEM_KEYS = [
    *("A", "B", "Q", "R", "P", "C", "D", "E", "Cy", "Dy", "d", "dead_time", "estimator", "w_max"),
    *("x_min", "x_max", "x_floor", "x_ceiling", "laws", "x_polytope", "x_ref", "terminal_price"),
    *("u_min", "u_max", "u_polytope", "u_ref", "u_price", "du_min", "du_max", "du_weight"),
    *("y_min", "y_max", "y_ref", "y_weight", "y_soft_price", "y_soft_weight"),
    *("soft_price", "soft_weight", "share"),
    *("u_least", "u_levels", "min_on", "min_off", "neighbours", "function"),
]
_SHARED_KEYS = [
    *("min", "max", "polytope", "base"),
    *("soft_price", "peak_price", "peak_floor", "weight", "ref"),
]


def _fingerprint(nodes: Sequence[Node]) -> dict[str, str]:
    """By the name of each part of the problem that is set."""
    fleet = nodes[0].fleet
    parts: dict[str, object] = {
        "names": fleet.names,
        "own names": [node.name for node in nodes],
        "horizon": fleet.horizon,
        "terminal": fleet.terminal,
    }
    tables: list[tuple[str, Shared | Subsystem, list[str]]] = [
        ("shared", fleet.shared, _SHARED_KEYS)
    ]
    tables += [(f"subsystems[{node.name!r}]", node.subsystem, _SUBSYSTEM_KEYS) for node in nodes]
    for name, table, keys in tables:
        for key in keys:
            for prefix, holder in ((name, table), (f"{name}.schedule", table.schedule)):
                if (value := getattr(holder, key, None)) is not None:
                    parts[f"{prefix}.{key}"] = tuple(sorted(value)) if key == "laws" else value
    return {name: digest(_text(value)) for name, value in parts.items()}


def _text(value: object) -> str:
    if isinstance(value, Model):
        given = sorted(key for key in value.model_fields_set if getattr(value, key) is not None)
        return repr([(key, _text(getattr(value, key))) for key in given])
    if isinstance(value, dict):
        return repr([(key, _text(value[key])) for key in sorted(value)])
    if isinstance(value, np.ndarray):
        # Nine digits, as two machines may disagree in the last bits of a discretised model.
        return repr((value.shape, [f"{entry + 0:.9g}" for entry in value.ravel().tolist()]))
    return repr(value)


def _links(nodes: Sequence[Node]) -> str:
    return digest(repr([sorted(node.peer.senders) for node in nodes]))
