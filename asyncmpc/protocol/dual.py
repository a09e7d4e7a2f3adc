"""Dual decomposition, as far as `apdg` and `newton` have it in common.

The shared constraints get a *price* λ >= 0, their Lagrange multiplier. An agent's *response* is the
plan that minimises its own cost plus the price of its use. Its *slack* is its part of the limits
less that use, and is the gradient of its dual function fᵢ. We sign fᵢ so that it is convex, and the
right price minimises Σ fᵢ. The method is in Boyd, Parikh, Chu, Peleato and Eckstein, *Distributed
Optimization and Statistical Learning via the Alternating Direction Method of Multipliers*.

There one node gathers all slacks and broadcasts one price. Here each agent has a price of its own,
and moves it when it likes. That takes a subclass to say how the price moves, and two things more:

- A stopping rule. Numbered *checks* run beside the updates. For each, every agent *freezes* its
  latest response, and the subclass finds a `CheckResult` about all the frozen ones. Check e + 1
  begins only after check e has failed, and no check finishes without every agent. So an agent is
  never more than one check behind, and only one check can pass.
- A proof of infeasibility, since the prices would otherwise grow for ever. When the checks show a
  violation that does not fall, the agents search for a Farkas certificate.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from msgspec import structs
from scipy.linalg import blas, lapack
from scipy.optimize import nnls

from asyncmpc.errors import ConvergenceError
from asyncmpc.local.ipm.diagnosis import naming_breakdowns
from asyncmpc.local.ocp import Plan
from asyncmpc.local.prices import would_overflow
from asyncmpc.local.qp.response import ExactResponse, Responder
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.settings import Method
from asyncmpc.protocol.certificate import (
    Certificate,
    FarkasCertificate,
    Judgement,
    Stall,
    Tolerance,
)
from asyncmpc.protocol.negotiation import (
    LATEST_PLANS,
    USUAL_TIMEOUT_HOPS,
    Candidate,
    GaveUp,
    Log,
    Message,
    MethodNegotiation,
    Peer,
    Solution,
    Work,
)
from asyncmpc.protocol.payload import NOBODY, AgentSet, Natural, Payload

# --- The stopping rule: primal feasibility and the duality gap
#
# Each frozen plan is the response to its agent's own price λᵢ, and those prices differ a little.
# Let S be the sum of the plans' slacks, Jᵢ their costs, and J* the optimum. For any common λ̄ >= 0,
#
#     Σ Jᵢ − J*  <=  λ̄ᵀS + ½ Σ ‖λ̄ − λᵢ‖²_Γ̄ᵢ
#
# The first term is the complementarity: the worth of what the plans leave unused. The second is the
# most that the agents can have lost by answering different prices. Γ̄ᵢ is an upper bound on the
# Hessian of fᵢ, its *curvature*. docs/explanation/algorithm.md has the proof.
#
# A check passes if S >= −margin in every shared constraint, and this bound is within the allowed
# gap. `apdg` only finds bounds on S and on the prices, and `newton` learns them exactly.


# The relative gap counts a cost for at most this many times a whole limit at its dearest stage.
# Most of a cost may be beyond any plan's reach, and must not excuse leaving a limit unused.
_MOST_LIMITS_WORTH = 100
# Keeps an allowed gap of 0 from a division by zero.
_TINY = 1e-300


@dataclass(frozen=True, slots=True, eq=False)
class CheckResult:
    """What one finished check has shown about the frozen plans. All agents find the same."""

    check: int
    least_slack: Array  # S lies between these two.
    most_slack: Array
    price: Array  # λ̄
    gap_bound: float
    least_cost_size: float  # A lower bound on |Σ Jᵢ|.

    @property
    def violation(self) -> float:
        """At most how far the plans exceed the tightened limits, in units of their scales."""
        return -float(self.least_slack.min(initial=0.0))

    def meets(self, tolerance: Tolerance) -> bool:
        """Whether the check passes. It is written so that NaN fails."""
        return self.violation <= tolerance.margin and self.gap_bound <= self._allowed(tolerance)

    def distance(self, tolerance: Tolerance) -> float:
        """By what factor the check misses the tolerance. It is 1 or less if it passes."""
        gap = self.gap_bound / (self._allowed(tolerance) or _TINY)
        return max(self.violation / tolerance.margin, gap)

    def _allowed(self, tolerance: Tolerance) -> float:
        worth = _MOST_LIMITS_WORTH * float(self.price.max(initial=0.0))
        return tolerance.allowed(min(self.least_cost_size, worth))


# --- The projected Newton step on the price


# Of the mean curvature: the least that a diagonal entry counts for when regularising, even if 0.
_LEAST_DIAGONAL = 1e-3
# Per shared constraint. The solver needs about one, unless it cycles.
_MOST_ITERATIONS = 30


def projected_newton_step(
    price: Array, slope: Array, curvature: Array, regularisation: float
) -> Array:
    """The v >= 0 that minimises `slopeᵀ(v − price) + ½‖v − price‖²_B`.

    B is the curvature plus `regularisation` times its diagonal, as in Levenberg-Marquardt: the two
    sides of one limit make the curvature singular, and so does a stage that nobody can move.
    """
    if not np.count_nonzero(price) and slope.min(initial=0.0) >= 0:
        return price  # Nothing is priced, and nothing is short.
    if not (mean := curvature.trace() / len(price)) > 0:
        return np.where(slope > 0, 0.0, price)  # Prices move nothing; drop the needless ones.
    B = np.divide(curvature, mean, order="C")
    diagonal = B.reshape(-1)[:: len(price) + 1]  # A view, so B changes with it.
    diagonal += regularisation * (diagonal + _LEAST_DIAGONAL)
    slope = slope / mean
    if (best := _with_same_active_set(price, slope, B)) is not None:
        return best
    # With B = RᵀR, this is a least-squares problem in v >= 0.
    factor, failed = lapack.dpotrf(B.T, overwrite_a=1)
    if failed:
        return price
    goal = factor @ price - blas.dtrsv(factor, slope, trans=1)
    try:
        best, _ = nnls(factor, goal, maxiter=_MOST_ITERATIONS * len(price))
    except (RuntimeError, ValueError):  # Standing still is always safe; checks do the judging.
        return price
    return np.asarray(best, dtype=np.float64)


def _with_same_active_set(price: Array, slope: Array, B: Array) -> Array | None:
    """The minimiser if it prices the same constraints as `price` does, as it mostly will."""
    (priced,) = price.nonzero()
    if not len(priced):
        return None
    of_priced = B.take(priced, 0)
    _, fall, failed = lapack.dposv(of_priced.take(priced, 1), slope[priced])
    best = price.copy()
    best[priced] -= fall
    # It is right if no price has turned negative, and no other constraint has begun to need one.
    must_not_be_negative = slope - fall @ of_priced
    must_not_be_negative[priced] = best[priced]
    is_right = not failed and np.count_nonzero(must_not_be_negative >= 0) == len(price)
    return best if is_right else None


# --- The search for a Farkas certificate
#
# Take any direction ν >= 0, and let each agent solve an LP for the most νᵀsᵢ that any of its plans
# can offer. If these answers sum to less than 0, then no plans fit, and ν proves it. The agents try
# a few directions that a failed check suggests, and flood their answers.


# Stands for an answer that is unbounded or not yet known; finite, so that it can be sent.
_UNKNOWN = 1e100
MOST_DIRECTIONS = 4
# A shortage must be far above the LPs' tolerance to be a proof, yet far below one margin to be
# found. It must exceed the larger of the first two, plus the third times the answers' sizes.
_PART_OF_MARGIN = 1e-3
_LEAST_SHORTAGE = 1e-7
_PART_OF_ANSWERS = 1e-8


class FarkasSearch(Payload, frozen=True):
    """One search and its answers so far. With no directions, it only says that it has failed."""

    check: Natural  # The one that its directions come from.
    directions: Array  # (directions, p), each summing to 1, the sparsest first
    answers: Array  # (agents, directions)
    answered: AgentSet

    @classmethod
    def about(cls, result: CheckResult, agents: int) -> "FarkasSearch":
        slack, price = result.most_slack, result.price
        worst = np.eye(len(slack))[slack.argmin()]
        violations = np.maximum(-slack, 0)
        candidates = [worst, violations, price * (slack < 0), price]
        directions = np.array([each / each.sum() for each in candidates if each.any()])
        answers = np.full((agents, len(directions)), _UNKNOWN)
        return cls(result.check, directions, answers, NOBODY)

    @property
    def is_open(self) -> bool:
        return len(self.directions) > 0

    def lacks_answer_of(self, agent: int) -> bool:
        return self.is_open and agent not in self.answered

    def with_answer(self, agent: int, most_slack: list[float]) -> "FarkasSearch":
        answers = self.answers.copy()
        answers[agent] = np.minimum(most_slack, _UNKNOWN)
        return FarkasSearch(
            self.check, self.directions, answers, self.answered | AgentSet.of([agent])
        )

    def merged(self, other: "FarkasSearch") -> "FarkasSearch":
        """This very object if `other` adds nothing."""
        if other.check != self.check:
            return other if other.check > self.check else self
        if not self.is_open or not other.is_open:
            return other if self.is_open else self
        # Answers may be added only if they are to the very same question.
        if other.answered <= self.answered or not np.array_equal(other.directions, self.directions):
            return self
        answers = np.minimum(self.answers, other.answers)
        return FarkasSearch(self.check, self.directions, answers, self.answered | other.answered)

    def concluded(self, margin: float, tightening: Array) -> "FarkasSearch | Array | Stall":
        """Once all have answered: a direction that proves the user's limits infeasible, if any.

        If only the tightened limits are infeasible, a stall. If nothing is proved, a closed search.
        """
        if not self.is_open or len(self.answered) < len(self.answers):
            return self
        round_off = max(_PART_OF_MARGIN * margin, _LEAST_SHORTAGE)
        round_off = round_off + _PART_OF_ANSWERS * np.abs(self.answers).sum(axis=0)
        most_slack = self.answers.sum(axis=0)
        proofs = self.directions[most_slack + self.directions @ tightening < -round_off]
        if len(proofs):
            sparsest: Array = min(proofs, key=np.count_nonzero)
            return sparsest
        if (most_slack < -round_off).any():
            return Stall(blames_margins=True)
        return FarkasSearch(self.check, self.directions[:0], self.answers[:, :0], NOBODY)


# --- One agent's updates and checks


Content = TypeVar("Content")

# Updates an agent makes while its check stands still. After that someone is slow or cut off, and
# more steps on stale slack would only burn CPU and push the price away.
_MOST_STALE_UPDATES = 5
# A method is stuck after so many checks that have not halved its distance from a certificate, or
# after the second number in all. By then `interior` would have finished.
_CHECKS_TO_HALVE = 25
_MOST_CHECKS = 200

# A Farkas search begins when a violation is certain, is at least this part of a margin, and is
# still this part of its worst in the last so many checks.
_SUSPECT_MARGINS = 0.5
_NOT_FALLING = 0.8
_CHECKS_REMEMBERED = 5
# LPs are dear. The first search waits for so many checks, and each later one waits that long and
# until the count of checks has grown by this factor.
_CHECKS_BEFORE_SEARCH = 8
_SEARCH_BACKOFF = 1.5


class Gossip(Payload, Generic[Content], frozen=True):
    """The body of a message: the method's own content, and any Farkas search under way."""

    content: Content
    farkas_search: FarkasSearch | None


@dataclass(frozen=True, slots=True, eq=False)
class DualStart:
    """What the next step starts from, besides the price."""

    active_ids: Indices  # The bounds that the certified plan was on.
    tracker_offset: Array | None  # That of `apdg`, as `SharedConstraints.tabulated` gives it.


class DualNegotiation(MethodNegotiation, Generic[Content]):
    method: ClassVar[Method]

    def __init__(self, peer: Peer, log: Log, responder: Responder, price: Array) -> None:
        super().__init__(peer, log)
        self.updates = 0
        self.responder = responder
        self.check = 0
        self.may_stall = False  # Whether another method stands by.
        self.latest: ExactResponse | None = None
        self.frozen: ExactResponse | None = None
        self.history: deque[CheckResult] = deque(maxlen=_CHECKS_REMEMBERED)
        self._earlier_frozen: deque[tuple[int, ExactResponse]] = deque(maxlen=LATEST_PLANS)
        self._price: Array = price
        self._early: list[tuple[int, Gossip[Content]]] = []  # Mail from before the first update.
        self._search: FarkasSearch | None = None
        self._check_is_over = True  # If so, the next one begins with the next update.
        self._has_news = True
        self._stale_updates = 0
        # The distance from a certificate when it last halved, and the check that found it.
        self._halved_distance = np.inf
        self._halved_at = 0
        self.is_stuck = False  # Whether the checks show that the method is getting nowhere.

    @property
    def due(self) -> bool:
        return self.verdict is None and self._has_news and self._stale_updates < _MOST_STALE_UPDATES

    @property
    def timeout_hops(self) -> float:
        return USUAL_TIMEOUT_HOPS

    @property
    def rests(self) -> bool:
        return True

    @property
    def prices(self) -> Array:
        return self.responder.constraints.in_user_units(self._price)

    def variables(self) -> dict[str, Any]:
        return {"lambda": self._price.copy()} if self.updates else {}

    def update(self) -> Work:
        price = self.price()
        if would_overflow(price):  # As under a fixed step that is too long.
            raise GaveUp(f"the price of {self.responder.name!r} grew without bound")
        if (response := self.responder.cached(price)) is None:
            self.log.solver_calls += 1
            solve = partial(self._solve, price)
            response = solve() if self.responder.projector.is_instant else (yield solve)
        self.finish_update(response)

        search = self._search
        if not self.verdict and search and search.lacks_answer_of(self.peer.index):
            answers = yield lambda: [*map(self.responder.most_slack, search.directions)]
            self._keep_search(search.with_answer(self.peer.index, answers))

    def finish_update(self, response: ExactResponse) -> None:
        """Finish the update that `price` began."""
        self.updates += 1
        self._stale_updates += 1
        before, self.latest = self.latest, response
        self._update(response, before)
        # Only a check that has just failed is reason to go on without mail.
        self._has_news = self._check_is_over
        while self._early:
            self._take(*self._early.pop(0))

    def _solve(self, price: Array) -> ExactResponse:
        try:
            with naming_breakdowns(self.responder.name):
                return self.responder.solve(price)
        except ConvergenceError:
            if not self.updates:
                raise
            # The same constraints were solved before, so it is the price that has run away.
            reason = f"{self.responder.name!r} could not respond accurately to a price of"
            raise GaveUp(f"{reason} {price.max():.3g}") from None

    def solution(self) -> Solution:
        responder, frozen = self.responder, self.frozen
        assert isinstance(self.verdict, Certificate)
        assert frozen is not None
        tracker_offset = self.tracker_offset()
        table = None if tracker_offset is None else responder.constraints.tabulated(tracker_offset)
        start = DualStart(responder.active_ids(frozen), table)
        with naming_breakdowns(responder.name):
            prices = self.verdict.prices + responder.pinned_prices(frozen)
            plan = responder.plan(frozen.point)
        return Solution(plan, structs.replace(self.verdict, prices=prices), self.method, start)

    def _set_aside(self, check: int, response: ExactResponse) -> None:
        self.check, self.frozen = check, response
        self._earlier_frozen.append((check, response))

    def candidates(self) -> Mapping[str, Candidate]:
        """The frozen plans. Those whose check has ended have its price."""
        responder, found = self.responder, {}
        results = {each.check: each for each in self.history}
        for check, response in self._earlier_frozen:
            price = results[check].price if check in results else response.price
            found[f"{self.method}'s check {check}"] = Candidate(
                plan=partial(responder.plan, response.point),
                prices=partial(responder.constraints.in_user_units, price),
                least=responder.least_at if check in results else None,
            )
        return found

    def unfinished(self, plan: Plan, certificate: Certificate) -> Solution:
        return Solution(plan, certificate, self.method)

    def tracker_offset(self) -> Array | None:
        """What the next step's gradient tracker may start from. Only `apdg` has one."""
        return None

    @abstractmethod
    def price(self) -> Array:
        """Begin an update: the price to respond to."""

    @abstractmethod
    def _take_content(self, sender: int, content: Content) -> bool:
        """Take in one message, and say whether it was new."""

    @abstractmethod
    def _update(self, response: ExactResponse, before: ExactResponse | None) -> None:
        """The method's own part of an update. `before` is the response of the last one."""

    def _holds(self, certificate: Certificate) -> bool:
        return self.frozen is not None and certificate.check == self.check

    def outgoing(self, *, retransmit: bool = False) -> list[Message | None]:
        if not self.updates and self.verdict is None:
            return [None] * len(self.peer.receivers)
        return super().outgoing(retransmit=retransmit)

    def _take(self, sender: int, body: Gossip[Content]) -> None:
        if not self.updates:  # There is no plan to freeze yet.
            self._early.append((sender, body))
            return
        if body.farkas_search is not None and body.farkas_search is not self._search:
            self._keep_search(
                self._search.merged(body.farkas_search) if self._search else body.farkas_search
            )
        if self._take_content(sender, body.content):
            self._has_news = True

    def _wrapped(self, content: Content) -> Message:
        return Message(self.peer.index, Gossip(content, self._search))

    def _note_progress(self) -> None:
        """The check has moved on, which is news to pass along."""
        self.log.progress += 1
        self._stale_updates = 0
        self._has_news = True

    def _judge(self, result: CheckResult) -> None:
        self._check_is_over = True
        self._note_progress()
        self.history.append(result)
        passed = result.meets(self.peer.tolerance)
        self.log.judgement = Judgement(result.check, passed, result.violation, result.gap_bound)
        if (distance := result.distance(self.peer.tolerance)) < self._halved_distance / 2:
            self._halved_distance, self._halved_at = distance, result.check
        self.is_stuck = result.check >= min(self._halved_at + _CHECKS_TO_HALVE, _MOST_CHECKS)
        binding = (result.price > 0) | (result.most_slack < 0)
        if (
            passed
            and self.may_stall
            and (binding & self.responder.constraints.has_large_margin).any()
        ):
            # The plans are safe, but the margin wastes much of a limit that binds.
            self.adopt(Stall(blames_margins=True))
        elif passed:
            prices = self.responder.constraints.in_user_units(result.price)
            self.adopt(Certificate(result.check, max(result.gap_bound, 0.0), prices))
        elif self._looks_infeasible(result):
            self._keep_search(FarkasSearch.about(result, self.peer.size))

    def _looks_infeasible(self, result: CheckResult) -> bool:
        last = self._search.check if self._search else 0
        is_too_soon = result.check < _SEARCH_BACKOFF * last + _CHECKS_BEFORE_SEARCH
        if is_too_soon or not np.isfinite(result.price).all():
            return False
        certain_violations = [-each.most_slack.min(initial=0.0) for each in self.history]
        suspect = _SUSPECT_MARGINS * self.peer.tolerance.margin
        return bool(certain_violations[-1] > max(suspect, _NOT_FALLING * max(certain_violations)))

    def _keep_search(self, search: FarkasSearch) -> None:
        """Keep the search, to pass it on, unless it has led to a verdict."""
        constraints = self.responder.constraints
        conclusion = search.concluded(self.peer.tolerance.margin, constraints.tightening)
        if isinstance(conclusion, FarkasSearch):
            self._search = conclusion
        elif isinstance(conclusion, Stall):
            self.adopt(conclusion)
        else:
            self.adopt(FarkasCertificate(constraints.in_user_units(conclusion)))
