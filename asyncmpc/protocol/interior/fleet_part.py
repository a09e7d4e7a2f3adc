"""The fleet's own block, which the root builds from the configuration, and the shared equation."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from asyncmpc.local.block.block import block_of
from asyncmpc.local.block.kkt import Patch, StagewiseKkt
from asyncmpc.local.block.warm import WarmPoint
from asyncmpc.local.limits.totals import as_plan
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.interior.part import Part
from asyncmpc.protocol.interior.sweep import summed

# The limits' part of the barrier, beside all the agents' bounds. Without it the central path would
# hug the limits ever closer as the fleet grows, and the steps along it would be short.
_BARRIER_SHARE = 0.1


class FleetPart(Part):
    def __init__(self, terms: Terms, base: Array, use: Array, reach: Array, bounds: float) -> None:
        """Of all agents: their `use` at the start, how far they can `reach`, and their `bounds`."""
        self.terms, self.base = terms, base
        totals, fed = base + use.reshape(base.shape), reach.reshape(base.shape) > 0
        box = replace(
            terms.bounds[0],
            lower=np.where(fed, -np.inf, totals),
            upper=np.where(fed, np.inf, totals),
        )
        self.sizes = reach.reshape(base.shape).max(axis=0)
        units = np.where(self.sizes > 0, self.sizes, 1.0)
        block = block_of(
            replace(terms, bounds=(box, *terms.bounds[1:])), np.zeros(0), units, totals
        )
        block = replace(block, start_use=block.start_use + base)
        self._kkt = StagewiseKkt(block)
        own_bounds = np.isfinite([block.lower, block.upper]).sum()
        weight = max(1.0, _BARRIER_SHARE * bounds / max(own_bounds, 1))
        self.first_report = self._adopt(block, self._kkt, weight)

        # A total that nothing limits or charges for has no price, and stays out of the equation.
        cells, columns, _ = block.use
        self.priced = cells[np.isin(columns, block.matrix[1]) | (block.curvature[columns] > 0)]
        self._position = np.full(base.size, -1)
        self._position[self.priced] = np.arange(len(self.priced))
        self.cell_sizes = np.tile(units, len(base))

    def recall(self, warm: WarmPoint) -> Array:
        """The price to resume from. A limit that has since been lifted has none."""
        self.warm = warm
        return np.where(self._position >= 0, warm.price_now, 0.0)

    def factor_shared(self, patches: tuple[Patch, ...]) -> None:
        width, priced = self.base.shape[1], self.priced
        if not len(priced):
            return
        whole = summed(tuple(range(width)), list(patches))
        cells = priced - whole.first * width
        matrix = (
            whole.matrix.copy()
            if len(cells) == len(whole.matrix)
            else whole.matrix[np.ix_(cells, cells)]
        )
        self._kkt.add_curvature(matrix, self._position)
        diagonal = np.abs(matrix.diagonal())
        for damping in 10.0 ** np.arange(-15, 1, 2):  # Dependent limits make it singular.
            matrix.flat[:: len(matrix) + 1] = diagonal * (1 + damping)
            self._factor_of_shared, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
            if not failed:
                break

    def price_change(self, imbalance: Array) -> Array:
        change = np.zeros(len(imbalance))
        if len(self.priced):
            change[self.priced] = lapack.dpotrs(
                self._factor_of_shared, imbalance[self.priced], lower=1
            )[0]
        return change

    def plan_of(self, use: Array) -> Plan:
        return as_plan(self.base + use.reshape(self.base.shape))

    def hard_multipliers(self, unknowns: Array) -> list[Array]:
        """Per bound, the weight on each hard entry: positive on `upper`, negative on `lower`."""
        block, found = self.iterate.block, []
        for bound, (rows, scale) in zip(self.terms.bounds, block.bound_rows, strict=True):
            weights = np.append(unknowns, 0.0)[rows] * scale * ~bound.soft
            found.append(weights * np.isfinite(np.where(weights > 0, bound.upper, bound.lower)))
        return found

    def prices(self, plan: Plan, idle: Array, cost_scale: float) -> Array:
        """The marginal values. `idle` is how much of each price no agent would notice."""
        unknowns, price = self.iterate.kept
        price, limits = price.reshape(self.base.shape), self.terms.bounds[1]
        sizes, weight = self.cell_sizes.reshape(price.shape), self.hard_multipliers(unknowns)[1]
        # A limit with room to spare is worth nothing. Where one pins all that feeds it, any high
        # price would do, and the least is what one more unit would save.
        room = np.abs(np.where(weight > 0, limits.upper, limits.lower) - plan.inputs)
        slack = room / sizes > np.abs(weight) * sizes / cost_scale + 1e-6
        spare = np.where(
            slack, np.abs(weight), np.minimum(idle.reshape(price.shape), np.abs(weight))
        )
        price = price - np.sign(weight) * spare
        return np.where(np.abs(price) * sizes > 1e-7 * cost_scale, price, 0.0)
