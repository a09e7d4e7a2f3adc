"""One subsystem's own bounds, as a polytope `G v <= h`.

Each finite side of each bounded value gives one inequality on z. Its normal depends on the bounds
alone, so `OwnConstraints` can serve many steps. Its right-hand side is the room that the centre
leaves, which changes with the measured state, so `reduced` works that out for each step.

Two kinds of bound need more:

- A *soft* bound gets a variable of its own, appended to z, that moves the value without moving the
  plan. It is scaled so that half its square is the cost of the miss. So the cost is still ½‖z‖².
- Where the lower and the upper bound are *equal*, the polytope has no interior, which an
  interior-point solver needs. Such equalities are solved away. That leaves fewer variables v, with
  `z = origin + basis v`. Without equalities, v is z.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import svd

from asyncmpc.local.qp.condensed import Condensed
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.model.arrays import Array, Indices

# An inequality that is broken by less than this fraction of its `unit` is broken only by round-off.
ROUND_OFF = 1e-7
# Solving the equalities away shortens a vector. Below this fraction of its length, what is left is
# round-off: the equalities fix all that the vector measures.
NOTHING_LEFT = 1e-11
# The equalities' normals have length 1, so a singular value below this means that some are implied
# by the others.
_LEAST_SINGULAR_VALUE = 1e-11

# An inequality's unit is the size of its bound, plus the following parts of other sizes.
# Of the range of its quantity, since a bound of 0 has no size of its own.
_UNIT_PER_RANGE = 1e-3
# Of its quantity's size at the centre. The QP works relative to that, and inherits its round-off.
_UNIT_PER_CENTRE = 1e-5
# Of the length of the origin, for the same reason.
_UNIT_PER_ORIGIN = 1e-6


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`G v <= h`. Each normal, a row of G, has length 1, or 0 if no variable has any effect."""

    G: Array
    h: Array
    unit: Array  # Each one's natural size, of which tolerances are fractions.
    ids: Indices  # They mean the same at every step. `BoundedValues` says how they are counted.

    def only(self, indices: Indices) -> "Inequalities":
        return Inequalities(self.G[indices], self.h[indices], self.unit[indices], self.ids[indices])


@dataclass(frozen=True, eq=False)
class Reduced:
    """One step's constraints with the equalities solved away: `z = origin + basis v`.

    The basis is orthonormal, and orthogonal to the origin. So `‖z‖² = ‖origin‖² + ‖v‖²`, and the QP
    in v is still a projection.
    """

    polytope: Inequalities  # On v.
    origin: Array  # The shortest z that meets the equalities.
    basis: Array | None  # None stands for the identity, when there are no equalities.

    def z_at(self, point: Array) -> Array:
        return self.origin + (point if self.basis is None else self.basis @ point)


class OwnConstraints:
    """All that depends on the bounds alone. Its arrays have one entry per inequality."""

    def __init__(self, model: Condensed, terms: Terms) -> None:
        self._model = model
        self._terms = terms
        lower = np.concatenate([bound.lower.ravel() for bound in terms.bounds])
        upper = np.concatenate([bound.upper.ravel() for bound in terms.bounds])
        self._value_count = len(upper)

        # Each inequality reads `sign · value <= bound`.
        bounds_by_id = np.concatenate([upper, -lower])
        self._ids = np.flatnonzero(bounds_by_id < np.inf)
        self._bounds = bounds_by_id[self._ids]
        self._value_indices = self._ids % self._value_count
        is_upper = self._ids < self._value_count
        self._signs = np.where(is_upper, 1.0, -1.0)
        # A value whose bounds are equal has two inequalities. The upper stands for the equality.
        self._is_equality = (lower == upper)[self._value_indices] & is_upper

        effect = _effect_with_soft_variables(model, self._value_indices)
        self._lengths = np.linalg.norm(effect, axis=1)
        self._per_length = 1 / np.where(self._lengths > 0, self._lengths, 1.0)
        self._G = effect * (self._signs * self._per_length)[:, None]

        # A unit comes from its own quantity alone, so that a large state loosens no other bound.
        largest_bound = model.largest_of_each_quantity(self._value_indices, np.abs(self._bounds))
        self._largest_bound = np.where(largest_bound == 0, 1.0, largest_bound)
        self._reach = model.values.reach[self._value_indices]

    def reduced(self, centre: Plan) -> Reduced | None:
        """The polytope for a step in which `centre` is the plan at z = 0.

        Returns None if an inequality that no variable can move is broken, so that there is no plan.
        """
        polytope = self._about(centre)
        if self._is_equality.any():
            reduced = _without_equalities(polytope, np.flatnonzero(self._is_equality))
        else:
            reduced = Reduced(polytope, origin=np.zeros(polytope.G.shape[1]), basis=None)
        return _without_immovable(reduced)

    def _about(self, centre: Plan) -> Inequalities:
        """All the inequalities on z, those of the equalities included."""
        all_values = [bound.quantity.of(centre).ravel() for bound in self._terms.bounds]
        values = np.concatenate(all_values)[self._value_indices]
        room = self._bounds - self._signs * values

        # A huge bound says little about a quantity's range. So it counts only as far as a plan of
        # the centre's magnitude could move the quantity, or as 1 if that is more.
        attainable = np.maximum(self._model.magnitude(centre) * self._reach, 1)
        ranges = np.minimum(self._largest_bound, attainable)
        at_centre = self._model.largest_of_each_quantity(self._value_indices, np.abs(values))
        units = np.abs(self._bounds) + _UNIT_PER_RANGE * ranges + _UNIT_PER_CENTRE * at_centre
        return Inequalities(self._G, room * self._per_length, units * self._per_length, self._ids)

    def equality_multipliers(self, gradient: Array, active_ids: Indices) -> Array:
        """For each bounded value that equal bounds hold, what raising it by 1 would save.

        The other values get 0. `gradient` is the objective's, with respect to z, at an optimum with
        this active set. There the normals of all that holds z, times their multipliers, cancel it.
        """
        holds = (self._is_equality | np.isin(self._ids, active_ids)) & (self._lengths > 0)
        per_unit_normal, _, _, _ = np.linalg.lstsq(self._G[holds].T, -gradient)
        multipliers = per_unit_normal / self._lengths[holds]
        is_equality = self._is_equality[holds]
        by_value = np.zeros(self._value_count)
        by_value[self._value_indices[holds][is_equality]] = multipliers[is_equality]
        return by_value


def _effect_with_soft_variables(model: Condensed, indices: Indices) -> Array:
    """The effect of z on these bounded values, with a further column for each soft one.

    A miss m costs `weight · m²`. So a variable that moves the value by `1 / √(2 weight)` costs half
    its square.
    """
    effect = model.values.effect[indices]
    weights = model.values.soft_weight[indices]
    if not weights.any():
        return effect
    soft = np.unique(indices[weights > 0])  # A value's two sides have one variable between them.
    soft_effect = 1 / np.sqrt(2 * model.values.soft_weight[soft])
    return np.hstack([effect, np.where(indices[:, None] == soft, soft_effect, 0.0)])


def _without_equalities(polytope: Inequalities, indices: Indices) -> Reduced:
    """Change to variables in which the inequalities at `indices` always hold with equality."""
    equalities = polytope.only(indices)
    left, singular_values, right = svd(equalities.G)
    rank = np.count_nonzero(singular_values > _LEAST_SINGULAR_VALUE)
    # The first `rank` rows of `right` span what the equalities fix. The others span what is free.
    origin = right[:rank].T @ (left[:, :rank].T @ equalities.h / singular_values[:rank])
    basis = right[rank:].T

    G = polytope.G @ basis
    h = polytope.h - polytope.G @ origin
    unit = polytope.unit + _UNIT_PER_ORIGIN * np.linalg.norm(origin)

    # Give the normals length 1 again, or 0 where nothing is left of them.
    lengths = np.linalg.norm(G, axis=1)
    movable = lengths > NOTHING_LEFT
    per_length = 1 / np.where(movable, lengths, 1.0)
    G = G * np.where(movable, per_length, 0.0)[:, None]
    return Reduced(Inequalities(G, h * per_length, unit * per_length, polytope.ids), origin, basis)


def _without_immovable(reduced: Reduced) -> Reduced | None:
    """Leave out the inequalities that no variable can move. None if one of them is broken.

    This also finds equalities that contradict each other, since no origin can meet them all.
    """
    polytope = reduced.polytope
    movable = polytope.G.any(axis=1)
    if movable.all():
        return reduced
    broken = polytope.h < -ROUND_OFF * polytope.unit
    if broken[~movable].any():
        return None
    return Reduced(polytope.only(np.flatnonzero(movable)), reduced.origin, reduced.basis)
