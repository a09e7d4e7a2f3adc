"""`Agent`: one node of a fleet whose other nodes are in other processes, reached over Zenoh.

It sees no other subsystem, so it checks its own against the fleet configuration, on which the
others rely. And nobody announces the end of a step, so it goes on sending its verdict until its
next step, for any neighbour that has missed it.
"""

import asyncio
import random
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Self

import anyio
import numpy as np

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.function import (
    identity_of,
    require_certifiable,
    require_certifiable_fleet,
)
from asyncmpc.control.changes import carried_network
from asyncmpc.control.degraded import policy_for
from asyncmpc.control.diagnostics import cause_of
from asyncmpc.control.driver import DistributedDriver, Solved
from asyncmpc.control.node import Node
from asyncmpc.control.preparation import either, read_deadline, read_one, read_time
from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.fleet import Fleet, resting_use
from asyncmpc.local.robust import use_spread
from asyncmpc.local.step_data import StepData
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.base import BoundsLike, NumbersLike, RealLike, WholeLike, require_kind
from asyncmpc.model.coupling import require_declared_reads
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.network import Network
from asyncmpc.model.problem import matrix_entries, require_fit
from asyncmpc.model.settings import local_obstacles, require_none
from asyncmpc.model.shared import row_label
from asyncmpc.model.subsystem import Subsystem, usage_matrices
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.certificate import Verdict, Withdrawal
from asyncmpc.protocol.negotiation import Message
from asyncmpc.results.step_result import StepResult
from asyncmpc.text import listing
from asyncmpc.transport.channel import AgentChannels, Channel, Conditions
from asyncmpc.transport.clock import Clock, RealClock, StepTasks
from asyncmpc.transport.gateway import Gateway
from asyncmpc.transport.zenoh import ZenohChannel, ZenohTransport, require_zenoh

# A step's verdict is retransmitted until the next step, ever more rarely. These are in seconds.
_FIRST_TIMEOUT = 0.01
_LONGEST_TIMEOUT = 0.5
_TIMEOUT_GROWTH = 1.2
# On closing, that goes on for so many seconds and link delays, as a neighbour may still lack it.
_LINGER = 0.2
_LINGER_IN_DELAYS = 4
# Seconds between two looks at whether the receivers are up.
_POLL = 0.02


class Agent(DistributedDriver):
    """One subsystem's controller, which talks to its neighbours over Zenoh. Use `async with`.

    Parameters
    ----------
    subsystem
        Its own model, whose `name` is one of `fleet.names`. It needs no other.
    fleet
        The configuration that all agents share.
    hears_from
        The names of the agents that send to this one.
    sends_to
        The names of the agents that this one sends to.
    endpoints
        Where it listens and connects.
    network
        For experiments: delay, loss and faults to inject into what this agent does and sends.
    executor
        The application's own thread pool for the QPs, in place of a private one.
    algorithm
        As for `Controller`. All agents must be given the same function and parameters.

    Examples
    --------
    This agent is a whole fleet, and so needs no neighbours and no addresses.

    >>> import asyncio
    >>> from asyncmpc import Agent, Endpoints, Fleet, Shared, Subsystem
    >>> fleet = Fleet(names=["van"], horizon=6, shared=Shared(max=5), terminal="cost")
    >>> van = Subsystem(name="van", A=1, B=1, D=1, Q=1, R=1, x_ref=40, u_min=0, u_max=11)
    >>> async def main():
    ...     agent = Agent(van, fleet, hears_from=[], sends_to=[], endpoints=Endpoints())
    ...     async with agent:
    ...         return await agent.step(10)
    >>> asyncio.run(main()).inputs["van"].round(1)
    array([5.])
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
        algorithm: Algorithm | None = None,
    ) -> None:
        self._node = _checked_node(subsystem, fleet, hears_from, sends_to, endpoints, algorithm)
        network = Network() if network is None else network
        require_kind(network, Network, "network")
        super().__init__(Wiring(network, fleet.names, fleet.reads), [self._node], executor)
        self._gateway = Gateway(fleet, self._node.peer, identity_of(algorithm))
        self._endpoints = endpoints
        # Those whom the transport has a publisher for. `reconfigure` may leave some of them idle.
        self._reachable = _names(self._node, self._node.peer.receivers)
        self._transport = ZenohTransport(self._node.name, self._reachable, endpoints)
        self._running: StepTasks | None = None
        self._afterwards: Clock | None = None  # For the retransmissions between steps.

    @property
    def next_time(self) -> int:
        """The step to take next, which is after this agent's last and not behind its neighbours."""
        return max(self._timeline.next_time, self._gateway.latest_time)

    @property
    def dropped(self) -> Counter[str]:
        """How many incoming messages were dropped, by reason."""
        return self._gateway.dropped.copy()

    @property
    def bytes_sent(self) -> int:
        """The size of all the messages that it has sent so far."""
        return self._transport.bytes_sent

    async def __aenter__(self) -> Self:
        # `reconfigure` replaces the gateway.
        await self._transport.open(lambda received: self._gateway.deliver(received))
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            if self._running is not None:
                self._running.finish(AsyncMPCError("the agent was closed during this step"))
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
        """Wait until every agent in `sends_to` is up, so that no deadline is spent on that."""
        self._require_open()
        receivers = set(_names(self._node, self._node.peer.receivers))
        while receivers.intersection(self._transport.unreached()):
            await asyncio.sleep(_POLL)

    async def step(
        self,
        state: NumbersLike | None = None,
        *,
        measurements: BoundsLike | None = None,
        previous_inputs: NumbersLike | None = None,
        time: WholeLike | None = None,
        forecast: Forecast | None = None,
        deadline: RealLike | None = None,
    ) -> StepResult:
        """Take this agent's part in one of the fleet's steps.

        Parameters
        ----------
        state
            Its own measured state.
        measurements
            In place of `state`: what its `estimator` measures, with NaN for what is missing.
        previous_inputs
            What its plant really applied at the last step, if not what was returned.
        time
            The number of the fleet's step, which must rise from call to call. By default
            `next_time`.
        forecast
            Fresh values for this step. All agents must be given the same shared ones.
        deadline
            Seconds from now, as for `Controller.step`.

        Returns
        -------
        StepResult
            It holds this one subsystem: its plan, its own cost with an equal part of the fleet's,
            and the fleet's `gap_bound`.
        """
        with self._one_at_a_time():
            self._require_open()
            tasks = StepTasks(RealClock(self._threads))
            time = self._read_time(time)
            solve = partial(self._solve, tasks=tasks, deadline=read_deadline(deadline))
            node = self._node
            given, field = either("state", state, measurements)
            reading = read_one(node.subsystem, node.name, given, previous_inputs, field)
            return await self._take_step([reading], time, forecast, solve)

    def reconfigure(
        self,
        subsystem: Subsystem | None = None,
        fleet: Fleet | None = None,
        *,
        hears_from: Sequence[str] | None = None,
        sends_to: Sequence[str] | None = None,
        endpoints: Endpoints | None = None,
        network: Network | None = None,
    ) -> tuple[str, ...]:
        """Go on with another model or fleet, between steps, and keep whatever still fits.

        What is kept is as for `Controller.reconfigure`. All agents must take a new `fleet` before
        the same step. An argument that is left out stays as it is.

        Parameters
        ----------
        subsystem
            Its own model from here on, under the same name.
        fleet
            The configuration that all agents share from here on.
        hears_from, sends_to
            Its neighbours from here on. By default they are those that are still in the fleet.
        endpoints
            Where it listens and connects. Other endpoints, and a new name in `sends_to`, need new
            connections. So give those outside `async with`, and then enter it again.
        network
            As for `Agent`.

        Returns
        -------
        tuple of str
            A sentence on each thing that was dropped. It is empty if all was kept.

        Raises
        ------
        ModelError
            If no agent could be built of these. Nothing is changed then.
        """
        with self._one_at_a_time():
            old = self._node
            subsystem = old.subsystem if subsystem is None else subsystem
            require_kind(subsystem, Subsystem, "subsystem")
            if subsystem.name != old.subsystem.name:
                reason = f"is {subsystem.name!r}, and this agent is {old.name!r}"
                raise ModelError(f"{reason}; name it so, or build a new Agent", "subsystem.name")
            fleet = old.fleet if fleet is None else fleet
            require_kind(fleet, Fleet, "fleet")
            if hears_from is None:
                hears_from = [each for each in _names(old, old.peer.senders) if each in fleet.names]
            if sends_to is None:
                sends_to = [each for each in _names(old, old.peer.receivers) if each in fleet.names]
            endpoints = self._endpoints if endpoints is None else endpoints
            node = _checked_node(subsystem, fleet, hears_from, sends_to, endpoints, old.algorithm)
            self._require_connections(node, endpoints)
            if network is None:
                network = carried_network(self._wiring.network, old.fleet.names, fleet.names)
            require_kind(network, Network, "network")
            wiring = Wiring(network, fleet.names, fleet.reads)
            dropped = self._replace_nodes(wiring, [node])
            self._node = node
            if fleet != old.fleet or node.peer != old.peer:
                self._replace_gateway()
            if not self._transport.is_open:
                self._replace_transport(endpoints)
            return dropped

    def _require_connections(self, node: Node, endpoints: Endpoints) -> None:
        """A session's endpoints and publishers are fixed when it opens."""
        if not self._transport.is_open:
            return
        fix = "leave `async with`, reconfigure, and enter it again"
        if endpoints != self._endpoints:
            raise ModelError(f"cannot change while the agent is open; {fix}", "endpoints")
        if new := set(_names(node, node.peer.receivers)) - set(self._reachable):
            reason = f"the open agent has no connection to {listing(sorted(new), text=repr)}"
            raise ModelError(f"{reason}; {fix}", "sends_to")

    def _replace_gateway(self) -> None:
        self._stop_retransmitting()  # To the neighbours, the old verdict is now misconfigured.
        node, dropped = self._node, self._gateway.dropped
        self._gateway = Gateway(node.fleet, node.peer, identity_of(node.algorithm))
        self._gateway.dropped = dropped

    def _replace_transport(self, endpoints: Endpoints) -> None:
        node, bytes_sent = self._node, self._transport.bytes_sent
        self._endpoints, self._reachable = endpoints, _names(node, node.peer.receivers)
        self._transport = ZenohTransport(node.name, self._reachable, endpoints)
        self._transport.bytes_sent = bytes_sent

    def _read_time(self, given: object) -> int:
        time, first_free = read_time(given, self.next_time), self._timeline.next_time
        if time < first_free:
            raise ModelError(
                f"step {first_free - 1} was taken already, and the neighbours may still hold its "
                "messages; use a later one",
                "time",
            )
        return time

    async def _solve(self, step_data: list[StepData], tasks: StepTasks, deadline: float) -> Solved:
        (data,) = step_data
        self._stop_retransmitting()
        peer = self._node.peer
        chance = random.Random(f"{self._wiring.network.seed} {data.time} {peer.index}")
        inbound = {
            sender: Channel(
                tasks.clock, Conditions.of(self._wiring, (sender, peer.index), 0, chance)
            )
            for sender in peer.senders
        }
        self._gateway.open(data, inbound, tasks.finish)
        outbound = self._outbound(tasks.clock, data.time, chance)
        channels = AgentChannels(list(inbound.values()), outbound)
        policy, (step,) = self._begin(tasks, [data], [channels], deadline)
        self._running = tasks
        try:
            return await self._negotiate(policy, [step])
        finally:
            # However the step ended, the neighbours hear of it and need not wait.
            self._running = None
            withdrawal = Withdrawal(peer.index, cause_of(tasks.failure))
            last_word = step.verdict or self._gateway.misconfiguration or withdrawal
            self._gateway.close(last_word)
            self._keep_retransmitting(last_word, data.time)

    def __repr__(self) -> str:
        return f"Agent({self._node.name!r} of {self._node.fleet})"

    def _require_open(self) -> None:
        if not self._transport.is_open:
            raise AsyncMPCError("this agent has no connections yet; use it in `async with agent:`")

    def _outbound(self, clock: Clock, time: int, chance: random.Random) -> list[Channel]:
        peer, cuts = self._node.peer, self._node.continues
        conditions = (
            Conditions.of(self._wiring, (peer.index, receiver), time, chance, cuts=cuts)
            for receiver in peer.receivers
        )
        return [
            ZenohChannel(clock, each, self._transport, self._gateway.encode) for each in conditions
        ]

    def _keep_retransmitting(self, verdict: Verdict, time: int) -> None:
        clock = self._afterwards = RealClock(self._threads)
        channels = self._outbound(clock, time, random.Random(time))

        def send(timeout: float) -> None:
            if not self._transport.is_open:
                return
            for channel in channels:
                channel.send(Message(self._node.peer.index, verdict=verdict))
            next_timeout = min(_TIMEOUT_GROWTH * timeout, _LONGEST_TIMEOUT)
            clock.call_at(clock.now() + timeout, send, next_timeout)

        send(_FIRST_TIMEOUT)

    def _stop_retransmitting(self) -> None:
        if self._afterwards is not None:
            self._afterwards.stop()
            self._afterwards = None


def _checked_node(
    subsystem: Subsystem,
    fleet: Fleet,
    hears_from: Sequence[str],
    sends_to: Sequence[str],
    endpoints: Endpoints,
    algorithm: Algorithm | None,
) -> Node:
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
    if algorithm is not None:
        require_certifiable(algorithm, subsystem, "subsystem.")
        require_certifiable_fleet(fleet)
    if subsystem.function is not None and not fleet.nonlinear:
        reason = f"{subsystem.name!r} is nonlinear, which all agents must know; set it to True"
        raise ModelError(reason, "fleet.nonlinear")
    require_fit(subsystem, fleet.horizon, fleet.shared.rows, fleet.terminal)
    require_declared_reads(subsystem.name, subsystem, fleet.reads)
    require_none(local_obstacles(subsystem), fleet.settings.method)
    is_condensed = fleet.settings.method != "interior"
    matrix_entries(subsystem, fleet.horizon, fleet.shared.rows, is_condensed)  # Or too large.
    node = Node(
        subsystem, fleet, index, senders, receivers, has_remote_peers=True, algorithm=algorithm
    )
    policy_for(node).require_fit(node.model)
    _require_declared_rows(node)

    return node


def _names(node: Node, positions: Sequence[int]) -> list[str]:
    return [node.fleet.names[each] for each in positions]


def _neighbours(names: Sequence[str], fleet: Fleet, own: int, field: str) -> list[int]:
    if isinstance(names, str) or not isinstance(names, Sequence):
        raise ModelError(f"expected a list of names, got {names!r}", field)
    positions = positions_by_name(fleet.names)
    found = sorted({position_of(name, positions, field) for name in names} - {own})
    if fleet.size > 1 and not found:
        raise ModelError("every agent needs a link in and a link out; name a neighbour", field)
    return found


def _require_declared_rows(node: Node) -> None:
    """A fleet configuration that was written by hand must cover what this subsystem does."""
    fleet = node.fleet
    matrices = usage_matrices(node.subsystem, fleet.shared.rows)
    by_state, by_input = (np.flatnonzero(matrix.any(axis=1)) for matrix in matrices)
    if missing := set(by_input.tolist()) - set(fleet.input_rows or ()):
        reason = (
            f"{node.name!r} uses row {row_label(fleet.shared, min(missing))} through D; list it"
        )
        raise ModelError(reason, "fleet.input_rows")
    bounded = np.flatnonzero(np.isfinite([*fleet.least_use, *fleet.most_use]).any(axis=0))
    if missing := set(np.intersect1d(by_state, bounded).tolist()) - set(fleet.state_rows):
        reason = (
            f"{node.name!r} uses row {row_label(fleet.shared, min(missing))} through C; list it"
        )
        raise ModelError(reason, "fleet.state_rows")
    if node.subsystem.share != 1 and fleet.total_shares is None:
        reason = f"{node.name!r} has a share other than 1; give the sum of the shares in each row"
        raise ModelError(reason, "fleet.total_shares")
    own_spread = use_spread(node.subsystem, fleet.terminal, fleet.horizon, fleet.shared.rows)
    if not is_within(own_spread - fleet.use_spread, fleet.use_spread, RoundOff.RECOMPUTED).all():
        reason = f"is less than the w_max of {node.name!r} needs; use Fleet.from_problem"
        raise ModelError(reason, "fleet.use_spread")
    rests_on_something = resting_use(node.subsystem, fleet.shared.rows).any()
    if (
        fleet.terminal == "set"
        and rests_on_something
        and "setpoint_use" not in fleet.model_fields_set
    ):
        reason = f"{node.name!r} uses the resource at its setpoint; give the fleet's total"
        raise ModelError(reason, "fleet.setpoint_use")
