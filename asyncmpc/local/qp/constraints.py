"""One subsystem's local constraints in one step, as a polytope `Gz <= h`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import svd

from asyncmpc.errors import ModelError
from asyncmpc.local.limits.constraints import SIDES, SharedConstraints
from asyncmpc.local.qp.condensed import Condensed
from asyncmpc.local.statement.terms import Plan, Terms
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
    """All that depends on the bounds alone, and so can serve step after step."""

    def __init__(self, model: Condensed, terms: Terms) -> None:
        """Soft bounds add one entry to z each."""
        self._model, self.terms = model, terms
        lower = np.concatenate([bound.lower.ravel() for bound in terms.bounds])
        upper = np.concatenate([bound.upper.ravel() for bound in terms.bounds])
        bounds = np.concatenate([upper, -lower])
        self._ids = ids = np.flatnonzero(bounds < np.inf)
        self._rows, self._bounds, self._count = ids % len(upper), bounds[ids], len(upper)
        rows = self._rows
        self._signs = np.where(ids < len(upper), 1.0, -1.0)
        self._equal = (lower == upper)[rows]

        G = model.row_map[rows]
        if (weights := model.row_soft_weight[rows]).any():
            soft = np.unique(rows[weights > 0])
            G = np.hstack([G, (rows[:, None] == soft) / np.sqrt(2 * model.row_soft_weight[soft])])
        self._lengths = np.linalg.norm(G, axis=1)
        self._scales = 1 / np.where(self._lengths > 0, self._lengths, 1.0)
        self._G = G * (self._signs * self._scales)[:, None]

        # A row is judged by its own quantity alone, so that a large state loosens no other bound.
        span = model.largest_of_each_quantity(rows, np.abs(self._bounds))
        self._span, self._reach = span + (span == 0), model.row_reach[rows]

    def _about(self, centre: Plan) -> Inequalities:
        model, rows = self._model, self._rows
        values = np.concatenate([b.quantity.of(centre).ravel() for b in self.terms.bounds])[rows]
        span = np.minimum(self._span, np.maximum(model.magnitude(centre) * self._reach, 1))
        # The QP works relative to the centre, and cannot be more exact than that lets it.
        blur = 1e-5 * model.largest_of_each_quantity(rows, np.abs(values))
        room = self._bounds - self._signs * values
        units = np.abs(self._bounds) + 1e-3 * span + blur
        return Inequalities(self._G, room * self._scales, units * self._scales, self._ids)

    def pulls(self, gradient: Array, active_ids: Indices) -> Array:
        """Per condensed row that equal bounds hold: what raising it by 1 would save."""
        equal = self._equal & (self._signs > 0)
        held = (equal | np.isin(self._ids, active_ids)) & (self._lengths > 0)
        multipliers = np.linalg.lstsq(self._G[held].T, -gradient)[0] / self._lengths[held]
        pulls = np.zeros(self._count)
        pulls[self._rows[held & equal]] = multipliers[equal[held]]
        return pulls

    def reduced(self, centre: Plan) -> tuple[Inequalities, Array, Array | None] | None:
        """Solve the equalities away: the rest as constraints on v, with `z = origin + basis v`.

        `centre` is the plan at z = 0. Interior-point solvers need an interior, and a pinned input
        adds no curvature. The basis is None if it is the identity. Returns None if rows that
        nothing can move are broken.
        """
        rest = self._about(centre)
        origin, basis = np.zeros(rest.G.shape[1]), None
        if self._equal.any():
            pinned = rest.only(np.flatnonzero(self._equal & (self._signs > 0)))
            left, values, right = svd(pinned.G)
            rank = int((values > 1e-11).sum())
            origin = right[:rank].T @ (left[:, :rank].T @ pinned.h / values[:rank])
            basis = right[rank:].T
            unit = rest.unit + 1e-6 * np.linalg.norm(origin)
            moved = Inequalities(rest.G @ basis, rest.h - rest.G @ origin, unit, rest.ids)
            rest = _normalised(moved)
        if (movable := rest.G.any(axis=1)).all():
            return rest, origin, basis
        if (rest.h < -ROUND_OFF * rest.unit)[~movable].any():
            return None
        return rest.only(np.flatnonzero(movable)), origin, basis


def _normalised(rows: Inequalities) -> Inequalities:
    """After the equalities are solved away, what is left of a pinned row is round-off."""
    lengths = np.linalg.norm(rows.G, axis=1)
    movable = lengths > 1e-11
    scale = 1 / np.where(movable, lengths, 1.0)
    G = rows.G * (scale * movable)[:, None]
    return Inequalities(G, rows.h * scale, rows.unit * scale, rows.ids)


def with_pins(terms: Terms, rows: SharedConstraints) -> Terms:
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
