"""Encodes what a process's agents send to other processes, and decides what reaches them.

Within one process, all agents are built from one fleet and take each step together. Between
processes neither is certain, so the gateway admits a message only if its sender:

- is configured alike, which digests in every header show;
- is in the same step, or else brings the verdict of this one;
- has its numbers from the same *incarnation* of each agent, so that no check mixes what was said
  before and after a restart.

No two processes begin a step at the same instant, so the first messages of a later step are kept
until it begins here.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from asyncmpc.local.fleet import Fleet
from asyncmpc.local.step_data import StepData
from asyncmpc.model.network import Link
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
from asyncmpc.transport.digests import (
    TOPICS,
    TOPICS_OF_THE_STEP,
    digest,
    fleet_digests,
    shortened,
    step_digests,
)
from asyncmpc.transport.incarnations import Incarnations, Table
from asyncmpc.transport.wire import Refused, Shapes

# So many early messages are kept for each link. Later ones mostly repeat them.
_MOST_EARLY = 4

OTHER_LINKS = "one agent's sends_to does not match another's hears_from, or a host's network"


@dataclass(slots=True)
class _Listening:
    channels: Mapping[Link, Channel]
    interrupt: Callable[[Exception], object]


class Gateway:
    """It knows bytes and channels, and no transport. It outlives the steps."""

    def __init__(
        self,
        fleet: Fleet,
        peers: Sequence[Peer],
        algorithm: Sequence[object] = (),
        all_links: Iterable[Link] = (),
    ) -> None:
        """`peers` are the agents here. `algorithm` is what tells the user's own from any other."""
        self.dropped: Counter[str] = Counter()
        self.incarnations = Incarnations(peers, all_links)
        self._fleet = fleet
        self._continues = fleet.settings.on_failure == "continue"
        self._own = {peer.index: digest(fleet.names[peer.index]) for peer in peers}
        self._receivers: dict[int, list[int]] = {}  # The agents here, by sender from elsewhere.
        for peer in peers:
            for sender in peer.senders:
                if sender not in self._own:
                    self._receivers.setdefault(sender, []).append(peer.index)
        self._senders = {digest(fleet.names[each]): each for each in self._receivers}
        self._digests = (*fleet_digests(fleet), digest(*algorithm))
        self._times_heard: dict[int, int] = {}  # By sender.
        self._earlier: dict[int, wire.EarlierStep] = {}  # By agent here.
        self._early: dict[Link, tuple[int, list[bytes]]] = {}  # With the step that they are of.

        # These are set anew for each step.
        self.misconfiguration: Withdrawal | None = None  # As another agent told of it.
        self._listening: _Listening | None = None
        self._has_begun = False
        self._header = wire.Header(
            fleet=digest(fleet.name), sender=0, time=0, digests=shortened([*self._digests, 0, 0])
        )
        facets = 0 if fleet.shared.polytope is None else len(fleet.shared.polytope.h)
        self._shapes = Shapes(fleet.size, fleet.horizon, fleet.shared.rows, facets)

    @property
    def latest_time(self) -> int:
        """The furthest step that a neighbour was last heard to be in, or to have next."""
        return max(self._times_heard.values(), default=0)

    @property
    def has_heard_a_time(self) -> bool:
        return bool(self._times_heard) or not self._senders

    def open(
        self,
        data: StepData,
        channels: Mapping[Link, Channel],
        interrupt: Callable[[Exception], object],
    ) -> None:
        """Begin a step. Its mail goes into `channels`, and `interrupt` can end it."""
        digests = shortened([*self._digests, *step_digests(data)])
        self._header = replace(self._header, time=data.time, digests=digests)
        self.incarnations.begin_step()
        self._shapes = replace(self._shapes, constraints=len(data.constraints))
        self.misconfiguration = None
        self._listening, self._has_begun = _Listening(channels, interrupt), True

    def deliver_early_mail(self) -> None:
        """Once the step's agents are ready for it."""
        early, self._early = self._early, {}
        for time, messages in early.values():
            for received in messages if time == self._header.time else ():
                self.deliver(received)

    def close(self, verdicts: Mapping[int, Verdict]) -> None:
        """End the step, with the final verdict of each agent here."""
        self._listening = None
        time, table = self._header.time, self.incarnations.table
        self._earlier = {
            agent: wire.EarlierStep(time, table, verdict) for agent, verdict in verdicts.items()
        }

    def encode(self, link: Link, message: Message) -> bytes:
        (sender, receiver), is_over = link, self._listening is None
        # Once everyone has been heard of in this step, nobody is left in an earlier one.
        needless = self.incarnations.is_complete or is_over
        earlier = None if needless else self._earlier.get(sender)
        parcel = wire.Parcel(receiver, is_over, earlier, self.incarnations.table, message)
        return wire.encode(replace(self._header, sender=self._own[sender]), parcel)

    def deliver(self, received: bytes) -> None:
        try:
            self._deliver(received)
        except Refused as refusal:
            self.dropped[str(refusal)] += 1

    def _deliver(self, received: bytes) -> None:
        """What becomes of a message depends on its step.

        - That of the step which is running here goes to its receiver.
        - That of a later step is kept until then, and its sender's verdict on this one is taken.
        - That of a step which is over here is dropped.
        """
        header = wire.header_of(received)
        sender = self._sender_of(header)
        parcel = wire.parcel_of(received)
        # Agents are reconfigured between two steps, and not all at the same instant. So a verdict
        # of an earlier step, or news from the very next one, may differ through no fault.
        is_past = parcel.message.verdict is not None and header.time < self._header.time
        if not is_past and header.time != self._header.time + 1:
            self._require_agreement(sender, header)
        self._times_heard[sender] = header.time + parcel.is_over
        link = sender, parcel.receiver
        is_own_link = parcel.receiver in self._receivers[sender]
        if is_own_link and (header.time > self._header.time or not self._has_begun):
            self._keep_for_later(link, header.time, received)
        if self._listening is None or header.time < self._header.time:
            raise Refused("other step")
        if header.time > self._header.time:
            self._catch_up(sender, header.time, parcel.earlier)
            return
        if not is_own_link:
            raise Refused("not a neighbour")
        self._shapes.message(parcel.message)
        message = Message(sender, parcel.message.body, parcel.message.verdict)
        self._admit(message, parcel.incarnations, [parcel.receiver])

    def _sender_of(self, header: wire.Header) -> int:
        if header.fleet != self._header.fleet:
            raise Refused("other fleet")
        if (sender := self._senders.get(header.sender)) is None:
            raise Refused("not a neighbour")
        if header.version != wire.VERSION:
            theirs, own = self._names_along(sender)
            reason = f"{theirs!r} uses wire format {header.version}, and {own!r} {wire.VERSION}"
            self._note_difference(sender, "release of asyncmpc", reason)
            raise Refused("other version")
        return sender

    def _names_along(self, sender: int) -> tuple[str, str]:
        """Of a sender, and of an agent here that hears it."""
        return self._fleet.names[sender], self._fleet.names[self._receivers[sender][0]]

    def _keep_for_later(self, link: Link, time: int, received: bytes) -> None:
        if link not in self._early or self._early[link][0] != time:
            self._early[link] = time, []
        if len(messages := self._early[link][1]) < _MOST_EARLY:
            messages.append(received)

    def _catch_up(self, sender: int, time: int, earlier: wire.EarlierStep | None) -> None:
        """The sender has moved on. Take its verdict on this step, if it still tells of one."""
        receivers = self._receivers[sender]
        if earlier is None and self._continues and time == self._header.time + 1:
            # As after it was reconfigured. The others may still be in this step.
            return self._hand_over(Message(sender, verdict=PLANS_ALONE), receivers)
        if earlier is None or earlier.time != self._header.time:
            reason = f"{self._fleet.names[sender]!r} has moved on to step {time}"
            self._interrupt(Cause.GAVE_UP, reason)
            raise Refused("other step")
        self._shapes.verdict(earlier.verdict)
        self._admit(Message(sender, verdict=earlier.verdict), earlier.incarnations, receivers)

    def _require_agreement(self, sender: int, header: wire.Header) -> None:
        pairs = zip(TOPICS, header.digests, self._header.digests, strict=True)
        differing = [topic for topic, theirs, mine in pairs if theirs != mine]
        is_same_step = self._listening is not None and header.time == self._header.time
        if differing and (is_same_step or differing[0] not in TOPICS_OF_THE_STEP):
            pair = " and ".join(map(repr, self._names_along(sender)))
            self._note_difference(sender, differing[0], f"{pair} differ in their {differing[0]}")
            raise Refused("other configuration")

    def _note_difference(self, sender: int, topic: str, reason: str) -> None:
        """A fleet that continues does so without the sender. Any other stops."""
        if not self._continues:
            self._interrupt(Cause.MISCONFIGURED, reason)
        else:
            self._hand_over(Message(sender, Difference(topic)), self._receivers[sender])

    def _admit(self, message: Message, incarnations: Table, receivers: Sequence[int]) -> None:
        """Hand the message to the step, unless it would mix two incarnations of one agent."""
        self._shapes.incarnations(incarnations)
        verdict = message.verdict
        if isinstance(verdict, Withdrawal) and verdict.cause == Cause.MISCONFIGURED:
            # Such a fleet must not carry on without that agent, so this goes past the negotiation.
            self.misconfiguration = verdict
            name = self._fleet.names[verdict.agent]
            reason = f"{name!r} found that the agents are not configured alike"
            self._interrupt(Cause.MISCONFIGURED, reason)
        if self.incarnations.assumes_other_links(incarnations):
            pair = " and ".join(map(repr, self._names_along(message.sender)))
            self._note_difference(message.sender, "network", f"{pair} differ in their network")
            raise Refused("other configuration")
        if self.incarnations.is_replaced_in(incarnations):
            reason = "this agent restarted during the step, and sits it out"
            self._interrupt(Cause.RESTARTED, reason)
            raise Refused("restarted agent")
        # Bad news leads to no plan, and so may come from any incarnation.
        if verdict is None or isinstance(verdict, Certificate | Released):
            self._require_same_incarnations(verdict, incarnations)
        self._hand_over(message, receivers)

    def _hand_over(self, message: Message, receivers: Sequence[int]) -> None:
        if self._listening is not None:
            for receiver in receivers:
                self._listening.channels[message.sender, receiver].arrive(message)

    def _require_same_incarnations(self, verdict: Verdict | None, incarnations: Table) -> None:
        if not self.incarnations.merge(incarnations):
            raise Refused("restarted agent")
        if isinstance(verdict, Certificate) and not self.incarnations.is_listed_in(incarnations):
            raise Refused("malformed")  # No check ends without this agent.
        # A group uses only the links that its members declare to be alive.
        if self.incarnations.links_disagree and not self._continues:
            self._interrupt(Cause.MISCONFIGURED, OTHER_LINKS)
            raise Refused("other configuration")

    def _interrupt(self, cause: Cause, reason: str) -> None:
        if self._listening is not None:
            self._listening.interrupt(OutOfTime(reason, cause))
