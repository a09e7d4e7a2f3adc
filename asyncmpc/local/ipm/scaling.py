"""Variable scaling: the size of a typical change in each input and state, in the user's units.

The problem itself gives the evidence. Each bound that is broken at the start and each reference
that is missed says how far something *needs* to move. Each bound with room to spare says how far it
*may*. Being off by a factor of a thousand costs an iteration or two, so this is rough on purpose.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncmpc.local.ocp import OCP, Plan, Price, Quantity, Square
from asyncmpc.model.arrays import Array, Mask

# A bound this far away counts as infinite, and says nothing about size.
INFINITE_BOUND = 1e9
# An input's box is its scale, unless it is this many times wider than the other evidence suggests.
_TOO_WIDE = 1e3
# A distance below this part of the value, plus the second amount, is round-off and no evidence.
_RELATIVE_NOISE = 1e-6
_ABSOLUTE_NOISE = 1e-10
# Next to nothing, since a scale of 0 would mark an equation.
_SCALE_OF_A_CONSTANT = 1e-12


class _Evidence(NamedTuple):
    """Per entry of a quantity. 0 means that nothing is known."""

    quantity: Quantity
    need: Array
    room: Array


@np.errstate(divide="ignore")
def variable_scales(ocp: OCP, start: Plan, row_sizes: Array) -> Plan:
    """One stage of sizes. `row_sizes` are those of the shared rows, or 0 where unknown."""
    if ocp.is_of_totals:
        return Plan(np.zeros((1, 0)), row_sizes[None])
    gain = _gain(ocp)
    drift = _drift(ocp, start)
    evidence = list(_evidence(ocp, start))
    inputs = _input_scales(ocp, gain, drift, evidence, row_sizes)

    need = drift
    for each in evidence:
        if each.quantity.plain and each.quantity.C is not None:
            need = np.maximum(need, each.need)
    # Inputs push a state about like a random walk, but no further than across its box.
    reach = gain @ inputs * np.sqrt(len(start.inputs))
    width = _widths(ocp.state_box.lower, ocp.state_box.upper)
    states = np.maximum(np.minimum(reach, width), need)
    # The owner of a coupling variable has chosen its scale. Any other copy is a constant.
    opened = (ocp.coupling.opened.get(each.number) for each in ocp.coupling.copied)
    copies = np.array([[opening.unit if opening else _SCALE_OF_A_CONSTANT for opening in opened]])
    return Plan(np.where(states > 0, states, 1)[None], inputs[None], copies)


def _input_scales(
    ocp: OCP, gain: Array, drift: Array, evidence: list[_Evidence], row_sizes: Array
) -> Array:
    # Each is a table by input and entry of a quantity, in the units of the input.
    room_in_limits = _or_inf(row_sizes) / np.abs(ocp.use.on_inputs).T
    needs, rooms = [drift / _or_inf(gain).T], [room_in_limits]
    one_of_each_input = Plan(gain.T, np.eye(gain.shape[1]))
    for quantity, need, room in evidence:
        effect = replace(quantity, stages=slice(None), F=None).magnitude(one_of_each_input)
        needs.append(need / _or_inf(effect))
        rooms.append(_or_inf(room) / effect)
    least_room = np.hstack(rooms).min(axis=1)
    size = np.maximum(
        np.hstack(needs).max(axis=1), np.where(least_room < INFINITE_BOUND, least_room, 0)
    )

    # An input that is paid to grow goes as far as it may, however little is needed of it.
    width = _widths(ocp.input_box.lower, ocp.input_box.upper)
    furthest = np.minimum(width, room_in_limits.min(axis=1, initial=np.inf))
    size = np.where(_is_paid(ocp) & (furthest < INFINITE_BOUND), np.maximum(size, furthest), size)
    size[size == 0] = 1
    return np.where(width < _TOO_WIDE * size, width, size)


def _is_paid(ocp: OCP) -> Mask:
    """Per input, whether its price is ever negative."""
    is_paid = np.zeros(ocp.dynamics.B.shape[2], dtype=bool)
    for cost in ocp.costs:
        if isinstance(cost, Price) and cost.quantity.C is None:
            is_paid |= (cost.price < 0).any(axis=0)
    return is_paid


def _gain(ocp: OCP) -> Array:
    """By state and input: how much the input moves the state, at the first stage that it does."""
    A = np.abs(ocp.dynamics.A).max(axis=0)
    gain: Array = np.abs(ocp.dynamics.B).max(axis=0)
    for _ in range(len(A) - 1):
        if gain.all():
            break
        gain = np.where(gain > 0, gain, A @ gain)
    return gain


def _drift(ocp: OCP, start: Plan) -> Array:
    """Per state, how far the dynamics would carry it from the start in one stage."""
    dynamics = ocp.dynamics
    moved = dynamics.A @ start.states[:-1, :, None] + dynamics.B @ start.inputs[..., None]
    return _beyond(_noise(start.states[1:]), moved[..., 0] + dynamics.pushes - start.states[1:])


def _evidence(ocp: OCP, start: Plan) -> Iterator[_Evidence]:
    for bound in ocp.bounds:
        values = bound.quantity.of(start)
        rooms, noise = np.concatenate([bound.upper - values, values - bound.lower]), _noise(values)
        yield _Evidence(
            bound.quantity,
            need=_beyond(noise, np.minimum(rooms, 0)),
            room=_beyond(noise, np.where(rooms < INFINITE_BOUND, rooms, 0)),
        )
    for cost in ocp.costs:
        if isinstance(cost, Square):
            values = cost.quantity.of(start)
            need = _beyond(_noise(values), (values - cost.ref) * (cost.weight > 0))
            yield _Evidence(cost.quantity, need, room=np.zeros_like(need))


def _noise(values: Array) -> Array:
    """Per entry, the distance that is round-off."""
    return np.asarray(_RELATIVE_NOISE * np.abs(values).max(axis=0) + _ABSOLUTE_NOISE)


def _beyond(noise: Array, distances: Array) -> Array:
    """Per entry, the largest distance of any stage, or 0 if that is noise."""
    largest: Array = np.abs(distances).max(axis=0)
    return np.where(largest > noise, largest, 0.0)


def _widths(lower: Array, upper: Array) -> Array:
    """Per entry, the box at its widest. Infinite if it is never both finite and open."""
    widths = upper - lower
    return _or_inf(np.where(widths < INFINITE_BOUND, widths, 0).max(axis=0))


def _or_inf(values: Array) -> Array:
    return np.where(values > 0, values, np.inf)
