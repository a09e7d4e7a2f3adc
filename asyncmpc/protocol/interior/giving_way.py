"""When no plan exists and the fleet must go on: which solves to try, and in what order.

Terminal sets give way first, then wishes, and the shared limits only if laws and input bounds leave
no choice. Each gives way as little as it can, and the cost is minimised last.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from msgspec.structs import replace

from asyncmpc.local.limits.totals import as_plan
from asyncmpc.local.statement.relaxation import least_misses, widened
from asyncmpc.local.statement.terms import Terms
from asyncmpc.protocol.certificate import Certificate, Conclusion, Stall
from asyncmpc.protocol.interior.orders import Goal, Sweeps

# It turns the fleet's own terms, as the user wrote them, into those of one solve.
Change = Callable[[Terms], Terms]


class Solve(Protocol):
    def __call__(
        self, goal: Goal, change: Change, nearest_check: int = 0
    ) -> Sweeps[Conclusion]: ...


def unchanged(terms: Terms) -> Terms:
    return terms


def give_way(solve: Solve, *, has_terminal_sets: bool) -> Sweeps[Conclusion]:
    if has_terminal_sets:
        ending = yield from solve(Goal.COST_WITHOUT_TERMINAL_SET, unchanged)
        if isinstance(ending, Certificate):
            return ending

    # Find the plans that miss their wishes least.
    limits: Change = unchanged
    nearest = yield from solve(Goal.MISSES, _without_costs)
    if not isinstance(nearest, Certificate):
        # Even with no wishes, the limits cannot be met. Widen them as little as need be.
        least_excess = yield from solve(Goal.EXCESS, _with_soft_limits)
        if not isinstance(least_excess, Certificate) or least_excess.totals is None:
            return Stall()
        limits = partial(widened, rank="firm", plan=as_plan(least_excess.totals))
        nearest = yield from solve(Goal.MISSES, lambda terms: _without_costs(limits(terms)))
        if not isinstance(nearest, Certificate):
            # The plans of least excess ignore every wish, and a stall does not show that they must.
            return Stall()

    cheapest = yield from solve(Goal.COST_WITHIN_MISSES, limits, nearest.check)
    if isinstance(cheapest, Certificate):
        return cheapest
    # The nearest plans will do. Their prices are those of misses, and not of the user's cost.
    return replace(nearest, prices=0 * nearest.prices, gave_way=True)


def _without_costs(terms: Terms) -> Terms:
    return least_misses(terms, None)


def _with_soft_limits(terms: Terms) -> Terms:
    return least_misses(terms, "firm").with_input_box(terms.input_box)
