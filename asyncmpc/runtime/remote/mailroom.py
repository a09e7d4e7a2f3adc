"""Seals a lone agent's outgoing messages, and decides which incoming ones reach it."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum

from asyncmpc.local.situation import Situation
from asyncmpc.model.fleet import Fleet
from asyncmpc.protocol.certificate import Certificate, Verdict
from asyncmpc.protocol.negotiation import Message, Seat
from asyncmpc.runtime.agent import OutOfTime
from asyncmpc.runtime.channel import Channel
from asyncmpc.runtime.remote import agreement, wire
from asyncmpc.runtime.remote.roster import Roster, Words
from asyncmpc.runtime.remote.wire import Refused


class Cause(IntEnum):
    """Why an agent withdraws from a step. The values are part of the wire format."""

    GAVE_UP = 0
    INFEASIBLE = 1
    MISCONFIGURED = 2
    RESTARTED = 3
    UNBOUNDED = 4


class Interrupted(OutOfTime):
    """The mail shows that this step cannot be certified, however long the agent waits."""

    def __init__(self, cause: Cause, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause


@dataclass(slots=True)
class _Listening:
    channels: Mapping[int, Channel]
    interrupt: Callable[[Exception], object]


class Mailroom:
    """Knows bytes and channels, and no transport."""

    def __init__(self, fleet: Fleet, seat: Seat) -> None:
        self.dropped: Counter[str] = Counter()
        self._fleet = fleet
        self._seat = seat
        self._fleet_id = agreement.digest(fleet.name)
        self._own_id = agreement.digest(fleet.names[seat.index])
        self._senders = {agreement.digest(fleet.names[each]): each for each in seat.senders}
        self._digests = agreement.fleet_digests(fleet)
        self._balance = agreement.link_balance(seat.index, seat.senders, seat.receivers)
        self._steps_heard: dict[int, int] = {}
        self._earlier: wire.Outcome | None = None
        self._listening: _Listening | None = None
        self._header = wire.Header(self._fleet_id, self._own_id, 0, (*self._digests, 0))
        self._roster = Roster(seat.index, seat.size, self._balance)
        self._p, self._cells = 0, (fleet.horizon, fleet.shared.rows)

    @property
    def latest_step(self) -> int:
        """The furthest step that a neighbour was last heard in."""
        return max(self._steps_heard.values(), default=0)

    def open(
        self,
        now: Situation,
        channels: Mapping[int, Channel],
        interrupt: Callable[[Exception], object],
    ) -> None:
        digests = (*self._digests, agreement.step_digest(now))
        self._header = wire.Header(self._fleet_id, self._own_id, now.time, digests)
        self._roster = Roster(self._seat.index, self._seat.size, self._balance)
        self._p = len(now.rows)
        self._listening = _Listening(channels, interrupt)

    def close(self, verdict: Verdict | None) -> None:
        self._listening = None
        if verdict is not None:
            self._earlier = wire.Outcome(self._header.step, self._roster.table, verdict)

    def seal(self, message: Message) -> bytes:
        # Once everyone has been heard of in this step, nobody is left in an earlier one.
        needless = self._roster.is_complete or self._listening is None
        earlier = None if needless else self._earlier
        return wire.encode(self._header, earlier, self._roster.table, message)

    def deliver(self, data: bytes) -> None:
        try:
            self._deliver(wire.Reader(data, self._seat.size, self._cells))
        except Refused as refusal:
            self.dropped[str(refusal)] += 1

    def _deliver(self, reader: wire.Reader) -> None:
        header = reader.header()
        if header.fleet != self._fleet_id:
            raise Refused("other fleet")
        if (sender := self._senders.get(header.sender)) is None:
            raise Refused("not a neighbour")
        if header.version != wire.VERSION:
            names = self._fleet.names
            formats = (
                f"wire format {header.version}, and {names[self._seat.index]!r} {wire.VERSION}"
            )
            self._interrupt(Cause.MISCONFIGURED, f"{names[sender]!r} uses {formats}")
            raise Refused("other version")
        self._require_agreement(sender, header)
        earlier = reader.earlier()
        self._steps_heard[sender] = header.step
        step = self._header.step
        if self._listening is not None and header.step > step:
            if earlier is not None and earlier.step == step:
                self._admit(Message(sender, verdict=earlier.verdict), earlier.roster)
                return
            reason = f"{self._fleet.names[sender]!r} has moved on to step {header.step}"
            self._interrupt(Cause.GAVE_UP, reason)
        if self._listening is None or header.step != step:
            raise Refused("other step")
        roster = reader.roster()
        self._admit(reader.message(sender, self._p), roster)

    def _require_agreement(self, sender: int, header: wire.Header) -> None:
        pairs = zip(agreement.TOPICS, header.digests, self._header.digests, strict=True)
        topics = [topic for topic, theirs, mine in pairs if theirs != mine]
        same_step = self._listening is not None and header.step == self._header.step
        if topics and (same_step or topics[0] != agreement.TOPICS[-1]):
            names = self._fleet.names
            pair = f"{names[sender]!r} and {names[self._seat.index]!r}"
            self._interrupt(Cause.MISCONFIGURED, f"{pair} differ in their {topics[0]}")
            raise Refused("other configuration")

    def _admit(self, message: Message, roster: Words) -> None:
        assert self._listening is not None
        if self._roster.is_replaced_in(roster):
            self._interrupt(
                Cause.RESTARTED, "this agent restarted during the step, and sits it out"
            )
            raise Refused("restarted agent")
        if message.verdict is None or isinstance(message.verdict, Certificate):
            if not self._roster.merge(roster):
                raise Refused("restarted agent")
            if message.verdict is not None and not self._roster.is_listed_in(roster):
                raise Refused("malformed")
            if self._roster.links_disagree:
                reason = "one agent's sends_to does not match another's hears_from"
                self._interrupt(Cause.MISCONFIGURED, reason)
                raise Refused("other configuration")
        self._listening.channels[message.sender].arrive(message)

    def _interrupt(self, cause: Cause, reason: str) -> None:
        if self._listening is not None:
            self._listening.interrupt(Interrupted(cause, reason))
