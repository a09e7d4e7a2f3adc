"""Watch one descent, and say when to check, when to look for a proof, and when to give up.

All of this is heuristic. A wrong call costs sweeps, and never a wrong verdict, since each verdict
has a proof of its own.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from asyncmpc.protocol.certificate import Tolerance
from asyncmpc.protocol.interior.mehrotra import Standing

# Residuals, in the blocks' own units, at which a point is accurate enough for a check to pass.
_FINE = 1e-9
# The iteration aims at this part of the allowed gap, which leaves the rest for making the plans.
_PART_OF_GAP = 0.1
# Polishing ends once the barrier is this part of what one bound costs. The last digits are cheap,
# and keep one agent's large cost from hiding another's poor plan.
POLISH = 1e-9
# Of the cost scale: the least that one bound is taken to cost, since the optimal cost may be 0.
_LEAST_COST = 1e-5
# These keep a division and a logarithm finite.
_LEAST_GAP = 1e-300
_LEAST_BARRIER = 1e-20

# An iteration gains if it wins this many digits, or, before polishing, shrinks the error so much.
_DIGITS_GAINED = 0.15
_ERROR_SHRUNK = 0.5
# After so many iterations in a row with no gain, the best point is checked; after more, all ends.
_IDLE_BEFORE_CHECK = 2
_IDLE_BEFORE_END = 6
# The measures here are stricter than a check, so a point that lacks fewer digits may yet pass one.
_DIGITS_WORTH_A_CHECK = 4

# Of the multipliers' size: a smaller conflict is round-off.
_LEAST_CONFLICT = 1e-9
# LPs are dear. After an inquiry that proves nothing, the multipliers must grow by this factor.
_GROWTH_BETWEEN_INQUIRIES = 100


class Phase(Enum):
    APPROACHING = auto()  # Not yet accurate enough for a certificate.
    POLISHING = auto()  # Accurate enough, and going on for a few cheap digits.
    BROKEN_DOWN = auto()  # Some number is no longer finite.


class Distance(NamedTuple):
    phase: Phase
    digits: float  # How many are lacking until the end of this phase.

    def is_below(self, other: "Distance", by: float = 0.0) -> bool:
        if self.phase is other.phase:
            return self.digits < other.digits - by
        return self.phase is Phase.POLISHING


class Aim(NamedTuple):
    """What a descent is to reach, and the sizes by which that is measured."""

    tolerance: Tolerance
    polish: float
    bound_count: float
    cost_scale: float

    def distance_from(self, standing: Standing) -> Distance:
        if not math.isfinite(sum(standing)):
            return Distance(Phase.BROKEN_DOWN, math.inf)
        cost_size, bounds = abs(standing.cost), 1 + self.bound_count
        gap = _PART_OF_GAP * self.tolerance.allowed(cost_size) or _LEAST_GAP
        times_too_large = max(
            standing.complementarity / gap,
            standing.primal_residual / _FINE,
            # Each variable's unbalanced slope may add this much to the gap.
            standing.dual_residual * bounds / (gap + _FINE * self.cost_scale),
        )
        if times_too_large > 1:
            return Distance(Phase.APPROACHING, math.log10(times_too_large))
        per_bound = min(max(cost_size / bounds, _LEAST_COST * self.cost_scale), self.cost_scale)
        times_too_large = standing.barrier / (self.polish * per_bound)
        return Distance(Phase.POLISHING, math.log10(times_too_large + _LEAST_BARRIER))


class Watch:
    """Tell it each new standing with `note`, and then ask it what is due."""

    def __init__(self, aim: Aim) -> None:
        self._aim = aim
        self.is_at_best = False  # Whether the present point is the best so far.
        self.is_hopeless = False
        self._best = Distance(Phase.APPROACHING, math.inf)
        self._unchecked: Standing | None = None  # At the best point, until that has been checked.
        self._least_error = math.inf
        self._idle = 0  # Iterations since the last gain.
        self._inquire_above = 0.0

    def note(self, standing: Standing) -> None:
        distance = self._aim.distance_from(standing)
        # Early on the cost falls with the gap, and so does the gap that is allowed. That hides the
        # gain in the distance, but not in this error.
        error = (standing.complementarity + standing.barrier) * (standing.primal_residual + _FINE)
        is_early = self._best.phase is Phase.APPROACHING
        has_shrunk = is_early and error < _ERROR_SHRUNK * self._least_error
        if has_shrunk or distance.is_below(self._best, by=_DIGITS_GAINED):
            self._idle = 0
            self._least_error = min(self._least_error, error)
        else:
            self._idle += 1
        self.is_hopeless = self._idle >= _IDLE_BEFORE_END or distance.phase is Phase.BROKEN_DOWN

        self.is_at_best = distance.is_below(self._best)
        if self.is_at_best:
            self._best, self._unchecked = distance, standing

    def take_point_to_check(self) -> Standing | None:
        """The standing at the best point, if a check of it is due. No point is given twice."""
        if not self._is_check_due():
            return None
        point, self._unchecked = self._unchecked, None
        return point

    def _is_check_due(self) -> bool:
        is_slowing = self.is_hopeless or self._idle >= _IDLE_BEFORE_CHECK
        if self._best.phase is Phase.POLISHING:
            return self._best.digits <= 0 or is_slowing
        return self._best.digits < _DIGITS_WORTH_A_CHECK and is_slowing

    def take_inquiry(self, standing: Standing) -> bool:
        """Whether to look for a proof that no plans fit. If none do, multipliers grow for ever."""
        size = standing.multiplier_size
        is_due = standing.conflict > _LEAST_CONFLICT * size and size > self._inquire_above
        if is_due:
            self._inquire_above = _GROWTH_BETWEEN_INQUIRIES * size
        return is_due
