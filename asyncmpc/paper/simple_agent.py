"""One agent's links, QP and compute time, for the simple loops of this package."""

import math
from collections import deque
from functools import partial

from asyncmpc.local.qp.response import Response
from asyncmpc.model.arrays import Array
from asyncmpc.paper.study import Study
from asyncmpc.protocol.negotiation import Message
from asyncmpc.transport.channel import Inbox


class SimpleAgent:
    def __init__(self, study: Study, index: int) -> None:
        self.study = study
        self.node, self.now = study.nodes[index], study.step_data[index]
        self.clock = study.tasks.clock
        self._pace = study.wiring.pace(index, self.node.subsystem.compute_time, 0)
        self.responder, self.first_price = self.node.begin(self.now)
        inbound, self.outbound = study.links.of(index)
        self.inbox = Inbox(self.clock, inbound)
        self._queued = {sender: deque[Message]() for sender in self.node.peer.senders}

    async def respond(self, price: Array) -> Response:
        await self.study.halt_if_diverged(price)
        started, cached = self.clock.now(), self.responder.cached(price)
        response = cached or await self.clock.offload(partial(self.responder.solve, price))
        # Time must pass, or a run with no delay and no compute time could never end.
        await self.clock.sleep_until(started + max(self._pace.update_takes(started), 1e-4))
        prices = self.now.rows.in_user_units(price)
        self.study.update(self.node.name, started, self.clock.now(), prices, cached is None)
        return response

    def broadcast(self, body: object) -> None:
        message = Message(self.node.peer.index, body)
        for channel in self.outbound:
            channel.send(message)

    async def one_from_each(self) -> list[Message]:
        """The barrier of a synchronous round."""
        while True:
            for message in self.inbox.mail():
                self._queued[message.sender].append(message)
            if all(self._queued.values()):
                return [queued.popleft() for queued in self._queued.values()]
            await self.inbox.wait(math.inf)
