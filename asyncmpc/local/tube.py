"""Bounds tightened against `w_max`. docs/plants.md proves that the real plant then keeps them."""

from dataclasses import replace

import numpy as np

from asyncmpc.local.terms import Bound, Quantity, Terms
from asyncmpc.model.arrays import Array
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.outlook import SharedOutlook
from asyncmpc.model.regulator import box_too_large, spread


def under_law(quantity: Quantity, K: Array) -> Array:
    """`C + DK`."""
    if quantity.D is None:
        assert quantity.C is not None
        return quantity.C
    return quantity.D @ K + (0 if quantity.C is None else quantity.C)


def with_tube(terms: Terms, K: Array, echoes: Array) -> Terms:
    def tightened(bound: Bound) -> Bound:
        inset = spread(under_law(bound.quantity, K), echoes)[bound.quantity.stages] * ~bound.soft
        if (over := 2 * inset > (band := bound.upper - bound.lower)).any():
            name = bound.name(int(np.argwhere(over)[0, 1]), upper=True)
            raise box_too_large(2 * inset, band, f"the band below {name}")
        return replace(bound, lower=bound.lower + inset, upper=bound.upper - inset)

    return replace(terms, bounds=tuple(map(tightened, terms.bounds)))


def with_shared_tube(fleet: Fleet, ahead: SharedOutlook) -> SharedOutlook:
    """The hard limits, less the sum of every agent's spread."""
    if not fleet.use_spread.any():
        return ahead
    inset, facets = fleet.use_spread * (ahead.soft_price == 0), ahead.facets
    if (2 * inset > (band := ahead.max - ahead.min)).any():
        raise box_too_large(2 * inset, band, "the band between the shared min and max")
    if (polytope := fleet.shared.polytope) is not None:
        facets = facets - fleet.use_spread @ np.abs(polytope.G).T
    return replace(ahead, min=ahead.min + inset, max=ahead.max - inset, facets=facets)
