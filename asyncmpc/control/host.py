"""`Host`: some of a fleet's agents in this process, on links that all processes know."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.function import require_certifiable
from asyncmpc.control.changes import carried_network
from asyncmpc.control.node import Node
from asyncmpc.control.preparation import read_all, start_as_one_group
from asyncmpc.control.remote import RemoteDriver
from asyncmpc.control.remote_nodes import entries_of, remote_node, require_deployable
from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.model import sizes
from asyncmpc.model.base import (
    MeasurementsLike,
    Model,
    RealLike,
    StatesLike,
    WholeLike,
    require_kind,
)
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.names import naming_subsystem, position_of, positions_by_name, require_distinct
from asyncmpc.model.network import Network
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.model.wiring import Wiring
from asyncmpc.results.step_result import StepResult
from asyncmpc.text import counted


class Host(RemoteDriver):
    """The controller of some of a fleet's subsystems, whose others are in other processes.

    Each subsystem is an agent of its own, as in a `Controller`. Those here talk over queues, and
    reach the others through one Zenoh session. Use `async with`.

    Parameters
    ----------
    subsystems
        The models of the agents here, each with a `name` from `fleet.names`. Few links cross
        between processes if each takes one block of those names.
    fleet
        The configuration that all processes share.
    endpoints
        Where it listens and connects. It needs a connection to each process that it has a link
        with, so connect each pair of a few hosts.
    network
        The links of the whole fleet, which must be the same in every process. By default they
        follow from the `fleet`. Delays, losses and faults are injected into what is sent here.
    executor
        The application's own thread pool for the QPs, in place of a private one.
    algorithm
        As for `Controller`. All processes must be given the same function and parameters.

    Examples
    --------
    This host has the whole fleet, and so needs no addresses.

    >>> import asyncio
    >>> from asyncmpc import Endpoints, Fleet, Host, Shared, Subsystem
    >>> fleet = Fleet(names=["van", "taxi"], horizon=6, shared=Shared(max=5), terminal="cost")
    >>> car = Subsystem(A=1, B=1, D=1, Q=1, R=1, x_ref=40, u_min=0, u_max=11)
    >>> async def main():
    ...     cars = [car.replace(name=name) for name in fleet.names]
    ...     async with Host(cars, fleet, endpoints=Endpoints()) as host:
    ...         return await host.step({"van": 10, "taxi": 10})
    >>> asyncio.run(main()).inputs["van"].round(1)
    array([2.5])
    """

    _kind, _field_of_names = "host", "subsystems"

    def __init__(
        self,
        subsystems: Iterable[Subsystem],
        fleet: Fleet,
        *,
        endpoints: Endpoints,
        network: Network | None = None,
        executor: Executor | None = None,
        algorithm: Algorithm | None = None,
    ) -> None:
        network = Network() if network is None else network
        wiring, nodes = _built(subsystems, fleet, endpoints, network, algorithm)
        super().__init__(wiring, nodes, endpoints, executor)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the agents here, in the order of the states and of each result."""
        return tuple(node.name for node in self._nodes)

    async def step(
        self,
        states: StatesLike | None = None,
        *,
        measurements: MeasurementsLike | None = None,
        previous_inputs: StatesLike | None = None,
        time: WholeLike | None = None,
        forecast: Forecast | None = None,
        deadline: RealLike | None = None,
    ) -> StepResult:
        """Take these agents' part in one of the fleet's steps.

        Parameters
        ----------
        states, measurements, previous_inputs
            As for `Controller.step`, for the subsystems here. If none of them is there, the host
            sits the step out.
        time
            The number of the fleet's step, which must rise from call to call. By default
            `next_time`.
        forecast
            Fresh values for this step. All processes must be given the same shared ones. A position
            in it is one in `fleet.names`, and what it says of agents elsewhere is passed over.
        deadline
            Seconds from now, as for `Controller.step`.

        Returns
        -------
        StepResult
            It holds the subsystems here: their plans, their own costs with their equal parts of the
            fleet's, and the fleet's `gap_bound`. So the costs of all processes add up.

        Raises
        ------
        ModelError
            As for `Controller.step`, and if another process claims an agent that is here.
        """
        with self._one_at_a_time():
            self._require_own(states, "states")
            self._require_own(measurements, "measurements")
            continues = self._nodes[0].continues
            readings = read_all(
                self._nodes, states, measurements, previous_inputs, may_be_absent=continues
            )
            return await self._step(readings, time, forecast, deadline)

    def _require_own(self, given: object, field: str) -> None:
        if isinstance(given, Mapping):
            elsewhere = (given.keys() & self._fleet.names) - set(self.names)
            if elsewhere:
                reason = (
                    f"{min(elsewhere)!r} runs in another process; give only those of host.names"
                )
                raise ModelError(reason, field)

    def reconfigure(
        self,
        subsystems: Iterable[Subsystem] | None = None,
        fleet: Fleet | None = None,
        *,
        endpoints: Endpoints | None = None,
        network: Network | None = None,
    ) -> tuple[str, ...]:
        """Go on with other models or another fleet, between steps, and keep whatever still fits.

        What is kept is as for `Controller.reconfigure`. All processes must take a new `fleet` or
        new links before the same step. An argument that is left out stays as it is.

        Parameters
        ----------
        subsystems
            Those that are here from now on. By default they are those that are still in the fleet.
        fleet
            The configuration that all processes share from now on.
        endpoints
            Where it listens and connects. Other endpoints need new connections, so give them
            outside `async with`, and then enter it again.
        network
            As for `Controller.reconfigure`.

        Returns
        -------
        tuple of str
            A sentence on each thing that was dropped. It is empty if all was kept.

        Raises
        ------
        ModelError
            If no host could be built of these. Nothing is changed then.
        """
        with self._one_at_a_time():
            fleet = self._fleet if fleet is None else fleet
            require_kind(fleet, Fleet, "fleet")
            if subsystems is None:
                staying = set(fleet.names)
                subsystems = [node.subsystem for node in self._nodes if node.name in staying]
            if network is None:
                network = carried_network(self._wiring.network, self._fleet.names, fleet.names)
            endpoints = self._transport.endpoints if endpoints is None else endpoints
            wiring, nodes = _built(subsystems, fleet, endpoints, network, self._nodes[0].algorithm)
            return self._go_on_with(wiring, nodes, endpoints)

    def __repr__(self) -> str:
        return f"Host({counted(len(self._nodes), 'agent')} of {self._fleet})"


def wiring_between_hosts(fleet: Fleet, network: Network, algorithm: Algorithm | None) -> Wiring:
    """Trees and floods need few links. But averaging is several times slower without many."""
    averages = algorithm is not None or fleet.settings.method == "apdg"
    return Wiring(network, fleet.names, fleet.reads, few_crossings=not averages)


def _built(
    given: Iterable[Subsystem],
    fleet: Fleet,
    endpoints: Endpoints,
    network: Network,
    algorithm: Algorithm | None,
) -> tuple[Wiring, list[Node]]:
    subsystems = _listed(given)
    require_deployable(fleet, endpoints, len(subsystems))
    require_kind(network, Network, "network")
    wiring = wiring_between_hosts(fleet, network, algorithm)
    positions, nodes, entries = positions_by_name(fleet.names), [], 0
    for place, subsystem in enumerate(subsystems):
        index = position_of(subsystem.name, positions, f"subsystems[{place}].name")
        ends = wiring.senders[index], wiring.receivers[index]
        with naming_subsystem(place, fleet.names[index]):
            entries += entries_of(subsystem, fleet)
        if algorithm is not None:
            require_certifiable(algorithm, subsystem, f"subsystems[{place}].")
        fix = "shorten the horizon, or use more processes"
        sizes.require_at_most(
            entries, sizes.MOST_FLEET_ENTRIES, "matrix entries", "subsystems", fix
        )
        try:
            nodes.append(
                remote_node(subsystem, fleet, index, ends, algorithm, knows_all_links=True)
            )
        except ModelError as error:
            if error.field.startswith("fleet."):
                raise
            with naming_subsystem(place, fleet.names[index]):
                raise
    start_as_one_group(nodes, wiring)
    return wiring, nodes


def _listed(given: object) -> Sequence[Subsystem]:
    if isinstance(given, Model | str) or not isinstance(given, Iterable):
        reason = f"expected a list of subsystems, got {type(given).__name__}"
        raise ModelError(f"{reason}; give this host's own first, and then the Fleet", "subsystems")
    subsystems = sizes.listed(given, sizes.MOST_AGENTS, "subsystems")
    if not subsystems:
        raise ModelError("is empty; give a host at least one subsystem", "subsystems")
    for place, subsystem in enumerate(subsystems):
        require_kind(subsystem, Subsystem, f"subsystems[{place}]")
        if subsystem.name is None:
            reason = "an agent must know which one it is; give it its name in fleet.names"
            raise ModelError(reason, f"subsystems[{place}].name")
    require_distinct([str(each.name) for each in subsystems], "subsystems")
    return subsystems
