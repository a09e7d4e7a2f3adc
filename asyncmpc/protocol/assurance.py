"""A certificate for the plans of an algorithm that nobody trusts, and a handover if none comes.

This is run-time assurance by the Simplex architecture, as in Sha, *Using simplicity to control
complexity*: the algorithm runs freely, a monitor decides whether its plans may be applied, and a
trusted method stands by. Here the monitor is the root of `interior`'s spanning trees, and a check
is one or two of its sweeps.

1. `Poll`: each agent sets its current plan aside, and the replies add up those plans' slacks, costs
   and prices. That is cheap, and proves nothing. It only shows whether to go on.
2. `Verify`: each agent works out that plan's use and cost from its own model, and tests it against
   its own bounds. It also finds the least `cost + λᵀuse` of any plan, where λ is the mean price.

The plans are safe if each keeps its own bounds, and their uses keep the limits. By weak duality the
least values add up to a lower bound on the optimum, whatever λ is. So the plans' cost less that
bound is their `gap_bound`. Neither claim rests on any number that the algorithm has produced.

Most algorithms come to a limit from outside, and never quite keep it. Where the limit has a margin,
that absorbs the rest. Where it has none, the monitor sets a *back-off* that is taken off the slacks
which the algorithm sees, so that it aims a little inside. The bound is still about the limit as
written, and so the back-off may cost only part of the allowed gap. A balance can have neither.

The root alone decides, so a step's plans are all the algorithm's or all those of `interior`.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from asyncmpc.errors import ConvergenceError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.ipm.response import DualFunction
from asyncmpc.local.limits import as_plan, fleet_ocp, limits_to_keep, shared_breach
from asyncmpc.local.ocp import Plan
from asyncmpc.local.prices import Priced, has_run_away
from asyncmpc.local.qp.response import with_pins
from asyncmpc.local.step_data import StepData
from asyncmpc.local.tolerances import RoundOff
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Certificate, Conclusion, Judgement, Stall, Tolerance
from asyncmpc.protocol.delivery import Delivery, Letters
from asyncmpc.protocol.interior.messages import (
    HUGE,
    HandedOver,
    HandOver,
    Poll,
    Polled,
    Sweeps,
    Verified,
    Verify,
    broadcast,
)
from asyncmpc.protocol.interior.sweeps import Interior, InteriorStart, Relay
from asyncmpc.protocol.negotiation import (
    LATEST_PLANS,
    Candidate,
    Log,
    Message,
    Peer,
    Solution,
    Work,
)
from asyncmpc.protocol.trees import Trees

# --- The monitor, which the root runs

# An algorithm crawls if so many polls with new plans have halved none of its three errors.
_POLLS_TO_HALVE = 100
# The back-off aims to cost this part of the allowed gap. It is changed only when it is off by the
# factor below, so that the algorithm can settle.
_PART_OF_GAP = 1 / 3
_BACKOFF_LEEWAY = 2
# Of a limit's scale: the back-off is at most this, or the relative gap if that is more.
_MOST_BACKOFF = 1e-4
# A poll's slacks may be this many times further out than `Verify` allows, which knows better.
_LENIENCY = 10


class _Errors(NamedTuple):
    """Each in multiples of what a certificate allows."""

    violation: float
    complementarity: float  # The worth of what the plans leave unused. The gap is at least that.
    gap: float


class Monitor:
    """Of the root's own `data`, only what is fleet configuration is read."""

    def __init__(
        self,
        fleet: Fleet,
        data: StepData,
        priced: Priced,
        tolerance: Tolerance,
        on_check: Callable[[Judgement], object],
        is_late: Callable[[], bool],
    ) -> None:
        self._fleet = fleet
        self._data = data
        self._priced = priced
        self._tolerance = tolerance
        self._on_check = on_check
        self._is_late = is_late
        self._check = 0
        self._backoff = 0.0
        # The best lower bound on the optimum so far, and the price that gave it.
        self._bound, self._price = -math.inf, np.zeros(len(priced))
        self._fault = ""  # What was wrong with the last plans, in words.
        self._halved = _Errors(math.inf, math.inf, math.inf)  # Each, when it last halved.
        self._polls_in_vain = 0

    def run(self) -> Sweeps[Certificate | HandOver]:
        # The letters of the epochs before `delivered` have all arrived. Polls count those before
        # `asked` until they have too, and then both move on.
        delivered = asked = 0
        is_overdue = False
        while True:
            self._check += 1
            polled = yield from broadcast(Poll(self._backoff, delivered, asked, is_overdue))
            if not (is_overdue := polled.undelivered != 0):
                delivered, asked = asked, self._check
            price = polled.price / self._priced.agents
            if has_run_away(price, polled.cost):
                return HandOver("its prices diverged", has_diverged=True)
            if polled.has_news and (certificate := (yield from self._judge(polled, price))):
                return certificate
            if reason := self._reason_to_stop(polled):
                return HandOver(reason, polled.has_diverged)

    def _judge(self, polled: Polled, price: Array) -> Sweeps[Certificate | None]:
        self._polls_in_vain += 1
        if polled.lacks_plan:
            self._fault = f"{polled.lacks_plan!r} had made no plan"
            return None
        priced, slack = self._priced, polled.slack
        price = priced.dual_feasible(price)
        allowed = self._tolerance.allowed(abs(polled.cost)) or math.ulp(0)
        excess = np.where(priced.is_balance, np.abs(slack), -slack) * priced.is_hard
        leeway = priced.margin + _LENIENCY * RoundOff.TOTAL.value * (1 + polled.slack_size)
        violation = float((excess / leeway).max(initial=0.0))
        complementarity = float(price @ (slack * priced.is_hard))
        self._adapt_backoff(price, allowed)

        certificate, gap = None, math.inf
        if violation > 1:
            self._fault = "its plans broke a shared limit"
        elif complementarity > allowed:
            self._fault = "its plans left a priced limit unused"
        else:
            certificate, gap = yield from self._verify(price)
        self._note_errors(_Errors(violation, abs(complementarity) / allowed, gap / allowed))
        worst = float(excess.max(initial=0.0))
        self._on_check(Judgement(self._check, certificate is not None, worst, gap))
        return certificate

    def _verify(self, price: Array) -> Sweeps[tuple[Certificate | None, float]]:
        """The only place where a certificate is made. With it comes the gap, if they are safe."""
        agents = yield from broadcast(Verify(self._check, price))
        shared = replace(self._data.shared, peak_floor=agents.peak_floor[None])
        priced = self._priced.with_outlook(replace(self._data, shared=shared))
        if (bound := agents.dual_bound + priced.dual_value(price)) > self._bound:
            self._bound, self._price = bound, price

        written = fleet_ocp(self._fleet, shared)
        to_keep = limits_to_keep(self._fleet, written, self._data.constraints, priced.with_margins)
        totals = shared.base + agents.use.reshape(shared.base.shape)
        magnitudes = np.abs(shared.base) + agents.use_magnitude.reshape(totals.shape)
        if agents.fault or not np.isfinite(totals).all():
            self._fault = agents.fault
            return None, math.inf
        if breach := shared_breach(to_keep, totals, magnitudes):
            self._fault = f"its plans broke {breach}"
            return None, math.inf

        fleet_cost = written.cost(as_plan(totals))
        cost = agents.cost + fleet_cost
        gap = cost - self._bound
        if not (math.isfinite(cost) and gap <= self._tolerance.allowed(abs(cost))):
            self._fault = "its plans were safe, but its prices did not prove them near-optimal"
            return None, gap if gap < HUGE / 2 else math.inf
        prices = priced.in_user_units(self._price)
        return Certificate(self._check, max(gap, 0.0), prices, totals, fleet_cost), gap

    def _adapt_backoff(self, price: Array, allowed: float) -> None:
        worth = float(price @ self._priced.lacks_margin)
        most = max(self._tolerance.relative_gap, _MOST_BACKOFF)
        aim = _PART_OF_GAP * allowed / worth if _PART_OF_GAP * allowed < most * worth else most
        if not aim / _BACKOFF_LEEWAY < self._backoff < aim * _BACKOFF_LEEWAY:
            self._backoff = aim

    def _note_errors(self, errors: _Errors) -> None:
        pairs = zip(errors, self._halved, strict=True)
        halved = _Errors(*(now if max(now, 1) < then / 2 else then for now, then in pairs))
        if halved != self._halved:
            self._halved, self._polls_in_vain = halved, 0

    def _reason_to_stop(self, polled: Polled) -> str:
        if polled.trouble:
            return polled.trouble
        if not polled.is_running:
            how = "it returned"
        elif not polled.is_active and not polled.in_flight:
            how = "it was stuck, with no message on its way"
        elif not polled.has_recent_plan:
            how = "it made no new plan for longer than the patience"
        elif self._is_late():
            how = "the deadline was near"
        elif self._polls_in_vain >= _POLLS_TO_HALVE:
            how = f"it came no nearer to a certificate in {_POLLS_TO_HALVE} checks"
        else:
            return ""
        return f"{how}, and {self._fault}" if self._fault else f"{how}, before its first plan"


# --- One agent's side

# Before a deadline, `interior` gets the time of so many sweeps, but at most half of all. If that
# comes to less than the second number, it would not finish either, and the algorithm keeps it.
_AMPLE_SWEEPS = 120
_FEWEST_SWEEPS = 40
# In typical uses of the agent.
_MOST_MAGNITUDE = 100


class Current(NamedTuple):
    """An agent's current plan. The slack is the true one, with no back-off."""

    slack: Array
    cost: float
    price: Array
    plan: Callable[[], Plan]  # It may be heavy, and raises if round-off swamps the plan.


class Activity(NamedTuple):
    """What a copy of the algorithm has done since the last poll. The fields are as in `Polled`."""

    candidate: Current | None
    has_news: bool
    has_recent_plan: bool
    is_running: bool
    is_active: bool
    has_diverged: bool
    trouble: str


class RunningCopy(Protocol):
    """The agent's copy of the algorithm. It runs in a task of its own, and knows the clock."""

    @property
    def name(self) -> str:
        """The algorithm's."""

    @property
    def is_ready(self) -> bool:
        """Whether to answer a poll: there is news, or none has come for a while."""

    def start(self, peer: Peer, trees: Trees, priced: Priced, delivery: Delivery) -> None: ...
    def note_mail(self) -> None: ...
    def poll(self, backoff: float) -> Activity: ...
    def halt(self, *, forgets_price: bool = False) -> None: ...


class Assured(Interior):
    """`interior`, whose root first monitors the algorithm, and solves only if that fails."""

    def __init__(
        self,
        peer: Peer,
        log: Log,
        fleet: Fleet,
        data: StepData,
        trees: Trees | None,
        start: InteriorStart,
        copy: RunningCopy,
        *,
        may_relax: bool,
    ) -> None:
        self._fleet = fleet
        self._data = data
        self._copy = copy
        self._delivery = Delivery(peer)
        self._may_hand_over = fleet.settings.handover or may_relax
        has_margins = not data.constraints.margins_harm
        self._priced = Priced(fleet, data, with_margins=has_margins, agents=peer.size)
        self._candidate: Current | None = None  # As set aside at the last poll.
        self._polled_plans: deque[tuple[str, Candidate]] = deque(maxlen=LATEST_PLANS)
        self._verified: tuple[int, Plan] | None = None  # The last, with its check.
        self._handover: HandOver | None = None
        super().__init__(peer, log, fleet, data, trees, start, may_relax=may_relax)

    def _take_place(self, trees: Trees) -> None:
        """The algorithm may ask about its neighbours' links, and so starts once they are known."""
        super()._take_place(trees)
        self._copy.start(self.peer, trees, self._priced, self._delivery)

    def _lead(self) -> Sweeps[Conclusion]:
        tolerance = self.peer.tolerance
        assert self.trees is not None
        sweep = max(self.trees.hops, 1)
        reserve = min(self.log.hops_left / 2, _AMPLE_SWEEPS * sweep)
        is_worth_it = self._may_hand_over and reserve >= _FEWEST_SWEEPS * sweep

        def is_late() -> bool:
            return is_worth_it and self.log.hops_left <= reserve

        monitor = Monitor(
            self._fleet, self._data, self._priced, tolerance, self._note_check, is_late
        )
        ending = yield from monitor.run()
        if isinstance(ending, Certificate):
            return ending
        yield ending
        if not self._may_hand_over:
            return Stall(reason=f"{self._copy.name} stopped short: {ending.reason}")
        return (yield from super()._lead())

    @property
    def _must_answer(self) -> bool:
        is_held = isinstance(self._request, Poll) and not self._copy.is_ready
        return super()._must_answer and not is_held

    @property
    def awaited(self) -> int:
        return 1  # Any message may be one for the algorithm.

    @property
    def is_iterating(self) -> bool:
        return self._handover is not None

    def _answer(self) -> Work:
        match request := self._request:
            case Poll():
                self._own = self._polled(request)
            case Verify():
                self.log.solver_calls += 1
                self._own = yield lambda: self._verify(request)
            case HandOver():
                self._handover, self._own = request, HandedOver()
                self._copy.halt(forgets_price=request.has_diverged)
            case _:
                return (yield from super()._answer())
        self.review()

    def _polled(self, request: Poll) -> Polled:
        delivery, activity = self._delivery, self._copy.poll(request.backoff)
        delivery.epoch += 1
        delivery.acknowledge(request.delivered)
        if request.is_overdue:
            delivery.send_again(request.asked)
        self._candidate = activity.candidate
        if (current := activity.candidate) is not None:
            candidate = Candidate(current.plan, partial(self._priced.in_user_units, current.price))
            self._polled_plans.append((f"{self._copy.name}'s check {delivery.epoch}", candidate))
        nothing = np.zeros(len(self._priced))
        slack, cost, price, *_ = activity.candidate or (nothing, 0.0, nothing)
        return Polled(
            slack=slack,
            slack_size=float(np.abs(slack).max(initial=0.0)),
            cost=cost,
            price=price,
            lacks_plan="" if activity.candidate else self._fleet.names[self._data.agent],
            has_news=activity.has_news,
            has_recent_plan=activity.has_recent_plan,
            is_running=activity.is_running,
            is_active=activity.is_active,
            has_diverged=activity.has_diverged,
            trouble=activity.trouble,
            undelivered=delivery.undelivered(request.asked),
            in_flight=delivery.undelivered(math.inf),
        )

    @np.errstate(all="ignore")  # An absurd plan may overflow, and then fails as NaN.
    def _verify(self, request: Verify) -> Verified:
        data, ocp = self._data, self._data.ocp
        name, floor = self._fleet.names[data.agent], data.shared.peak_floor[0]
        plan = None
        with suppress(ConvergenceError):
            plan = self._candidate.plan() if self._candidate else None
        breach = None if plan is None else ocp.breach(plan)
        if plan is None or breach or not np.isfinite(plan.states).all():
            nothing = np.zeros(data.shared.base.size)
            fault = f"the plan of {name!r} broke {breach or 'its own bounds'}"
            return Verified(nothing, nothing, 0.0, -HUGE, floor, fault)
        plan = data.applicable(plan)
        if breach := ocp.breach(plan):
            fault = f"the plan of {name!r} used opposed inputs at once, or broke {breach}"
        else:
            fault, self._verified = "", (request.check, plan)
        cost = ocp.cost(plan)
        least = self._dual_function.at(self._priced.in_user_units(request.price).ravel(), abs(cost))
        # Round-off is judged by the magnitude, so a wild plan must not get to choose that.
        most = _MOST_MAGNITUDE * self._dual_function.typical_use
        magnitude = np.minimum(ocp.use.magnitude(plan).ravel(), most)
        return Verified(ocp.use.of(plan).ravel(), magnitude, cost, max(least, -HUGE), floor, fault)

    @cached_property
    def _dual_function(self) -> DualFunction:
        data = self._data
        ocp = with_pins(data.ocp, data.constraints.pinned)
        return DualFunction(ocp, data.state, self._fleet.scales)

    # ----- The algorithm's own messages -----

    @property
    def has_urgent_mail(self) -> bool:
        return super().has_urgent_mail or (self._is_running and self._delivery.has_outgoing)

    @property
    def _is_running(self) -> bool:
        return self.verdict is None and self._handover is None

    def side_messages(self, *, retransmit: bool = False) -> list[tuple[int, Message]]:
        if not self._is_running:
            return []
        return self._delivery.outgoing(retransmit=retransmit, lossy=self._lossy)

    def _take(self, sender: int, body: object) -> None:
        if isinstance(body, Letters):
            self._delivery.take(sender, body)
            self._lossy |= self._delivery.has_seen_loss
            if self._delivery.arrived:
                self._copy.note_mail()
        elif isinstance(body, Relay) and self._fits(body):
            super()._take(sender, body)

    def _fits(self, relay: Relay) -> bool:
        """The wire cannot test arrays by price, since only the agents know how many there are."""
        arrays = [relay.request.price] if isinstance(relay.request, Verify) else []
        arrays += [relay.reply.slack, relay.reply.price] if isinstance(relay.reply, Polled) else []
        return all(len(each) == len(self._priced) for each in arrays)

    # ----- The end -----

    def adopt(self, verdict: Any) -> None:
        super().adopt(verdict)
        if self.verdict is not None:
            self._copy.halt()

    def _holds(self, certificate: Certificate) -> bool:
        if self._handover is not None:
            return super()._holds(certificate)
        return self._verified is not None and certificate.check == self._verified[0]

    def solution(self) -> Solution:
        certificate, name = self.verdict, self._copy.name
        assert isinstance(certificate, Certificate)
        if self._handover is None:
            assert self._verified is not None
            return Solution(self._verified[1], certificate, name, None, self.trees)
        return self._with_reason(super().solution())

    def candidates(self) -> Mapping[str, Candidate]:
        return {**dict(self._polled_plans), **super().candidates()}

    def unfinished(self, plan: Plan, certificate: Certificate) -> Solution:
        solution = super().unfinished(plan, certificate)
        if self._handover is None:
            return replace(solution, method=self._copy.name)
        return self._with_reason(solution)

    def _with_reason(self, solution: Solution) -> Solution:
        assert self._handover is not None
        note = f"{self._copy.name} was handed over to interior: {self._handover.reason}"
        return replace(solution, notes=(note,))
