"""Broadcast and reduction over links that lose, repeat and reorder messages.

For each step the agents elect a root. No vote is needed: once an agent knows all links, `trees_of`
gives it the same root and the same spanning trees as any other. One that knows only its own links
first floods them. Links may be one-way, so requests go down one tree, to an agent's *followers*,
and replies come up another, from its children.

In a *sweep*, an agent passes the request on, answers it, waits for the replies of all its children,
and sends their reduction to its parent. It adds them in a fixed order, so the result is the same
bit for bit under any delay. The root hands the result to its `Solver`, and gets the next request.

Sweeps are numbered, and the root begins the next only when it has the whole reply to the last. So
the next request acknowledges a reply, and anything with an older number can be ignored. After a
timeout an agent retransmits its latest request and reply.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from asyncmpc.local.fleet import Fleet
from asyncmpc.local.ipm.iterate import WarmPoint
from asyncmpc.local.ocp import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Certificate, Conclusion, Judgement
from asyncmpc.protocol.interior.agent import AgentWorker
from asyncmpc.protocol.interior.coupling import Eliminator
from asyncmpc.protocol.interior.messages import (
    FACTORING,
    AnyReply,
    AnyRequest,
    Build,
    Request,
    Sweeps,
    reduced,
)
from asyncmpc.protocol.interior.solver import Solver
from asyncmpc.protocol.negotiation import (
    USUAL_TIMEOUT_HOPS,
    Candidate,
    Log,
    Message,
    MethodNegotiation,
    Peer,
    Solution,
    Work,
)
from asyncmpc.protocol.payload import Natural, Payload
from asyncmpc.protocol.trees import Senders, Trees, trees_of

# An agent may rightly hear nothing for a whole sweep, so it waits this many to retransmit.
_TIMEOUT_IN_SWEEPS = 1.5
# In link delays: the timeout once messages are known to get lost, or while links are being flooded.
_SHORT_TIMEOUT = 1.5


class Relay(Payload, frozen=True):
    """The body of every message of `interior`. One with no content is still a sign of life."""

    sweep: Natural
    is_retransmission: bool
    rows: Natural  # How many shared rows the arrays of this sweep have.
    lossy: bool  # Someone has needed a retransmission, so all should time out sooner.
    blames_margins: bool  # The method that handed over found the margins in the way.
    request: AnyRequest | None
    reply: AnyReply | None
    senders: Senders | None  # The links that are known so far, while there are no trees.


@dataclass(frozen=True, slots=True, eq=False)
class InteriorStart:
    """What the next step starts from. Only the root has the fleet's `common` point."""

    own: WarmPoint | None = None
    common: WarmPoint | None = None
    prices: Array | None = None  # The certified ones, which show the rows that bound.

    def aged(self, steps: int) -> "InteriorStart":
        own, common = self.own, self.common
        return InteriorStart(own and own.aged(steps), common and common.aged(steps), self.prices)


class Interior(MethodNegotiation):
    def __init__(
        self,
        peer: Peer,
        log: Log,
        fleet: Fleet,
        data: StepData,
        trees: Trees | None,
        start: InteriorStart,
        *,
        may_relax: bool,
        blames_margins: bool = False,
        announces: bool = False,
    ) -> None:
        """An agent that knows only its own links has no trees, and floods the links first.

        With `may_relax`, an infeasible step relaxes constraints. An agent that `announces` itself
        tells all its receivers that it has switched to this method.
        """
        super().__init__(peer, log)
        self.worker = AgentWorker(fleet, data, start.own)
        self._keeps_start = fleet.settings.warm_start
        self._blames_margins = blames_margins
        self._lossy = False
        self._eliminator = Eliminator(fleet.horizon, fleet.shared.rows)
        self._may_eliminate = False

        # Only the root runs these.
        self._solver = Solver(
            fleet,
            data,
            peer.tolerance,
            self._note_check,
            may_relax=may_relax,
            warm=start.common,
            last_prices=start.prices,
        )
        self._sweeps: Sweeps[Conclusion]

        # The present sweep. The agent has a request, then its own reply, and then the total.
        self._sweep = 0
        self._request: Any = None
        self._own: AnyReply | None = None
        self._to_eliminate: AnyReply | None = None  # The total, with its coupling variables.
        self._total: AnyReply | None = None
        self._heard: dict[int, Relay] = {}  # By child: the latest that has a reply.

        # What is to go out with the next messages.
        self._owes_request = False
        self._owes_reply = False
        self._owes_senders = trees is None
        self._owes_announcement = announces

        # The agent's place in the trees. Followers and the parent are positions among receivers.
        self._trees: Trees | None = None
        self._senders: Senders | None = None if trees else {peer.index: peer.senders}
        self._is_root = False
        self._children: Sequence[int] = ()
        self._followers: set[int] = set()
        self._parent: int | None = None
        if trees:
            self._take_place(trees)

    def _take_place(self, trees: Trees) -> None:
        index = self.peer.index
        position = {receiver: at for at, receiver in enumerate(self.peer.receivers)}
        self._trees = trees
        self._is_root = trees.root == index
        self._may_eliminate = self._is_root or trees.is_one_tree
        self._children = trees.children.get(index, ())
        self._followers = {position[f] for f in trees.followers.get(index, ()) if f in position}
        self._parent = position.get(trees.parent[index])
        self._owes_request = self._request is not None

    @property
    def trees(self) -> Trees | None:
        return self._trees

    @property
    def due(self) -> bool:
        if self.verdict is not None or self._trees is None:
            return False
        if self._to_eliminate is not None:
            return True
        return (
            self._is_root and (self._total is not None or self._sweep == 0)
        ) or self._must_answer

    @property
    def _must_answer(self) -> bool:
        return self._request is not None and self._own is None and self._total is None

    @property
    def has_urgent_mail(self) -> bool:
        return self.verdict is None and (
            self._owes_request or self._owes_reply or self._owes_senders or self._owes_announcement
        )

    @property
    def timeout_hops(self) -> float:
        if self._lossy or self._trees is None:
            return _SHORT_TIMEOUT
        return USUAL_TIMEOUT_HOPS + _TIMEOUT_IN_SWEEPS * self._trees.hops

    @property
    def awaited(self) -> int:
        """Once it has its own reply, it awaits its children's, unless a loss has been noticed."""
        if self._own is None or self._lossy or self.verdict is not None:
            return 1
        return len(self._children) - len(self._heard)

    @property
    def prices(self) -> Array:
        return self.worker.prices

    def update(self) -> Work:
        if self._to_eliminate is not None:
            return self._eliminate(self._to_eliminate)
        has_open_request = self._request is not None and self._total is None
        return self._answer() if has_open_request else self._decide()

    def _answer(self) -> Work:
        request = self._request
        if self.worker.is_heavy(request):
            self._own = yield partial(self.worker.answer, request)
        else:
            self._own = self.worker.answer(request)
        if isinstance(request, FACTORING):
            self.log.solver_calls += 1
        self.review()

    def _eliminate(self, reply: AnyReply) -> Work:
        job = partial(self._eliminator.eliminated, reply)
        self._note_total((yield job) if self._eliminator.is_heavy(reply) else job())

    def _decide(self) -> Work:
        """The root turns the total reply into the next request, or into the verdict."""
        request = self._request
        builds_subproblem = isinstance(request, Build) and not self.worker.checks
        is_heavy = self._solver.is_heavy(request) or self._eliminator.is_heavy()
        decision = (yield self._decision) if builds_subproblem or is_heavy else self._decision()
        if isinstance(decision, Request):
            self._begin_sweep(self._sweep + 1, decision)
        else:
            self.adopt(decision)

    def _decision(self) -> Request[Any] | Conclusion:
        try:
            if self._total is not None:
                return self._eliminator.substituted(self._sweeps.send(self._total))
            self._sweeps = self._lead()
            return next(self._sweeps)
        except StopIteration as end:
            ending: Conclusion = end.value
            return ending

    def _lead(self) -> Sweeps[Conclusion]:
        return self._solver.run(with_margins=not self._blames_margins)

    def _note_check(self, judgement: Judgement) -> None:
        self.log.judgement = judgement

    def _begin_sweep(self, sweep: int, request: Request[Any]) -> None:
        self._sweep, self._request = sweep, request
        self._own = self._to_eliminate = self._total = None
        self._owes_request = bool(self._followers)
        self._owes_reply = False
        self.log.progress += 1

    def _take(self, sender: int, body: object) -> None:
        if not isinstance(body, Relay):
            return  # The sender has yet to switch to this method.
        progress_before = self.log.progress
        if body.senders is not None:
            self._learn(body.senders)
        if body.request is not None and body.sweep > self._sweep:
            self._begin_sweep(body.sweep, self._eliminator.substituted(body.request))
        if body.reply is not None and body.sweep > self._last_sweep_heard(sender):
            self._heard[sender] = body
            self.log.progress += 1
        # A retransmission that brings news shows that the first copy was lost.
        if body.lossy or (body.is_retransmission and self.log.progress > progress_before):
            self._lossy = True

    def _last_sweep_heard(self, child: int) -> int:
        if child in self._heard:
            return self._heard[child].sweep
        has_heard_all = self._total is not None or self._to_eliminate is not None
        return self._sweep if has_heard_all else self._sweep - 1

    def _learn(self, senders: Senders) -> None:
        """Whoever floods links may lack some, so an agent that knows them all floods them too."""
        if self._senders is None:
            assert self.trees is not None
            self._senders = self.trees.senders
            self._owes_senders = True
        elif not senders.keys() <= self._senders.keys():
            self._senders = {**senders, **self._senders}
            self._owes_senders = True
            self.log.progress += 1

    def review(self) -> None:
        if self._trees is None and self._senders and len(self._senders) == self.peer.size:
            self._take_place(trees_of(self._senders))
        if self._own is None or len(self._heard) < len(self._children):
            return
        replies: list[Any] = [self._own]
        for child in self._children:
            if (heard := self._heard.get(child)) is None or heard.sweep != self._sweep:
                return
            replies.append(heard.reply)
        self._heard.clear()
        self._own, total = None, reduced(replies)
        if self._may_eliminate and self._eliminator.has_work_in(total):
            self._to_eliminate = total
        else:
            self._note_total(total)

    def _note_total(self, total: AnyReply) -> None:
        self._to_eliminate, self._total = None, total
        self._owes_reply = not self._is_root

    def outgoing(self, *, retransmit: bool = False) -> list[Message | None]:
        if self.verdict is None:
            return self._messages(retransmit)
        messages = super().outgoing(retransmit=retransmit)
        if isinstance(self.verdict, Certificate) and not (retransmit or self._lossy):
            # The tree reaches everyone, so the other links can stay idle.
            return [each if at in self._followers else None for at, each in enumerate(messages)]
        return messages

    def _messages(self, retransmit: bool) -> list[Message | None]:
        request = self._request if retransmit or self._owes_request else None
        reply = self._total if retransmit or self._owes_reply else None
        # The first sweep cannot end until every agent knows all links.
        may_be_lacking = retransmit and self._sweep <= 1
        senders = self._senders if self._owes_senders or may_be_lacking else None
        goes_to_all = retransmit or self._owes_announcement or senders is not None
        self._owes_request = self._owes_reply = self._owes_senders = self._owes_announcement = False

        messages: list[Message | None] = [None] * len(self.peer.receivers)
        if goes_to_all:
            messages = [self._relay(retransmit, None, None, senders)] * len(messages)
        if request is not None and self._followers:
            to_followers = self._relay(retransmit, request, None, senders)
            for at in self._followers:
                messages[at] = to_followers
        if reply is not None and self._parent is not None:
            passed_on = request if self._parent in self._followers else None
            messages[self._parent] = self._relay(retransmit, passed_on, reply, senders)
        return messages

    def _relay(
        self,
        retransmit: bool,
        request: AnyRequest | None,
        reply: AnyReply | None,
        senders: Senders | None,
    ) -> Message:
        rows, lossy, blames_margins = self._eliminator.rows, self._lossy, self._blames_margins
        relay = Relay(self._sweep, retransmit, rows, lossy, blames_margins, request, reply, senders)
        return Message(self.peer.index, relay)

    def _holds(self, certificate: Certificate) -> bool:
        return certificate.check <= self.worker.checks

    def solution(self) -> Solution:
        certificate = self.verdict
        assert isinstance(certificate, Certificate)
        start = None
        solved_another_problem = certificate.is_relaxed or certificate.exceeds
        has_its_point = not self.worker.has_moved_on_from(certificate.check)
        if self._keeps_start and has_its_point and not solved_another_problem:
            common = self._solver.warm_point() if self._is_root else None
            start = InteriorStart(self.worker.warm_point(), common)
        plan = self.worker.plan_to_apply(certificate.check)
        return Solution(plan, certificate, "interior", start, self.trees)

    def candidates(self) -> Mapping[str, Candidate]:
        return self.worker.candidates()

    def unfinished(self, plan: Plan, certificate: Certificate) -> Solution:
        start = None
        if self._keeps_start and self.worker.is_solving_for_cost:
            common = self._solver.warm_point() if self._is_root else None
            start = InteriorStart(self.worker.warm_point(), common)
        return Solution(plan, certificate, "interior", start, self.trees)
