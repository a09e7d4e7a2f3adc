"""The automatic step size of `apdg`, tuned from what each failed check shows.

A check brackets the fleet's slack. Over the shared constraints that are violated or priced, the
brackets' distance from 0 is the *trend*: the agents agree that the price is wrong. Their width is
the *noise*: the agents disagree. Longer steps remove the trend sooner, but stir up more noise.

The factors here were tuned on random fleets. They set the speed alone, and no certificate depends
on them.
"""

import math

import numpy as np

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.dual.findings import Findings
from asyncmpc.protocol.payload import Payload

# A step size of 1 is a Newton step on the fleet's mean curvature.
_FIRST_SIZE = 0.6
_LEAST_SIZE = 1e-6
_MOST_SIZE = 1e6
# Larger than any error, but finite, so that it can be sent.
_NO_ERROR_YET = 1e100

# What a check shows.
_OVERSHOOT = 0.5  # The slack has overshot if it has reversed, and is this part of what it was.
_GROWN = 1.3  # The error has grown, by more than it would by chance.
_STANDING_STILL = 0.9  # The error has hardly fallen.
_AGREED = 0.6  # A trend of this much of the noise is worth following faster.
_DROWNED = 0.1  # Below this much of the noise, only the disagreement is left.
_FADING = 0.5  # Disagreement should shrink by this factor per check, or the steps feed it.

# What is done about it.
_CUT = 0.5
_EASED = 0.75
_LENGTHENED = 1.3
_BELOW_FAILURE = 0.85  # After a cut, the size may grow back to this part of what failed.
_CEILING_RISE = 1.07  # That ceiling then rises slowly, as the cause may have gone.


class StepControl(Payload, frozen=True):
    """All agents hold the same one in a check. Messages carry it for any who skipped the last."""

    heading: Array  # The part of the slack whose sign was certain at the last check.
    size: float = _FIRST_SIZE
    ceiling: float = _MOST_SIZE
    error: float = _NO_ERROR_YET  # Noise plus trend, at the last check.
    was_cut: bool = False
    was_stuck: bool = False

    def after(self, findings: Findings) -> "StepControl":
        least, most = findings.least_slack, findings.most_slack
        matters = (least < 0) | (findings.price > 0)
        heading = (np.maximum(least, 0) + np.minimum(most, 0)) * matters
        widths = (most - least)[matters]
        trend, noise = math.sqrt(heading @ heading), math.sqrt(widths @ widths)
        error = trend + noise

        alignment = heading @ self.heading
        overshot = trend > noise and alignment < -_OVERSHOOT * (self.heading @ self.heading)
        # A cut needs one more check to show its effect.
        has_grown = error > _GROWN * self.error and not self.was_cut
        is_agreed = trend > _AGREED * noise
        is_stuck = not is_agreed and error > _STANDING_STILL * self.error

        if overshot or has_grown or (is_stuck and self.was_stuck):
            size = max(_CUT * self.size, _LEAST_SIZE)
            return StepControl(heading, size, _BELOW_FAILURE * self.size, error, was_cut=True)
        if is_agreed:
            # If the ceiling rose while the slack swings to and fro, it would undo every cut.
            is_steady = alignment >= 0
            ceiling = min(_CEILING_RISE * self.ceiling, _MOST_SIZE) if is_steady else self.ceiling
            return StepControl(heading, min(_LENGTHENED * self.size, ceiling), ceiling, error)
        is_ringing = trend < _DROWNED * noise and error > _FADING * self.error
        size = max(_EASED * self.size, _LEAST_SIZE) if is_ringing else self.size
        was_stuck = is_stuck and not self.was_cut
        return StepControl(heading, size, self.ceiling, error, was_stuck=was_stuck)
