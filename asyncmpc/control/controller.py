"""Run a whole fleet of agents in this process, one step at a time."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Self

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.function import name_of
from asyncmpc.control.changes import carried_network
from asyncmpc.control.driver import DistributedDriver, Solved, require_no_event_loop
from asyncmpc.control.preparation import (
    Reading,
    build_nodes,
    preparing,
    read_all,
    read_deadline,
    read_time,
    start_as_one_group,
)
from asyncmpc.errors import ModelError
from asyncmpc.local.local_model import LocalModel
from asyncmpc.local.step_data import StepData
from asyncmpc.model.base import (
    AgentLike,
    MeasurementsLike,
    RealLike,
    StatesLike,
    WholeLike,
    require_kind,
)
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings, settings_for
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.model.wiring import Wiring
from asyncmpc.results.step_result import StepResult
from asyncmpc.results.trace import Recorder
from asyncmpc.text import listing
from asyncmpc.transport.channel import Channels
from asyncmpc.transport.clock import StepTasks, new_clock
from asyncmpc.transport.load import in_slices


class Controller(DistributedDriver):
    """Distributed MPC for the subsystems of `problem`, which talk over `network`.

    The controller hands each agent its state, starts the agents and collects their plans. It has
    no part in their iteration or in their decision to stop. `async with` ends its solver threads
    promptly; without it they end when the controller is collected.

    Parameters
    ----------
    problem
        The subsystems, the horizon and the shared limits. Every agent's matrices are built here,
        and not at each step.
    network
        The links, with their delays and faults. By default `Network()`.
    settings
        The method, the clock and the tolerances. By default `Settings()`.
    executor
        The application's own `ThreadPoolExecutor` for the QPs, which is never shut down from here.
        Any other executor must run its jobs in this process's threads, which a trial job tests.
        By default the controller has a private pool of four threads.
    algorithm
        An `async def algorithm(agent)` of your own, as `asyncmpc.experiments.run` takes it. Each
        agent runs a copy, while they check their plans among themselves. A step ends once a check
        certifies them, and is handed over to `"interior"` if none does. The plants may not be
        coupled, switched or nonlinear.

    Raises
    ------
    ModelError
        If the three do not fit together, or no terminal cost or set can serve a subsystem.

    Examples
    --------
    >>> from asyncmpc import Controller, Problem, Shared, Subsystem
    >>> room = Subsystem(A=0.9, B=1, Q=1, R=1, D=1)
    >>> controller = Controller(Problem(subsystems=[room] * 2, horizon=6, shared=Shared(max=1)))
    >>> result = controller.step_sync([-2, -2])
    >>> result.status, round(float(sum(result.inputs)[0]), 2)
    ('certified', 1.0)
    """

    def __init__(
        self,
        problem: Problem,
        network: Network | None = None,
        settings: Settings | None = None,
        *,
        executor: Executor | None = None,
        algorithm: Algorithm | None = None,
    ) -> None:
        super().__init__(*build_nodes(problem, network, settings, algorithm=algorithm), executor)
        self._problem = problem
        self._given_settings = settings

    @property
    def problem(self) -> Problem:
        """The problem, as `reconfigure`, `add` or `remove` last left it."""
        return self._problem

    @property
    def next_time(self) -> int:
        """The `time` that the next step has by default."""
        return self._timeline.next_time

    @property
    def network(self) -> Network:
        """The links that the agents talk over."""
        return self._wiring.network

    @property
    def settings(self) -> Settings:
        """The settings, with the `method` that was chosen if none was named."""
        return self._fleet.settings

    async def step(
        self,
        states: StatesLike | None = None,
        *,
        measurements: MeasurementsLike | None = None,
        previous_inputs: StatesLike | None = None,
        time: WholeLike | None = None,
        forecast: Forecast | None = None,
        deadline: RealLike | None = None,
        trace: bool = False,
    ) -> StepResult:
        """Agree on plans for the measured `states`, and prove them safe and near-optimal.

        Parameters
        ----------
        states
            One per subsystem: a sequence in order, or a mapping by name. With
            `on_failure="continue"`, None means that the agent is not there.
        measurements
            In place of `states`: what each subsystem's `estimator` measures, with NaN for what is
            missing. One without an estimator gives its state.
        previous_inputs
            What the plants really applied at the last step, if not what was returned.
        time
            The row of the schedules at which the horizon starts. By default one more than in the
            last call that counted, starting from 0. A call that raises `ModelError` does not count.
        forecast
            Fresh values for this step, in place of constants and schedules.
        deadline
            Seconds on the step's clock, after which the cheapest plans that were proved safe are
            returned with `status="fallback"`. With `on_failure="continue"`, agents that have no
            plan by then make one alone.
        trace
            Record every update, message and check in `StepResult.trace`.

        Returns
        -------
        StepResult
            Its `inputs` are what the plants should apply.

        Raises
        ------
        ModelError, InfeasibleError, ConvergenceError, DeadlineError
            After any of them, and after cancellation, the controller is ready for the next step.
            A `ModelError` changes nothing. After the others, the step's time counts as past.
        Exception
            Whatever `algorithm` raises, with a note that names the agent. It changes nothing.
        """
        with self._one_at_a_time():
            time = read_time(time, self._timeline.next_time)
            seconds = read_deadline(deadline)
            continues = self._nodes[0].continues
            readings = read_all(
                self._nodes, states, measurements, previous_inputs, may_be_absent=continues
            )
            solve = partial(self._solve, deadline=seconds, recorder=Recorder() if trace else None)
            return await self._take_step(readings, time, forecast, solve)

    async def _prepare(
        self, readings: Sequence[Reading], time: int, forecast: object
    ) -> list[StepData]:
        """In time slices, since preparing a large fleet would hold up the application."""
        if self._timeline.goes_back_at(time):  # What was learned later must not reach back.
            start_as_one_group(self._nodes)
            for node in self._nodes:
                node.certified = None
        work = preparing(self._nodes, readings, time, forecast, self._timeline)
        try:
            return list(filter(None, await in_slices(work)))
        except asyncio.CancelledError:
            list(work)  # A cancelled step counts, and so must not be left half prepared.
            raise

    async def _solve(
        self, step_data: list[StepData], deadline: float, recorder: Recorder | None
    ) -> Solved:
        tasks = StepTasks(new_clock(self.settings.clock, self._threads))
        cuts = self._nodes[0].continues
        wiring = self._wiring.among([data.agent for data in step_data])
        self._connect(wiring)
        channels = Channels(wiring, tasks.clock, step_data[0].time, recorder, cuts=cuts)
        of_each = [channels.of(data.agent) for data in step_data]
        solved = await self._negotiate(*self._begin(tasks, step_data, of_each, deadline, recorder))
        return solved._replace(trace=channels.trace())

    def _connect(self, wiring: Wiring) -> None:
        """Tell the nodes of their links, if those have changed with who is there."""
        ends = list(zip(map(tuple, wiring.senders), map(tuple, wiring.receivers), strict=True))
        if ends != [(node.peer.senders, node.peer.receivers) for node in self._nodes]:
            for node, (senders, receivers) in zip(self._nodes, ends, strict=True):
                node.peer = replace(node.peer, senders=senders, receivers=receivers)
            start_as_one_group(self._nodes)

    def step_sync(
        self,
        states: StatesLike | None = None,
        *,
        measurements: MeasurementsLike | None = None,
        previous_inputs: StatesLike | None = None,
        time: WholeLike | None = None,
        forecast: Forecast | None = None,
        deadline: RealLike | None = None,
        trace: bool = False,
    ) -> StepResult:
        """`step` for plain scripts, where no event loop is running.

        Parameters
        ----------
        states, measurements, previous_inputs, time, forecast, deadline, trace
            As for `step`.
        """
        require_no_event_loop()
        step = self.step(
            states,
            measurements=measurements,
            previous_inputs=previous_inputs,
            time=time,
            forecast=forecast,
            deadline=deadline,
            trace=trace,
        )
        return asyncio.run(step)

    def reconfigure(self, problem: Problem, network: Network | None = None) -> tuple[str, ...]:
        """Go on with another problem, between steps, and keep whatever still fits.

        That is the time, the paid peak, and by name each subsystem's past inputs, holds and
        estimates. The last plans are kept only if the problem is the same. So after a change, the
        first step has no earlier plan to fall back on.

        Parameters
        ----------
        problem
            Its subsystems may be new, gone, changed or in another order, and its horizon and shared
            rows may differ. Its schedules still count from time 0.
        network
            The links from here on. By default those of a subsystem go with it, and a named graph is
            laid anew. So only explicit `edges` need this, for a subsystem that is new.

        Returns
        -------
        tuple of str
            A sentence on each thing that was dropped. It is empty if all was kept.

        Raises
        ------
        ModelError
            If no controller could be built for the problem. Nothing is changed then.

        Examples
        --------
        >>> from asyncmpc import Controller, Problem, Shared, Subsystem
        >>> valve = Subsystem(A=1, B=1, D=1, u_min=0, u_max=10, du_max=1, u_price=-1)
        >>> problem = Problem(subsystems=[valve], horizon=3, shared=Shared(max=8), terminal="none")
        >>> controller = Controller(problem)
        >>> controller.step_sync([0]).inputs[0].round(2)
        array([1.])
        >>> controller.reconfigure(problem.replace(horizon=5))
        ('The last plans were dropped, since the problem differs in horizon.',)
        >>> controller.step_sync([0]).inputs[0].round(2)
        array([2.])
        """
        require_kind(problem, Problem, "problem")
        with self._one_at_a_time():
            if network is None:
                network = carried_network(self.network, self._problem.names, problem.names)
            models, algorithm = self._models_for(problem), self._nodes[0].algorithm
            built = build_nodes(problem, network, self._given_settings, models, algorithm)
            dropped = self._replace_nodes(*built)
            self._problem = problem
            return dropped

    def add(self, subsystem: Subsystem, network: Network | None = None) -> tuple[str, ...]:
        """`reconfigure` with one more subsystem, which comes last in every result.

        Parameters
        ----------
        subsystem
            The newcomer. If it has no name, it gets the next free one.
        network
            The links from here on. A named graph is laid anew over the fleet, so only explicit
            `edges` need this.

        Returns
        -------
        tuple of str
            What was dropped, as for `reconfigure`.

        Examples
        --------
        >>> from asyncmpc import Controller, Problem, Shared, Subsystem
        >>> room = Subsystem(A=0.9, B=1, Q=1, R=1, D=1)
        >>> controller = Controller(Problem(subsystems=[room], horizon=6, shared=Shared(max=1)))
        >>> dropped = controller.add(room.replace(name="attic"))
        >>> controller.problem.names
        ('subsystem0', 'attic')
        """
        require_kind(subsystem, Subsystem, "subsystem")
        names = self._problem.names
        free = (f"subsystem{number}" for number in count(len(names)))
        name = subsystem.name or next(each for each in free if each not in names)
        return self.reconfigure(
            self._of([*_named(self._problem), subsystem.replace(name=name)]), network
        )

    def remove(self, name: AgentLike, network: Network | None = None) -> tuple[str, ...]:
        """`reconfigure` without one subsystem.

        Parameters
        ----------
        name
            Its name or its position. The others keep their names, and none of them may have it
            among its `neighbours`.
        network
            The links from here on. By default its own links go with it, and a named graph is laid
            anew over the rest.

        Returns
        -------
        tuple of str
            What was dropped, as for `reconfigure`.
        """
        names, subsystems = self._problem.names, _named(self._problem)
        gone = subsystems.pop(position_of(name, positions_by_name(names), "name"))
        if readers := [each.name for each in subsystems if gone.name in (each.neighbours or ())]:
            reason = f"{gone.name!r} is a neighbour of {listing(readers, text=repr)}"
            fix = "remove those first, or reconfigure with a problem in which they do without it"
            raise ModelError(f"{reason}; {fix}", "name")
        return self.reconfigure(self._of(subsystems), network)

    def _of(self, subsystems: Sequence[Subsystem]) -> Problem:
        """The default `terminal` depends on the subsystems, and must not change with them."""
        return self._problem.replace(subsystems=subsystems, terminal=self._problem.terminal)

    def _models_for(self, problem: Problem) -> dict[str, LocalModel]:
        """By name, those that need not be built again."""

        def design(each: Problem) -> tuple[object, ...]:
            method = settings_for(each, self._given_settings or Settings()).method
            return each.horizon, each.terminal, each.shared.rows, method

        if design(problem) != design(self._problem):
            return {}
        new = dict(zip(problem.names, _named(problem), strict=True))
        pairs = zip(self._nodes, _named(self._problem), strict=True)
        return {node.name: node.model for node, old in pairs if new.get(node.name) == old}

    async def aclose(self) -> None:
        """End the solver threads, unless they are lent. A later step would start them again."""
        await self._threads.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        method = name_of(self._nodes[0].algorithm or self.settings.method)
        return f"Controller({self.problem}, {self.network}, {method}, {self.settings.clock} clock)"


def _named(problem: Problem) -> list[Subsystem]:
    """Its subsystems, such that no name changes with a position."""
    pairs = zip(problem.subsystems, problem.names, strict=True)
    return [each if each.name else each.replace(name=name) for each, name in pairs]
