"""The automatic step of `apdg`, tuned from what each failed check shows.

A check brackets the fleet's slack. Over the rows that are violated or priced, *noise* is the
brackets' width, which is the agents' disagreement, and *signal* is their distance from 0.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.dual.findings import Findings

_NONE_YET = 1e100
_LEAST_STEP = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class StepControl:
    """All agents hold the same one in a check; messages carry it for those who missed a verdict."""

    SCALARS: ClassVar[int] = 4

    heading: Array  # The part of the slack whose sign was certain.
    step: float = 0.6
    ceiling: float = 1e6  # Just below the last step that was too long.
    error: float = _NONE_YET  # Noise plus signal.
    strikes: float = 0  # Checks in a row with no gain; −1 just after the step was cut.

    def after(self, findings: Findings) -> "StepControl":
        least, most = findings.least_slack, findings.most_slack
        relevant = (least < 0) | (findings.price > 0)
        heading = (np.maximum(least, 0) + np.minimum(most, 0)) * relevant
        widths = (most - least)[relevant]
        signal, noise = math.sqrt(heading @ heading), math.sqrt(widths @ widths)
        error = signal + noise

        overshot = signal > noise and heading @ self.heading < -(self.heading @ self.heading) / 2
        # A cut needs one more check to show its effect.
        growing = error > 1.3 * self.error and self.strikes >= 0
        agreed = signal > 0.6 * noise
        stuck = not agreed and error > 0.9 * self.error
        if overshot or growing or (stuck and self.strikes > 0):
            step = max(self.step / 2, _LEAST_STEP)
            return StepControl(heading, step, 0.85 * self.step, error, -1)
        if agreed:
            # If the ceiling rose while the slack swings to and fro, it would undo every cut.
            is_steady = heading @ self.heading >= 0
            ceiling = min(1.07 * self.ceiling, 1e6) if is_steady else self.ceiling
            return StepControl(heading, min(1.3 * self.step, ceiling), ceiling, error)
        # Disagreement that fades slowly is fed by the steps themselves.
        ringing = signal < 0.1 * noise and error > self.error / 2
        step = max(0.75 * self.step, _LEAST_STEP) if ringing else self.step
        return StepControl(heading, step, self.ceiling, error, self.strikes + 1 if stuck else 0)

    def as_vector(self) -> Array:
        return np.append([self.step, self.ceiling, self.error, self.strikes], self.heading)

    @classmethod
    def from_vector(cls, vector: Array) -> Self:
        return cls(vector[cls.SCALARS :], *vector[: cls.SCALARS].tolist())
