"""Encodes a lone agent's outgoing messages, and decides which incoming ones reach it."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.step_data import StepData
from asyncmpc.protocol.certificate import Cause, Certificate, Released, Verdict, Withdrawal
from asyncmpc.protocol.negotiation import Message, OutOfTime, Peer
from asyncmpc.transport import agreement, wire
from asyncmpc.transport.channel import Channel
from asyncmpc.transport.incarnations import Incarnations, Words
from asyncmpc.transport.wire import Refused


@dataclass(slots=True)
class _Listening:
    channels: Mapping[int, Channel]
    interrupt: Callable[[Exception], object]


class Gateway:
    """Knows bytes and channels, and no transport."""

    def __init__(self, fleet: Fleet, peer: Peer) -> None:
        self.dropped: Counter[str] = Counter()
        self._fleet = fleet
        self._peer = peer
        self._fleet_id = agreement.digest(fleet.name)
        self._own_id = agreement.digest(fleet.names[peer.index])
        self._senders = {agreement.digest(fleet.names[each]): each for each in peer.senders}
        self._digests = agreement.fleet_digests(fleet)
        self._balance = agreement.link_balance(peer.index, peer.senders, peer.receivers)
        self._steps_heard: dict[int, int] = {}
        self._earlier: wire.Outcome | None = None
        self._listening: _Listening | None = None
        self._header = wire.Header(self._fleet_id, self._own_id, 0, (*self._digests, 0))
        self._incarnations = Incarnations(peer.index, peer.size, self._balance)
        self._facets = 0 if fleet.shared.polytope is None else len(fleet.shared.polytope.h)
        self._p, self._cells = 0, (fleet.horizon, fleet.shared.rows)

    @property
    def latest_step(self) -> int:
        """The furthest step that a neighbour was last heard in."""
        return max(self._steps_heard.values(), default=0)

    def open(
        self,
        data: StepData,
        channels: Mapping[int, Channel],
        interrupt: Callable[[Exception], object],
    ) -> None:
        digests = (*self._digests, agreement.step_digest(data))
        self._header = wire.Header(self._fleet_id, self._own_id, data.time, digests)
        self._incarnations = Incarnations(self._peer.index, self._peer.size, self._balance)
        self._p = len(data.constraints)
        self._listening = _Listening(channels, interrupt)

    def close(self, verdict: Verdict | None) -> None:
        self._listening = None
        if verdict is not None:
            self._earlier = wire.Outcome(self._header.step, self._incarnations.table, verdict)

    def encode(self, message: Message) -> bytes:
        # Once everyone has been heard of in this step, nobody is left in an earlier one.
        needless = self._incarnations.is_complete or self._listening is None
        earlier = None if needless else self._earlier
        return wire.encode(self._header, earlier, self._incarnations.table, message)

    def deliver(self, data: bytes) -> None:
        try:
            self._deliver(wire.Reader(data, self._peer.size, self._cells, self._facets))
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
                f"wire format {header.version}, and {names[self._peer.index]!r} {wire.VERSION}"
            )
            self._interrupt(Cause.MISCONFIGURED, f"{names[sender]!r} uses {formats}")
            raise Refused("other version")
        self._require_agreement(sender, header)
        earlier = reader.earlier()
        self._steps_heard[sender] = header.step
        step = self._header.step
        if self._listening is not None and header.step > step:
            if earlier is not None and earlier.step == step:
                self._admit(Message(sender, verdict=earlier.verdict), earlier.incarnations)
                return
            reason = f"{self._fleet.names[sender]!r} has moved on to step {header.step}"
            self._interrupt(Cause.GAVE_UP, reason)
        if self._listening is None or header.step != step:
            raise Refused("other step")
        incarnations = reader.incarnations()
        self._admit(reader.message(sender, self._p), incarnations)

    def _require_agreement(self, sender: int, header: wire.Header) -> None:
        pairs = zip(agreement.TOPICS, header.digests, self._header.digests, strict=True)
        topics = [topic for topic, theirs, mine in pairs if theirs != mine]
        same_step = self._listening is not None and header.step == self._header.step
        if topics and (same_step or topics[0] != agreement.TOPICS[-1]):
            names = self._fleet.names
            pair = f"{names[sender]!r} and {names[self._peer.index]!r}"
            self._interrupt(Cause.MISCONFIGURED, f"{pair} differ in their {topics[0]}")
            raise Refused("other configuration")

    def _admit(self, message: Message, incarnations: Words) -> None:
        assert self._listening is not None
        verdict, keeps_going = message.verdict, self._fleet.settings.on_failure == "continue"
        if keeps_going and isinstance(verdict, Withdrawal) and verdict.cause == Cause.MISCONFIGURED:
            self._interrupt(
                Cause.MISCONFIGURED,
                f"{self._fleet.names[verdict.agent]!r} found that the agents differ",
            )
        if self._incarnations.is_replaced_in(incarnations):
            self._interrupt(
                Cause.RESTARTED, "this agent restarted during the step, and sits it out"
            )
            raise Refused("restarted agent")
        if message.verdict is None or isinstance(message.verdict, Certificate | Released):
            if not self._incarnations.merge(incarnations):
                raise Refused("restarted agent")
            if isinstance(verdict, Certificate) and not self._incarnations.is_listed_in(
                incarnations
            ):
                raise Refused("malformed")
            if self._incarnations.links_disagree:
                reason = "one agent's sends_to does not match another's hears_from"
                self._interrupt(Cause.MISCONFIGURED, reason)
                raise Refused("other configuration")
        self._listening.channels[message.sender].arrive(message)

    def _interrupt(self, cause: Cause, reason: str) -> None:
        if self._listening is not None:
            self._listening.interrupt(OutOfTime(reason, cause))
