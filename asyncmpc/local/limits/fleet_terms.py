"""The fleet's own problem: what the shared keys say about the totals, as `Terms`."""

import numpy as np

from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.statement.formulation import facets, identity
from asyncmpc.local.statement.terms import Bound, Dynamics, Peak, Price, Quantity, Square, Terms
from asyncmpc.model.arrays import Mask
from asyncmpc.model.outlook import SharedOutlook


def fleet_terms(fleet: Fleet, ahead: SharedOutlook) -> Terms:
    """The fleet's own problem. Its inputs are the totals, base included, and it has no states."""
    horizon, rows = ahead.max.shape
    stages, free = slice(0, horizon), np.full((horizon, rows), np.inf)
    total = Quantity(stages, D=identity(rows), plain=True)
    costs: list[Square | Price | Peak] = []
    if ahead.weight.any():
        costs.append(Square("weight", total, ahead.weight, ahead.ref))
    if ahead.peak_price[0].any():
        costs.append(Peak("peak_price", total, ahead.peak_price[0], ahead.peak_floor[0]))

    limits = Quantity(stages, D=total.D)
    name = "the {side} of shared row {entry}"
    bounds = [Bound(name, limits, ahead.min.copy(), ahead.max.copy(), "firm", ahead.soft_price)]
    if (polytope := fleet.shared.polytope) is not None:
        name = "facet {entry} of the shared polytope"
        bounds.append(facets(name, Quantity(stages, D=polytope.G), ahead.facets, "firm"))
    for bound in bounds:  # No plan can change what the measured states alone use now.
        if (measured := measured_entries(bound, fleet, ahead)).any():
            measured &= ~bound.soft[0]
            bound.lower[0, measured], bound.upper[0, measured] = -np.inf, np.inf

    dynamics = Dynamics(np.zeros((horizon, 0, 0)), np.zeros((horizon, 0, rows)), free[:, :0])
    box = Bound("total", total, -free, free, "firm")
    return Terms(dynamics, tuple(costs), (box, *bounds), Quantity(stages, D=-identity(rows)))


def measured_rows(fleet: Fleet, ahead: SharedOutlook) -> Mask:
    """The rows whose total at stage 0 is a measurement, to which no limit can apply."""
    measured = ahead.base[0] == 0
    measured[list(fleet.state_rows)] = True
    measured[list(fleet.input_rows or ())] = False
    return np.asarray(measured)


def measured_entries(bound: Bound, fleet: Fleet, ahead: SharedOutlook) -> Mask:
    """The entries of one of the fleet's bounds that weigh measured rows alone."""
    return np.asarray(~bound.quantity.on_inputs[:, ~measured_rows(fleet, ahead)].any(axis=1))
