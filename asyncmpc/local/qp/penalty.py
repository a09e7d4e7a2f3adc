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
from asyncmpc.local.qp.response import Responder, Response
from asyncmpc.model.arrays import Array

# Of a row's scale: the least size by which a new constraint's round-off is judged.
_LEAST_UNIT = 1e-3


class PenalisedResponder:
    """A `Responder` under one penalty. A response's `price` is `max(0, price − ρ·slack)`."""

    def __init__(self, plain: Responder, penalty: float) -> None:
        self.penalty = penalty
        self._plain = plain
        count, self._size = plain.H.shape
        local = plain.projector.polytope
        added = np.hstack([plain.H, -np.eye(count) / math.sqrt(penalty)])
        lengths = np.linalg.norm(added, axis=1)
        polytope = Inequalities(
            G=np.vstack([np.pad(local.G, ((0, 0), (0, count))), added / lengths[:, None]]),
            h=np.append(local.h, plain.base_slack / lengths),
            unit=np.append(local.unit, (np.abs(plain.base_slack) + _LEAST_UNIT) / lengths),
            ids=np.arange(len(local.h) + count),
        )
        self.projector = Projector(polytope, plain.backend, None)

    def cached(self, price: Array) -> Response | None:
        point = self.projector.from_cache(self._target(price)) if self._plain.reuses else None
        return None if point is None else self._response(price, point)

    def solve(self, price: Array) -> Response:
        if (point := self.projector.solve(self._target(price))) is None:
            raise self._plain.diagnosis()
        return self._response(price, point)

    def _target(self, price: Array) -> Array:
        return np.append(np.zeros(self._size), -price / math.sqrt(self.penalty))

    def _response(self, price: Array, projection: Array) -> Response:
        assert self.projector.face is not None
        point = projection[: self._size]
        slack, cost = self._plain.slack_and_cost(point)
        paid = np.maximum(price - self.penalty * slack, 0)
        return Response(paid, slack, cost, point, self.projector.face)
