"""The shared limits of one step: the coupling constraints between the agents' problems.

They come in two forms. `fleet_ocp` states them as the problem of one more subsystem, whose inputs
are the totals. `interior` solves that, and every method's plans are checked against it.

`SharedConstraints` is the form on which `apdg` and `newton` put prices. A *cell* is one shared row
at one stage, and each finite side of each cell is one constraint, with three changes:

- It is divided by its row's *scale*, so that all constraints are of size 1.
- It is *tightened*: stage k moves inwards by k + 1 margins. A certified plan may exceed that by one
  margin. So its first input keeps the true limit, and the rest fits the next step's constraints.
- It is left out if a presolve finds it redundant (`implied`) or forcing (`pinned`), since then no
  price is needed, or none would do.

All of this follows from the fleet configuration, so every agent finds the same constraints.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.formulation import facets
from asyncmpc.local.ocp import OCP, Bound, Breach, Cost, Dynamics, Peak, Plan, Quantity, Square
from asyncmpc.local.robust import box_too_large, narrowed
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, Indices, Mask, read_only, rows_from
from asyncmpc.model.forecast import SharedOutlook
from asyncmpc.model.shared import Shared, row_label
from asyncmpc.model.sizes import MOST_DIMENSION

# The least size of a total, so that a limit of 0 that nobody uses still has some tolerance.
_LEAST_SIZE = 1e-3
_LIMIT_KEY = "the {side} of shared row {entry}"

# --- The fleet's own problem


def fleet_ocp(fleet: Fleet, ahead: SharedOutlook) -> OCP:
    """The fleet counts as one more subsystem, with no states.

    Its inputs are the totals, base included. It uses minus those totals, so that the uses of all
    subsystems and its own cancel out.
    """
    horizon, rows = ahead.max.shape
    stages = slice(0, horizon)
    totals = Quantity(stages, D=_diagonal(rows, 1), plain=True)
    costs: list[Cost] = []
    if ahead.weight.any():
        costs.append(Square("weight", totals, ahead.weight, ahead.ref))
    if ahead.peak_price[0].any():
        costs.append(Peak("peak_price", totals, ahead.peak_price[0], ahead.peak_floor[0]))

    # The limits are not a plain box, so that each gets an equation, and with it a multiplier.
    limits = Bound(
        _LIMIT_KEY,
        Quantity(stages, D=totals.D, is_identity=True),
        ahead.min.copy(),
        ahead.max.copy(),
        "firm",
        soft_price=ahead.soft_price,
        entry_names=fleet.shared.names,
    )
    bounds = [limits]
    if (polytope := fleet.shared.polytope) is not None:
        name = "facet {entry} of the shared polytope"
        bounds.append(facets(name, Quantity(stages, D=polytope.G), ahead.facets, "firm"))
    for bound in bounds:  # No plan can change what the measured states alone use at stage 0.
        if (measured := measured_entries(bound, fleet, ahead)).any():
            measured &= ~bound.soft[0]
            bound.lower[0, measured], bound.upper[0, measured] = -np.inf, np.inf

    far = np.full((horizon, rows), np.inf)
    no_box = Bound("total", totals, -far, far, "firm")
    no_dynamics = Dynamics(
        A=np.zeros((horizon, 0, 0)), B=np.zeros((horizon, 0, rows)), drift=np.zeros((horizon, 0))
    )
    return OCP(
        no_dynamics, tuple(costs), (no_box, *bounds), Quantity(stages, D=_diagonal(rows, -1))
    )


def _diagonal(size: int, value: float) -> Array:
    """As a view of one vector, since there may be thousands of rows."""
    line = np.zeros(2 * size + 1)
    line[size] = value
    matrix = sliding_window_view(line, size)[size:0:-1]
    return matrix if size > MOST_DIMENSION else read_only(matrix)


def on_rows(ocp: OCP, rows: Indices) -> OCP:
    """The fleet's problem with these rows alone. No other may have a cost or be in a facet."""
    box, limits, *facets = ocp.bounds
    stages, horizon = box.quantity.stages, len(box.lower)
    totals = Quantity(stages, D=_diagonal(len(rows), 1), plain=True)
    costs: list[Cost] = []
    for cost in ocp.costs:
        if isinstance(cost, Square):
            costs.append(Square(cost.key, totals, cost.weight[:, rows], cost.ref[:, rows]))
        elif isinstance(cost, Peak):
            costs.append(Peak(cost.key, totals, cost.price[rows], cost.floor[rows]))
    limits = replace(
        limits,
        quantity=replace(totals, plain=False, is_identity=True),
        lower=limits.lower[:, rows],
        upper=limits.upper[:, rows],
        soft_price=np.asarray(limits.soft_price)[:, rows],
        entries=tuple(rows.tolist()),
    )
    box = replace(box, quantity=totals, lower=box.lower[:, rows], upper=box.upper[:, rows])
    facets = [
        replace(f, quantity=Quantity(stages, D=f.quantity.on_inputs[:, rows])) for f in facets
    ]
    dynamics = replace(ocp.dynamics, B=np.zeros((horizon, 0, len(rows))))
    use = Quantity(stages, D=_diagonal(len(rows), -1))
    return OCP(dynamics, tuple(costs), (box, limits, *facets), use)


def limits_on_rows(
    use: Quantity, lower: Array, upper: Array, rows: Indices, names: tuple[str, ...] | None
) -> Bound:
    """Shared limits as a bound on the use of the one agent that feeds those rows."""
    entries = tuple(rows.tolist())
    return Bound(_LIMIT_KEY, use, lower, upper, "firm", entries=entries, entry_names=names)


def is_limit(bound: Bound) -> bool:
    return bound.key == _LIMIT_KEY


def measured_rows(fleet: Fleet, ahead: SharedOutlook) -> Mask:
    """The rows whose total at stage 0 is a measurement, to which no limit can apply."""
    measured = ahead.base[0] == 0  # A row that nobody feeds has only its base to be judged.
    measured[list(fleet.state_rows)] = True
    measured[list(fleet.input_rows or ())] = False
    return np.asarray(measured)


def measured_entries(bound: Bound, fleet: Fleet, ahead: SharedOutlook) -> Mask:
    """The entries of one of the fleet's bounds that weigh measured rows alone."""
    if bound.quantity.is_identity:
        return measured_rows(fleet, ahead)
    return np.asarray(~bound.quantity.on_inputs[:, ~measured_rows(fleet, ahead)].any(axis=1))


def as_plan(totals: Array) -> Plan:
    """Totals as a plan for the fleet's own problem, whose inputs they are."""
    return Plan(np.zeros((len(totals) + 1, 0)), totals)


def shared_breach(
    ocp: OCP, totals: Array, magnitudes: Array, stages: int | None = None
) -> Breach | None:
    """A hard limit of the fleet's `ocp` that the totals break, in the first `stages` if given."""
    for bound in ocp.limits_and_facets:
        misses = bound.misses(as_plan(totals))
        if not misses.any():
            continue
        is_kept = ~beyond_round_off(bound, misses, magnitudes) | bound.soft
        if not is_kept[:stages].all():
            stage, entry = np.argwhere(~is_kept)[0]
            return Breach(bound, int(stage), int(entry), float(misses[stage, entry]))
    return None


def beyond_round_off(bound: Bound, misses: Array, magnitudes: Array) -> Mask:
    """Which misses of one of the fleet's bounds count. NaN does."""
    largest = np.maximum(magnitudes.max(axis=0), _LEAST_SIZE)
    added_up = bound.quantity.magnitude(as_plan(np.broadcast_to(largest, magnitudes.shape)))
    limit = np.abs(np.where(misses > 0, bound.upper, bound.lower))
    return ~is_within(np.abs(misses), limit + added_up, RoundOff.TOTAL)


# --- The constraints that get prices


# An array "by side" has the shape (2, horizon, shared rows), with the `max` side first. Multiplied
# by `SIDES`, both sides read "at most".
SIDES = np.array([1.0, -1.0])[:, None, None]
_SIDE_NAMES = ("max", "min")
# A default margin that takes more than this fraction of a limit would visibly waste it.
_MOST_TIGHTENING = 0.05


@dataclass(frozen=True, eq=False)
class SharedConstraints:
    """The p constraints `sign · use[cell] <= bound`, in units of their rows' scales."""

    # One entry per constraint.
    cell: Indices  # stage · shared rows + row
    sign: Array  # 1 for a max, −1 for a min.
    bound: Array
    has_large_margin: Mask  # Its margin is large beside the limit itself, as with a limit of 0.

    # By side.
    limits: Array  # The user's own hard limits less the base, not tightened.
    implied: Mask  # The subsystems' own bounds keep it anyway.
    pinned: Mask  # It can be met only with every subsystem at the bound that uses least.
    backoff: Array  # By how much it is tightened, in the user's units.

    scales: Array  # By shared row.
    margin_conflict: str | None  # If tightening leaves some limit no room, words that say which.

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def _side(self) -> Indices:
        return np.where(self.sign > 0, 0, 1)

    @property
    def margins_harm(self) -> bool:
        """Whether they leave a limit no room, or waste much of it. Then a step is to have none."""
        return bool(self.margin_conflict or self.has_large_margin.any())

    @property
    def tightening(self) -> Array:
        """How much of each `bound` is margin."""
        return self.limits.reshape(2, -1)[self._side, self.cell] - self.bound

    def in_user_units(self, price: Array) -> Array:
        """Cost per unit of resource by stage and row: positive at a max, negative at a min."""
        cells = np.bincount(self.cell, self.sign * price, minlength=self.limits[0].size)
        prices: Array = cells.reshape(self.limits[0].shape) / self.scales
        return prices

    def from_user_units(self, prices: Array) -> Array:
        return np.maximum(self.sign * (prices * self.scales).ravel()[self.cell], 0)

    def tabulated(self, vectors: Array) -> Array:
        """Each vector as a table by side and cell, for a later step with other constraints."""
        tables = np.zeros((len(vectors), 2, self.limits[0].size))
        tables[:, self._side, self.cell] = vectors
        return tables

    def carried(self, tables: Array, shift: int) -> Array:
        """The vectors that were `tabulated` `shift` steps ago. New stages repeat the last one."""
        horizon, rows = self.limits.shape[1:]
        stage, row = np.divmod(self.cell, rows)
        earlier_stage = np.minimum(stage + min(shift, horizon), horizon - 1)
        return tables[:, self._side, earlier_stage * rows + row]


def shared_constraints(
    fleet: Fleet,
    time: int,
    ahead: SharedOutlook,
    use_range: tuple[Array, Array] | None = None,
    fraction: Array | float = 1.0,
) -> SharedConstraints:
    """The constraints of the step at `time`.

    `use_range` is the least and the most that the fleet can use, if not as it was declared. A group
    that is only part of the fleet has its `fraction` of each row's scale.
    """
    scales = fleet.scales * fraction
    limits = SIDES * (np.array([ahead.max, ahead.min]) - ahead.base) / scales
    limits[:, ahead.soft_price > 0] = np.inf
    limits[:, 0, measured_rows(fleet, ahead)] = np.inf
    finite = np.isfinite(limits)

    # Towards each side, the subsystems' bounds let the use go from `floor` to `ceiling`.
    least, most = use_range or (
        rows_from(each, time, fleet.horizon) for each in (fleet.least_use, fleet.most_use)
    )
    ceiling = SIDES * np.array([most, least]) / scales
    floor = -ceiling[::-1]
    finite_limits = np.where(finite, limits, 0)
    size = np.abs(finite_limits) + np.abs(ahead.base) / scales
    implied = finite & is_within(ceiling - finite_limits, size, RoundOff.DECLARED)
    reachable = is_within(floor - finite_limits, size, RoundOff.DECLARED)
    pinned = finite & ~implied & is_within(np.abs(floor - finite_limits), size, RoundOff.DECLARED)
    # No bound holds the measured state, so at stage 0 a row on states must always be watched.
    on_states = list(fleet.state_rows)
    pinned[:, 0, on_states] = implied[:, 0, on_states] = False

    kept = finite & ~implied & ~pinned
    tightening = fleet.margin * np.arange(1.0, fleet.horizon + 1)[:, None] * kept
    tight = limits - tightening
    no_band = kept & kept[::-1] & (tight.sum(axis=0) <= 0)
    no_room = kept & reachable & (tight < floor)
    has_large_margin = tightening > _MOST_TIGHTENING * np.abs(limits)
    if fleet.settings.margin:  # Whoever names a margin means it, however large.
        has_large_margin[:] = False

    conflict = _describe_conflict(fleet.shared, no_band, no_room, time) if fleet.margin else None
    side, stage, row = np.nonzero(kept)
    return SharedConstraints(
        cell=stage * fleet.shared.rows + row,
        sign=SIDES.ravel()[side],
        bound=tight[kept],
        has_large_margin=has_large_margin[kept],
        limits=limits,
        implied=implied,
        pinned=pinned,
        backoff=tightening * scales,
        scales=scales,
        margin_conflict=conflict,
    )


def _describe_conflict(shared: Shared, no_band: Mask, no_room: Mask, time: int) -> str | None:
    for where, trouble in (
        (no_band, "leaves no band once both sides are tightened"),
        (no_room, "leaves no room once it is tightened"),
    ):
        if where.any():
            side, stage, row = np.argwhere(where)[0]
            limit = f"the {_SIDE_NAMES[side]} of row {row_label(shared, row)}"
            return f"{limit} at time {time + stage} {trouble}"
    return None


# --- Back-offs


def with_shared_tube(fleet: Fleet, ahead: SharedOutlook) -> tuple[SharedOutlook, ModelError | None]:
    """The hard limits less all agents' back-offs for `w_max`, and where those do not fit."""
    if not fleet.use_spread.any():
        return ahead, None
    backoff = np.where(ahead.soft_price > 0, 0.0, fleet.use_spread)
    band = ahead.max - ahead.min
    facets, tube_error = ahead.facets, None
    if (2 * backoff > band).any():
        tube_error = box_too_large(2 * backoff, band, "the band between the shared min and max")
    if (polytope := fleet.shared.polytope) is not None:
        facets = facets - fleet.use_spread @ np.abs(polytope.G).T
    lower, upper = narrowed(ahead.min, ahead.max, backoff)
    return replace(ahead, min=lower, max=upper, facets=facets), tube_error


def tightened(ocp: OCP, backoff: Array) -> OCP:
    """The fleet's problem, with the limits moved inwards by `SharedConstraints.backoff`."""
    box, limits, *facets = ocp.bounds
    of_max, of_min = backoff
    limits = replace(limits, lower=limits.lower + of_min, upper=limits.upper - of_max)
    return replace(ocp, bounds=(box, limits, *facets))


def limits_to_keep(
    fleet: Fleet, written: OCP, constraints: SharedConstraints, with_margins: bool
) -> OCP:
    """For plans that come from outside: of the k + 1 margins at stage k, they may use one."""
    backoff = np.maximum(constraints.backoff - fleet.margin * constraints.scales, 0)
    return tightened(written, backoff * with_margins)
