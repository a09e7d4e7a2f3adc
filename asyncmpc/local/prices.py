"""Any convex fleet in the form that dual methods take: a separable cost, and slacks that add up.

    minimise  Σᵢ costᵢ    subject to  Σᵢ slackᵢ >= 0,  or = 0 for an equality, which is a *balance*.

Each such constraint has one price. An agent's slack is its *quota*, which is an equal part of the
limit, less its use. `SharedConstraints` has this form already for the sides of hard limits. The
rest is brought into it here.

- A limit whose sides meet is one balance, and a facet of the shared polytope is one more side.
- A cost on the totals ties the agents together. So each gets an auxiliary variable, which is its
  *part* of the excess over a soft limit, of the peak, or of the distance from `ref`. The part adds
  to its slack, and it pays for it.
- A reader's copy of a neighbour's state or input must equal the original. That is a balance which
  only those two feed.

`Priced` follows from the fleet configuration, so every agent finds the same one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from asyncmpc.local.fleet import Fleet, coupling_variables_of
from asyncmpc.local.limits import SharedConstraints, fleet_ocp
from asyncmpc.local.ocp import OCP, CouplingVariable, Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, Indices, Mask, range_over_box, read_only
from asyncmpc.model.forecast import SharedOutlook

Side = Literal["max", "min", "balance", "peak", "ref"]


class PriceLabel(NamedTuple):
    """What one price is for, as `StudyAgent.price_labels` lists them.

    Attributes
    ----------
    row
        The position of a shared row. A facet of the shared polytope is `"facet 0"`, and a copy is
        named as in `"car1.x[0] at car2"`, by its owner, its entry and its reader.
    side
        `"max"` or `"min"` for a side of a limit, whether it is hard or soft. `"balance"` for a
        limit whose sides meet, and for a copy. `"peak"` for a peak charge, and `"ref"` for a
        `weight` on the total.
    stage
        Counted from this step. The copy of a state begins at stage 1, since stage 0 is measured.
    """

    row: int | str
    side: Side
    stage: int


class _Limit(NamedTuple):
    """`weights · use[stage] <= bound + the agents' parts`, in the scale of its row."""

    label: PriceLabel
    weights: Array
    bound: float
    part_price: float = 0.0
    part_weight: float = 0.0


class Copy(NamedTuple):
    variable: CouplingVariable
    reader: int
    prices: Indices  # One for each stage that a plan decides.


class Priced:
    """The priced constraints of one step: first those on the totals, and then the copies."""

    def __init__(
        self,
        fleet: Fleet,
        data: StepData,
        *,
        with_margins: bool,
        agents: int | None = None,
        rows: Mask | None = None,
    ) -> None:
        """Among so many `agents`, by default all of the fleet. `rows` may leave some limits out."""
        self.fleet = fleet
        self.agents = agents or fleet.size
        self.with_margins = with_margins
        self._shape = data.shared.base.shape
        sides = list(_hard_limits(data.constraints, with_margins, rows))
        hard = [*sides, *_facets(fleet, data.shared)]
        self.limits = [*hard, *_costs_on_totals(fleet, data.shared, self.agents)]
        labels = [limit.label for limit in self.limits]
        self.copies: list[Copy] = []
        for reader, name in enumerate(fleet.names if fleet.reads else ()):
            for variable in coupling_variables_of(fleet, reader).copied:
                entry = f"{'u' if variable.is_input else 'x'}[{variable.entry}]"
                row = f"{fleet.names[variable.owner]}.{entry} at {name}"
                stages = range(fleet.horizon + 1)[variable.stages]
                self.copies.append(Copy(variable, reader, len(labels) + np.arange(len(stages))))
                labels += [PriceLabel(row, "balance", stage) for stage in stages]
        self.labels = tuple(labels)
        self.is_balance: Mask = np.isin([each.side for each in labels], ["balance", "ref"])
        self.floor = read_only(np.where(self.is_balance, -np.inf, 0.0))
        self.quota = np.zeros(len(labels))
        self.quota[: len(self.limits)] = [each.bound / self.agents for each in self.limits]
        self.is_hard: Mask = np.arange(len(labels)) < len(hard)  # A limit that plans must keep.
        # By how much the slacks may sum to less than 0, with the limits as written still kept.
        self.margin = np.where(
            np.arange(len(labels)) < len(sides), fleet.margin * with_margins, 0.0
        )
        self.lacks_margin: Mask = self.is_hard & ~self.is_balance & (self.margin == 0)
        # Whether the prices are just those of `SharedConstraints`.
        self.has_only_sides = fleet.shared.rows > 0 and (
            len(labels) == len(sides) == len(data.constraints)
        )

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def on_cells(self) -> sparse.csr_array:
        """By price, how much it counts of the use at each stage and shared row."""
        horizon, rows = self._shape
        weights = sparse.coo_array(
            np.reshape([each.weights for each in self.limits], (len(self.limits), rows))
        )
        stages = np.array([each.label.stage for each in self.limits], dtype=np.intp)
        places = weights.row, stages[weights.row] * rows + weights.col
        return sparse.csr_array((weights.data, places), shape=(len(self), horizon * rows))

    def in_user_units(self, price: Array) -> Array:
        """What a unit of use costs, by stage and shared row."""
        return np.asarray(self._to_cells @ price).reshape(self._shape)

    @cached_property
    def _to_cells(self) -> sparse.csr_array:
        return self.on_cells.T.tocsr()

    def from_user_units(self, prices: Array) -> Array:
        """Prices by stage and row, dealt out as `dual_feasible` ones that come to about the same.

        A cost on the totals takes what it can, and a hard limit takes the rest.
        """
        price = np.zeros(len(self))
        sizes = (self.on_cells**2).sum(axis=1)
        kinds = np.array([_order_of_pricing(limit) for limit in self.limits])
        for kind in np.unique(kinds[kinds >= 0]):
            rest = self.on_cells @ (prices - self.in_user_units(price)).ravel() / sizes
            price = self.dual_feasible(np.where(kinds == kind, rest, price))
        return price

    def with_outlook(self, data: StepData) -> "Priced":
        return Priced(self.fleet, data, with_margins=self.with_margins, agents=self.agents)

    def dual_feasible(self, price: Array) -> Array:
        """Nearby prices at which `dual_value` is finite: none above what its part would cost."""
        price = np.maximum(price, self.floor)
        peaks: dict[int | str, list[int]] = {}
        for at, limit in enumerate(self.limits):
            if limit.label.side == "peak":
                peaks.setdefault(limit.label.row, []).append(at)
            elif limit.part_price:
                price[at] = min(price[at], limit.part_price)
        for stages in peaks.values():
            most = self.limits[stages[0]].part_price
            price[stages] *= most / max(price[stages].sum(), most)
        return np.asarray(price)

    def dual_value(self, price: Array) -> float:
        """The least of the Lagrangian over all parts, at prices that are `dual_feasible`.

        With each agent's least `cost + price·use` added, it is a lower bound on the optimum.
        """
        value = 0.0
        for each, limit in zip(price.tolist(), self.limits, strict=True):
            value -= each * limit.bound
            if limit.part_weight:
                value -= self.agents * each**2 / (4 * limit.part_weight)
        return value

    def moved_on(self, earlier: Mapping[PriceLabel, float], steps: int) -> Array:
        """Prices from so many steps ago. New stages repeat the last, and new sides get 0."""
        last = self.fleet.horizon - 1
        of_states = {self.labels[c.prices[0]].row for c in self.copies if not c.variable.is_input}
        then = (
            PriceLabel(row, side, min(stage + steps, last + (row in of_states)))
            for row, side, stage in self.labels
        )
        return np.array([earlier.get(label, 0.0) for label in then])


# Prices this many times the cost have left the problem behind.
_RUNAWAY = 1e6
# Whatever the cost, a solve would overflow beyond this price.
_OVERFLOWING = 1e100


def has_run_away(price: Array, cost: float) -> bool:
    """The test is a negation so that NaN counts as such a price."""
    return not np.abs(price).max(initial=0.0) < _RUNAWAY * (1 + abs(cost))


def would_overflow(price: Array) -> bool:
    """For an agent, which does not know the fleet's cost. NaN counts here too."""
    return not np.abs(price).max(initial=0.0) < _OVERFLOWING


def _order_of_pricing(limit: _Limit) -> int:
    """Peaks, soft limits, weights and then hard limits. A facet gets −1, and no price."""
    if limit.part_price:
        return 0 if limit.label.side == "peak" else 1
    if limit.part_weight:
        return 2
    return 3 if isinstance(limit.label.row, int) else -1


def _hard_limits(
    constraints: SharedConstraints, with_margins: bool, wanted: Mask | None
) -> Iterator[_Limit]:
    rows = len(constraints.scales)
    bounds = constraints.bound if with_margins else constraints.bound + constraints.tightening
    kept = slice(None) if wanted is None else wanted[constraints.cell % rows]
    cells, signs, bounds = constraints.cell[kept], constraints.sign[kept], bounds[kept]
    meet = constraints.limits.sum(axis=0).ravel() == 0
    for cell, sign, bound in zip(cells.tolist(), signs.tolist(), bounds.tolist(), strict=True):
        stage, row = divmod(cell, rows)
        if sign > 0 or not meet[cell]:
            side: Side = "balance" if meet[cell] else "max" if sign > 0 else "min"
            weights = sign * np.eye(1, rows, row)[0] / constraints.scales
            yield _Limit(PriceLabel(row, side, stage), weights, bound)


def _facets(fleet: Fleet, shared: SharedOutlook) -> Iterator[_Limit]:
    for bound in fleet_ocp(fleet, shared).limits_and_facets[1:]:
        G = bound.quantity.on_inputs
        room = bound.upper - shared.base @ G.T
        scales = (np.abs(G) * fleet.scales).max(axis=1)
        for stage, entry in np.argwhere(np.isfinite(room) & (scales > 0)).tolist():
            label = PriceLabel(f"facet {entry}", "max", stage)
            yield _Limit(label, G[entry] / scales[entry], room[stage, entry] / scales[entry])


def _costs_on_totals(fleet: Fleet, shared: SharedOutlook, agents: int) -> Iterator[_Limit]:
    """Equal parts d of a distance M·d cost `weight·(M·d)²` in all, if each pays M times as much."""
    nothing = np.zeros_like(shared.base)
    kinds: list[tuple[Side, int, Array, Array, Array]] = [
        ("max", 1, shared.max, shared.soft_price, nothing),
        ("min", -1, shared.min, shared.soft_price, nothing),
        ("peak", 1, shared.peak_floor[0] + nothing, shared.peak_price[0] + nothing, nothing),
        ("ref", 1, shared.ref, nothing, agents * shared.weight),
    ]
    for side, sign, level, price, weight in kinds:
        for stage, row in np.argwhere(np.isfinite(level) & (price + weight > 0)).tolist():
            at, scale = (stage, row), fleet.scales[row]
            yield _Limit(
                PriceLabel(row, side, stage),
                weights=sign * np.eye(1, len(fleet.scales), row)[0] / scale,
                bound=sign * (level[at] - shared.base[at]) / scale,
                part_price=price[at] * scale,
                part_weight=weight[at] * scale**2,
            )


# --- One agent's side of those constraints


@dataclass(frozen=True, slots=True, eq=False)
class Parts:
    """An agent's variables beside its plan. Each adds to one slack, and has a bound and a cost."""

    prices: Indices  # The position of that slack.
    lower: Array
    upper: Array
    price: Array
    weight: Array
    # A peak is one variable. To keep the stages apart, it is held as one for each, all equal.
    equal_pairs: Indices

    def cost(self, values: Array) -> float:
        return float((self.price + self.weight * values) @ values)


class Slack:
    """One agent's, as `quota + on_plan · (the plan as one vector) + its parts`."""

    def __init__(self, priced: Priced, agent: int, ocp: OCP) -> None:
        self.priced = priced
        self.parts = _parts(priced, ocp)

        # Where each entry of a plan stands in that vector.
        horizon, n, m = ocp.dynamics.B.shape
        shapes = (horizon + 1, n), (horizon, m), (horizon + 1, len(ocp.coupling.copied))
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        pieces = zip(np.split(np.arange(ends[-1]), ends[:-1]), shapes, strict=True)
        states, inputs, copies = (ids.reshape(shape) for ids, shape in pieces)

        C = np.zeros((len(ocp.use.on_inputs), n)) if ocp.use.C is None else ocp.use.C
        use = [
            sparse.kron(sparse.eye_array(horizon, horizon + 1), C),
            sparse.kron(sparse.eye_array(horizon), ocp.use.on_inputs),
            sparse.csr_array((horizon * len(C), copies.size)),
        ]
        on_plan = sparse.lil_array(-priced.on_cells @ sparse.hstack(use))
        for variable, reader, prices in priced.copies:
            if variable.owner == agent:
                originals = inputs if variable.is_input else states[1:]
                on_plan[prices, originals[:, variable.entry]] = 1
            elif reader == agent:
                on_plan[prices, copies[variable.stages, ocp.coupling.copied.index(variable)]] = -1
        self.on_plan: sparse.csr_array = on_plan.tocsr()
        self.on_plan.eliminate_zeros()

    def of(self, plan: Plan, parts: Array) -> Array:
        slack: Array = self.priced.quota + self.on_plan @ flat(plan)
        slack[self.parts.prices] += parts
        return slack


def flat(plan: Plan) -> Array:
    return np.concatenate([values.ravel() for values in plan])


def _parts(priced: Priced, ocp: OCP) -> Parts:
    """A part needs to be no more than the agent's own use can exceed its quota.

    That bound changes no optimum. Where it is finite, the part has a best value at any price.
    """
    at = [at for at, each in enumerate(priced.limits) if each.part_price or each.part_weight]
    limits = [priced.limits[each] for each in at]
    most = np.array([_most_use(limit, ocp) for limit in limits]) - priced.quota[at]
    upper = np.maximum(most, 0)
    price = np.array([limit.part_price for limit in limits])
    weight = np.array([limit.part_weight for limit in limits])

    pairs: list[tuple[int, int]] = []
    for row in {limit.label.row for limit in limits if limit.label.side == "peak"}:
        of_peak = [k for k, each in enumerate(limits) if each.label[:2] == (row, "peak")]
        upper[of_peak], price[of_peak] = upper[of_peak].max(), price[of_peak] / len(of_peak)
        pairs += pairwise(of_peak)
    return Parts(
        prices=np.array(at, dtype=np.intp),
        lower=np.where(weight > 0, -np.inf, 0.0),
        upper=np.where(weight > 0, np.inf, upper),
        price=price,
        weight=weight,
        equal_pairs=np.array(pairs, dtype=np.intp).reshape(-1, 2),
    )


def _most_use(limit: _Limit, ocp: OCP) -> float:
    if ocp.use.C is not None and (limit.weights @ ocp.use.C).any():
        return np.inf
    box, stage = ocp.input_box, [limit.label.stage]
    factors = limit.weights[None] @ ocp.use.on_inputs
    _, most = range_over_box(factors, box.lower[stage], box.upper[stage])
    return float(most.item())
