"""Sweeps over links that lose, repeat and reorder messages.

A parent waits for all its children and adds their reports in a fixed order, so the answer is the
same bit for bit under any delay. The next order acknowledges the last report.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from asyncmpc.local.block.warm import WarmPoint
from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Certificate, Judgement
from asyncmpc.protocol.interior.mehrotra import Sweeps
from asyncmpc.protocol.interior.part import AgentPart
from asyncmpc.protocol.interior.solver import Ending, Solver
from asyncmpc.protocol.interior.sweep import FACTORING, Order, Report
from asyncmpc.protocol.interior.trees import Links, Trees, trees_of
from asyncmpc.protocol.negotiation import Log, Message, MethodNegotiation, Peer, Solution, Work


@dataclass(frozen=True, slots=True, eq=False)
class Relay:
    sweep: int
    repeat: bool
    lossy: bool  # Someone has needed a repeat, so all should repeat sooner.
    blames_margins: bool
    order: Order | None
    report: Report | None
    links: Links | None


@dataclass(frozen=True, slots=True, eq=False)
class InteriorStart:
    """What the next step starts from. Only the root has the fleet's `common` point."""

    own: WarmPoint | None = None
    common: WarmPoint | None = None

    def aged(self, steps: int) -> "InteriorStart":
        return InteriorStart(*(p and p.aged(steps) for p in (self.own, self.common)))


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
        blames_margins: bool = False,
        announces: bool = False,
    ) -> None:
        """An agent that knows only its own links has no trees, and floods the links first.

        One that `announces` itself tells all its receivers that it has switched to this method.
        """
        super().__init__(peer, log)
        self.trees: Trees | None = None
        self._is_root = False
        self._reporters: Sequence[int] = ()
        self._down: list[int] = []  # The receivers that follow this agent, by position.
        self._up: list[int] = []
        self.part = AgentPart(fleet, data, start.own)
        self._sweeps: Sweeps[Ending]
        self._solver = Solver(fleet, data, peer.tolerance, self._judged, warm=start.common)
        self._keeps_start = fleet.settings.warm_start
        self._blames_margins, self._unannounced = blames_margins, announces
        self._sweep = 0
        self._order: Order | None = None
        self._own: Report | None = None
        self._total: Report | None = None
        self._reports: dict[int, tuple[int, Report]] = {}
        self._lossy = self._order_unsent = self._report_unsent = False
        self._links: Links | None = None if trees else {peer.index: peer.senders}
        self._links_unsent = trees is None
        if trees:
            self._take_place(trees)

    def _take_place(self, trees: Trees) -> None:
        index, receivers = self.peer.index, self.peer.receivers
        self.trees, self._is_root = trees, trees.root == index
        self._reporters = trees.reporters.get(index, ())
        followers = set(trees.followers.get(index, ()))
        self._down = [at for at, each in enumerate(receivers) if each in followers]
        self._up = [at for at, each in enumerate(receivers) if each == trees.reports_to.get(index)]
        self._order_unsent = self._order is not None

    @property
    def due(self) -> bool:
        if self._verdict is not None or self.trees is None:
            return False
        if self._order is not None and self._own is None and self._total is None:
            return True
        return self._is_root and (self._total is not None or not self._sweep)

    @property
    def has_urgent_mail(self) -> bool:
        return self._verdict is None and (
            self._order_unsent or self._report_unsent or self._links_unsent or self._unannounced
        )

    @property
    def silence(self) -> float:
        return 1.5 if self._lossy or self.trees is None else 3 + 1.5 * self.trees.hops

    @property
    def prices(self) -> Array:
        return self.part.prices

    def update(self) -> Work:
        if (order := self._order) is not None and self._total is None:
            work: Callable[[], Report] = partial(self.part.answer, order)
            self._own = (yield work) if self.part.is_heavy(order) else work()
            self.log.solver_calls += order.task in FACTORING
            self.review()
            return
        heavy = self._solver.work > 2e4 or self._sweep == 1
        decision = (yield self._decide) if heavy else self._decide()
        if isinstance(decision, Order):
            self._begin_sweep(self._sweep + 1, decision)
        else:
            self.adopt(decision)

    def _decide(self) -> Order | Ending:
        try:
            if self._total is not None:
                return self._sweeps.send(self._total)
            self._sweeps = self._solver.run(margins=not self._blames_margins)
            return next(self._sweeps)
        except StopIteration as end:
            ending: Ending = end.value
            return ending

    def _judged(self, judgement: Judgement) -> None:
        self.log.judgement = judgement

    def _begin_sweep(self, sweep: int, order: Order) -> None:
        self._sweep, self._order, self._own, self._total = sweep, order, None, None
        self._order_unsent, self._report_unsent = bool(self._down), False
        self.log.progress += 1

    def _take(self, sender: int, body: object) -> None:
        if not isinstance(body, Relay):
            return  # The sender has yet to switch.
        progress = self.log.progress
        if body.links is not None:
            self._learn(body.links)
        if body.order is not None and body.sweep > self._sweep:
            self._begin_sweep(body.sweep, body.order)
        if (
            body.report is not None
            and body.sweep > self._reports.get(sender, (self._summed, None))[0]
        ):
            self._reports[sender] = body.sweep, body.report
            self.log.progress += 1
        self._lossy |= body.lossy or (body.repeat and self.log.progress > progress)

    @property
    def _summed(self) -> int:
        """The last sweep whose reports this agent has added up."""
        return self._sweep - (self._total is None)

    def _learn(self, links: Links) -> None:
        """Whoever floods links may lack some, so an agent that knows them all floods them too."""
        if self._links is None:
            assert self.trees is not None
            self._links, self._links_unsent = self.trees.links, True
        elif not links.keys() <= self._links.keys():
            self._links, self._links_unsent = {**links, **self._links}, True
            self.log.progress += 1

    def review(self) -> None:
        if self.trees is None and self._links and len(self._links) == self.peer.size:
            self._take_place(trees_of(self._links))
        if self._own is None or len(self._reports) < len(self._reporters):
            return
        if all(self._reports.get(each, (0, None))[0] == self._sweep for each in self._reporters):
            reports = [self._reports.pop(each)[1] for each in self._reporters]
            self._total, self._own = self._own.plus(reports), None
            self._report_unsent = not self._is_root

    def outgoing(self, *, repeat: bool = False) -> list[Message | None]:
        messages = super().outgoing(repeat=repeat)
        if isinstance(self._verdict, Certificate) and not (repeat or self._lossy):
            down = set(self._down)  # The tree reaches everyone, so other links can stay idle.
            return [each if at in down else None for at, each in enumerate(messages)]
        return messages

    def _messages(self, repeat: bool) -> list[Message | None]:
        order = self._order if repeat or self._order_unsent else None
        report = self._total if repeat or self._report_unsent else None
        links = self._links if self._links_unsent or (repeat and self._sweep < 2) else None
        # An empty repeat is still a sign of life.
        to_all = self._relay(repeat, links) if repeat or self._unannounced or links else None
        self._order_unsent = self._report_unsent = self._links_unsent = self._unannounced = False
        messages = [to_all] * len(self.peer.receivers)
        if order is not None:
            message = self._relay(repeat, links, order)
            for at in self._down:
                messages[at] = message
        if report is not None:
            for at in self._up:
                both = order if at in self._down else None
                messages[at] = self._relay(repeat, links, both, report)
        return messages

    def _relay(
        self,
        repeat: bool,
        links: Links | None,
        order: Order | None = None,
        report: Report | None = None,
    ) -> Message | None:
        flags = repeat, self._lossy, self._blames_margins
        return Message(self.peer.index, Relay(self._sweep, *flags, order, report, links))

    def _holds(self, certificate: Certificate) -> bool:
        return certificate.check <= len(self.part.plans)

    def solution(self) -> Solution:
        certificate, start = self.verdict, None
        assert isinstance(certificate, Certificate)
        # One that gave way solved another problem.
        if self._keeps_start and not (certificate.gave_way or certificate.exceeds):
            common = self._solver.warm_point() if self._is_root else None
            start = InteriorStart(self.part.warm_point(), common)
        plan = self.part.plans[certificate.check - 1]
        return Solution(plan, certificate, "interior", start, self.trees)
