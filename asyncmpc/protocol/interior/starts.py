"""Where a descent begins: near the last step's solution, or cold, and then ever further out."""

from typing import NamedTuple

from asyncmpc.protocol.interior.mehrotra import Standing
from asyncmpc.protocol.interior.orders import Start


class WarmStart(NamedTuple):
    part_of_barrier: float  # Of a cold start's.
    least_step_length: float  # A shorter one in the trial iterations ends the attempt.


# A small barrier gains most when little has changed. Short steps show that much has, and then a
# larger one is tried, to the end.
WARM_STARTS = (WarmStart(1e-4, 0.25), WarmStart(1e-2, 0.0))
TRIAL_ITERATIONS = 2

# Each is much further out than the last, so a fourth seldom helps where three have not.
MOST_COLD_STARTS = 3
# A point that was still growing would have grown further, so its size counts to this power.
_GROWTH_POWER = 1.5
# From one start to the next, clearances and multipliers grow by at most these factors, since
# a descent that broke down may have seen any size.
_MOST_CLEARANCE_GROWTH = 1e6
_MOST_MULTIPLIER_GROWTH = 1e8
# Too large a barrier costs an iteration or two, and too small a one costs the whole descent.
_BARRIER_TO_SPARE = 100


class ColdStart:
    """Steps are short when the plans or the multipliers must end far from where they began.

    So each start takes in the largest of both that the earlier descents have seen.
    """

    def __init__(self, barrier: float, least_cost_scale: float) -> None:
        self.order = Start(barrier, least_clearance=1.0, least_cost_scale=least_cost_scale)
        self._point_size = 0.0
        self._multiplier_size = 0.0

    def note(self, standing: Standing) -> None:
        self._point_size = max(self._point_size, standing.point_size**_GROWTH_POWER)
        self._multiplier_size = max(self._multiplier_size, standing.multiplier_size)

    def move_outwards(self) -> None:
        clearance, barrier = self.order.least_clearance, self.order.barrier
        clearance = max(clearance, min(self._point_size, _MOST_CLEARANCE_GROWTH * clearance))
        multiplier = max(barrier, min(self._multiplier_size, _MOST_MULTIPLIER_GROWTH * barrier))
        barrier = _BARRIER_TO_SPARE * clearance * multiplier
        self.order = Start(barrier, clearance, self.order.least_cost_scale)
