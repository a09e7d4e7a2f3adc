"""Constraint generation: a fleet with many shared rows solves only with those that matter.

A feeder has a limit on every cable and every voltage, and few of them bind. But each row in a solve
adds a row per stage to the dense Schur complement. So the root keeps a *working set* of rows, as in
the cutting-plane methods of Kelley, *The cutting-plane method for solving convex programs*:

1. It solves with the working set alone. That is a relaxation, so its lower bound on the optimum,
   and any proof that it has no plans, hold for the whole problem.
2. The agents add up what those plans use of *every* row.
3. If no row is broken, the certificate holds for all of them, and the others have a price of 0.
   Otherwise the worst broken rows join the set, and it solves again.

The set starts with the rows that had a price in the last step, and those that no plan could be
seen to break: rows with a cost on their total, in a facet, or with a balance. It only grows, but
for making room, so the loop ends.

Two things keep the set small. Neighbouring rows of a feeder are nearly parallel, and break
together, so only one of each such bundle joins at a time. No agent knows a whole row, so the angles
come from a random projection that they add up. And a row that only one agent feeds never joins. It
is a bound in that agent's own subproblem.
"""

from dataclasses import replace

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.ipm.subproblem import Subproblem
from asyncmpc.local.limits import SIDES, as_plan, beyond_round_off, limits_on_rows
from asyncmpc.local.ocp import OCP, Bound, Plan, Quantity
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, Indices, Mask
from asyncmpc.model.forecast import SharedOutlook
from asyncmpc.model.shared import row_label
from asyncmpc.model.sizes import MOST_CELLS, MOST_FLEET_ENTRIES
from asyncmpc.protocol.interior.messages import HUGE, AddedUp, ByRow, RowChoice, Surveyed
from asyncmpc.text import listing

# --- The root's side

# In each round, a row waits if its cosine with one that has just joined is above this. The later
# rounds are less patient, so that a long bundle cannot take a round for each of its rows.
_MOST_COSINES = (0.9, 0.97, 0.99, 0.999, 1.0)
# A round adds at most this many rows, or as many as the set has if that is more.
_LEAST_BATCH = 5
# A set that is this full, and in which this part of the rows bind, is not expected to make room.
_FULL = 0.25
_NEARLY_ALL = 0.9


class WorkingSet:
    """It reads only the fleet configuration, and sums over all agents."""

    def __init__(
        self, fleet: Fleet, shared: SharedOutlook, survey: Surveyed, last_prices: Array | None
    ) -> None:
        self._fleet = fleet
        table = survey.by_row.dense(fleet.shared.rows)  # Its columns are those of `surveyed`.
        users, sketch, self._patterns = np.split(table, [1, 1 + SKETCH_SIZE], axis=1)
        self._norms = np.linalg.norm(sketch, axis=1)
        self._directions = sketch / np.where(self._norms > 0, self._norms, 1)[:, None]

        self._is_needed = _cannot_wait(fleet, shared)
        is_hard = ~shared.soft_price.any(axis=0)
        self._is_own = (users[:, 0] == 1) & is_hard & ~self._is_needed
        self._is_in = self._is_needed.copy()
        if not self._fits(self._is_in):
            raise self._refusal(self._is_in, "have a cost, a balance or a facet")
        if last_prices is not None:
            with_last = self._is_in | (last_prices.any(axis=0) & ~self._is_own)
            self._is_in = with_last if self._fits(with_last) else self._is_in
        self._was_dropped = np.zeros_like(self._is_in)
        self._rounds = 0

    @property
    def rows(self) -> Indices:
        return np.flatnonzero(self._is_in)

    def choice(self, *, with_margins: bool) -> RowChoice:
        return RowChoice(self.rows, np.flatnonzero(self._is_own), with_margins)

    def share_own_rows(self) -> bool:
        """Make them shared rows like any other, which may be exceeded. False if there are none."""
        had_some = bool(self._is_own.any())
        self._is_own = np.zeros_like(self._is_own)
        return had_some

    def take_in(self, limits: OCP, totals: Array, magnitudes: Array, prices: Array) -> bool:
        """Add the worst rows that these totals break. False if they break none.

        A soft limit counts as broken too, as exceeding it has a cost. `prices` are the set's.
        """
        misses = np.nan_to_num(limits.limits.misses(as_plan(totals)), nan=HUGE)
        excess = np.abs(misses * beyond_round_off(limits.limits, misses, magnitudes)).max(axis=0)
        broken = np.flatnonzero((excess > 0) & ~self._is_in)
        if not len(broken):
            return False
        # The furthest first, by the distance from the plans. Nobody feeds a row with no norm.
        with np.errstate(divide="ignore"):
            broken = broken[np.argsort(-excess[broken] / self._norms[broken], kind="stable")]
        unlike = self._unlike(broken)
        self._rounds += 1

        binds = np.zeros_like(self._is_in)
        binds[self.rows] = prices.any(axis=0)
        is_hopeless = binds.sum() >= _NEARLY_ALL * self._is_in.sum() and not self._fits(
            self._is_in, _FULL
        )
        if not self._fits(self._with(unlike)):
            if is_hopeless:
                raise self._refusal(self._with(unlike), "bind or break at once")
            # Each row is dropped at most once, so this cannot cycle.
            idle = self._is_in & ~(binds | self._is_needed | self._was_dropped)
            self._is_in, self._was_dropped = self._is_in & ~idle, self._was_dropped | idle
        batch = unlike[: max(_LEAST_BATCH, self._is_in.sum())]
        while batch and not self._fits(self._with(batch)):
            batch = batch[: len(batch) // 2]
        if not batch:
            raise self._refusal(self._with(unlike), "bind or break at once")
        self._is_in = self._with(batch)
        self._is_own &= ~self._is_in
        return True

    def _unlike(self, ranked: Indices) -> list[int]:
        most_cosine, chosen = _MOST_COSINES[min(self._rounds, len(_MOST_COSINES) - 1)], []
        while len(ranked):
            first, ranked = ranked[0], ranked[1:]
            chosen.append(int(first))
            if most_cosine < 1:
                cosines = self._directions[ranked] @ self._directions[first]
                ranked = ranked[np.abs(cosines) <= most_cosine]
        return chosen

    def _with(self, rows: list[int]) -> Mask:
        is_in = self._is_in.copy()
        is_in[rows] = True
        return is_in

    def _fits(self, is_in: Mask, part: float = 1.0) -> bool:
        """Whether the Schur complement, and all agents' blocks of it, fit this part of the room."""
        # An agent that feeds k of the rows has k² blocks. The sum of those squares is estimated as
        # Alon, Matias and Szegedy do, in *The space complexity of approximating the frequency
        # moments*.
        blocks = np.mean(self._patterns[is_in].sum(axis=0) ** 2)
        entries, cells = self._fleet.horizon**2 * blocks, self._fleet.horizon * is_in.sum()
        return bool(cells**2 <= part * MOST_CELLS**2 and entries <= part * MOST_FLEET_ENTRIES)

    def _refusal(self, is_in: Mask, why: str) -> ModelError:
        rows = np.flatnonzero(is_in)
        named = listing(row_label(self._fleet.shared, row) for row in rows)
        return ModelError(
            f"{len(rows):,} shared rows {why} ({named}), which over {self._fleet.horizon} stages "
            "is more than memory allows; shorten the horizon, or split the fleet by feeder",
            "horizon",
        )


def _cannot_wait(fleet: Fleet, shared: SharedOutlook) -> Mask:
    is_needed = (shared.weight > 0) | (shared.peak_price[0] > 0) | (shared.min == shared.max)
    if (polytope := fleet.shared.polytope) is not None:
        is_needed |= polytope.G.any(axis=0)
    return np.asarray(is_needed.any(axis=0))


# --- An agent's side

# The random directions onto which rows are projected. A cosine of 0.9 is then known to about 0.03.
SKETCH_SIZE = 32
# Of a limit's size: an agent's own row with less room than this binds.
_LEAST_ROOM = 1e-6


def _matrix(use: Quantity) -> Array:
    return use.on_inputs if use.C is None else np.hstack([use.C, use.on_inputs])


def surveyed(data: StepData) -> Surveyed:
    """For each row that it feeds: a 1 to count it, a sketch of the row, and one of its pattern."""
    matrix = _matrix(data.ocp.use)
    fed = np.flatnonzero(matrix.any(axis=1))
    chance = np.random.default_rng(data.agent)
    sketch = matrix[fed] @ chance.standard_normal((matrix.shape[1], SKETCH_SIZE))
    pattern = np.tile(chance.choice([-1.0, 1.0], SKETCH_SIZE), (len(fed), 1))
    return Surveyed(
        by_row=ByRow(fed, np.column_stack([np.ones(len(fed)), sketch, pattern])),
        is_switched=data.choices is not None and bool(data.choices.switches.switched.any()),
    )


def restricted(ocp: OCP, data: StepData, choice: RowChoice, names: tuple[str, ...] | None) -> OCP:
    """With a use of the working set alone. Its own rows are the last of its bounds."""
    use, constraints = ocp.use, data.constraints
    own = choice.own[_matrix(use)[choice.own].any(axis=1)]
    room = constraints.limits[..., own] * constraints.scales[own]
    if choice.with_margins:
        room -= constraints.backoff[..., own]
    upper, lower = SIDES * room
    bound = limits_on_rows(use.on_rows(own), lower, upper, own, names)
    return replace(ocp, use=use.on_rows(choice.shared), bounds=(*ocp.bounds, bound))


def added_up(data: StepData, plan: Plan, subproblem: Subproblem, unknowns: Array) -> AddedUp:
    """`subproblem` is `restricted`, and `unknowns` are its last solution."""
    fed = np.flatnonzero(_matrix(data.ocp.use).any(axis=1))
    use, own = data.ocp.use.on_rows(fed), subproblem.ocp.bounds[-1]
    multipliers = subproblem.bound_equations[-1].multipliers(unknowns)
    return AddedUp(
        use=ByRow(fed, use.of(plan).T),
        use_magnitude=ByRow(fed, use.magnitude(plan).T),
        own_prices=ByRow(np.array(own.entries, np.intp), (multipliers * _binds(own, plan)).T),
    )


def _binds(bound: Bound, plan: Plan) -> Mask:
    values = bound.quantity.of(plan)
    room = np.minimum(bound.upper - values, values - bound.lower)
    return np.asarray(room <= _LEAST_ROOM * np.abs(values).max(axis=0, initial=1.0))
