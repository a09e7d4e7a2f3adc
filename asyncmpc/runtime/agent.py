"""The agent coroutine: one subsystem's part in one step.

It sees its own subsystem, its own links and the fleet configuration, and nothing else.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from asyncmpc.errors import ConvergenceError
from asyncmpc.local.response import Responder, Response
from asyncmpc.model.arrays import Array
from asyncmpc.model.wiring import Interval
from asyncmpc.protocol.certificate import Findings, Verdict
from asyncmpc.protocol.negotiation import Negotiation
from asyncmpc.runtime.channel import Channel
from asyncmpc.runtime.clock import Clock, Doorbell
from asyncmpc.runtime.member import Certified, Member, Situation
from asyncmpc.runtime.trace import Recorder

# Pace, in link delays. The rest between updates grows with the links that an update must serve.
LEAST_REST, REST_PER_LINK, MOST_REST = 0.4, 0.08, 0.8
# After this silence an agent sends again.
SILENCE = 3.0
# In seconds: its floor, and its length on links whose delay is zero or unknown.
LEAST_SILENCE, UNKNOWN_SILENCE = 0.001, 0.01
# A fixed step that is too long makes prices grow until they overflow.
_RUNAWAY_PRICE = 1e100


class GaveUp(Exception):
    """The agent has stopped without a verdict, for the reason given."""


class OutOfTime(GaveUp):
    """No certificate can come before the deadline."""

    @classmethod
    def after(cls, deadline: float) -> Self:
        return cls(f"the deadline of {deadline:g} s passed")


class AgentRun:
    def __init__(
        self,
        member: Member,
        now: Situation,
        clock: Clock,
        inbound: Sequence[Channel],
        outbound: Sequence[Channel],
        *,
        patience: float,
        pauses: Sequence[Interval] = (),
        recorder: Recorder | None = None,
    ) -> None:
        self.member = member
        self.now = now
        self.negotiation: Negotiation[Any] | None = None
        self.responder: Responder | None = None
        self.verdict: Verdict | None = None
        self.messages = 0
        self._clock = clock
        self._inbound, self._outbound = inbound, outbound
        self._patience = patience
        self._pauses = pauses
        self._recorder = recorder
        self.doorbell = Doorbell(clock)
        for channel in inbound:
            channel.doorbell = self.doorbell
        self._rest = min(max(REST_PER_LINK * len(outbound), LEAST_REST), MOST_REST)
        self._last_sent = self._last_progress = 0.0
        self._progress = 0
        self._recorded: Findings | None = None

    @property
    def updates(self) -> int:
        return self.negotiation.updates if self.negotiation else 0

    @property
    def solver_calls(self) -> int:
        return self.responder.projector.solver_calls if self.responder else 0

    async def run(self, on_verdict: Callable[[Verdict], object]) -> None:
        """Negotiate until there is a verdict, then repeat it until cancelled."""
        started = await self._next_turn()
        responder, price = self.member.begin(self.now)
        negotiation = self.member.negotiation(self.now, responder, price)
        self.responder, self.negotiation = responder, negotiation
        response: Response | None = None
        while True:
            if negotiation.due:
                response = await self._update(responder, negotiation, response, started)
                await self._send(negotiation)
                if negotiation.verdict is None:
                    await self._clock.rest_until(started + self._rest * self._delay())
            elif negotiation.verdict is not self.verdict:
                self.verdict = negotiation.verdict
                await self._send(negotiation)
                assert self.verdict is not None
                on_verdict(self.verdict)
            else:
                await self._idle(negotiation)
            started = await self._next_turn()
            self._read_mail(negotiation)

    def certified(self) -> Certified:
        assert self.responder is not None
        assert self.negotiation is not None
        return self.member.conclude(self.now, self.responder, self.negotiation)

    def unheard(self) -> list[int]:
        """The in-neighbours that have been silent for longer than a live one would be."""
        now = self._clock.now()
        cadence = self._last_progress / max(self.updates, 1)
        window = max(2 * self._silence(), 3 * cadence, (now - self._last_progress) / 2)
        return [
            sender
            for sender, channel in zip(self.member.seat.senders, self._inbound, strict=True)
            if channel.last_arrival is None or now - channel.last_arrival > window
        ]

    async def _update(
        self,
        responder: Responder,
        negotiation: Negotiation[Any],
        response: Response | None,
        started: float,
    ) -> Response:
        if negotiation.updates >= (budget := self.member.fleet.settings.max_updates):
            raise GaveUp(f"{self.member.name!r} used all of its {budget:,} updates")
        price, calls = negotiation.price(), self.solver_calls
        if response is None or (price is not response.price and (price != response.price).any()):
            response = await self._respond(responder, price)
        if compute_time := self.member.subsystem.compute_time:
            await self._clock.sleep_until(started + compute_time)
        negotiation.update(response)
        if (directions := negotiation.question) is not None:
            answers = await self._clock.offload(lambda: [*map(responder.most_slack, directions)])
            negotiation.answer(answers)
        if self._recorder is not None:
            prices, solved = self.now.rows.in_user_units(price), self.solver_calls > calls
            self._recorder.update(self.member.name, started, self._clock.now(), prices, solved)
        self._note_progress(negotiation)
        return response

    async def _respond(self, responder: Responder, price: Array) -> Response:
        if not np.abs(price).max(initial=0.0) < _RUNAWAY_PRICE:
            raise GaveUp(f"the price of {self.member.name!r} grew without bound")
        try:
            cached = responder.cached(price)
            return cached or await self._clock.offload(partial(responder.solve, price))
        except ConvergenceError:
            if not self.updates:
                raise
            # The same constraints were solved before, so it is the price that has run away.
            reason = f"{self.member.name!r} could not respond accurately to a price of"
            raise GaveUp(f"{reason} {price.max():.3g}") from None

    async def _send(self, negotiation: Negotiation[Any], *, repeat: bool = False) -> None:
        await self._sit_out_pauses()
        for channel, message in zip(
            self._outbound, negotiation.outgoing(repeat=repeat), strict=True
        ):
            if message is not None:
                channel.send(message)
                self.messages += 1
        self._last_sent = self._clock.now()

    def _read_mail(self, negotiation: Negotiation[Any]) -> None:
        for channel in self._inbound:
            for message in channel.drain():
                negotiation.receive(message)
        if negotiation.verdict is None:
            negotiation.review()
        self._note_progress(negotiation)

    async def _idle(self, negotiation: Negotiation[Any]) -> None:
        """Wait for mail. After a silence, send again: the last message may have been lost."""
        now = self._clock.now()
        if (waited := now - self._last_progress) > self._patience:
            raise GaveUp(f"{self.member.name!r} saw no progress for {waited:.3g} s")
        # The longer the stall, the rarer the repeats, so that a dead fleet costs little.
        silence = self._silence() / (SILENCE if negotiation.loses_messages else 1)
        repeat_at = self._last_sent + max(silence, (self._last_sent - self._last_progress) / 8)
        if now >= repeat_at:
            await self._send(negotiation, repeat=True)
        else:
            await self.doorbell.wait(repeat_at)

    async def _next_turn(self) -> float:
        await self._sit_out_pauses()
        await self._clock.take_turn()
        return self._clock.now()

    async def _sit_out_pauses(self) -> None:
        for start, end in self._pauses:
            if start <= self._clock.now() < end:
                await self._clock.sleep_until(end)
                self._last_progress = end

    def _note_progress(self, negotiation: Negotiation[Any]) -> None:
        if negotiation.progress != self._progress:
            self._progress, self._last_progress = negotiation.progress, self._clock.now()
        if self._recorder and negotiation.history and negotiation.history[-1] is not self._recorded:
            findings = self._recorded = negotiation.history[-1]
            passed = self.member.seat.tolerance.accepts(findings)
            self._recorder.check(self.member.name, self._clock.now(), findings, passed)

    def _delay(self) -> float:
        delays = [channel.conditions.typical_delay for channel in self._outbound]
        return sum(delays) / (len(delays) or 1)

    def _silence(self) -> float:
        delay = self._delay()
        return max(SILENCE * delay, LEAST_SILENCE) if delay else UNKNOWN_SILENCE
