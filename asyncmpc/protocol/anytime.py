"""The cheapest plans that can be proved safe by a deadline, when no certificate has come.

A plan need not be optimal to be worth applying (Scokaert, Mayne and Rawlings, *Suboptimal model
predictive control*). Shortly before the deadline, every agent has a few *candidates*: its last plan
moved on by a stage, and the latest plans of its method. Each has a key that means the same to all
agents, such as the number of an iteration.

1. Each agent tests its candidates against its own bounds, and *offers* the use and the cost of
   those that pass. The offers are added up, key by key, on the way to the root of the trees.
2. Of the keys that all have offered, the root takes the cheapest whose totals keep the limits. That
   is the *incumbent*, and it is flooded with a certificate that claims only what was tested.

The method runs on meanwhile, and costs nothing extra until then. The test is of the plans
themselves, so it does not matter where they came from.

Under `on_failure="stop"`, an agent applies the incumbent if it has no certificate at the deadline.
A group must commit to one or the other beforehand, as `groups.py` describes. There the root issues
the incumbent only if it has not released for a certificate, and never does so afterwards. So at
most one of the two can be acquired.

That commit takes one more flood. If the deadline has no room for it, an agent releases as it
offers, and then only its last plan is a candidate. The incumbent is then the commit itself.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from asyncmpc.errors import AsyncMPCError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.limits import as_plan, fleet_ocp, shared_breach
from asyncmpc.local.ocp import Plan
from asyncmpc.local.prices import Priced
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.allowances import Allocation
from asyncmpc.protocol.certificate import Certificate
from asyncmpc.protocol.interior.messages import HUGE, finite
from asyncmpc.protocol.negotiation import Candidate, Message, Negotiation, Solution, Work, Wrapper
from asyncmpc.protocol.payload import Natural, Payload
from asyncmpc.protocol.trees import Trees

LAST_PLANS = "the last plans"
_PLANS_ALONE = "the plans made alone"

# The last plans were good a step ago. So even if their last stages are unsafe, they yield only to
# plans whose gap is proved to be below this part of the cost.
_GOOD_GAP = 0.1

# In hops: what is kept in hand for each phase, and the wait before a message is sent again.
_SLACK = 1.0
_RESEND = 2.0
# Hops that differ by less than this are the same instant, but for round-off.
_INSTANT = 1e-6


class Offer(Payload, frozen=True):
    """The sums over a subtree, for one candidate. Arrays are by stage and shared row."""

    use: Array
    use_magnitude: Array
    cost: float
    stages: Natural  # For which the plans keep their own bounds.
    least_stages: Natural  # For which they must keep the limits, to be taken at all.
    prices: Array  # They are the same at every agent.
    least: float  # Of `cost + prices·use`, for a lower bound on the optimum. −HUGE if unknown.


class Offers(Payload, frozen=True):
    by_key: dict[str, Offer]  # Only those that the whole subtree has.
    peak_floor: Array  # By shared row. An agent that has restarted has forgotten it.
    have_released: bool


class Incumbent(Payload, frozen=True):
    key: str
    stages: Natural  # For which it was tested.
    certificate: Certificate  # Its `gap_bound` is `HUGE` if the prices gave none.
    have_released: bool  # All had done so for it when they offered it.


class Escrow(Protocol):
    """What a member of a group must do about its allowance."""

    @property
    def has_released(self) -> bool:
        """Whether it has done so for a certificate."""

    def release_early(self, plan: Plan) -> bool:
        """Give up what this plan does not need, unless that could leave no plan at all."""


class Alone(NamedTuple):
    """What a member of a group would do with no incumbent. An early iterate is often dearer."""

    plan: Callable[[], Plan]
    hops: float  # That it takes to make.


class _Timetable(NamedTuple):
    """The hops that are left of the deadline, when each thing is due."""

    offer: float
    decide: float
    releases_early: bool


class _Safe(NamedTuple):
    cost: float
    key: str
    stages: int  # For which the plans are safe.


class Anytime(Wrapper):
    def __init__(
        self,
        inner: Negotiation,
        fleet: Fleet,
        data: StepData,
        trees: Trees | None,
        last_plan: Callable[[], Candidate | None],
        escrow: Escrow | None,
        alone: Alone | None,
    ) -> None:
        super().__init__(inner.peer, inner.log)
        self.inner = inner
        self.incumbent: Incumbent | None = None
        self._fleet = fleet
        self._data = data
        self._given_trees = trees
        self._last_plan = last_plan
        self._escrow = escrow
        self._alone = alone
        self._hops_at_start = self.log.hops_left
        self._plans: dict[str, Plan] = {}  # Those that it has offered.
        self._own: Offers | None = None
        self._heard: dict[int, Offers] = {}  # By child.
        self._sum: Offers | None = None
        self._has_decided = False
        self._sent_at = math.inf  # The hops that were left when it last sent what it has now.

    @property
    def trees(self) -> Trees | None:
        """With remote peers, only `interior` learns them. Until then there are no offers."""
        return self._given_trees or self.inner.trees

    @property
    def _timetable(self) -> _Timetable | None:
        if (trees := self.trees) is None:
            return None
        # A sweep is up and down, and a flood takes about as long as one of the two.
        one_way = trees.hops / 2 + _SLACK
        if self._escrow is None:
            return _Timetable(2 * one_way, math.inf, releases_early=False)
        if self._hops_at_start < 3 * one_way:
            must_commit = self._sum is not None and not self._sum.have_released
            return _Timetable(math.inf, (1 + must_commit) * one_way, releases_early=True)
        alone = self._alone.hops if self._alone else 0.0
        return _Timetable(3 * one_way + alone, 2 * one_way, releases_early=False)

    @property
    def alarm(self) -> float:
        self._total()  # The timetable may depend on it.
        if (timetable := self._timetable) is None:
            return -math.inf
        if self._own is None:
            return timetable.offer
        if self._side_message() is not None:
            return self._sent_at - _RESEND
        return timetable.decide if self._may_decide else -math.inf

    @property
    def _has_work(self) -> bool:
        is_waiting = self._own is None or self._may_decide
        return is_waiting and self.log.hops_left <= self.alarm + _INSTANT

    @property
    def _may_decide(self) -> bool:
        trees, escrow = self.trees, self._escrow
        if trees is None or trees.root != self.peer.index or self._has_decided:
            return False
        return self._total() is not None and not (escrow and escrow.has_released)

    @property
    def due(self) -> bool:
        is_settled = self._escrow is not None and self.incumbent is not None
        return self._has_work or (self.inner.due and not is_settled)

    @property
    def is_iterating(self) -> bool:
        return not self._has_work and self.inner.is_iterating

    @property
    def rests(self) -> bool:
        return self._own is None and self.inner.rests  # An offer must not wait for a rest.

    @property
    def has_urgent_mail(self) -> bool:
        return self._owes_side_message or self.inner.has_urgent_mail

    def update(self) -> Work:
        if not self._has_work:
            yield from self.inner.update()
        elif self._own is None:
            timetable = self._timetable
            assert timetable is not None
            yield from self._offer(timetable.releases_early)
        else:
            self._has_decided = True
            self._adopt(self._cheapest())

    def review(self) -> None:
        if self.inner.verdict is None:
            self.inner.review()

    def receive(self, message: Message) -> None:
        if isinstance(message.body, Offers):
            self._heard[message.sender] = message.body
        elif isinstance(message.body, Incumbent):
            self._adopt(message.body)
        else:
            self.inner.receive(message)

    # ----- Offers -----

    def _offer(self, releases_early: bool) -> Work:
        candidates = {} if releases_early else dict(self.inner.candidates())
        if self._alone is not None and candidates:
            no_prices = partial(np.zeros_like, self._data.shared.base)
            candidates[_PLANS_ALONE] = Candidate(self._alone.plan, no_prices)
        by_key = yield lambda: self._tested(candidates)
        plan, escrow = self._plans.get(LAST_PLANS), self._escrow
        has_released = bool(releases_early and plan and escrow and escrow.release_early(plan))
        self._own = Offers(by_key, self._data.shared.peak_floor[0], has_released)

    @np.errstate(all="ignore")  # An iterate that has broken down fails as NaN.
    def _tested(self, candidates: dict[str, Candidate]) -> dict[str, Offer]:
        data, ocp, offers = self._data, self._data.ocp, {}
        if (last := self._last_plan()) is not None:
            candidates[LAST_PLANS] = last
        for key, candidate in candidates.items():
            stages = self._fleet.horizon
            try:
                plan = data.applicable(candidate.plan())
            except AsyncMPCError:  # As when a nonlinear plant is undefined along it.
                continue
            if ocp.breach(plan):
                stages = candidate.stages or stages
            if not math.isfinite(cost := ocp.cost(plan)) or ocp.breach(plan, stages):
                continue
            prices, least = candidate.prices(), -HUGE
            if candidate.least is not None:
                priced = self._priced(data, prices)
                least = candidate.least(priced.in_user_units(priced.from_user_units(prices)))
            self._plans[key] = plan
            use, magnitude = ocp.use.of(plan), ocp.use.magnitude(plan)
            least = finite(least) if least == least else -HUGE
            offers[key] = Offer(
                use, magnitude, cost, stages, candidate.stages or stages, prices, least
            )
        return offers

    def _priced(self, data: StepData, prices: Array) -> Priced:
        """Rows with no price add nothing to a lower bound, and there may be very many."""
        rows = np.asarray(prices.any(axis=0))
        return Priced(self._fleet, data, with_margins=False, agents=self.peer.size, rows=rows)

    def _total(self) -> Offers | None:
        """Of its subtree, once it has the offers of all its children."""
        if self._sum is not None:
            return self._sum
        trees = self.trees
        children = () if trees is None else trees.children.get(self.peer.index, ())
        if self._own is None or not all(child in self._heard for child in children):
            return None
        self._sum = _added([self._own, *(self._heard[child] for child in children)])
        return self._sum

    def _cheapest(self) -> Incumbent | None:
        total = self._total()
        assert total is not None
        assert self.trees is not None
        must_commit = self._escrow is not None and not total.have_released
        if must_commit and self.log.hops_left <= self.trees.hops + _INSTANT:
            return None  # Releases that come to nothing would only leave everyone less.
        shared = replace(self._data.shared, peak_floor=total.peak_floor[None])
        data = replace(self._data, shared=shared)
        limits = fleet_ocp(self._fleet, shared)
        bound = -math.inf
        decided = Allocation(self._fleet, data).stages_decided
        safe: dict[str, _Safe] = {}
        for key, offer in total.by_key.items():
            if offer.least > -HUGE / 2:
                priced = self._priced(data, offer.prices)
                price = priced.from_user_units(offer.prices)
                bound = max(bound, offer.least + priced.dual_value(price))
            totals, magnitudes = shared.base + offer.use, np.abs(shared.base) + offer.use_magnitude
            for stages in (max(offer.least_stages, decided), offer.stages):
                if not shared_breach(limits, totals, magnitudes, max(stages, decided)):
                    safe[key] = _Safe(offer.cost + limits.cost(as_plan(totals)), key, stages)

        # Plans whose last stages are unsafe may only seem cheap, so their cost says nothing.
        horizon, last = self._fleet.horizon, safe.get(LAST_PLANS)
        best = min((each for each in safe.values() if each.stages >= horizon), default=last)
        if (
            best
            and last
            and last.stages < horizon
            and best.cost - bound > _GOOD_GAP * abs(best.cost)
        ):
            best = last
        if best is None or best.key == _PLANS_ALONE:
            return None
        offer = total.by_key[best.key]
        gap = finite(max(best.cost - bound, 0.0)) if best.stages >= horizon else HUGE
        fleet_cost = best.cost - offer.cost
        certificate = Certificate(1, gap, offer.prices, shared.base + offer.use, fleet_cost)
        return Incumbent(best.key, best.stages, certificate, total.have_released)

    def _adopt(self, incumbent: Incumbent | None) -> None:
        if self.incumbent is None and incumbent is not None and incumbent.key in self._plans:
            self.incumbent, self._sent_at = incumbent, math.inf
            self.log.progress += 1

    # ----- Messages -----

    def _side_message(self) -> Offers | Incumbent | None:
        trees = self.trees
        if self.incumbent is not None or trees is None or trees.root == self.peer.index:
            return self.incumbent
        return self._total()

    @property
    def _owes_side_message(self) -> bool:
        is_time = self.log.hops_left <= self._sent_at - _RESEND + _INSTANT
        return self._own is not None and is_time and self._side_message() is not None

    def side_messages(self, *, retransmit: bool = False) -> list[tuple[int, Message]]:
        """Nothing acknowledges these, so they are repeated until the step ends."""
        messages = self.inner.side_messages(retransmit=retransmit)
        if not self._owes_side_message:
            return messages
        assert self.trees is not None
        self._sent_at, body = self.log.hops_left, self._side_message()
        parent = self.trees.parent[self.peer.index]
        receivers = [parent] if isinstance(body, Offers) else self.peer.receivers
        return [*messages, *((each, Message(self.peer.index, body)) for each in receivers)]

    # ----- After the step -----

    def cut_short(self) -> Solution:
        """Once there is an incumbent."""
        assert self.incumbent is not None
        key, certificate = self.incumbent.key, self.incumbent.certificate
        solution = self.inner.unfinished(self._plans[key], certificate)
        if key == LAST_PLANS:
            return replace(solution, source=key)
        note = f"the deadline came before a certificate, and the safe plans of {key} were taken"
        return replace(solution, source=key, notes=(*solution.notes, note))


def _added(parts: list[Offers]) -> Offers:
    by_key = {}
    for key, first in parts[0].by_key.items():
        offers = [each.by_key[key] for each in parts if key in each.by_key]
        if len(offers) == len(parts):
            is_one_price = all(np.array_equal(each.prices, first.prices) for each in offers)
            by_key[key] = Offer(
                use=np.sum([each.use for each in offers], axis=0),
                use_magnitude=np.sum([each.use_magnitude for each in offers], axis=0),
                cost=sum(each.cost for each in offers),
                stages=min(each.stages for each in offers),
                least_stages=min(each.least_stages for each in offers),
                prices=first.prices,
                least=finite(sum(each.least for each in offers)) if is_one_price else -HUGE,
            )
    floor = np.max([each.peak_floor for each in parts], axis=0)
    return Offers(by_key, floor, all(each.have_released for each in parts))
