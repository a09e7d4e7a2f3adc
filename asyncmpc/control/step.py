"""One agent's step: the coroutine that takes it from its measured state to a verdict.

It sees its own subsystem, its own links and the fleet configuration, and nothing else. What to
compute and to say is up to its `Negotiation`, a state machine that knows no clock, thread or
socket. The `Step` supplies those three, in a loop: read mail, update, send, and wait.

A message may be lost, so an agent that has sent nothing for a while retransmits. The protocols
count such timeouts in *hops*, which are link delays, and `Pacing` turns them into seconds.

On links with a bandwidth, an agent begins no turn until all that it has sent has left. That is
back-pressure, as on a blocking socket: however quick its updates or short its timeouts, no queue
grows, and its next message is made from the newest mail.
"""

import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from asyncmpc.control.algorithm.runner import Links, Runner
from asyncmpc.control.node import NewCopy, Node
from asyncmpc.local.fleet import Fleet, coupling_variables_of
from asyncmpc.local.step_data import StepData
from asyncmpc.model.wiring import InjectedTimes, Wiring
from asyncmpc.protocol.certificate import Judgement, Verdict
from asyncmpc.protocol.negotiation import (
    USUAL_TIMEOUT_HOPS,
    GaveUp,
    Log,
    Negotiation,
    NoProgress,
    Solution,
)
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import AgentChannels, Channel, Inbox
from asyncmpc.transport.clock import Clock

T = TypeVar("T")
_Job = Callable[[], object]
OnVerdict = Callable[[Verdict], object]


class Countdown(NamedTuple):
    """It turns the seconds to a deadline into the hops by which a protocol keeps time."""

    ends_at: float
    hop: float

    def hops_left(self, now: float) -> float:
        return (self.ends_at - now) / self.hop

    def time_at(self, hops_left: float) -> float:
        return self.ends_at - hops_left * self.hop


NO_DEADLINE = Countdown(math.inf, 1.0)


class Step:
    def __init__(
        self,
        node: Node,
        data: StepData,
        clock: Clock,
        channels: AgentChannels,
        patience: float,
        injected: InjectedTimes,
        recorder: Recorder | None = None,
        countdown: Countdown = NO_DEADLINE,
    ) -> None:
        """`injected` has the compute time and the pauses that an experiment gives this agent."""
        self.node = node
        self.data = data
        self.clock = clock
        self.log = Log()
        self.negotiation: Negotiation | None = None  # From its first turn on.
        self.verdict: Verdict | None = None  # Once it has been announced.
        self.solution: Solution | None = None  # Once its plan has been made.
        self._channels = channels
        self._inbox = Inbox(clock, channels.inbound)
        self._pacing = Pacing(clock, channels.outbound, node.fleet, patience)
        self._injected = injected
        self._countdown = countdown
        self._progress = 0
        self._tracer = None if recorder is None else Tracer(recorder, node.name, clock)
        self._runner: Runner | None = None
        if node.algorithm is not None:
            links = Links(lambda: self._pacing.hop, self._inbox.notify, self._send_letters)
            self._runner = Runner(node, clock, self.log, injected, recorder, links)

    def count_a_hop_as_at_least(self, seconds: float) -> None:
        if seconds > self._pacing.hop:
            self._pacing.count_a_hop_as_at_least(seconds)

    def jobs(self, on_verdict: OnVerdict) -> list[Callable[[], Awaitable[None]]]:
        """Its tasks. An algorithm of the user's own has one to itself."""
        own = partial(self.run, on_verdict)
        return [own] if self._runner is None else [own, self._runner.work]

    async def run(self, on_verdict: OnVerdict) -> None:
        """Negotiate until there is a verdict, and then retransmit that until cancelled."""
        await self._wait_for_turn()
        started = self._begin_turn()
        self.negotiation = self._new_negotiation()
        self.clock.note_work(self.clock.now() - started)
        await self._negotiate(self.negotiation, started, on_verdict)

    async def _negotiate(
        self, negotiation: Negotiation, started: float, on_verdict: OnVerdict
    ) -> None:
        while True:
            if negotiation.has_urgent_mail:
                self._send(negotiation)
            if negotiation.due:
                await self._update(negotiation, started)
                if self._injected.pauses:
                    await self._sit_out_pauses()
                self._send(negotiation)
                if negotiation.verdict is None and negotiation.rests:
                    await self.clock.sleep_until(started + self._pacing.rest)
            elif (verdict := negotiation.verdict) is not None and verdict is not self.verdict:
                self.verdict = verdict
                if self._runner is not None:
                    self._runner.halt()
                self._send(negotiation)
                on_verdict(verdict)
            elif (until := self._idle_until(negotiation, started)) is not None:
                self._inbox.awaited = negotiation.awaited
                await self._inbox.wait(until)
            # Most turns have nothing to wait for, and are spared the call.
            if self.clock.has_load or self._pacing.links_free_at or self._injected.pauses:
                await self._wait_for_turn()
            started = self._begin_turn()
            self._read_mail(negotiation)

    def _new_negotiation(self) -> Negotiation:
        return self.node.negotiation(self.data, self.log, self._new_copy)

    @property
    def _new_copy(self) -> NewCopy | None:
        return None if self._runner is None else self._runner.new_run

    async def _update(self, negotiation: Negotiation, started: float) -> None:
        """Light work is done here on the event loop, and each heavy job in a thread."""
        is_iterating = negotiation.is_iterating
        if is_iterating:
            if self.log.updates >= (budget := self.node.fleet.settings.max_updates):
                raise GaveUp(f"{self.node.name!r} used all of its {budget:,} updates")
            self.log.updates += 1
        work = negotiation.update()
        job = self._resumed(work.send, None)
        while job is not None:
            self._before_long_work()
            try:
                result = await self.clock.offload(job)
            except Exception as failure:
                job = self._resumed(work.throw, failure)
            else:
                job = self._resumed(work.send, result)
        if is_iterating and (compute_time := self._injected.update_takes(started)):
            if compute_time > self._pacing.hop:
                self._before_long_work()
            await self.clock.sleep_until(started + compute_time)
        if is_iterating and self._tracer is not None:
            self._tracer.note_update(negotiation, started)
        self._note_progress()

    def _resumed(self, resume: Callable[[T], _Job], value: T) -> _Job | None:
        """Run an update as far as its next heavy job, if it has one."""
        begun = self.clock.now() if self.clock.has_load else None
        try:
            return resume(value)
        except StopIteration:
            return None
        finally:
            if begun is not None:
                self.clock.note_work(self.clock.now() - begun)

    def _before_long_work(self) -> None:
        """The agent is about to fall silent for a while. Here nobody minds."""

    def _send(self, negotiation: Negotiation, *, retransmit: bool = False) -> None:
        messages = negotiation.outgoing(retransmit=retransmit)
        for channel, message in zip(self._channels.outbound, messages, strict=True):
            if message is not None:
                channel.send(message)
                self.log.messages += 1
        self._send_side_messages(retransmit=retransmit)
        self._pacing.note_sent()

    def _send_side_messages(self, *, retransmit: bool = False) -> None:
        assert self.negotiation is not None
        for receiver, message in self.negotiation.side_messages(retransmit=retransmit):
            self._channels.outbound[self.node.peer.receivers.index(receiver)].send(message)
            self.log.messages += 1

    def _send_letters(self) -> float:
        """For the algorithm, which is told when they will have left."""
        self._send_side_messages()
        return max((each.conditions.free_at for each in self._channels.outbound), default=0.0)

    def _read_mail(self, negotiation: Negotiation) -> None:
        if self._inbox.unread:
            for message in self._inbox.mail():
                negotiation.receive(message)
        if negotiation.verdict is None:
            negotiation.review()
        self._note_progress()

    def _idle_until(self, negotiation: Negotiation, now: float) -> float | None:
        """Until when to wait for mail, if at all. After a timeout, it sends again instead."""
        if (standstill := now - self._pacing.progress_at) > self._pacing.patience:
            raise NoProgress(f"{self.node.name!r} saw no progress for {standstill:.3g} s")
        retransmit_at = self._retransmit_at(negotiation.timeout_hops)
        if now >= retransmit_at:
            self._send(negotiation, retransmit=True)
            return None
        if self._inbox.unread:
            return None
        if self._countdown is NO_DEADLINE:
            return retransmit_at
        return min(retransmit_at, self._countdown.time_at(negotiation.alarm))

    def _retransmit_at(self, timeout_hops: float) -> float:
        # News that only waits for this processor is not lost, and more messages would swamp it.
        timeout = timeout_hops * self._pacing.hop
        if self.clock.has_load and self.clock.defer_while_overloaded(timeout, self._inbox):
            return math.inf
        return self._pacing.retransmit_at(timeout_hops)

    async def _wait_for_turn(self) -> None:
        if self._pacing.links_free_at:
            await self._wait_for_links()
        if self._injected.pauses:
            await self._sit_out_pauses()
        await self.clock.wait_for_processor()

    def _begin_turn(self) -> float:
        now = self.clock.now()
        if self._countdown is not NO_DEADLINE:
            self.log.hops_left = self._countdown.hops_left(now)
        return now

    async def _wait_for_links(self) -> None:
        wait = self._pacing.links_free_at - self.clock.now()
        if wait > self._pacing.hop:
            self._before_long_work()
        if wait > 0:
            await self.clock.sleep_until(self._pacing.links_free_at)

    async def _sit_out_pauses(self) -> None:
        now = self.clock.now()
        if (end := self._injected.resumes_at(now)) > now:
            await self.clock.sleep_until(end)
            self._pacing.progress_at = end  # Its own pause is no standstill of the fleet's.

    def _note_progress(self) -> None:
        if self.log.progress != self._progress:
            self._progress, self._pacing.progress_at = self.log.progress, self.clock.now()
        if self._tracer is not None:
            self._tracer.note_check(self.log.judgement)

    def unheard(self) -> list[int]:
        """For an error message: the senders that have been silent for longer than a live one is."""
        timeout_hops = self.negotiation.timeout_hops if self.negotiation else USUAL_TIMEOUT_HOPS
        longest = self._pacing.longest_live_silence(timeout_hops, self.log.updates)
        # A link that no tree uses carries nothing until the step stands still.
        now, stood_still_at = self.clock.now(), self._pacing.progress_at
        return [
            sender
            for sender, channel in zip(self.node.peer.senders, self._channels.inbound, strict=True)
            if now - (channel.last_arrival or stood_still_at) > longest
        ]


# --- Pacing: when an agent next updates, retransmits, or gives up waiting


# The rest between updates, in link delays. Mail gathers meanwhile, so each update takes in more.
# An update that serves more links costs more, so it rests longer.
_REST_PER_LINK = 0.08
_LEAST_REST = 0.4
_MOST_REST = 0.8
# In seconds, chosen so that the usual timeout of three hops is at least 1 ms, which timers can
# resolve, and is 10 ms on links whose delay is 0 or unknown.
_LEAST_HOP = 0.001 / 3
_UNKNOWN_HOP = 0.01 / 3
# Back-off: the timeout grows to this part of a long standstill, so a dead fleet costs little.
_PART_OF_STANDSTILL = 1 / 8
# A sender counts as unheard after this many of its timeouts, or of the agent's own updates, or this
# part of the standstill: whichever is longest.
_UNHEARD_TIMEOUTS = 2
_UNHEARD_UPDATES = 3
_UNHEARD_PART_OF_STANDSTILL = 0.5
# On links with a bandwidth, the default patience grows by the time of so many large messages.
_PATIENCE_IN_MESSAGES = 200
# What a message may hold on each agent of the fleet, beside matrices.
_BYTES_PER_AGENT = 64
# The time that messages take to leave is a moving average, with this weight on the newest.
_NEWEST_SENDING_WEIGHT = 0.2


class Pacing:
    """One agent's, for one step. All its numbers are seconds on the step's clock."""

    def __init__(
        self, clock: Clock, outbound: Sequence[Channel], fleet: Fleet, patience: float
    ) -> None:
        """`patience` is the longest standstill to bear."""
        bandwidth = outbound[0].conditions.bandwidth if outbound else None
        # How long a live link may be busy with one message, of which nothing has yet arrived.
        self._busy = 0.0 if bandwidth is None else _large_message_bytes(fleet) / bandwidth
        self.patience = patience
        if fleet.settings.patience is None:
            self.patience += _PATIENCE_IN_MESSAGES * self._busy
        self.links_free_at = 0.0  # When its last messages will have left, if that takes time.
        self._clock = clock
        self._outbound = outbound
        if (rest := fleet.settings.rest) is None:
            rest = min(max(_REST_PER_LINK * len(outbound), _LEAST_REST), _MOST_REST)
        self._rest_in_delays = rest
        self._least_hop: float | None = None
        self._sending = 0.0  # How long its messages typically take to leave.
        self._delay_varies = any(callable(channel.conditions.delay) for channel in outbound)
        self._measure_delay()
        self._sent_at = 0.0
        self.progress_at = 0.0  # When the step last came nearer its end.

    def _measure_delay(self) -> None:
        delays = [channel.conditions.typical_delay for channel in self._outbound]
        delay = sum(delays) / (len(delays) or 1)
        # From the start of one update to the start of the next.
        self.rest = self._rest_in_delays * delay
        # What a link delay counts as, in a timeout.
        if self._least_hop is not None:
            self.hop = max(delay, self._least_hop)
        else:
            delay += self._sending
            self.hop = max(delay, _LEAST_HOP) if delay else _UNKNOWN_HOP

    def count_a_hop_as_at_least(self, seconds: float) -> None:
        """So that no live link is taken for dead. A large message's time is added to it."""
        self._least_hop = seconds + self._busy
        self._measure_delay()

    def note_sent(self) -> None:
        self._sent_at = self._clock.now()
        if self._busy:
            self._note_queues()
        if self._busy or self._delay_varies:
            self._measure_delay()

    def _note_queues(self) -> None:
        """A timeout counts from when the messages have left, and an answer is about as slow."""
        self.links_free_at = max(channel.conditions.free_at for channel in self._outbound)
        if (takes := self.links_free_at - self._sent_at) > 0:
            self._sending += (takes - self._sending) * _NEWEST_SENDING_WEIGHT
            self._sent_at = self.links_free_at

    def retransmit_at(self, timeout_hops: float, *, backs_off: bool = True) -> float:
        """When to send again, if nothing is sent before. `timeout_hops` is in link delays."""
        standstill = self._sent_at - self.progress_at if backs_off else 0.0
        return self._sent_at + max(timeout_hops * self.hop, _PART_OF_STANDSTILL * standstill)

    def longest_live_silence(self, timeout_hops: float, updates: int) -> float:
        per_update = self.progress_at / max(updates, 1)
        return max(
            _UNHEARD_TIMEOUTS * timeout_hops * self.hop,
            _UNHEARD_UPDATES * per_update,
            _UNHEARD_PART_OF_STANDSTILL * (self._clock.now() - self.progress_at),
        )


def _large_message_bytes(fleet: Fleet) -> int:
    """About the most that any agent sends at once, by the fleet configuration alone.

    That is a dense matrix over the stages of the shared rows, or of an agent's coupling variables.
    `newton` floods one such matrix for each agent, and a message may list all agents.
    """
    agents = range(fleet.size) if fleet.reads else ()
    coupled = (coupling_variables_of(fleet, agent) for agent in agents)
    variables = max((len(each.copied) + len(each.readers) for each in coupled), default=0)
    method = fleet.settings.method
    rows = fleet.shared.rows * (1 if method == "interior" else 2)  # Or a price for each side.
    matrix = 8 * fleet.horizon**2 * (rows**2 + variables**2)
    return matrix * (fleet.size if method == "newton" else 1) + _BYTES_PER_AGENT * fleet.size


def longest_first_update(wiring: Wiring, nodes: Sequence[Node]) -> float:
    """The longest compute time, with each function asked for it at the start of a step."""
    paces = (
        wiring.injected_times(node.peer.index, node.subsystem.compute_time, 0) for node in nodes
    )
    return max(pace.update_takes(0.0) for pace in paces)


# --- Tracing


class Tracer:
    """Writes what one agent does into the trace of its step."""

    def __init__(self, recorder: Recorder, name: str, clock: Clock) -> None:
        self._recorder = recorder
        self._name = name
        self._clock = clock
        self._solver_calls = 0
        self._judgement: Judgement | None = None

    def note_update(self, negotiation: Negotiation, started: float) -> None:
        called_solver = negotiation.log.solver_calls > self._solver_calls
        self._solver_calls = negotiation.log.solver_calls
        now = self._clock.now()
        self._recorder.update(self._name, started, now, negotiation.prices, called_solver)
        if variables := negotiation.variables():
            self._recorder.record(self._name, now, variables)

    def note_check(self, judgement: Judgement | None) -> None:
        """Each is recorded once, however often it is noted."""
        if judgement is not None and judgement is not self._judgement:
            self._judgement = judgement
            self._recorder.check(self._name, self._clock.now(), judgement)
