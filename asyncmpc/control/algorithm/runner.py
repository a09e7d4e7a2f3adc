"""The task in which a controller's agent runs its copy of the user's algorithm.

It stands beside the agent's `Step`, which carries its letters and checks its plans as
`protocol/assurance.py` describes. The two tasks share nothing with any other agent.

Whenever the agent's group changes, the step begins a new negotiation, and that has a new `Run` of
the algorithm. The old one is halted first. On the virtual clock a task may not be cancelled while
another has the turn, so there it is woken instead, and unwinds by itself.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import anyio
import numpy as np

from asyncmpc.control.algorithm.agent import Place, StudyAgent
from asyncmpc.control.algorithm.function import name_of
from asyncmpc.control.algorithm.mailbox import Mailbox, Numbered
from asyncmpc.control.algorithm.responses import Answer, OwnProblem, numbers_of, plan_of
from asyncmpc.control.algorithm.watchdog import Halted, Trouble, Watchdog
from asyncmpc.control.node import Node
from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.prices import Priced, would_overflow
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.settings import LEAST_PATIENCE, PATIENCE_IN_HOPS
from asyncmpc.model.wiring import InjectedTimes
from asyncmpc.protocol.assurance import Activity, Current
from asyncmpc.protocol.delivery import MOST_BODY_BYTES, Delivery
from asyncmpc.protocol.negotiation import USUAL_TIMEOUT_HOPS, Log, Peer
from asyncmpc.protocol.trees import Trees
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.bodies import NotPlain, decode_body, encode_body
from asyncmpc.transport.clock import Clock, Wakeup

# A poll waits for a new plan for at most so many seconds, or this part of the patience or of what
# is left of the deadline. So the step runs out of neither meanwhile.
_LONGEST_HOLD = 1.0
_PART_OF_PATIENCE = 1 / 8


class AlgorithmFailed(Exception):
    """Carries the user's own exception past all that would take it for one of the library's."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Links(NamedTuple):
    """What the agent's `Step` does for its algorithm."""

    hop: Callable[[], float]  # What a link delay counts as, in seconds.
    wake_step: Callable[[], None]
    send_letters: Callable[[], float]  # It returns when they will have left.


class Runner:
    """One agent's, for one step."""

    def __init__(
        self,
        node: Node,
        clock: Clock,
        log: Log,
        pace: InjectedTimes,
        recorder: Recorder | None,
        links: Links,
    ) -> None:
        self.node = node
        self.clock = clock
        self.log = log
        self.pace = pace
        self.recorder = recorder
        self._idle = Wakeup(clock)
        self._latest: Run | None = None
        self.hop, self.wake_step, self.send_letters = links

    def new_run(self, data: StepData) -> "Run":
        self.halt()
        self._latest = Run(self, data, self._idle.notify)
        return self._latest

    def halt(self) -> None:
        if self._latest is not None:
            self._latest.halt()

    async def work(self) -> None:
        """The task. It is cancelled when the step ends."""
        while True:
            if self._latest is not None and self._latest.is_waiting_to_begin:
                await self._latest.live()
            else:
                await self._idle.wait(math.inf)


class Run(Watchdog):
    """One copy of the algorithm in one group: the agent's `Runtime`, and the `RunningCopy`."""

    def __init__(self, runner: Runner, data: StepData, on_start: Callable[[], None]) -> None:
        super().__init__(runner.clock, runner.node.fleet)
        self.clock = runner.clock
        self.recorder = runner.recorder
        self.name = name_of(runner.node.algorithm)
        self.is_waiting_to_begin = False
        self._runner = runner
        self._data = data
        self._on_start = on_start
        self._scope = anyio.CancelScope()
        self._mail, self._sleep = Wakeup(self.clock), Wakeup(self.clock)
        self._is_halted = False
        self._forgets_price = False
        self._error: Exception | None = None  # A mistake in the algorithm that the watchdog found.
        self._links_free_at = 0.0
        self._problem: OwnProblem | None = None
        self._backoff: Array | float = 0.0

        # What the next poll is told.
        self._answer: Answer | None = None
        self._answered_at = self.clock.now()
        self._has_news = False
        self._trouble = ""
        self._has_diverged = False
        self._is_blocked = False  # Whether only mail could make it go on.
        self._has_stirred = True  # Whether it has run, or got mail, since the last poll.
        self._ready_at = math.inf  # When a poll is answered even without news.
        self._holds_a_poll = False  # Only then does the step need waking.

    async def live(self) -> None:
        self.is_waiting_to_begin = False
        try:
            with self._scope, self.watching():
                await self._run()
        finally:
            if self._forgets_price:
                self._forget_price()
        if self._error is not None:
            raise AlgorithmFailed(self._error)
        self._runner.wake_step()

    async def _run(self) -> None:
        algorithm = self._runner.node.algorithm
        assert algorithm is not None
        try:
            agent = StudyAgent(self, self, self._peer.index)
            await agent._resume()
        except Halted:
            return
        except AsyncMPCError as error:  # As when it has no plan at all, which `interior` will say.
            return self.end(Trouble.UNSOLVED, str(error))
        try:
            await agent._live(algorithm)
        except Exception as error:
            if error is not agent._problem.failure and not self._is_for_an_outage(error):
                raise AlgorithmFailed(error) from None
            self.end(Trouble.UNSOLVED, str(error))

    def _is_for_an_outage(self, error: Exception) -> bool:
        """Whether the algorithm refuses links that only an outage has left as they are."""
        ours, whole = self._peer, self._runner.node.peer
        has_lost_links = len(ours.senders + ours.receivers) < len(whole.senders + whole.receivers)
        return has_lost_links and isinstance(error, ModelError) and error.field == "network"

    def _forget_price(self) -> None:
        memory = self._runner.node.memory
        memory.algorithm = memory.algorithm._replace(prices={})

    # ----- For the negotiation -----

    def start(self, peer: Peer, trees: Trees, priced: Priced, delivery: Delivery) -> None:
        self._peer, self._trees, self.priced, self._delivery = peer, trees, priced, delivery
        members, names = self._data.ocp.coupling.members, self._fleet.names
        self.names = (
            names if members is None else [n for at, n in enumerate(names) if at in members]
        )
        self.is_waiting_to_begin = not self._is_halted
        self._hold_polls()
        self._on_start()

    @property
    def is_ready(self) -> bool:
        has_ended = bool(self._left or self._trouble)
        is_ready = self._has_news or has_ended or self.clock.now() >= self._ready_at
        self._holds_a_poll = not is_ready
        return is_ready

    def note_mail(self) -> None:
        self._has_stirred = True
        self._mail.notify()

    def poll(self, backoff: float) -> Activity:
        self._backoff = np.where(self.priced.lacks_margin, backoff / self.priced.agents, 0.0)
        if self._problem is not None:
            self._problem.backoff = self._backoff
        candidate = None
        if (answer := self._answer) is not None:
            found = numbers_of(answer)
            candidate = Current(found.slack, found.cost, found.price, partial(plan_of, answer))
        activity = Activity(
            candidate=candidate,
            has_news=self._has_news,
            has_recent_plan=self.clock.now() - self._answered_at < self._patience,
            is_running=not self._left,
            is_active=self._has_stirred or not (self._is_blocked or self._left),
            has_diverged=self._has_diverged,
            trouble=self._trouble,
        )
        self._has_news = self._has_stirred = False
        self._hold_polls()
        return activity

    def _hold_polls(self) -> None:
        """For as long again as there has been no new plan, so that a long wait takes few polls."""
        now = self.clock.now()
        hold = min(now - self._answered_at, _LONGEST_HOLD, _PART_OF_PATIENCE * self._patience)
        hold = min(hold, _PART_OF_PATIENCE * self._runner.log.hops_left * self._runner.hop())
        self._ready_at = now + max(hold, USUAL_TIMEOUT_HOPS * self._runner.hop())
        self.clock.call_at(self._ready_at, self._release_poll, self._ready_at)

    def _release_poll(self, ready_at: float) -> None:
        if ready_at == self._ready_at and self._holds_a_poll:
            self._runner.wake_step()

    @property
    def _patience(self) -> float:
        """How long the algorithm may go without a new plan."""
        by_default = LEAST_PATIENCE + PATIENCE_IN_HOPS * self._runner.hop()
        return self._fleet.settings.patience or by_default

    def halt(self, *, forgets_price: bool = False) -> None:
        if forgets_price:  # The next step must not start from it. `live` may yet store one.
            self._forgets_price = True
            self._forget_price()
        self._is_halted, self.is_waiting_to_begin = True, False
        if self._fleet.settings.clock == "real":
            self._scope.cancel()
        self._mail.notify()
        self._sleep.notify()

    # ----- For the agent -----

    def place_of(self, agent: int) -> Place:
        runner, node = self._runner, self._runner.node
        self._problem = OwnProblem(node, self._data, self.priced, self.clock)
        self._problem.backoff = self._backoff
        mailbox = _ReliableMailbox(self._peer, self.names, self._delivery, self._send_letters)
        return Place(node, self._data, runner.log, runner.pace, mailbox, self._problem)

    def _send_letters(self) -> None:
        if not self._is_halted:
            self._links_free_at = self._runner.send_letters()

    def receiver_counts(self) -> dict[str, int]:
        return {self.names[agent]: len(each) for agent, each in self._trees.receivers.items()}

    def has_diverged(self, price: Array) -> bool:
        return would_overflow(price)  # The monitor knows better which prices are merely huge.

    def report(self, agent: int, shown: Answer) -> None:
        self._answer, self._answered_at, self._has_news = shown, self.clock.now(), True
        if self._holds_a_poll:
            self._runner.wake_step()

    def end(self, trouble: Trouble, reason: str) -> None:
        self._trouble = self._trouble or reason
        self._has_diverged |= trouble is Trouble.DIVERGED
        if trouble is Trouble.OVERLAP:
            self._error = AsyncMPCError(reason)
        if trouble in (Trouble.STRAY_WAIT, Trouble.OVERLAP):
            self._scope.cancel()  # It has the turn, so this is safe on the virtual clock too.
        self.halt()

    async def wait_for_mail(
        self, name: str, until: float, senders: Sequence[str], *, needs_all: bool
    ) -> None:
        await self._wait(self._mail, until)

    async def sleep_until(self, when: float) -> None:
        if when > self.clock.now():
            await self._wait(self._sleep, when)
        else:
            await self.clock.sleep_until(when)

    async def admit(self) -> None:
        """It waits for its letters to leave, or the checks would queue behind ever more of them."""
        if self._links_free_at > self.clock.now():
            await self._wait(self._sleep, self._links_free_at)
        await super().admit()
        if self._is_halted:
            raise Halted

    async def _wait(self, wakeup: Wakeup, until: float) -> None:
        if not self._is_halted:
            self._is_blocked = until == math.inf
            await wakeup.wait(until)
            self._is_blocked, self._has_stirred = False, True
        if self._is_halted:
            raise Halted


class _ReliableMailbox(Mailbox):
    """A body is encoded in one process too, so that a test there finds what cannot be sent."""

    def __init__(
        self, peer: Peer, names: Sequence[str], delivery: Delivery, flush: Callable[[], None]
    ) -> None:
        self._positions = {names[each]: each for each in peer.receivers}
        super().__init__((names[each] for each in peer.senders), self._positions)
        self._names = names
        self._delivery = delivery
        self._flush = flush

    def send(self, body: object, receivers: Sequence[str]) -> None:
        try:
            encoded = encode_body(body)
        except NotPlain as error:
            fix = "send numbers, strings and arrays, or lists, tuples and dicts of them"
            raise ModelError(f"{error}; {fix}", "body") from None
        if len(encoded) > MOST_BODY_BYTES:
            sizes = f"has {len(encoded):,} bytes, and the most is {MOST_BODY_BYTES:,}"
            raise ModelError(f"{sizes}; send it in parts", "body")
        for receiver in receivers:
            self._delivery.post(self._positions[receiver], encoded)
        self._flush()

    def _collect(self) -> None:
        for sender, letter in self._delivery.arrived:
            self._unread.append(Numbered(self._names[sender], letter.number, letter.body))
        self._delivery.arrived.clear()

    def _copy_of(self, body: Any) -> Any:
        return decode_body(body)
