"""The driver of some of a fleet's agents, whose others are in other processes, over Zenoh.

`Host` and `Agent` are its two public forms. Links within the process are queues, as in a
`Controller`, and each link that leaves it goes through one gateway and one transport.

Nobody announces the end of a step, so it goes on sending its verdicts until its next step, for any
neighbour that has missed them.
"""

import asyncio
import random
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import anyio
import numpy as np

from asyncmpc.control.algorithm.function import identity_of
from asyncmpc.control.diagnostics import cause_of
from asyncmpc.control.driver import DistributedDriver, Solved
from asyncmpc.control.node import Node
from asyncmpc.control.preparation import Reading, read_deadline, read_time
from asyncmpc.control.step import Step
from asyncmpc.errors import AsyncMPCError, ConvergenceError, DeadlineError, ModelError
from asyncmpc.local.step_data import StepData
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.model.network import Link
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.certificate import (
    PLANS_ALONE,
    Cause,
    Certificate,
    Released,
    Verdict,
    Withdrawal,
)
from asyncmpc.protocol.negotiation import Message, OutOfTime
from asyncmpc.results.step_result import StepResult, result_for_nobody
from asyncmpc.transport.channel import AgentChannels, Channel, Conditions
from asyncmpc.transport.claims import NOTICE_SECONDS
from asyncmpc.transport.clock import Clock, RealClock, StepTasks
from asyncmpc.transport.gateway import OTHER_LINKS, Gateway
from asyncmpc.transport.wire import Sizes
from asyncmpc.transport.zenoh import Roster, ZenohChannel, ZenohTransport

# A step's verdicts are retransmitted until the next step, ever more rarely. These are in seconds.
_FIRST_TIMEOUT = 0.01
_LONGEST_TIMEOUT = 0.5
_TIMEOUT_GROWTH = 1.2
_LEAST_TIMEOUT_PER_LINK = 1e-3  # So that many links cannot fill the processor with them.
# On closing, that goes on for so many seconds and link delays, as a neighbour may still lack one.
_LINGER = 0.2
_LINGER_IN_DELAYS = 4
# Seconds between two looks at whether the receivers are up.
_POLL = 0.02
# Two claims on an agent are borne for so many seconds, since it may be moving between processes.
_DUPLICATE_SECONDS = 2 * NOTICE_SECONDS


class RemoteDriver(DistributedDriver):
    # For error messages.
    _kind: ClassVar[str]
    _field_of_names: ClassVar[str]

    def __init__(
        self,
        wiring: Wiring,
        nodes: Sequence[Node],
        endpoints: Endpoints,
        executor: Executor | None,
    ) -> None:
        super().__init__(wiring, nodes, executor)
        self._gateway = self._new_gateway()
        self._transport = ZenohTransport(self._roster(), endpoints)
        self._has_met_duplicate = False
        self._running: StepTasks | None = None
        self._afterwards: Clock | None = None  # For the retransmissions between steps.

    @property
    def next_time(self) -> int:
        """The step to take next, which is after the last one here and not behind the neighbours."""
        return max(self._timeline.next_time, self._gateway.latest_time)

    @property
    def dropped(self) -> Counter[str]:
        """How many messages from other processes were dropped, by reason."""
        return self._gateway.dropped.copy()

    @property
    def bytes_sent(self) -> int:
        """The size of all the messages that it has sent to other processes so far."""
        return self._transport.bytes_sent

    # ----- Connections -----

    async def __aenter__(self) -> Self:
        # `reconfigure` replaces the gateway.
        await self._transport.open(lambda received: self._gateway.deliver(received))
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            if self._running is not None:
                self._running.finish(AsyncMPCError(f"the {self._kind} was closed during this step"))
            if self._has_met_duplicate and self._transport.duplicate():
                await asyncio.sleep(NOTICE_SECONDS)  # So that the other process finds it too.
            if self._afterwards is not None:
                await asyncio.sleep(_LINGER + _LINGER_IN_DELAYS * self._wiring.longest_fixed_delay)
        finally:
            self._stop_retransmitting()
            try:
                await self._transport.close()
            finally:
                with anyio.CancelScope(shield=True):
                    await self._threads.aclose()

    async def connected(self) -> None:
        """Wait until every agent that is sent to is up, so that no deadline is spent on that.

        If the others have begun, `next_time` is then their next step.

        Raises
        ------
        ModelError
            If another process claims an agent that is here.
        """
        self._require_open()
        await self._require_no_duplicate()
        while self._transport.unreached():
            await asyncio.sleep(_POLL)
            await self._require_no_duplicate()
        # If the fleet is under way, its retransmissions soon say where.
        with anyio.move_on_after(_TIMEOUT_GROWTH * _LONGEST_TIMEOUT):
            while self._afterwards is None and not self._gateway.has_heard_a_time:
                await asyncio.sleep(_POLL)
        await self._require_no_duplicate()

    def _require_open(self) -> None:
        if not self._transport.is_open:
            kind = self._kind
            raise AsyncMPCError(
                f"this {kind} has no connections yet; use it in `async with {kind}:`"
            )

    async def _require_no_duplicate(self) -> None:
        with anyio.move_on_after(_DUPLICATE_SECONDS):
            while self._transport.duplicate():
                await asyncio.sleep(_POLL)
        if name := self._transport.duplicate():
            raise self._duplicate_error(name)

    def _watch_for_duplicate(self, tasks: StepTasks, seen: str | None) -> None:
        if (name := self._transport.duplicate()) and seen:
            tasks.finish(self._duplicate_error(name))
        again = partial(self._watch_for_duplicate, tasks)
        tasks.clock.call_at(tasks.clock.now() + _DUPLICATE_SECONDS, again, name)

    def _duplicate_error(self, name: str) -> ModelError:
        self._has_met_duplicate = True
        reason = f"another process runs {name!r} too; give each agent to one process only"
        return ModelError(reason, self._field_of_names)

    def _leaving_links(self) -> list[Link]:
        here = {node.peer.index for node in self._nodes}
        return [link for link in _links_of(self._nodes) if link[1] not in here]

    def _roster(self) -> Roster:
        names = self._fleet.names
        return Roster(
            fleet=self._fleet.name,
            own=[node.name for node in self._nodes],
            receivers=[names[receiver] for _, receiver in self._leaving_links()],
        )

    def _new_gateway(self) -> Gateway:
        node, peers = self._nodes[0], [node.peer for node in self._nodes]
        all_links = self._wiring.delays if node.knows_all_links else ()
        return Gateway(self._fleet, peers, identity_of(node.algorithm), all_links)

    def _go_on_with(
        self, wiring: Wiring, nodes: Sequence[Node], endpoints: Endpoints
    ) -> tuple[str, ...]:
        """The part of `reconfigure` that changes anything. It returns what was dropped."""
        if self._transport.is_open and endpoints != self._transport.endpoints:
            fix = "leave `async with`, reconfigure, and enter it again"
            raise ModelError(f"cannot change while the {self._kind} is open; {fix}", "endpoints")

        def layout() -> object:
            return self._fleet, [node.peer for node in self._nodes], set(self._wiring.delays)

        before = layout()
        dropped = self._replace_nodes(wiring, nodes)
        self._transport.endpoints = endpoints
        if layout() != before:
            self._stop_retransmitting()  # To the neighbours, an old verdict is now misconfigured.
            counts, self._gateway = self._gateway.dropped, self._new_gateway()
            self._gateway.dropped = counts
            self._transport.serve(self._roster())
        return dropped

    # ----- A step -----

    async def _step(
        self, readings: Sequence[Reading], time: object, forecast: object, deadline: object
    ) -> StepResult:
        self._require_open()
        tasks = StepTasks(RealClock(self._threads))
        number = self._read_time(time)
        solve = partial(self._solve, tasks=tasks, deadline=read_deadline(deadline))
        await self._require_no_duplicate()
        try:
            return await self._take_step(readings, number, forecast, solve)
        except (ConvergenceError, DeadlineError):
            await self._require_no_duplicate()  # To the gateway, a duplicate looks like a restart.
            raise

    def _read_time(self, given: object) -> int:
        time, first_free = read_time(given, self.next_time), self._timeline.next_time
        if time < first_free:
            raise ModelError(
                f"step {first_free - 1} was taken already, and the neighbours may still hold its "
                "messages; use a later one",
                "time",
            )
        return time

    @property
    def _largest_process(self) -> int:
        return self._gateway.incarnations.largest

    async def _solve(self, step_data: list[StepData], tasks: StepTasks, deadline: float) -> Solved:
        if not step_data:  # To the others, this process is cut off.
            return Solved([], None, 0.0, 0.0)
        self._stop_retransmitting()
        time = step_data[0].time
        channels = self._channels(_links_of(self._nodes), tasks.clock, time)
        self._gateway.open(step_data[0], channels, tasks.finish)
        peers = {node.peer.index: node.peer for node in self._nodes}
        of_each = [
            AgentChannels(
                [channels[sender, peer.index] for sender in peer.senders],
                [channels[peer.index, receiver] for receiver in peer.receivers],
            )
            for peer in (peers[data.agent] for data in step_data)
        ]
        policy, steps = self._begin(tasks, step_data, of_each, deadline)
        absent = peers.keys() - {data.agent for data in step_data}
        for agent in absent:  # Their neighbours need not wait to take them for dead.
            for receiver in peers[agent].receivers:
                channels[agent, receiver].send(Message(agent, verdict=PLANS_ALONE))
        # An event, since these may end the step, which must have begun by then.
        tasks.clock.call_at(0, Gateway.deliver_early_mail, self._gateway)
        self._watch_for_duplicate(tasks, None)
        self._running = tasks
        try:
            return await self._negotiate(policy, steps)
        finally:
            # However the step ended, the neighbours hear of it and need not wait.
            self._running = None
            verdicts = dict.fromkeys(absent, PLANS_ALONE) | self._final_verdicts(
                steps, tasks.failure
            )
            self._gateway.close(verdicts)
            self._keep_retransmitting(verdicts, time)

    async def _conclude(self, step_data: Sequence[StepData], solved: Solved) -> StepResult:
        if step_data:
            return await super()._conclude(step_data, solved)
        fleet, names = self._fleet, [node.name for node in self._nodes]
        result = result_for_nobody(names, np.zeros((fleet.horizon, fleet.shared.rows)))
        return replace(
            result, time=self._timeline.next_time - 1, row_names=fleet.shared.names or ()
        )

    async def _until_verdicts(self, tasks: StepTasks, steps: Sequence[Step]) -> None:
        await super()._until_verdicts(tasks, steps)
        # Only agents that differ in their trees can end a check without having heard of everyone.
        if not (self._nodes[0].continues or self._gateway.incarnations.is_complete):
            raise OutOfTime(OTHER_LINKS, Cause.MISCONFIGURED)

    def _channels(self, links: Iterable[Link], clock: Clock, time: int) -> dict[Link, Channel]:
        """One that comes from another process is a plain `Channel`, which the gateway fills."""
        wiring, here = self._wiring, {node.peer.index for node in self._nodes}
        chance = random.Random(f"{wiring.network.seed} {time} {min(here)}")
        size_of = None if wiring.network.bandwidth is None else Sizes().of
        channels = {}
        for link in links:
            conditions = Conditions.of(wiring, link, time, chance, cuts=self._nodes[0].continues)
            if link[1] in here:
                channel = Channel(clock, conditions)
                channel.size_of = size_of
            else:
                encode = partial(self._gateway.encode, link)
                channel = ZenohChannel(clock, conditions, self._transport, encode)
            channels[link] = channel
        return channels

    def _final_verdicts(
        self, steps: Sequence[Step], failure: Exception | None
    ) -> dict[int, Verdict]:
        """By agent. One that has no verdict passes on what ended the step for the whole process."""
        verdicts = (step.verdict for step in steps)
        endings = (each for each in verdicts if not isinstance(each, Certificate | Released))
        # An agent's own error names it, and the others' errors are to point there.
        named = (step.node for step in steps if repr(step.node.name) in str(failure))
        withdrawal = Withdrawal(next(named, steps[0].node).peer.index, cause_of(failure))
        ending = next(filter(None, endings), self._gateway.misconfiguration or withdrawal)
        if failure is not None and not self._nodes[0].continues:  # No certificate is applied here.
            return {step.node.peer.index: ending for step in steps}
        return {step.node.peer.index: step.verdict or ending for step in steps}

    def _keep_retransmitting(self, verdicts: Mapping[int, Verdict], time: int) -> None:
        clock = self._afterwards = RealClock(self._threads)
        channels = self._channels(self._leaving_links(), clock, time)

        def send(timeout: float) -> None:
            if not self._transport.is_open:
                return
            for (sender, _), channel in channels.items():
                channel.send(Message(sender, verdict=verdicts[sender]))
            wait = max(timeout, _LEAST_TIMEOUT_PER_LINK * len(channels))
            next_timeout = min(_TIMEOUT_GROWTH * timeout, _LONGEST_TIMEOUT)
            clock.call_at(clock.now() + wait, send, next_timeout)

        send(_FIRST_TIMEOUT)

    def _stop_retransmitting(self) -> None:
        if self._afterwards is not None:
            self._afterwards.stop()
            self._afterwards = None


def _links_of(nodes: Sequence[Node]) -> list[Link]:
    """All that have an end at one of the nodes."""
    inbound = [(sender, node.peer.index) for node in nodes for sender in node.peer.senders]
    outbound = [(node.peer.index, receiver) for node in nodes for receiver in node.peer.receivers]
    return list(dict.fromkeys(inbound + outbound))
