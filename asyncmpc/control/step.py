"""One agent's step: the coroutine that takes it from its measured state to a verdict.

It sees its own subsystem, its own links and the fleet configuration, and nothing else. What to
compute and to say is up to its `Negotiation`, and how long to wait is up to its `Pacing`.
"""

import math
from collections.abc import Callable, Sequence

from asyncmpc.control.node import Node
from asyncmpc.control.pacing import Pacing
from asyncmpc.control.tracing import Tracer
from asyncmpc.local.step_data import StepData
from asyncmpc.model.wiring import InjectedTimes
from asyncmpc.protocol.certificate import Judgement, Verdict
from asyncmpc.protocol.negotiation import USUAL_SILENCE, GaveUp, Log, Negotiation, Solution, Work
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import AgentChannels, Inbox
from asyncmpc.transport.clock import Clock

OnVerdict = Callable[[Verdict], object]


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
        self._pacing = Pacing(clock, channels.outbound, node.fleet.settings.rest, patience)
        self._injected = injected
        self._tracer = None if recorder is None else Tracer(recorder, node.name, clock)

    async def run(self, on_verdict: OnVerdict) -> None:
        """Negotiate until there is a verdict, and then repeat that until cancelled."""
        started = await self._next_turn()
        self.negotiation = self._new_negotiation()
        self.clock.note_work(self.clock.now() - started)
        await self._negotiate(self.negotiation, started, on_verdict)

    async def _negotiate(
        self, negotiation: Negotiation, started: float, on_verdict: OnVerdict
    ) -> None:
        while True:
            if negotiation.has_urgent_mail:
                await self._send(negotiation)
            if negotiation.due:
                await self._update(negotiation, started)
                await self._send(negotiation)
                if negotiation.verdict is None and negotiation.rests:
                    await self.clock.sleep_until(started + self._pacing.rest)
            elif (verdict := negotiation.verdict) is not None and verdict is not self.verdict:
                self.verdict = verdict
                await self._send(negotiation)
                on_verdict(verdict)
            else:
                await self._wait_for_mail(negotiation)
            started = await self._next_turn()
            self._read_mail(negotiation)

    def _new_negotiation(self) -> Negotiation:
        return self.node.negotiation(self.data, self.log)

    async def _update(self, negotiation: Negotiation, started: float) -> None:
        """Light work is done here on the event loop, and each heavy job in a thread."""
        if self.log.updates >= (budget := self.node.fleet.settings.max_updates):
            raise GaveUp(f"{self.node.name!r} used all of its {budget:,} updates")
        self.log.updates += 1
        work, result = negotiation.update(), None
        while (job := self._next_job(work, result)) is not None:
            self._before_long_work()
            result = await self.clock.offload(job)
        if compute_time := self._injected.update_takes(started):
            if compute_time > self._pacing.hop:
                self._before_long_work()
            await self.clock.sleep_until(started + compute_time)
        if self._tracer is not None:
            self._tracer.note_update(negotiation, started)
        self._note_progress()

    def _next_job(self, work: Work, result: object) -> Callable[[], object] | None:
        begun = self.clock.now()
        try:
            return work.send(result)
        except StopIteration:
            return None
        finally:
            self.clock.note_work(self.clock.now() - begun)

    def _before_long_work(self) -> None:
        """The agent is about to fall silent for a while. Here nobody minds."""

    async def _send(self, negotiation: Negotiation, *, repeat: bool = False) -> None:
        if self._injected.pauses:
            await self._sit_out_pauses()
        messages = negotiation.outgoing(repeat=repeat)
        for channel, message in zip(self._channels.outbound, messages, strict=True):
            if message is not None:
                channel.send(message)
                self.log.messages += 1
        self._pacing.note_sent()

    def _read_mail(self, negotiation: Negotiation) -> None:
        for message in self._inbox.mail():
            negotiation.receive(message)
        if negotiation.verdict is None:
            negotiation.review()
        self._note_progress()

    async def _wait_for_mail(self, negotiation: Negotiation) -> None:
        """After a silence, send again instead: the last message may have been lost."""
        if (standstill := self._pacing.standstill) > self._pacing.patience:
            raise GaveUp(f"{self.node.name!r} saw no progress for {standstill:.3g} s")
        repeat_at = self._repeat_at(negotiation.silence)
        if self.clock.now() >= repeat_at:
            await self._send(negotiation, repeat=True)
        elif not self._inbox.unread:
            await self._inbox.wait(repeat_at)

    def _repeat_at(self, silence: float) -> float:
        # News that only waits for this processor is not lost, and repeats would swamp it further.
        lull = silence * self._pacing.hop
        if not self.node.is_lone and self.clock.defer_until_lull(lull, self._inbox):
            return math.inf
        return self._pacing.repeat_at(silence)

    async def _next_turn(self) -> float:
        if self._injected.pauses:
            await self._sit_out_pauses()
        await self.clock.wait_for_processor()
        return self.clock.now()

    async def _sit_out_pauses(self) -> None:
        now = self.clock.now()
        if (end := self._injected.resumes_at(now)) > now:
            await self.clock.sleep_until(end)
            self._pacing.excuse_until(end)

    def _note_progress(self) -> None:
        self._pacing.note_progress(self.log.progress)
        if self._tracer is not None:
            self._tracer.note_check(self.log.judgement)

    def unheard(self) -> list[int]:
        """For an error message: the senders that have been silent for longer than a live one is."""
        silence = self.negotiation.silence if self.negotiation else USUAL_SILENCE
        longest = self._pacing.longest_live_silence(silence, self.log.updates)
        return [
            sender
            for sender, channel in zip(self.node.peer.senders, self._channels.inbound, strict=True)
            if channel.last_arrival is None or self.clock.now() - channel.last_arrival > longest
        ]


def last_judgement(steps: Sequence[Step]) -> Judgement | None:
    """Of the latest check that any of the agents saw end."""
    seen = filter(None, (step.log.judgement for step in steps))
    return max(seen, key=lambda judgement: judgement.check, default=None)
