"""Encodes what an agent sends to other processes, and decides what reaches it from them.

Within one process, all agents are built from one fleet and take each step together. Between
processes neither is certain, so the gateway admits a message only if its sender:

- is configured alike, which digests in every header show;
- is in the same step, or else brings the verdict of this one;
- has its numbers from the same *incarnation* of each agent, so that no check mixes what was said
  before and after a restart.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from asyncmpc.local.fleet import Fleet, coupling_variables_of
from asyncmpc.local.step_data import StepData
from asyncmpc.model.settings import margins
from asyncmpc.model.shared import SHARED_SIGNALS, shared_signal
from asyncmpc.protocol.certificate import (
    PLANS_ALONE,
    Cause,
    Certificate,
    Released,
    Verdict,
    Withdrawal,
)
from asyncmpc.protocol.groups import Difference
from asyncmpc.protocol.negotiation import Message, OutOfTime, Peer
from asyncmpc.transport import wire
from asyncmpc.transport.channel import Channel
from asyncmpc.transport.wire import Incarnations, Refused, Shapes, Words

_DIGEST_BYTES = 8  # One word of a message's header.
_DIGEST_VALUES: int = 256**_DIGEST_BYTES
# Each has a digest in every message's header. The first that differs is the one to be named.
_TOPICS_OF_THE_STEP = ("shared forecast of base", "shared forecast")
TOPICS = (
    "names or reads",
    "horizon",
    "shared base",
    "shared limits",
    "shared costs",
    "totals over the fleet, such as most_use",
    "settings",
    "algorithm or its parameters",
    *_TOPICS_OF_THE_STEP,
)


@dataclass(slots=True)
class _Listening:
    channels: Mapping[int, Channel]
    interrupt: Callable[[Exception], object]


class Gateway:
    """It knows bytes and channels, and no transport. It outlives the steps."""

    def __init__(self, fleet: Fleet, peer: Peer, algorithm: Sequence[object] = ()) -> None:
        """`algorithm` is what tells the user's own from any other."""
        self.dropped: Counter[str] = Counter()
        self._fleet = fleet
        self._peer = peer
        self._continues = fleet.settings.on_failure == "continue"
        self._senders = {digest(fleet.names[each]): each for each in peer.senders}
        self._digests = (*fleet_digests(fleet), digest(*algorithm))
        self._balance = link_balance(peer.index, peer.senders, peer.receivers)
        self._times_heard: dict[int, int] = {}  # By sender.
        self._earlier: wire.EarlierStep | None = None

        # These are set anew for each step.
        self.misconfiguration: Withdrawal | None = None  # As another agent told of it.
        self._listening: _Listening | None = None
        self._incarnations = Incarnations(peer.index, peer.size, self._balance)
        self._header = wire.Header(
            fleet=digest(fleet.name),
            sender=digest(fleet.names[peer.index]),
            time=0,
            digests=_shortened([*self._digests, 0, 0]),
        )
        facets = 0 if fleet.shared.polytope is None else len(fleet.shared.polytope.h)
        self._shapes = Shapes(peer.size, fleet.horizon, fleet.shared.rows, facets)

    @property
    def latest_time(self) -> int:
        """The furthest step that a neighbour was last heard in."""
        return max(self._times_heard.values(), default=0)

    def open(
        self,
        data: StepData,
        channels: Mapping[int, Channel],
        interrupt: Callable[[Exception], object],
    ) -> None:
        """Begin a step. Its mail goes into `channels`, by sender, and `interrupt` can end it."""
        digests = _shortened([*self._digests, *step_digests(data)])
        self._header = replace(self._header, time=data.time, digests=digests)
        self._incarnations = Incarnations(self._peer.index, self._peer.size, self._balance)
        self._shapes = replace(self._shapes, constraints=len(data.constraints))
        self.misconfiguration = None
        self._listening = _Listening(channels, interrupt)

    def close(self, verdict: Verdict | None) -> None:
        self._listening = None
        if verdict is not None:
            self._earlier = wire.EarlierStep(self._header.time, self._incarnations.table, verdict)

    def encode(self, message: Message) -> bytes:
        # Once everyone has been heard of in this step, nobody is left in an earlier one.
        needless = self._incarnations.is_complete or self._listening is None
        earlier = None if needless else self._earlier
        return wire.encode(self._header, wire.Parcel(earlier, self._incarnations.table, message))

    def deliver(self, received: bytes) -> None:
        try:
            self._deliver(received)
        except Refused as refusal:
            self.dropped[str(refusal)] += 1

    def _deliver(self, received: bytes) -> None:
        header = wire.header_of(received)
        sender = self._sender_of(header)
        parcel = wire.parcel_of(received)
        # Agents are reconfigured between two steps, and not all at the same instant. So a verdict
        # of an earlier step, or news from the very next one, may differ through no fault.
        is_past = parcel.message.verdict is not None and header.time < self._header.time
        if not is_past and header.time != self._header.time + 1:
            self._require_agreement(sender, header)
        self._times_heard[sender] = header.time
        if self._listening is None or header.time < self._header.time:
            raise Refused("other step")
        if header.time > self._header.time:
            self._catch_up(sender, header.time, parcel.earlier)
            return
        self._shapes.message(parcel.message)
        self._admit(replace(parcel.message, sender=sender), parcel.incarnations)

    def _sender_of(self, header: wire.Header) -> int:
        if header.fleet != self._header.fleet:
            raise Refused("other fleet")
        if (sender := self._senders.get(header.sender)) is None:
            raise Refused("not a neighbour")
        if header.version != wire.VERSION:
            theirs, own = self._fleet.names[sender], self._fleet.names[self._peer.index]
            reason = f"{theirs!r} uses wire format {header.version}, and {own!r} {wire.VERSION}"
            self._note_difference(sender, "release of asyncmpc", reason)
            raise Refused("other version")
        return sender

    def _catch_up(self, sender: int, time: int, earlier: wire.EarlierStep | None) -> None:
        """The sender has moved on. Take its verdict on this step, if it still tells of one."""
        if earlier is None and self._continues and time == self._header.time + 1:
            # As after it was reconfigured. The others may still be in this step.
            assert self._listening is not None
            return self._listening.channels[sender].arrive(Message(sender, verdict=PLANS_ALONE))
        if earlier is None or earlier.time != self._header.time:
            reason = f"{self._fleet.names[sender]!r} has moved on to step {time}"
            self._interrupt(Cause.GAVE_UP, reason)
            raise Refused("other step")
        self._shapes.verdict(earlier.verdict)
        self._admit(Message(sender, verdict=earlier.verdict), earlier.incarnations)

    def _require_agreement(self, sender: int, header: wire.Header) -> None:
        pairs = zip(TOPICS, header.digests, self._header.digests, strict=True)
        differing = [topic for topic, theirs, mine in pairs if theirs != mine]
        is_same_step = self._listening is not None and header.time == self._header.time
        if differing and (is_same_step or differing[0] not in _TOPICS_OF_THE_STEP):
            names = self._fleet.names
            pair = f"{names[sender]!r} and {names[self._peer.index]!r}"
            self._note_difference(sender, differing[0], f"{pair} differ in their {differing[0]}")
            raise Refused("other configuration")

    def _note_difference(self, sender: int, topic: str, reason: str) -> None:
        """A fleet that continues does so without the sender. Any other stops."""
        if not self._continues:
            self._interrupt(Cause.MISCONFIGURED, reason)
        elif self._listening is not None:
            self._listening.channels[sender].arrive(Message(sender, Difference(topic)))

    def _admit(self, message: Message, incarnations: Words) -> None:
        """Hand the message to the step, unless it would mix two incarnations of one agent."""
        assert self._listening is not None
        self._shapes.incarnations(incarnations)
        verdict = message.verdict
        if isinstance(verdict, Withdrawal) and verdict.cause == Cause.MISCONFIGURED:
            # Such a fleet must not carry on without that agent, so this goes past the negotiation.
            self.misconfiguration = verdict
            name = self._fleet.names[verdict.agent]
            reason = f"{name!r} found that the agents are not configured alike"
            self._interrupt(Cause.MISCONFIGURED, reason)
        if self._incarnations.is_replaced_in(incarnations):
            reason = "this agent restarted during the step, and sits it out"
            self._interrupt(Cause.RESTARTED, reason)
            raise Refused("restarted agent")
        # Bad news leads to no plan, and so may come from any incarnation.
        if verdict is None or isinstance(verdict, Certificate | Released):
            self._require_same_incarnations(verdict, incarnations)
        self._listening.channels[message.sender].arrive(message)

    def _require_same_incarnations(self, verdict: Verdict | None, incarnations: Words) -> None:
        if not self._incarnations.merge(incarnations):
            raise Refused("restarted agent")
        if isinstance(verdict, Certificate) and not self._incarnations.is_listed_in(incarnations):
            raise Refused("malformed")  # No check ends without this agent.
        # A group uses only the links that its members declare to be alive.
        if self._incarnations.links_disagree and not self._continues:
            reason = "one agent's sends_to does not match another's hears_from"
            self._interrupt(Cause.MISCONFIGURED, reason)
            raise Refused("other configuration")

    def _interrupt(self, cause: Cause, reason: str) -> None:
        if self._listening is not None:
            self._listening.interrupt(OutOfTime(reason, cause))


# --- Digests of the configuration


def digest(*parts: object) -> int:
    found = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for part in parts:
        if isinstance(part, np.ndarray):
            # Adding 0 turns −0.0 into 0.0.
            found.update(repr(part.shape).encode() + (part.astype("<f8") + 0.0).tobytes())
        else:
            found.update(repr(part).encode())
    return int.from_bytes(found.digest(), "little")


def _shortened(digests: Sequence[int]) -> tuple[int, ...]:
    """As the header has them."""
    return tuple(each % 2**32 for each in digests)


def fleet_digests(fleet: Fleet) -> tuple[int, ...]:
    """Settings that affect only one agent's own work, such as its QP solver, may differ."""
    settings, polytope = fleet.settings, fleet.shared.polytope
    # These are computed, so two machines may disagree in their last bits.
    totals = (fleet.least_use, fleet.most_use, fleet.setpoint_use)
    shares = None if settings.on_failure == "stop" else fleet.total_shares  # Unused under "stop".
    copied = (coupling_variables_of(fleet, agent).copied for agent in range(fleet.size))
    return (
        digest(fleet.names, *copied),
        digest(fleet.horizon),
        digest(shared_signal(fleet.shared, "base")),
        digest(
            *(shared_signal(fleet.shared, key) for key in ("min", "max")),
            *(() if polytope is None else (polytope.G, polytope.h)),
        ),
        digest(*(shared_signal(fleet.shared, key) for key in SHARED_SIGNALS)),
        digest(
            *(total.astype(np.float32) for total in totals),
            fleet.scales,
            None if shares is None else shares.astype(np.float32),
            fleet.input_rows,
            fleet.state_rows,
        ),
        digest(
            fleet.terminal,
            settings.method,
            settings.handover,
            settings.on_failure,
            settings.step_size,
            margins(settings, fleet.horizon, fleet.terminal),
            settings.absolute_gap,
            settings.relative_gap,
            fleet.nonlinear and settings.passes,
        ),
    )


def step_digests(data: StepData) -> tuple[int, int]:
    """Without the peak's floor, which an agent that has restarted does not know."""
    shared = (getattr(data.shared, key) for key in SHARED_SIGNALS if key != "peak_floor")
    return digest(data.shared.base), digest(
        *shared, data.constraints.implied, data.constraints.pinned
    )


def link_balance(index: int, senders: Iterable[int], receivers: Iterable[int]) -> int:
    """Over a fleet these cancel exactly if both ends of every link know of it."""
    outgoing = sum(digest(index, receiver) for receiver in receivers)
    return (outgoing - sum(digest(sender, index) for sender in senders)) % _DIGEST_VALUES
