"""One agent's step, from its measured state to a verdict.

It sees its own subsystem, its own links and the fleet configuration, and nothing else.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from asyncmpc.control.node import Node
from asyncmpc.errors import ConvergenceError
from asyncmpc.local.step_data import StepData
from asyncmpc.model.wiring import Pace
from asyncmpc.protocol.certificate import Judgement, Verdict
from asyncmpc.protocol.groups.negotiation import BEAT, Grouping
from asyncmpc.protocol.negotiation import GaveUp, Log, Negotiation, Solution, Work
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import Channel, Inbox
from asyncmpc.transport.clock import Clock

# Pace, in link delays. The rest between updates grows with the links that an update must serve.
LEAST_REST, REST_PER_LINK, MOST_REST = 0.4, 0.08, 0.8
# In seconds: the least delay that is counted with, and the one assumed if it is zero or unknown.
LEAST_DELAY, UNKNOWN_DELAY = 0.001 / 3, 0.01 / 3


@dataclass(frozen=True, slots=True)
class Timeouts:
    """How an agent that is to keep going tells silence from slowness."""

    hop: float  # Seconds that the slowest link and update may take.
    tries: int  # So many messages in a row are not all lost.


class Step:
    def __init__(
        self,
        node: Node,
        data: StepData,
        clock: Clock,
        channels: tuple[Sequence[Channel], Sequence[Channel]],
        patience: float,
        pace: Pace,
        recorder: Recorder | None = None,
        timeouts: Timeouts | None = None,
    ) -> None:
        self.node = node
        self.data = data
        self.negotiation: Negotiation | None = None
        self.verdict: Verdict | None = None
        self.solution: Solution | None = None
        self.log = Log()
        self.clock = clock
        self._inbound, self._outbound = inbound, outbound = channels
        self._patience = patience
        self._pace = pace
        self._recorder = recorder
        self._timeouts = timeouts
        self._inbox = Inbox(clock, inbound)
        self._delay_varies = any(callable(channel.conditions.delay) for channel in outbound)
        self._measure_delay()
        automatic_rest = min(max(REST_PER_LINK * len(outbound), LEAST_REST), MOST_REST)
        named_rest = node.fleet.settings.rest
        self._rest = automatic_rest if named_rest is None else named_rest
        self._last_sent = self._last_progress = 0.0
        self._progress = self._computing = 0
        self._recorded: Judgement | None = None

    async def run(self, on_verdict: Callable[[Verdict], object]) -> None:
        """Negotiate until there is a verdict, then repeat it until cancelled."""
        started, tries = await self._next_turn(), self._timeouts.tries if self._timeouts else 0
        negotiation = self.negotiation = self.node.negotiation(self.data, self.log, tries)
        self.clock.note_work(self.clock.now() - started)
        while True:
            try:
                await self._negotiate(negotiation, started, on_verdict)
            except (GaveUp, ConvergenceError):
                if not isinstance(negotiation, Grouping):
                    raise
                negotiation.give_up()
                self._patience = math.inf

    async def _negotiate(
        self, negotiation: Negotiation, started: float, on_verdict: Callable[[Verdict], object]
    ) -> None:
        while True:
            if negotiation.has_urgent_mail:
                await self._send(negotiation)
            if negotiation.due:
                await self._update(negotiation, started)
                await self._send(negotiation)
                if negotiation.verdict is None and negotiation.rests:
                    await self.clock.sleep_until(started + self._rest * self._delay)
            elif negotiation.verdict is not self.verdict:
                self.verdict = negotiation.verdict
                await self._send(negotiation)
                assert self.verdict is not None
                on_verdict(self.verdict)
            else:
                await self._idle(negotiation)
            started = await self._next_turn()
            self._read_mail(negotiation)

    def unheard(self) -> list[int]:
        """The in-neighbours that have been silent for longer than a live one would be."""
        now = self.clock.now()
        cadence = self._last_progress / max(self.log.updates, 1)
        silence = self.negotiation.silence if self.negotiation else 3
        window = max(2 * silence * self._hop, 3 * cadence, (now - self._last_progress) / 2)
        return [
            sender
            for sender, channel in zip(self.node.peer.senders, self._inbound, strict=True)
            if channel.last_arrival is None or now - channel.last_arrival > window
        ]

    async def _update(self, negotiation: Negotiation, started: float) -> None:
        if self.log.updates >= (budget := self.node.fleet.settings.max_updates):
            raise GaveUp(f"{self.node.name!r} used all of its {budget:,} updates")
        self.log.updates += 1
        calls, work, result = self.log.solver_calls, negotiation.update(), None
        while (job := self._next_job(work, result)) is not None:
            self._show_life_while(self.log.updates, first=True)
            result = await self.clock.offload(job)
        if compute_time := self._pace.update_takes(started):
            if compute_time > self._hop and self._computing != self.log.updates:
                self._show_life_while(self.log.updates, first=True)
            await self.clock.sleep_until(started + compute_time)
        self._computing = 0
        if self._recorder is not None:
            prices, solved = negotiation.prices, self.log.solver_calls > calls
            self._recorder.update(self.node.name, started, self.clock.now(), prices, solved)
            if variables := negotiation.variables():
                self._recorder.record(self.node.name, self.clock.now(), variables)
        self._note_progress()

    def _next_job(self, work: Work, result: object) -> Callable[[], object] | None:
        begun = self.clock.now()
        try:
            return work.send(result)
        except StopIteration:
            return None
        finally:
            self.clock.note_work(self.clock.now() - begun)

    def _show_life_while(self, update: int, *, first: bool = False) -> None:
        """A long update must not pass for death."""
        if isinstance(self.negotiation, Grouping) and (first or update == self._computing):
            self._computing = update
            for channel in () if first else self._outbound:
                channel.send(self.negotiation.sign_of_life())
            self.clock.call_at(self.clock.now() + BEAT * self._hop, self._show_life_while, update)

    async def _send(self, negotiation: Negotiation, *, repeat: bool = False) -> None:
        if self._pace.pauses:
            await self._sit_out_pauses()
        for channel, message in zip(
            self._outbound, negotiation.outgoing(repeat=repeat), strict=True
        ):
            if message is not None:
                channel.send(message)
                self.log.messages += 1
        self._last_sent = self.clock.now()
        if self._delay_varies:
            self._measure_delay()

    def _read_mail(self, negotiation: Negotiation) -> None:
        if self._timeouts:
            self.log.hops = self.clock.now() / self._hop
        for message in self._inbox.mail():
            negotiation.receive(message)
        if negotiation.verdict is None:
            negotiation.review()
        self._note_progress()

    async def _idle(self, negotiation: Negotiation) -> None:
        """Wait for mail. After a silence, send again: the last message may have been lost."""
        now = self.clock.now()
        if (waited := now - self._last_progress) > self._patience:
            raise GaveUp(f"{self.node.name!r} saw no progress for {waited:.3g} s")
        # The longer the stall, the rarer the repeats, so that a dead fleet costs little.
        silence = negotiation.silence * self._hop
        stall = (
            0 if self._timeouts and self.verdict is None else self._last_sent - self._last_progress
        )
        repeat_at = self._last_sent + max(silence, stall / 8)
        # News that only waits for this processor is not lost, and repeats would swamp it further.
        may_defer = not (self._timeouts or self.node.alone)
        if may_defer and self.clock.defer_until_lull(silence, self._inbox):
            repeat_at = math.inf
        if now >= repeat_at:
            await self._send(negotiation, repeat=True)
        elif not self._inbox.unread:
            await self._inbox.wait(repeat_at)

    async def _next_turn(self) -> float:
        if self._pace.pauses:
            await self._sit_out_pauses()
        await self.clock.take_turn()
        return self.clock.now()

    async def _sit_out_pauses(self) -> None:
        if (end := self._pace.resumes_at(now := self.clock.now())) > now:
            await self.clock.sleep_until(end)
            self._last_progress = end

    def _note_progress(self) -> None:
        if self.log.progress != self._progress:
            self._progress, self._last_progress = self.log.progress, self.clock.now()
        if self._recorder and self.log.judgement and self.log.judgement is not self._recorded:
            self._recorded = self.log.judgement
            self._recorder.check(self.node.name, self.clock.now(), self._recorded)

    def _measure_delay(self) -> None:
        """A hop is what a delay counts as when it is silence that is measured."""
        delays = [channel.conditions.typical_delay for channel in self._outbound]
        self._delay = delay = sum(delays) / (len(delays) or 1)
        if self._timeouts:
            self._hop = max(delay, self._timeouts.hop)
        else:
            self._hop = max(delay, LEAST_DELAY) if delay else UNKNOWN_DELAY


def last_judgement(steps: Sequence[Step]) -> Judgement | None:
    """Of the latest check that any of the agents saw end."""
    seen = filter(None, (step.log.judgement for step in steps))
    return max(seen, key=lambda judgement: judgement.check, default=None)
