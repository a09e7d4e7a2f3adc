"""Saved state: what a controller or a site carries from step to step, as plain JSON data and back.

A state is a tree of msgspec records, which `saved` and `restored` turn into data and back. Users
store that data, so every later release must read format 1: a field keeps its name, and a new one
needs a default. The data has a checksum, and whatever passes that is read on trust.

This file only reads and writes. What a restored controller keeps is decided in `changes.py`.

A controller's `warm_start` only saves time, and settles ties between equally good plans. So a
release may ignore any part of it that its solvers cannot use.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import Struct, field, structs

from asyncmpc.control.algorithm.function import name_of
from asyncmpc.control.changes import Past, PastNode, carry_over
from asyncmpc.control.fingerprint import differing, digest, fingerprint, links_digest, others_digest
from asyncmpc.control.last_plan import Certified
from asyncmpc.control.memory import AlgorithmPast, Estimate, Memory, PastStep, PeakChange, Timeline
from asyncmpc.control.node import Node
from asyncmpc.errors import ModelError
from asyncmpc.local.ipm.iterate import WarmPoint
from asyncmpc.local.ocp import Dynamics, Plan
from asyncmpc.local.prices import PriceLabel
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import require_kind
from asyncmpc.protocol.dual import DualStart
from asyncmpc.protocol.groups import GroupMemory
from asyncmpc.protocol.interior.sweeps import InteriorStart
from asyncmpc.protocol.views import ASSUMED, FIRST_CHANGE, Declaration, View
from asyncmpc.transport.bodies import NotPlain, decode_body, encode_body

FORMAT = 1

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
    missed: int = 0
    plan: _Plan | None = None
    prices: Array | None = None
    d: Array | None = None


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


class _Controller(Struct, omit_defaults=True):
    problem: dict[str, str]  # Its fingerprint.
    next_time: int
    peak_changes: tuple[PeakChange, ...]
    groups: tuple[tuple[str, ...], ...]
    links: str  # A digest. The views hold only for the network that the agents had.
    views: list[list[_Declaration | None]]  # Most nodes hold the same one, which is stored once.
    agents: dict[str, _Node]
    row_names: tuple[str, ...] | None = None
    others: str | None = None  # As `others_digest` gives it.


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
            problem=fingerprint(nodes),
            next_time=timeline.next_time,
            peak_changes=timeline.peak_changes,
            groups=timeline.groups,
            links=links_digest(nodes),
            views=views,
            agents=agents,
            row_names=nodes[0].fleet.shared.names,
            others=others_digest(nodes),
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
    state, disturbance, covariance, previous_input, dwell_left, missed = past.estimate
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
        missed=missed,
        plan=None if past.plan is None else _Plan(*past.plan),
        prices=past.prices,
        d=past.d,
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


def restore_state(
    state: object, timeline: Timeline, nodes: Sequence[Node], *, strict: bool
) -> tuple[str, ...]:
    """Returns what was dropped."""
    require_kind(strict, bool, "strict")
    whole = restored(state, _Controller, "is a charging site's; give it to ChargingSite.restore")
    parts = differing(whole.problem, fingerprint(nodes))
    if parts and strict:
        fix = "build the same problem, or pass strict=False to keep what still fits"
        raise ModelError(f"is from a problem that differs in {parts}; {fix}", "state")
    has_remote_peers = nodes[0].has_remote_peers
    if has_remote_peers and whole.next_time < timeline.next_time:
        reason = f"is from before step {timeline.next_time - 1}, which was taken here"
        raise ModelError(f"{reason}; restore it into a new Agent or Host", "state")

    views = []
    if not parts and not has_remote_peers:  # They need the shares, which only the nodes know.
        views = [_view(view, nodes) for view in whole.views]
    past = Past(
        problem=whole.problem,
        row_names=whole.row_names,
        # An early state has no such digest. Then a strict caller vouches for the rest of the fleet.
        others=whole.others or (others_digest(nodes) if strict else None),
        links=whole.links,
        next_time=whole.next_time,
        peak_changes=whole.peak_changes,
        groups=whole.groups,
        nodes={name: _past_node(own, views) for name, own in whole.agents.items()},
    )
    return carry_over(past, timeline, nodes)


def _view(declarations: Sequence[_Declaration | None], nodes: Sequence[Node]) -> View:
    declared = {
        node.peer.index: Declaration(max(own.stamp, FIRST_CHANGE), own.hears, node.shares)
        for own, node in zip(declarations, nodes, strict=True)
        if own is not None and own.stamp != ASSUMED
    }
    return nodes[0].group_memory.view.declaring(declared)


def _past_node(own: _Node, views: Sequence[View]) -> PastNode:
    memory = Memory()
    memory.first_time = own.first_time
    memory.earlier = _past_step(own.earlier_step)
    memory.last = _past_step(own.last_step)
    memory.reported = own.reported_inputs
    algorithm = None
    if own.algorithm is not None:
        algorithm, memory.algorithm = own.algorithm.name, _algorithm_past(own.algorithm)
    group_memory = None
    if views and own.view is not None:
        group_memory = GroupMemory(views[own.view], own.has_news, own.unanswered)
    return PastNode(memory, _certified(own.certified), own.warm_tries, group_memory, algorithm)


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
        own.state, own.disturbance, own.covariance, own.previous_input, own.hold_left, own.missed
    )
    plan = None if own.plan is None else Plan(own.plan.states, own.plan.inputs, own.plan.copies)
    dynamics = Dynamics(own.A, own.B, own.drift)
    return PastStep(own.time, estimate, dynamics, own.input, plan, own.prices, own.d)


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
