"""The response to a price under a quadratic penalty, which augmented Lagrangian methods need.

With the penalty ρ, the agent minimises `cost + ‖max(0, price − ρ·slack)‖² / 2ρ`. That is again a
projection. Give each shared constraint one more variable t, and ask for

    slack + t/√ρ >= 0,    at the extra cost    ½‖t + price/√ρ‖².

The best t makes the extra cost equal to the penalty term. The price moves only the point that is
projected, and not the polytope, so the last active set can be reused as for a plain response.
"""

import math

import numpy as np

from asyncmpc.local.qp.constraints import Inequalities
from asyncmpc.local.qp.projection import Projector
from asyncmpc.local.qp.response import ExactResponse, Responder
from asyncmpc.model.arrays import Array

# A new inequality's unit is its base slack plus this fraction of a scale, so that it is never 0.
_LEAST_UNIT = 1e-3


class PenalisedResponder:
    """A `Responder` under one penalty. A response's `price` is `max(0, price − ρ·slack)`.

    It projects in the variables (v, t), and its responses hold only the v.
    """

    def __init__(self, plain: Responder, penalty: float) -> None:
        self.penalty = penalty
        self._plain = plain
        _, self._point_size = plain.H.shape
        self.projector = Projector(_polytope(plain, penalty), plain.make_backend, guess=None)

    def cached(self, price: Array) -> ExactResponse | None:
        """The response in microseconds, if the last active set may be reused and leads to it."""
        if not self._plain.reuses_active_set:
            return None
        projection = self.projector.from_cache(self._ideal(price))
        return None if projection is None else self._response(price, projection)

    def solve(self, price: Array) -> ExactResponse:
        """The response by way of the QP solver. Raises if there is none."""
        projection = self.projector.solve(self._ideal(price))
        if projection is None:
            raise self._plain.diagnosis()
        return self._response(price, projection)

    def _ideal(self, price: Array) -> Array:
        """The (v, t) that costs least: v = 0 and t = −price/√ρ."""
        return np.append(np.zeros(self._point_size), -price / math.sqrt(self.penalty))

    def _response(self, price: Array, projection: Array) -> ExactResponse:
        assert self.projector.face is not None
        point = projection[: self._point_size]
        slack = self._plain.slack_at(point)
        paid = np.maximum(price - self.penalty * slack, 0)
        return ExactResponse(paid, slack, self._plain.cost_at(point), point, self.projector.face)


def _polytope(plain: Responder, penalty: float) -> Inequalities:
    """The agent's own inequalities, and then `H v − t/√ρ <= base_slack`."""
    own = plain.projector.polytope
    count = len(plain.base_slack)
    own_normals = np.hstack([own.G, np.zeros((len(own.h), count))])  # No t has any part in these.
    new_normals = np.hstack([plain.H, -np.eye(count) / math.sqrt(penalty)])
    lengths = np.linalg.norm(new_normals, axis=1)
    return Inequalities(
        G=np.vstack([own_normals, new_normals / lengths[:, None]]),
        h=np.append(own.h, plain.base_slack / lengths),
        unit=np.append(own.unit, (np.abs(plain.base_slack) + _LEAST_UNIT) / lengths),
        ids=np.arange(len(own.h) + count),  # No later step starts from these, so any will do.
    )
