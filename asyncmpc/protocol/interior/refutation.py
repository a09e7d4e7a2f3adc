"""Prove that the shared limits cannot be met.

Weight the hard limits by their multipliers. If even the least that every agent can use, so
weighted, sums to more than the weighted limits, then no plans fit.
"""

from collections.abc import Iterator

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Refutation
from asyncmpc.protocol.interior.fleet_part import FleetPart
from asyncmpc.protocol.interior.mehrotra import Sweeps
from asyncmpc.protocol.interior.sweep import Order, Task

# The weights on a total nearly cancel if their sum is below this fraction of its limit's weight.
_NEARLY_CANCELLED = 1e-2


def refute(part: FleetPart) -> Sweeps[Refutation | None]:
    """An agent that has no plan even on its own raises its own error instead."""
    for candidate in _candidates(part):
        weights, direction = _cancelled(candidate, part)
        limits = []
        for each, bound in zip(weights, part.terms.bounds, strict=True):
            limits.append(each[each != 0] * np.where(each > 0, bound.upper, bound.lower)[each != 0])
        room = np.concatenate([*limits, -(direction * part.base).ravel()])
        least, size = (yield Order(Task.INQUIRE, (), direction.ravel())).sums
        if least - room.sum() > 1e-9 * (size + np.abs(room).sum()):
            return Refutation(direction)
    return None


def _cancelled(weights: list[Array], part: FleetPart) -> tuple[list[Array], Array]:
    """The weights, changed to cancel exactly where they nearly do, and their sum on each total.

    An agent with no bound on its use, such as a generator, answers −∞ to the least weight on it. So
    a proof may need a facet and a row's own limit to cancel exactly, as multipliers never do.
    """
    bounds, limits = part.terms.bounds, part.terms.bounds[1]
    parts = [each @ bound.quantity.on_inputs for each, bound in zip(weights, bounds, strict=True)]
    direction = np.sum(parts, axis=0)
    on_box, on_limits, *on_facets = weights
    cancelling = on_limits - direction
    is_allowed = np.isfinite(np.where(cancelling > 0, limits.upper, limits.lower)) & ~limits.soft
    cancels = is_allowed & (np.abs(direction) < _NEARLY_CANCELLED * np.abs(on_limits))
    on_limits = np.where(cancels, cancelling, on_limits)
    return [on_box, on_limits, *on_facets], np.where(cancels, 0.0, direction)


def _candidates(part: FleetPart) -> Iterator[list[Array]]:
    """Weights per bound, the sparsest first: the fewest limits are the most useful to name."""
    block, bounds = part.iterate.block, part.terms.bounds
    if block.impossible:  # A total that nobody can move is outside its limit.
        pairs = zip(bounds, block.bound_rows, strict=True)
        yield [np.sign(bound.breaches(block.start)) * (rows < 0) for bound, (rows, _) in pairs]
        return
    weights = part.hard_multipliers(np.nan_to_num(part.iterate.point.unknowns))
    sizes = [
        np.abs(each) * (np.abs(bound.quantity.on_inputs) @ part.sizes)
        for each, bound in zip(weights, bounds, strict=True)
    ]
    largest, counts = max(each.max() for each in sizes) or 1.0, set()
    for threshold in (1e-2, 1e-5, 0.0):
        pairs_of = zip(weights, sizes, strict=True)
        chosen = [
            np.where(size > threshold * largest, each / largest, 0) for each, size in pairs_of
        ]
        if (count := sum(map(np.count_nonzero, chosen))) not in counts:
            counts.add(count)
            yield chosen
