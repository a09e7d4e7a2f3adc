"""An experiment's messages, which meet the links as they are and may be any object."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from asyncmpc.control.algorithm.mailbox import Mailbox, Numbered, snapshot
from asyncmpc.local.ocp import Opening
from asyncmpc.protocol.negotiation import Log, Message
from asyncmpc.transport.bodies import size_of_body
from asyncmpc.transport.channel import AgentChannels, Inbox
from asyncmpc.transport.clock import Clock
from asyncmpc.transport.wire import HEADER_BYTES


class Measured(NamedTuple):
    """What one agent tells those that read its plant, before their algorithms begin."""

    owner: int
    openings: Mapping[int, Opening]


class ChannelMailbox(Mailbox):
    def __init__(self, clock: Clock, index: int, channels: AgentChannels, log: Log) -> None:
        self.inbox = Inbox(clock, channels.inbound)
        super().__init__(
            senders=(channel.conditions.ends[0] for channel in channels.inbound),
            receivers=(channel.conditions.ends[1] for channel in channels.outbound),
        )
        self._index = index
        self._log = log
        self._outbound = dict(zip(self.receivers, channels.outbound, strict=True))
        self._sent = dict.fromkeys(self.receivers, 0)  # The last number, per receiver.
        self._measured: dict[int, Measured] = {}

    def send(self, body: object, receivers: Sequence[str]) -> None:
        body = snapshot(body, "body")
        size = HEADER_BYTES + size_of_body(body)
        for receiver in receivers:
            channel = self._outbound[receiver]
            self._sent[receiver] += 1
            letter = Numbered(channel.conditions.ends[0], self._sent[receiver], body)
            channel.transmit(Message(self._index, letter), size)
        self._log.messages += len(receivers)

    def pass_on(self, measured: Measured, receivers: Sequence[str]) -> None:
        """No algorithm can begin without these, so a lost one is sent again on any network."""
        rows = [[number, *opening] for number, opening in measured.openings.items()]
        message = Message(self._index, measured)
        size = HEADER_BYTES + size_of_body([measured.owner, rows])
        for receiver in receivers:
            self._outbound[receiver].transmit(message, size, must_arrive=True)

    def measured(self) -> Mapping[int, Measured]:
        """By owner, what has arrived so far."""
        self._collect()
        return self._measured

    def _collect(self) -> None:
        for message in self.inbox.mail():
            if isinstance(message.body, Measured):
                self._measured[message.body.owner] = message.body
            else:
                self._unread.append(message.body)

    def _copy_of(self, body: Any) -> Any:
        return copy.deepcopy(body)
