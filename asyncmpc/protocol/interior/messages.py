"""The requests that the root broadcasts, and the replies that are reduced on their way back.

One solve is `Build`, then `ColdStart` or `WarmStart`, and then for each iteration `Predict`,
`Correct`, perhaps `Refine`, and `Advance`. The requests for certificates come between iterations,
and those for Benders cuts between solves. In a coupled fleet, `FindCoupling` comes before the first
solve. In a nonlinear one, `Linearise` comes before each SQP iteration.

Each request names the type of its reply, and the type of each field of a reply says how it is
reduced. So the reply of a whole subtree is no larger than one agent's, with two exceptions. A cut
lists each agent that has a choice, and coupling variables are listed until they are eliminated.

An array has one entry per *cell*, which is one shared row at one stage, unless it says otherwise.
Fields called `interface` are about coupling variables, by the numbers of their trajectories. They
travel only as far as the agent that eliminates those, and the root leaves them empty in a request.
"""

import operator
from collections.abc import Callable, Generator, Mapping, Sequence
from enum import IntEnum
from functools import cache, partial, reduce
from itertools import chain
from typing import Annotated, Any, Generic, TypeVar, get_type_hints

import numpy as np
from msgspec.structs import astuple

from asyncmpc.local.ipm.kkt import FrontalMatrix, SchurBlock, sum_of_blocks
from asyncmpc.local.ocp import Opening
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.certificate import Miss
from asyncmpc.protocol.payload import Natural, Payload

# --- Broadcast and reduction

# Stands for infinity in a reply. Infinities of both signs would add up to NaN.
HUGE = 1e150


class Reply(Payload, frozen=True):
    pass


T = TypeVar("T")
R = TypeVar("R", bound=Reply)


class Request(Payload, Generic[R], frozen=True):
    pass


# The root's code is a generator. It yields a request, and gets back the agents' reduced reply.
Sweeps = Generator[Request[Any], Any, T]


def broadcast(request: Request[R]) -> Sweeps[R]:
    """One sweep: the request goes down the tree, and the replies are reduced on their way up."""
    reply: R = yield request
    return reply


def reduced(replies: Sequence[R]) -> R:
    """One reply for several. The same order of replies gives the same bits."""
    if len(replies) == 1:
        return replies[0]
    kind = type(replies[0])
    by_field = zip(*map(astuple, replies), strict=True)
    return kind(*map(operator.call, _rules(kind), by_field))


@cache
def _rules(kind: type[Reply]) -> list[Callable[[Sequence[Any]], Any]]:
    hints = get_type_hints(kind, include_extras=True)
    return [hints[field].__metadata__[-1] for field in kind.__struct_fields__]


def finite(amount: float) -> float:
    """With `HUGE` in place of an infinity of either sign."""
    return min(max(amount, -HUGE), HUGE)


def least(one: float, other: float) -> float:
    """Unlike `min`, it keeps a NaN, which is how a subproblem's breakdown reaches the root."""
    return one if one < other or one != one else other


def _most(one: float, other: float) -> float:
    return one if one > other or one != one else other


def _added_by_key(tables: Sequence[Mapping[int, Any]]) -> dict[int, Any]:
    sums: dict[int, Any] = {}
    for table in tables:
        for key, value in table.items():
            sums[key] = sums[key] + value if key in sums else value
    return sums


def _largest_miss(misses: Sequence[Miss | None]) -> Miss | None:
    return max(filter(None, misses), key=lambda miss: miss.amount, default=None)


# Each of these types holds the function that reduces a field.
Added = Annotated[T, partial(reduce, operator.add)]
Least = Annotated[float, partial(reduce, least)]
Most = Annotated[float, partial(reduce, _most)]
LeastOfEach = Annotated[Array, partial(reduce, np.minimum)]
MostOfEach = Annotated[Array, partial(reduce, np.maximum)]
Largest = Annotated[Natural, max]
Joined = Annotated[tuple[T, ...], lambda parts: tuple(chain.from_iterable(parts))]
ByKey = Annotated[dict[Natural, T], _added_by_key]
OfAny = Annotated[bool, any]


# --- The choice of shared rows, in a fleet that has many. See `rows.py`.


class ByRow(Payload, frozen=True):
    """Some rows of a table by shared row. The others are 0."""

    rows: Indices  # In order.
    values: Array

    def dense(self, rows: int) -> Array:
        table = np.zeros((rows, self.values.shape[1]))
        table[self.rows] = self.values
        return table


def _added_by_row(parts: Sequence[ByRow]) -> ByRow:
    rows = np.unique(np.concatenate([each.rows for each in parts]))
    values = np.zeros((len(rows), parts[0].values.shape[1]))
    for each in parts:
        values[rows.searchsorted(each.rows)] += each.values
    return ByRow(rows, values)


AddedByRow = Annotated[ByRow, _added_by_row]


class Surveyed(Reply, frozen=True):
    by_row: AddedByRow  # How many agents feed it, and random projections of it and its pattern.
    is_switched: OfAny


class Survey(Request[Surveyed], frozen=True):
    """Say which rows you feed."""


class RowChoice(Payload, frozen=True):
    """Until the next choice, "by shared row" means by those of the working set."""

    shared: Indices  # The working set.
    own: Indices  # Each is fed by one agent, and is that agent's own bound.
    with_margins: bool  # Whether those bounds are tightened.


class AddedUp(Reply, frozen=True):
    """Each is by row and stage, over all shared rows."""

    use: AddedByRow
    use_magnitude: AddedByRow
    own_prices: AddedByRow  # The multipliers of the rows that are an agent's own.


class AddUp(Request[AddedUp], frozen=True):
    """Say what a plan uses of every row."""

    check: Natural  # The one whose plan it is, or 0 for the present point.


# --- Before a solve


class Linearised(Reply, frozen=True):
    error: Most  # How far the last plan is from where SQP would converge. See `AgentSqp`.
    breaks_a_bound: OfAny = False  # On the true plant, that plan would break a hard one.


class Linearise(Request[Linearised], frozen=True):
    """Begin an SQP iteration. An agent whose plant is nonlinear makes a new linear model of it."""

    check: Natural  # The one that ended the last iteration, or 0 if this is the first.
    # That iteration has failed, so take the idle plan. An error of 0 then says that nobody could.
    along_idle: bool = False


class CouplingFound(Reply, frozen=True):
    """By coupling variable."""

    openings: ByKey[Opening]  # Its start and its scale, from the owner alone.
    # The owner counts its readers, and each of them takes 1 off. So 0 means that all are here.
    readers_left: ByKey[int]


class FindCoupling(Request[CouplingFound], frozen=True):
    """Say which coupling variables you share with other agents that are in this solve."""

    row_sizes: Array  # As for `Build`.


class Built(Reply, frozen=True):
    """The sizes from which the root builds the fleet's subproblem, and chooses a start."""

    use: Added[Array]  # At x = 0.
    reach: Added[Array]  # How far the use moves when each variable moves by its scale.
    bound_count: Added[float]
    is_quadratic: OfAny
    is_infeasible: OfAny  # A hard bound is broken by what no input can change.
    # A cost scale is what it costs to move one variable by its scale.
    largest_cost_scale: Most
    typical_cost_scale: Least  # The median of each subproblem.
    peak_floor: MostOfEach  # By shared row. An agent that has restarted has forgotten it.
    is_switched: OfAny = False  # Some input has a least value or levels.
    longest_dwell: Largest = 1  # Of the minimum up and down times, in stages.
    interface: ByKey[Array] = {}  # The values from which their owner would start warm.


class Goal(IntEnum):
    """What a solve minimises. All but the first are for when no plan exists."""

    COST = 0
    COST_WITHOUT_TERMINAL_SET = 1
    VIOLATIONS = 2  # Of the relaxable bounds, squared.
    EXCESS = 3  # Over the shared limits, squared, with all relaxable bounds dropped.
    COST_WITHIN_VIOLATIONS = 4  # With those bounds widened to the plans of an earlier check.


class Build(Request[Built], frozen=True):
    """Build the subproblem for a new solve."""

    goal: Goal
    row_sizes: Array  # By shared row: a typical total, or 0 if none is known.
    earlier_check: Natural  # The check whose plans this solve builds on, or 0 if there is none.
    relaxes_dwell_times: bool = False
    # By agent: the choice to keep to. One that is left out keeps to that of its plan at
    # `earlier_check`. None asks for the continuous relaxation.
    assignment: dict[Natural, Natural] | None = None
    openings: dict[Natural, Opening] = {}  # By coupling variable. The root leaves it empty.
    rows: RowChoice | None = None  # None if all are in the solve.


# --- The iteration


class Factored(Reply, frozen=True):
    """The subproblem stands at a new point, and has factored its KKT matrix K there."""

    use: Added[Array]
    use_change: Added[Array]  # H K⁻¹ rhs: along the predictor, if the price stayed as it is.
    complementarity: Added[float]  # wᵀz
    cost: Added[float]
    primal_residual: Most
    dual_residual: Most
    point_size: Most  # Its largest variable.
    # These two are 0 unless the request `tests_infeasibility`.
    farkas_value: Added[float]  # A positive sum hints that no plans fit.
    multiplier_size: Added[float]
    schur_blocks: Annotated[tuple[SchurBlock, ...], sum_of_blocks]  # H K⁻¹ Hᵀ
    # For a coupled plant, these two extend `schur_blocks` and `use_change` to its interface.
    frontal_matrices: Joined[FrontalMatrix] = ()
    interface: ByKey[Array] = {}


class ColdStart(Request[Factored], frozen=True):
    """Go to x = 0, and factor."""

    barrier: float  # μ
    least_slack: float
    least_cost_scale: float


class WarmStart(Request[Factored], frozen=True):
    """Go to near an earlier solution, and factor."""

    barrier: float
    cost_scale: float
    least_cost_scale: float
    price: Array
    interface: dict[Natural, Array] = {}  # The values to start from.


class Predicted(Reply, frozen=True):
    longest_primal: Least  # The step length at which a slack would reach 0.
    longest_dual: Least  # The same for a multiplier.
    # Δwᵀz, wᵀΔz and ΔwᵀΔz, from which the complementarity follows at any step lengths.
    change_per_primal: Added[float]
    change_per_dual: Added[float]
    change_per_both: Added[float]
    # How the use changes per unit of each of the corrector's two further terms.
    use_per_second_order: Added[Array]
    use_per_barrier: Added[Array]
    interface: ByKey[Array] = {}  # The same, as two columns.


class Predict(Request[Predicted], frozen=True):
    """Work out the affine-scaling direction."""

    price_change: Array
    is_best: bool  # First remember the present point, as the best so far.
    interface: dict[Natural, Array] = {}  # Its step, as in the next two requests.


class Corrected(Reply, frozen=True):
    longest_primal: Least
    longest_dual: Least
    use_change: Added[Array]  # At a step length of 1.
    interface: ByKey[Array] = {}  # The same.
    interface_error: Most = 0.0  # How far that step leaves a coupling variable from its owner's.


class Correct(Request[Corrected], frozen=True):
    """Work out the direction that will be taken."""

    price_change: Array
    second_order_weight: float
    barrier: float  # σμ
    interface: dict[Natural, Array] = {}


class Refine(Request[Corrected], frozen=True):
    """Change that direction's price a little more, so that it meets the linking constraints."""

    price_change: Array
    interface: dict[Natural, Array] = {}


class Advance(Request[Factored], frozen=True):
    """Take the step, and factor."""

    primal_length: float
    dual_length: float
    barrier: float  # About what μ will then be.
    tests_infeasibility: bool


# --- Certificates


class Copy(Payload, frozen=True):
    """A reader's side of one coupling variable in a check. The arrays are by stage."""

    variable: Natural
    values: Array  # In the plan.
    slope: Array  # Of the subproblem's Lagrangian.


class Original(Payload, frozen=True):
    """The owner's side, which also says how closely the two sides must match."""

    variable: Natural
    values: Array
    size: float  # By which round-off in the values is judged.
    slope: Array
    flat_slope: float  # The slopes of the owner and all readers may add up to this much,
    far: Array  # which is then charged for over this distance.


class Checked(Reply, frozen=True):
    """About the plan as it would be applied, which the agent keeps under the check's number."""

    use: Added[Array]
    use_magnitude: Added[Array]  # The use if nothing cancelled, which scales its round-off.
    cost: Added[float]
    dual_bound: Added[float]  # Added to the fleet's own, it is at most the optimal cost.
    breaks_a_bound: OfAny  # Of those that this solve must keep.
    breaks_a_written_bound: OfAny  # Or a dwell time: as the user wrote it, before any relaxing.
    needs_rounding: OfAny  # Its move cannot be made, or breaks or overlooks a dwell time.
    idle_price: LeastOfEach  # How much of the price could go with no plan changing.
    originals: Joined[Original] = ()
    copies: Joined[Copy] = ()
    largest_miss: Annotated[Miss | None, _largest_miss] = None  # Of a relaxable bound.


class Check(Request[Checked], frozen=True):
    """Make a plan of the best point so far, keep it, and judge it."""

    is_best: bool  # The present point is that best one.
    cost_size: float  # Of the whole fleet, by which round-off is judged.
    to_nearest_choice: bool = False  # First round the plan to a move that can be made.


class LeastUse(Reply, frozen=True):
    amount: Added[float]
    magnitude: Added[float]  # The sum if nothing cancelled, which scales its round-off.


class MinimiseUse(Request[LeastUse], frozen=True):
    """Solve an LP for the least `directionᵀuse` of any plan."""

    direction: Array
    raise_if_infeasible: bool  # An agent that has no plan even on its own is to say so.


class RayMeasured(Reply, frozen=True):
    opposed_size: Most  # Its largest variable that a bound or a weight would stop in the end.
    cost: Added[float]  # The linear part alone.
    lowest_cost: Least  # Of any one subproblem.


class MeasureRay(Request[RayMeasured], frozen=True):
    """Say whether anything would stop the present point from growing for ever."""


class NotAtFault(Reply, frozen=True):
    """The agent that is at fault raises an error instead."""


class RaiseUnbounded(Request[NotAtFault], frozen=True):
    """The cost is unbounded. The agent with the `lowest_cost` is to name the input at fault."""

    lowest_cost: float


# --- Benders cuts


class Use(Reply, frozen=True):
    """What a subproblem would use at the first stages."""

    likely: Added[Array]  # By shared row, at stage 0: that of the move nearest to its last plan.
    # By stage and shared row. No plan uses less than the one, or more than the other.
    least: Added[Array]
    most: Added[Array]


class Column(Payload, frozen=True):
    """One choice of one agent, which is one binary variable of the master problem."""

    choice: Natural
    reduced_cost: float  # How much it would raise the agent's `cost + price·use`.
    is_guess: bool  # No solve stands behind that number.
    integrality_gap: float  # What it would cost on top, once the later stages are made exact.
    distance: float  # From the agent's last plan.
    breaks_now: bool  # Its move breaks a minimum up or down time.
    breaks_later: bool  # Its later stages may.
    use: Use


class OptimalityCut(Reply, frozen=True):
    columns: Joined[tuple[Natural, tuple[Column, ...]]]  # Each agent with a choice, and its own.
    of_others: Annotated[Use, reduced]  # Of those that have none.


class FindOptimalityCut(Request[OptimalityCut], frozen=True):
    """Say what each choice would cost at the price of the last solve, and what it would use."""

    check: Natural  # The one that ended that solve.
    stages: Natural  # For so many the uses are wanted.
    accuracy: float  # Of a reduced cost.
    raise_if_infeasible: bool  # An agent that has no plan with any choice is to say so.


class FeasibilityCut(Reply, frozen=True):
    of_choices: Joined[tuple[Natural, dict[Natural, float]]]  # By agent and choice.
    of_others: Added[float]


class FindFeasibilityCut(Request[FeasibilityCut], frozen=True):
    """As `MinimiseUse`, within each choice of the last optimality cut."""

    direction: Array


# --- Before any of that: the checks of `assurance.py`, on an algorithm of the user's own

Words = Annotated[str, max]  # Those of any one agent that has some.


class Polled(Reply, frozen=True):
    """About the plans that were set aside, and the algorithm since the last poll.

    The arrays have one entry per price.
    """

    slack: Added[Array]
    slack_size: Added[float]  # The largest entry, which scales the round-off in that sum.
    cost: Added[float]
    price: Added[Array]
    lacks_plan: Words  # An agent's name.
    has_news: OfAny  # A plan is new.
    has_recent_plan: OfAny  # One was made within the patience.
    is_running: OfAny  # A copy has not returned.
    is_active: OfAny  # One has done anything but wait for mail.
    has_diverged: OfAny
    trouble: Words  # Why one cannot go on.
    # Letters sent less letters received: of the epochs that were asked about, and of all.
    undelivered: Added[int]
    in_flight: Added[int]


class Poll(Request[Polled], frozen=True):
    """Set your current plan aside. This begins a check, and a new epoch of letters."""

    backoff: float  # For the algorithm to aim at from now on, in units of each limit's scale.
    delivered: Natural  # All letters of the epochs before this one have arrived.
    asked: Natural  # Count those of the epochs before this one.
    is_overdue: bool  # The last poll found some of those missing, so send them again.


class Verified(Reply, frozen=True):
    """The fields are those of `Checked` and `Built`."""

    use: Added[Array]
    use_magnitude: Added[Array]
    cost: Added[float]
    dual_bound: Added[float]
    peak_floor: MostOfEach
    fault: Words  # Which of its own bounds a plan breaks.


class Verify(Request[Verified], frozen=True):
    """Judge the plan that you set aside, and bound your least cost at this price."""

    check: Natural
    price: Array  # With one entry per price.


class HandedOver(Reply, frozen=True):
    pass


class HandOver(Request[HandedOver], frozen=True):
    """Halt the algorithm."""

    reason: str
    has_diverged: bool


# --- The kinds of message

AnyRequest = (
    Survey
    | AddUp
    | Linearise
    | FindCoupling
    | Build
    | ColdStart
    | WarmStart
    | Predict
    | Correct
    | Refine
    | Advance
    | Check
    | MinimiseUse
    | MeasureRay
    | RaiseUnbounded
    | FindOptimalityCut
    | FindFeasibilityCut
    | Poll
    | Verify
    | HandOver
)
AnyReply = (
    Surveyed
    | AddedUp
    | Linearised
    | CouplingFound
    | Built
    | Factored
    | Predicted
    | Corrected
    | Checked
    | LeastUse
    | RayMeasured
    | NotAtFault
    | OptimalityCut
    | FeasibilityCut
    | Polled
    | Verified
    | HandedOver
)
# The requests that carry a change in price, and those that take most of the work.
Priced = Predict | Correct | Refine
FACTORING = (ColdStart, WarmStart, Advance)
