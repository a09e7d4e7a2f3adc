"""Shared limits that leave no room, and are met by holding inputs or states at their bounds.

Suppose that chargers can only draw power, and the limit at some stage is 0. The only way to keep
it is for every charger to draw nothing. Such a limit cannot be tightened by a margin, and needs no
negotiation either. It is *pinned*: it is left out of the shared constraints, and each agent holds
all that feeds it at the bound that uses least.

A pinned limit has no negotiated price, but a user still wants to know what more of it would be
worth. Each agent works that out from the multipliers of the bounds that hold it.
"""

from dataclasses import replace

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.limits.constraints import SIDES
from asyncmpc.local.statement.terms import Bound, Terms
from asyncmpc.model.arrays import Array, Mask


def with_pins(terms: Terms, pinned: Mask) -> Terms:
    """With equal bounds on all that feeds a pinned limit. `pinned` is by side, stage and row."""
    if not pinned.any():
        return terms
    # The states go on for one stage more than the limits do, and nothing is pinned there.
    pins = pinned.astype(np.float64)
    pins = np.concatenate([pins, np.zeros_like(pins[:, :1])], axis=1)
    input_box = _held(terms.input_box, terms.use.D, pins, "u_min")
    state_box = _held(terms.state_box, terms.use.C, pins, "x_min")
    _, _, *others = terms.bounds
    return replace(terms, bounds=(input_box, state_box, *others))


def _held(box: Bound, usage: Array | None, pins: Array, key: str) -> Bound:
    """The box with its pinned entries held. `usage` is by shared row and entry of the box."""
    assert usage is not None
    # Positive where raising the entry takes the row's use towards that side's limit.
    towards_limit = SIDES * usage
    # The products count, by side, stage and entry, the pinned rows that the entry feeds.
    to_lower = (pins @ (towards_limit > 0)).any(axis=0)[box.quantity.stages]
    to_upper = (pins @ (towards_limit < 0)).any(axis=0)[box.quantity.stages]
    if np.isinf(box.lower[to_lower]).any() or np.isinf(box.upper[to_upper]).any():
        reason = "a shared limit leaves no room, and this subsystem has no bound to be held at"
        raise ModelError(f"{reason}; declare the bounds that the fleet counts on", key)
    lower = np.where(to_upper, box.upper, box.lower)
    upper = np.where(to_lower, box.lower, box.upper)
    return replace(box, lower=lower, upper=upper)


def prices_of_pins(terms: Terms, pinned: Mask, multipliers: Array) -> Array:
    """What one more unit of each pinned limit would save this agent, by stage and row.

    `terms` are without the pins. `multipliers` says, for each bounded value that equal bounds hold,
    what raising it by 1 would save. A price is positive at a max, and negative at a min.
    """
    # The bounded values begin with those of the input box, and go on with those of the state box.
    inputs_end = terms.input_box.lower.size
    states_end = inputs_end + terms.state_box.lower.size
    prices = np.zeros(pinned.shape[1:])
    for offered in (
        _prices_through(terms.input_box, terms.use.D, pinned, multipliers[:inputs_end]),
        _prices_through(terms.state_box, terms.use.C, pinned, multipliers[inputs_end:states_end]),
    ):
        prices = np.where(np.abs(offered) > np.abs(prices), offered, prices)
    return prices


def _prices_through(box: Bound, usage: Array | None, pinned: Mask, multipliers: Array) -> Array:
    """The prices if the further unit went to whichever entry of this box gains most from it."""
    assert usage is not None
    _, horizon, rows = pinned.shape
    first = box.quantity.stages.start
    # An entry whose own bounds are equal would stay where it is, whatever the limit.
    savings = np.where(box.lower < box.upper, multipliers.reshape(box.lower.shape), 0.0)
    savings = savings[: horizon - first]

    # By side, stage, row and entry. An entry that does not feed a row saves nothing by it.
    per_use = SIDES[..., None] * savings[:, None] / np.where(usage == 0, np.inf, usage)
    best = np.maximum(per_use.max(axis=3), 0)
    prices = np.zeros((horizon, rows))
    prices[first:] = np.where(pinned[:, first:], SIDES * best, 0.0).sum(axis=0)
    return prices
