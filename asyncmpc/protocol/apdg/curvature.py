"""A shared estimate of the fleet's mean curvature, by which `apdg` scales its steps.

Neighbours average their estimates. This matrix is the only large thing in a message, so it is sent
only while it still moves. It sets the speed alone: the certificate does not depend on it.
"""

import numpy as np

from asyncmpc.model.arrays import Array

# An estimate whose diagonal has moved by less than this fraction is not worth sending again.
_SETTLED = 0.05
# It is sent with these updates anyway, ever more rarely, in case it was lost.
_RESENT_AT = (2, 4, 16, 64, 256)


class CurvatureGossip:
    def __init__(self, own: Array) -> None:
        self.estimate = own
        self._heard: list[Array] = []
        self._announced: Array | None = None  # The diagonal that was last sent.
        self._moved = True

    def hear(self, estimate: Array) -> None:
        self._heard.append(estimate)

    def mix(self) -> None:
        if self._heard:
            self.estimate = sum(self._heard, self.estimate) / (len(self._heard) + 1)
            self._heard = []
            if self._announced is not None:
                change = np.abs(self.estimate.diagonal() - self._announced)
                self._moved |= bool((change > _SETTLED * self._announced).any())

    def news(self, sequence: int) -> Array | None:
        """The estimate, if it is to go out with the update of this number."""
        if not self._moved and sequence not in _RESENT_AT:
            return None
        self._announced, self._moved = self.estimate.diagonal(), False
        return self.estimate
