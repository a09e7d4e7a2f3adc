"""`Agent`: one node of a fleet in a process of its own, which knows only its own links."""

from collections.abc import Sequence
from concurrent.futures import Executor

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.function import require_certifiable
from asyncmpc.control.changes import carried_network
from asyncmpc.control.node import Node
from asyncmpc.control.preparation import either, read_one
from asyncmpc.control.remote import RemoteDriver
from asyncmpc.control.remote_nodes import entries_of, remote_node, require_deployable
from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.model.base import BoundsLike, NumbersLike, RealLike, WholeLike, require_kind
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.network import Network
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.model.wiring import Wiring
from asyncmpc.results.step_result import StepResult


class Agent(RemoteDriver):
    """One subsystem's controller, which talks to its neighbours over Zenoh. Use `async with`.

    For several subsystems in one process, use a `Host`.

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

    _kind, _field_of_names = "agent", "subsystem.name"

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
        node = _checked_node(subsystem, fleet, hears_from, sends_to, endpoints, algorithm)
        network = Network() if network is None else network
        require_kind(network, Network, "network")
        super().__init__(Wiring(network, fleet.names, fleet.reads), [node], endpoints, executor)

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
            (node,) = self._nodes
            given, field = either("state", state, measurements)
            reading = read_one(node.subsystem, node.name, given, previous_inputs, field)
            return await self._step([reading], time, forecast, deadline)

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
            Where it listens and connects. Other endpoints need new connections, so give them
            outside `async with`, and then enter it again.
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
            (old,) = self._nodes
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
            endpoints = self._transport.endpoints if endpoints is None else endpoints
            node = _checked_node(subsystem, fleet, hears_from, sends_to, endpoints, old.algorithm)
            if network is None:
                network = carried_network(self._wiring.network, old.fleet.names, fleet.names)
            require_kind(network, Network, "network")
            return self._go_on_with(Wiring(network, fleet.names, fleet.reads), [node], endpoints)

    def __repr__(self) -> str:
        return f"Agent({self._nodes[0].name!r} of {self._fleet})"


def _checked_node(
    subsystem: Subsystem,
    fleet: Fleet,
    hears_from: Sequence[str],
    sends_to: Sequence[str],
    endpoints: Endpoints,
    algorithm: Algorithm | None,
) -> Node:
    require_kind(subsystem, Subsystem, "subsystem")
    if subsystem.name is None:
        raise ModelError("an agent must know which one it is; name it", "subsystem.name")
    require_deployable(fleet, endpoints, agents=1)
    index = position_of(subsystem.name, positions_by_name(fleet.names), "subsystem.name")
    senders = _neighbours(hears_from, fleet, index, "hears_from")
    receivers = _neighbours(sends_to, fleet, index, "sends_to")
    if algorithm is not None:
        require_certifiable(algorithm, subsystem, "subsystem.")
    entries_of(subsystem, fleet)
    ends = senders, receivers
    return remote_node(subsystem, fleet, index, ends, algorithm, knows_all_links=False)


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
