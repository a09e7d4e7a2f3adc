"""The size of a typical change in each input and state, in whatever units the user chose.

Being off by a factor of a thousand costs an iteration or two, so these are rough on purpose.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from asyncmpc.local.statement.terms import Plan, Price, Quantity, Square, Terms
from asyncmpc.model.arrays import Array

# A bound this far away stands in for none, and says nothing about size.
STAND_IN = 1e9


def natural_units(terms: Terms, start: Plan, row_sizes: Array) -> Plan:
    """One stage of sizes. `row_sizes` are those of the shared rows, or 0 where unknown."""
    dynamics, box = terms.dynamics, terms.bounds[0]
    A, gain = np.abs(dynamics.A).max(axis=0), np.abs(dynamics.B).max(axis=0)
    if not A.size:
        return Plan(np.zeros((1, 0)), row_sizes[None])
    for _ in range(len(A) - 1):
        if gain.all():
            break
        gain = np.where(gain > 0, gain, A @ gain)

    moved = dynamics.A @ start.states[:-1, :, None] + dynamics.B @ start.inputs[..., None]
    drift = _beyond_noise(moved[..., 0] + dynamics.drift - start.states[1:], start.states[1:])
    inputs, state_need = _widths(box.lower, box.upper), drift
    needs, rooms = [drift / _or_inf(gain).T], [_or_inf(row_sizes) / np.abs(terms.use.on_inputs).T]
    per_input = Plan(gain.T, np.eye(gain.shape[1]))
    for quantity, need, room in _evidence(terms, start):
        effect = replace(quantity, stages=slice(None)).magnitude(per_input).T
        needs.append(need / _or_inf(effect).T)
        rooms.append(_or_inf(room) / effect.T)
        if quantity.plain and quantity.C is not None:
            state_need = np.maximum(state_need, need)
    room = np.hstack(rooms).min(axis=1)
    evidence = np.maximum(np.hstack(needs).max(axis=1), np.where(room < STAND_IN, room, 0))
    # An input that is paid to grow goes as far as it may, however little is needed of it.
    paid = [
        (t.price < 0).any(axis=0)
        for t in terms.costs
        if isinstance(t, Price) and t.quantity.C is None
    ]
    furthest = np.minimum(inputs, rooms[0].min(axis=1))
    evidence = np.where(
        np.any(paid, axis=0) & (furthest < STAND_IN), np.maximum(evidence, furthest), evidence
    )
    evidence[evidence == 0] = 1
    inputs = np.where(inputs < 1e3 * evidence, inputs, evidence)

    reach = np.maximum(gain @ inputs * np.sqrt(len(start.inputs)), state_need)
    states = np.minimum(
        reach, np.maximum(_widths(terms.bounds[1].lower, terms.bounds[1].upper), state_need)
    )
    return Plan(np.where(states > 0, states, 1)[None], inputs[None])


def _evidence(terms: Terms, start: Plan) -> Iterator[tuple[Quantity, Array, Array]]:
    """Per entry of each quantity, how far it needs to move and how far it may; 0 if unknown."""
    for bound in terms.bounds:
        values = bound.quantity.of(start)
        rooms = np.concatenate([bound.upper - values, values - bound.lower])
        need = _beyond_noise(np.minimum(rooms, 0), values)
        yield bound.quantity, need, _beyond_noise(np.where(rooms < STAND_IN, rooms, 0), values)
    for term in terms.costs:
        if isinstance(term, Square):
            values = term.quantity.of(start)
            need = _beyond_noise((values - term.ref) * (term.weight > 0), values)
            yield term.quantity, need, np.zeros_like(need)


def _beyond_noise(distances: Array, values: Array) -> Array:
    largest: Array = np.abs(distances).max(axis=0)
    return np.where(largest > 1e-6 * np.abs(values).max(axis=0) + 1e-10, largest, 0.0)


def _widths(lower: Array, upper: Array) -> Array:
    widths = upper - lower
    return _or_inf(np.where(widths < STAND_IN, widths, 0).max(axis=0))


def _or_inf(values: Array) -> Array:
    return np.where(values > 0, values, np.inf)
