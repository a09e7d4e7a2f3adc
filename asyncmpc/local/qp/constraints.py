"""One subsystem's local constraints in one step, as a polytope `Gz <= h`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import svd

from asyncmpc.errors import ModelError
from asyncmpc.local.qp.condensed import Condensed
from asyncmpc.local.rows import SIDES, SharedRows
from asyncmpc.local.terms import Plan, Terms
from asyncmpc.model.arrays import Array, Indices

# A constraint broken by less than this fraction of its `unit` is broken only by round-off.
ROUND_OFF = 1e-7


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`Gz <= h`, whose rows have length 1, or 0 where z has no effect.

    `unit` is each row's natural size, for tolerances. `ids` counts the upper bounds of the
    condensed rows and then their lower bounds, so it means the same at every step.
    """

    G: Array
    h: Array
    unit: Array
    ids: Indices

    def only(self, rows: Indices) -> "Inequalities":
        return Inequalities(self.G[rows], self.h[rows], self.unit[rows], self.ids[rows])


class Constraints:
    def __init__(self, model: Condensed, centre: Plan, terms: Terms) -> None:
        """`centre` is the plan at z = 0. Soft bounds add one entry to z each."""
        lower = np.concatenate([bound.lower.ravel() for bound in terms.bounds])
        upper = np.concatenate([bound.upper.ravel() for bound in terms.bounds])
        values = np.concatenate([bound.quantity.of(centre).ravel() for bound in terms.bounds])
        bounds = np.concatenate([upper, -lower])
        ids = np.flatnonzero(bounds < np.inf)
        rows, bounds = ids % len(upper), bounds[ids]
        self._signs = np.where(ids < len(upper), 1.0, -1.0)
        self._equal = (lower == upper)[rows]

        G = model.row_map[rows]
        if len(soft := np.unique(rows[model.row_soft_weight[rows] > 0])):
            G = np.hstack([G, (rows[:, None] == soft) / np.sqrt(2 * model.row_soft_weight[soft])])

        # A row is judged by its own quantity alone, so that a large state loosens no other bound.
        span = model.largest_of_each_quantity(rows, np.abs(bounds))
        plausible = np.maximum(model.magnitude(centre) * model.row_reach[rows], 1)
        span = np.minimum(span + (span == 0), plausible)
        # The QP works relative to the centre, and cannot be more exact than that lets it.
        blur = 1e-5 * model.largest_of_each_quantity(rows, np.abs(values[rows]))
        room = bounds - self._signs * values[rows]
        units = np.abs(bounds) + 1e-3 * span + blur
        self.all = _normalised(Inequalities(G * self._signs[:, None], room, units, ids), 0.0)
        self._rows, self._lengths, self._count = rows, np.linalg.norm(G, axis=1), len(upper)

    def pulls(self, gradient: Array, active_ids: Indices) -> Array:
        """Per condensed row that equal bounds hold: what raising it by 1 would save."""
        equal = self._equal & (self._signs > 0)
        held = (equal | np.isin(self.all.ids, active_ids)) & (self._lengths > 0)
        multipliers = np.linalg.lstsq(self.all.G[held].T, -gradient)[0] / self._lengths[held]
        pulls = np.zeros(self._count)
        pulls[self._rows[held & equal]] = multipliers[equal[held]]
        return pulls

    def reduced(self) -> tuple[Inequalities, Array, Array | None] | None:
        """Solve the equalities away: the rest as constraints on v, with `z = origin + basis v`.

        Interior-point solvers need an interior, and a pinned input adds no curvature. The basis
        is None if it is the identity. Returns None if rows that nothing can move are broken.
        """
        rest = self.all
        origin, basis = np.zeros(rest.G.shape[1]), None
        if self._equal.any():
            pinned = rest.only(np.flatnonzero(self._equal & (self._signs > 0)))
            left, values, right = svd(pinned.G)
            rank = int((values > 1e-11).sum())
            origin = right[:rank].T @ (left[:, :rank].T @ pinned.h / values[:rank])
            basis = right[rank:].T
            unit = rest.unit + 1e-6 * np.linalg.norm(origin)
            moved = Inequalities(rest.G @ basis, rest.h - rest.G @ origin, unit, rest.ids)
            rest = _normalised(moved, 1e-11)
        movable = rest.G.any(axis=1)
        if (rest.h < -ROUND_OFF * rest.unit)[~movable].any():
            return None
        return rest.only(np.flatnonzero(movable)), origin, basis


def _normalised(rows: Inequalities, negligible: float) -> Inequalities:
    lengths = np.sqrt((rows.G**2).sum(axis=1))
    movable = lengths > negligible
    scale = 1 / np.where(movable, lengths, 1.0)
    G = rows.G * (scale * movable)[:, None]
    return Inequalities(G, rows.h * scale, rows.unit * scale, rows.ids)


def with_pins(terms: Terms, rows: SharedRows) -> Terms:
    """Where a shared limit leaves no room, hold all that feeds it at the bound that uses least."""
    if not rows.pinned.any():
        return terms
    pinned = rows.pinned.astype(np.float64)
    pinned = np.concatenate([pinned, np.zeros_like(pinned[:, :1])], axis=1)
    boxes = []
    for of, box, usage in zip("ux", terms.bounds, (terms.use.D, terms.use.C), strict=False):
        assert usage is not None
        to_lower = (pinned @ (SIDES * usage > 0)).any(axis=0)[box.quantity.stages]
        to_upper = (pinned @ (SIDES * usage < 0)).any(axis=0)[box.quantity.stages]
        if np.isinf(box.lower[to_lower]).any() or np.isinf(box.upper[to_upper]).any():
            reason = "a shared limit leaves no room, and this subsystem has no bound to be held at"
            raise ModelError(f"{reason}; declare the bounds that the fleet counts on", f"{of}_min")
        lower, upper = (
            np.where(to_upper, box.upper, box.lower),
            np.where(to_lower, box.lower, box.upper),
        )
        boxes.append(replace(box, lower=lower, upper=upper))
    return replace(terms, bounds=(*boxes, *terms.bounds[2:]))
