"""One subsystem's local constraints in one step, as a polytope `Gz <= h`."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import svd

from asyncmpc.errors import ModelError
from asyncmpc.local.condensed import Condensed, Plan
from asyncmpc.local.rows import SIDES, SharedRows
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.outlook import Outlook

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
    def __init__(self, model: Condensed, centre: Plan, ahead: Outlook) -> None:
        """`centre` is the plan at z = 0. Soft bounds add one entry to z each."""
        self._model = model
        lower, upper = model.row_bounds(ahead)
        bounds = np.concatenate([upper, -lower])
        ids = np.flatnonzero(bounds < np.inf)
        self._rows, self._bounds = ids % len(upper), bounds[ids]
        self._signs = np.where(ids < len(upper), 1.0, -1.0)
        self._equal = (lower == upper)[self._rows]

        G = model.row_map
        self._soft = np.zeros(len(ids), dtype=bool)
        if weight := model.subsystem.soft_weight:
            soft = np.intersect1d(model.soft_rows, self._rows)
            give = np.eye(len(G))[:, soft] / math.sqrt(2 * weight)
            G, self._soft = np.hstack([G, give]), np.isin(self._rows, soft)
        G = G[self._rows] * self._signs[:, None]

        # A row is judged by its own quantity alone, so that a large state loosens no other bound.
        self.magnitude, values = model.magnitude(centre), model.row_values(centre)
        span = model.largest_of_each_quantity(self._rows, np.abs(self._bounds))
        plausible = np.maximum(self.magnitude * model.row_reach[self._rows], 1)
        span = np.minimum(span + (span == 0), plausible)
        self._allowed = 5 * ROUND_OFF * (np.abs(self._bounds) + 0.1 * span)
        # The QP works relative to the centre, and cannot be more exact than that lets it.
        blur = 1e-5 * model.largest_of_each_quantity(self._rows, np.abs(values[self._rows]))
        room = self._bounds - self._signs * values[self._rows]
        units = np.abs(self._bounds) + 1e-3 * span + blur
        self.all = _normalised(Inequalities(G, room, units, ids), 0.0)

    def name(self, position: int) -> str:
        return self._model.row_name(int(self._rows[position]), upper=self._signs[position] > 0)

    @property
    def stages(self) -> Indices:
        return self._model.row_stage[self._rows]

    @property
    def outcomes(self) -> Indices:
        """The state by which each constraint is decided: an input's is the next one."""
        is_input = [self.name(position)[0] == "u" for position in range(len(self._rows))]
        return self.stages + np.array(is_input, dtype=np.intp)

    def broken_by(self, plan: Plan, stages: int | None = None) -> str | None:
        """A hard constraint that the plan breaks, within its first `stages` if given."""
        excess = self._signs * self._model.row_values(plan)[self._rows] - self._bounds
        broken = ~(excess <= self._allowed) & ~self._soft
        if stages is not None:
            broken &= self.outcomes <= stages
        if not broken.any():
            return None
        first = int(np.argmax(broken))
        return f"{self.name(first)} at stage {self.stages[first]}"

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


def with_pins(model: Condensed, ahead: Outlook, rows: SharedRows) -> Outlook:
    """Where a shared limit leaves no room, hold all that feeds it at the bound that uses least."""
    if not rows.pinned.any():
        return ahead
    pinned = rows.pinned.astype(np.float64)
    pinned = np.concatenate([pinned, np.zeros_like(pinned[:, :1])], axis=1)
    changes = {}
    for of, usage in (("x", model.C), ("u", model.D)):
        lower, upper = getattr(ahead, f"{of}_min"), getattr(ahead, f"{of}_max")
        to_lower = (pinned @ (SIDES * usage > 0)).any(axis=0)[: len(lower)]
        to_upper = (pinned @ (SIDES * usage < 0)).any(axis=0)[: len(lower)]
        if np.isinf(lower[to_lower]).any() or np.isinf(upper[to_upper]).any():
            reason = "a shared limit leaves no room, and this subsystem has no bound to be held at"
            raise ModelError(f"{reason}; declare the bounds that the fleet counts on", f"{of}_min")
        changes[f"{of}_max"] = np.where(to_lower, lower, upper)
        changes[f"{of}_min"] = np.where(to_upper, upper, lower)
    return replace(ahead, **changes)
