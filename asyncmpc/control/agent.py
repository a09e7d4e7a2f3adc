"""One agent of a fleet, alone in its process."""

import asyncio
import random
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, Self

import anyio

from asyncmpc.control import failures, own_limits
from asyncmpc.control.driver import Driver
from asyncmpc.control.node import Node
from asyncmpc.control.preparation import prepare, read_deadline, read_time
from asyncmpc.control.readings import either, read_one
from asyncmpc.control.step import Step
from asyncmpc.control.timeline import undone_if_refused
from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.design.fleet import Fleet
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import require_kind
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.methods import local_obstacles, require_none
from asyncmpc.model.network import Network
from asyncmpc.model.problem import (
    matrix_entries,
    position_of,
    positions_by_name,
    require_fit,
)
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.certificate import Verdict, Withdrawal
from asyncmpc.protocol.negotiation import Message
from asyncmpc.results.step_result import Outcome, StepResult
from asyncmpc.transport.channel import Channel, Conditions
from asyncmpc.transport.clock import Clock, RealClock
from asyncmpc.transport.gateway import Gateway
from asyncmpc.transport.tasks import StepTasks
from asyncmpc.transport.zenoh_transport import ZenohChannel, ZenohTransport, require_zenoh

# Seconds between repeats of a step's verdict, at first and at most; and how long they go on
# after the agent is told to close.
_FIRST_REPEAT, _RAREST_REPEAT, _LINGER = 0.01, 0.5, 0.2


class Agent(Driver):
    """One subsystem's controller, which talks to its neighbours over Zenoh. Use `async with`.

    Parameters
    ----------
    subsystem
        Its own model, whose `name` is one of `fleet.names`. It needs no other.
    fleet
        The configuration that all agents share.
    hears_from, sends_to
        The names at the other ends of its links.
    endpoints
        Where it listens and connects.
    network
        For experiments: delay, loss and faults to inject into what this agent does and sends.
    executor
        The application's own thread pool for the QPs, in place of a private one.
    """

    def __init__(
        self,
        subsystem: Subsystem,
        fleet: Fleet,
        *,
        hears_from: Sequence[str],
        sends_to: Sequence[str],
        endpoints: Endpoints,
        network: Network | None = None,
        executor: Executor | None = None,
    ) -> None:
        require_kind(subsystem, Subsystem, "subsystem")
        require_kind(fleet, Fleet, "fleet")
        require_kind(endpoints, Endpoints, "endpoints")
        require_zenoh()
        if fleet.settings.clock == "virtual":
            reason = 'separate processes share no virtual clock; use "real"'
            raise ModelError(reason, "fleet.settings.clock")
        if subsystem.name is None:
            raise ModelError("an agent must know which one it is; name it", "subsystem.name")
        if fleet.size > 1 and not (endpoints.listen or endpoints.connect):
            raise ModelError("is empty; give an address to listen on or connect to", "endpoints")
        index = position_of(subsystem.name, positions_by_name(fleet.names), "subsystem.name")
        senders = _neighbours(hears_from, fleet, index, "hears_from")
        receivers = _neighbours(sends_to, fleet, index, "sends_to")
        require_fit(subsystem, fleet.shared.rows, fleet.terminal)
        require_none(local_obstacles(subsystem), fleet.settings.method)
        matrix_entries(
            subsystem, fleet.horizon, fleet.shared.rows, fleet.settings.method != "interior"
        )
        self._node = Node(subsystem, fleet, index, senders, receivers, alone=True)
        own_limits.require_declared_rows(self._node)

        network = Network() if network is None else network
        require_kind(network, Network, "network")
        super().__init__(Wiring(network, fleet.names), [self._node], executor)
        self._gateway = Gateway(fleet, self._node.peer)
        names = [fleet.names[each] for each in receivers]
        self._transport = ZenohTransport(subsystem.name, names, endpoints)
        self._running: StepTasks | None = None
        self._afterwards: Clock | None = None

    @property
    def next_time(self) -> int:
        """The step to take next: after this agent's last, and not behind its neighbours'."""
        return max(self._timeline.next_time, self._gateway.latest_step)

    @property
    def dropped(self) -> Counter[str]:
        """How many incoming messages were dropped, by reason."""
        return self._gateway.dropped.copy()

    @property
    def bytes_sent(self) -> int:
        return self._transport.bytes_sent

    async def __aenter__(self) -> Self:
        await self._transport.open(self._gateway.deliver)
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            if self._running is not None:
                self._running.finish(AsyncMPCError("the agent was closed during this step"))
            if self._afterwards is not None:  # A neighbour may still lack the last verdict.
                await asyncio.sleep(_LINGER + 4 * self._wiring.longest_fixed_delay)
        finally:
            self._stop_repeating()
            try:
                await self._transport.close()
            finally:
                with anyio.CancelScope(shield=True):
                    await self._threads.aclose()

    async def connected(self) -> None:
        """Wait until every agent in `sends_to` is up, so that no deadline is spent on that."""
        self._require_open()
        while self._transport.unreached():
            await asyncio.sleep(0.02)

    async def step(
        self,
        state: Any = None,
        *,
        measurements: Any = None,
        previous_inputs: Any = None,
        time: int | None = None,
        forecast: Forecast | None = None,
        deadline: float | None = None,
    ) -> StepResult:
        """This agent's part of the fleet's step `time`, which is `next_time` by default.

        Otherwise as `Controller.step`. The result holds this one subsystem: its plan, its own cost
        with an equal part of the fleet's, and the fleet's `gap_bound`. All agents must be given
        the same shared forecast.
        """
        with self._one_at_a_time():
            self._require_open()
            tasks, node = StepTasks(RealClock(self._threads)), self._node
            time, deadline = read_time(time, self.next_time), read_deadline(deadline)
            if time < self._timeline.next_time:
                reason = (
                    f"step {self._timeline.next_time - 1} was taken already, and the neighbours may"
                )
                raise ModelError(f"{reason} still hold its messages; use a later one", "time")
            given, field = either("state", state, measurements)
            measured = read_one(node.subsystem, node.name, given, previous_inputs, field)
            # Once a message is out the step counts, whatever becomes of it.
            with undone_if_refused(self._timeline, self._nodes):
                (data,) = prepare([node], [measured], time, forecast, self._timeline)
                own_limits.require_declared_range(node, data, forecast)

            self._stop_repeating()
            chance = random.Random(f"{self._wiring.network.seed} {time} {node.peer.index}")
            links = ((sender, node.peer.index) for sender in node.peer.senders)
            inbound = [
                Channel(tasks.clock, Conditions.of(self._wiring, link, 0, chance)) for link in links
            ]
            self._gateway.open(
                data, dict(zip(node.peer.senders, inbound, strict=True)), tasks.finish
            )
            channels = inbound, self._outbound(tasks.clock, time, chance)
            (step,), self._running = self._begin(tasks, [data], [channels], deadline), tasks
            try:
                return await self._finish(tasks, [step], deadline)
            finally:
                # However the step ended, the neighbours hear of it and need not wait.
                cause, self._running = failures.cause_of(tasks.failure), None
                self._gateway.close(last_word := step.verdict or Withdrawal(node.peer.index, cause))
                self._keep_repeating(last_word, time)

    def __repr__(self) -> str:
        return f"Agent({self._node.name!r} of {self._node.fleet})"

    def _require_open(self) -> None:
        if not self._transport.is_open:
            raise AsyncMPCError("this agent has no connections yet; use it in `async with agent:`")

    def _verify(self, steps: Sequence[Step], outcomes: Sequence[Outcome], stages: int) -> None:
        if outcomes[0].status == "fallback":
            own_limits.require_certified_use(self._node, steps[0].data, outcomes[0].plan, stages)

    def _totals(
        self, steps: Sequence[Step], outcomes: Sequence[Outcome]
    ) -> tuple[Array | None, float]:
        if (
            outcomes[0].status != "certified"
            or (solution := steps[0].solution) is None
            or solution.certificate.totals is None
        ):
            return None, 0.0
        certificate = solution.certificate
        return solution.certificate.totals[0], certificate.fleet_cost / self._node.fleet.size

    def _outbound(self, clock: Clock, time: int, chance: random.Random) -> list[Channel]:
        peer = self._node.peer
        conditions = (
            Conditions.of(
                self._wiring, (peer.index, receiver), time, chance, cuts=self._keeps_going
            )
            for receiver in peer.receivers
        )
        return [
            ZenohChannel(clock, each, self._transport, self._gateway.encode) for each in conditions
        ]

    def _keep_repeating(self, verdict: Verdict, time: int) -> None:
        """Nobody announces the end of a step, so repeat its verdict until the next one begins."""
        clock = self._afterwards = RealClock(self._threads)
        channels = self._outbound(clock, time, random.Random(time))

        def repeat(pause: float) -> None:
            if not self._transport.is_open:
                return
            for channel in channels:
                channel.send(Message(self._node.peer.index, verdict=verdict))
            clock.call_at(clock.now() + pause, repeat, min(1.2 * pause, _RAREST_REPEAT))

        repeat(_FIRST_REPEAT)

    def _stop_repeating(self) -> None:
        if self._afterwards is not None:
            self._afterwards.stop()
            self._afterwards = None


def _neighbours(names: Sequence[str], fleet: Fleet, own: int, field: str) -> list[int]:
    if isinstance(names, str) or not isinstance(names, Sequence):
        raise ModelError(f"expected a list of names, got {names!r}", field)
    positions = positions_by_name(fleet.names)
    found = sorted({position_of(name, positions, field) for name in names} - {own})
    if fleet.size > 1 and not found:
        raise ModelError("every agent needs a link in and a link out; name a neighbour", field)
    return found
