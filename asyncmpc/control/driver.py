"""The life of a step, which every kind of controller shares.

A `Driver` holds the nodes that are in this process, and takes each step in three stages:

1. *Prepare*: each node gets its own state, its optimal control problem and the shared limits.
2. *Solve*: the nodes get their plans. Only this stage differs between drivers.
3. *Conclude*: the plans are remembered, and joined into a `StepResult` with its notes.

`CentralController` solves in one piece, and an experiment runs an algorithm under an observer. A
`DistributedDriver` has the agents negotiate, and takes no part in their iteration or decision.
Its two kinds supply the channels: queues in `Controller`, and in a `RemoteDriver` Zenoh too.

A call takes effect whole or not at all:

- One that returns a result counts.
- So does a step that was tried and found no plan, or was cancelled. Its time has passed for the
  plants too, which are taken to have held their inputs.
- Any other call is refused, and leaves everything as it was. But agents in other processes cannot
  be made to forget a message, so with those a step counts once it is prepared.
"""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

from asyncmpc.control.algorithm.runner import AlgorithmFailed
from asyncmpc.control.changes import carry_over, past_of
from asyncmpc.control.degraded import policy_for
from asyncmpc.control.diagnostics import (
    LOGGER,
    error_of,
    explaining_infeasibility,
    logging_progress,
    with_model_error,
    with_notes,
)
from asyncmpc.control.fallback import Policy
from asyncmpc.control.memory import Timeline
from asyncmpc.control.node import Node
from asyncmpc.control.preparation import Reading, needs_rollout, preparing, with_rollouts
from asyncmpc.control.state import restore_state, saved_state
from asyncmpc.control.step import Step
from asyncmpc.errors import (
    AsyncMPCError,
    ConvergenceError,
    DeadlineError,
    InfeasibleError,
    ModelError,
)
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.limits import as_plan, fleet_ocp
from asyncmpc.local.step_data import StepData, totals_of
from asyncmpc.model.arrays import Array
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.allowances import Allocation
from asyncmpc.protocol.certificate import Certificate, Released, Verdict
from asyncmpc.protocol.negotiation import GaveUp
from asyncmpc.results.step_result import Outcome, PerAgent, StepResult, UseRange, step_result
from asyncmpc.results.trace import Recorder, Trace
from asyncmpc.text import listing
from asyncmpc.transport.channel import AgentChannels
from asyncmpc.transport.clock import StepTasks, load_task_groups
from asyncmpc.transport.load import SolverThreads


class Solved(NamedTuple):
    """What the second stage of a step hands to the third."""

    outcomes: list[Outcome]  # One for each node that is there.
    totals: Array | None  # By stage and shared row, if they are known in this process.
    fleet_cost: float  # These nodes' part of what the totals cost, such as a peak charge.
    solve_time: float
    trace: Trace | None = None


Solve = Callable[[list[StepData]], Awaitable[Solved]]


class Driver:
    def __init__(
        self, wiring: Wiring, nodes: Sequence[Node], executor: Executor | None = None
    ) -> None:
        self._wiring = wiring
        self._nodes = nodes
        self._threads = SolverThreads(executor)
        self._timeline = Timeline(self._fleet)
        self._busy = threading.Lock()

    @property
    def _fleet(self) -> Fleet:
        return self._nodes[0].fleet

    @property
    def _has_remote_peers(self) -> bool:
        return self._nodes[0].has_remote_peers

    async def _take_step(
        self, readings: Sequence[Reading], time: int, forecast: object, solve: Solve
    ) -> StepResult:
        if any(map(needs_rollout, self._nodes, readings)):
            readings = await self._threads.run(partial(with_rollouts, self._nodes, readings, time))
        with ExitStack() as undo:
            undo.enter_context(self._undone_if_refused())
            step_data = await self._prepare(readings, time, forecast)
            if self._has_remote_peers:
                undo.close()
            return await self._conclude(step_data, await solve(step_data))

    async def _prepare(
        self, readings: Sequence[Reading], time: int, forecast: object
    ) -> list[StepData]:
        """All at once. So no cancellation comes before remote peers can be told of the step."""
        return list(filter(None, preparing(self._nodes, readings, time, forecast, self._timeline)))

    async def _conclude(self, step_data: Sequence[StepData], solved: Solved) -> StepResult:
        outcomes = []
        for data, outcome in zip(step_data, solved.outcomes, strict=True):
            if data.is_nonlinear:
                outcome = await self._threads.run(partial(with_model_error, data, outcome))
            outcomes.append(outcome)

        names = [node.name for node in self._nodes]
        result = step_result(names, outcomes, solved.fleet_cost, solved.solve_time)
        if self._has_remote_peers:  # A group may have members elsewhere, of whom it has the names.
            groups = {outcome.tag: outcome.group for outcome in outcomes}
            result = replace(result, groups=tuple(groups.values()))
        result = replace(result, time=step_data[0].time, trace=solved.trace)
        result = replace(result, row_names=self._fleet.shared.names or ())
        if self._nodes[0].continues:
            split = Allocation(self._fleet, step_data[0])
            ranges = (split.as_range(split.allowance(node.shares)) for node in self._nodes)
            result = replace(result, allowances=PerAgent(starmap(UseRange, ranges), names))
        result = with_notes(self._nodes, step_data, result)

        by_name = {outcome.name: outcome for outcome in outcomes}
        for node in self._nodes:
            if node.name in by_name:
                own = by_name[node.name]
                node.memory.conclude(node.model, result.time, own.plan, own.prices)
        if solved.totals is not None:
            self._timeline.note(result.time, step_data[0].shared.peak_floor[0], solved.totals[0])
        self._log_groups(result)
        return self._without_past_inputs(result)

    def _without_past_inputs(self, result: StepResult) -> StepResult:
        """Plans are made for states that are augmented with them. The user gets the plant's own."""
        if not any(node.model.has_memory for node in self._nodes):
            return result

        def trimmed(values: PerAgent[Array]) -> PerAgent[Any]:
            pairs = zip(self._nodes, values, strict=True)
            own = (None if x is None else x[..., : node.subsystem.state_size] for node, x in pairs)
            return PerAgent(own, values.names)

        states, predicted = trimmed(result.states), trimmed(result.predicted_states)
        return replace(result, states=states, predicted_states=predicted)

    def _log_groups(self, result: StepResult) -> None:
        """Log a split as a warning, and a reunion as information."""
        if result.groups == self._timeline.groups:
            return
        self._timeline.groups = result.groups
        level = logging.INFO if result.groups == (self._fleet.names,) else logging.WARNING
        shown = "; ".join(map(listing, result.groups))
        LOGGER.log(level, "step %d: groups are now %s", result.time, shown)

    @contextmanager
    def _one_at_a_time(self) -> Iterator[None]:
        if not self._busy.acquire(blocking=False):
            raise AsyncMPCError(
                "a step is already running here, and steps cannot overlap; await it first, or give "
                "each task its own controller"
            )
        try:
            yield
        finally:
            self._busy.release()

    @contextmanager
    def _undone_if_refused(self) -> Iterator[None]:
        """Some faults of the input show only while the agents solve, such as an unbounded cost."""
        carried = [self._timeline, *self._nodes, *(node.memory for node in self._nodes)]
        before = [vars(each).copy() for each in carried]
        try:
            yield
        except (InfeasibleError, ConvergenceError, DeadlineError):
            raise
        except Exception:
            for each, attributes in zip(carried, before, strict=True):
                vars(each).update(attributes)
            raise


class DistributedDriver(Driver):
    """Solves by running each node's `Step` as a task, under the fleet's `Policy` for failures."""

    def __init__(self, wiring: Wiring, nodes: Sequence[Node], executor: Executor | None) -> None:
        super().__init__(wiring, nodes, executor)
        load_task_groups()

    def state(self) -> dict[str, Any]:
        """All that is carried from step to step, as plain data that `json.dump` can write.

        That is the time, the paid peak, past inputs, estimates, and the last plans. Call it between
        steps, and hand it to `restore` after a restart.
        """
        with self._one_at_a_time():
            return saved_state(self._timeline, self._nodes)

    def restore(self, state: Mapping[str, object], *, strict: bool = True) -> tuple[str, ...]:
        """Go on from a `state()`, and give the inputs that the one who saved it would have given.

        Parameters
        ----------
        state
            What `state()` returned, perhaps in another process.
        strict
            Whether to refuse the state of another problem. If False, whatever still fits is kept,
            as by `reconfigure`.

        Returns
        -------
        tuple of str
            A sentence on each thing that was dropped. It is empty if all was kept.

        Raises
        ------
        ModelError
            If the state is damaged, or is from another problem while `strict`. Nothing is changed
            then.
        """
        with self._one_at_a_time(), self._undone_if_refused():
            return restore_state(state, self._timeline, self._nodes, strict=strict)

    def _replace_nodes(self, wiring: Wiring, nodes: Sequence[Node]) -> tuple[str, ...]:
        """Restore the present state into new nodes, and return what was dropped."""
        timeline, past = Timeline(nodes[0].fleet), past_of(self._timeline, self._nodes)
        dropped = carry_over(past, timeline, nodes)
        self._wiring, self._nodes, self._timeline = wiring, nodes, timeline
        return dropped

    async def _take_step(
        self, readings: Sequence[Reading], time: int, forecast: object, solve: Solve
    ) -> StepResult:
        """An exception in the user's algorithm is raised as it is, and its memory is put back."""
        before = {node: node.memory.algorithm.copied() for node in self._nodes if node.algorithm}
        try:
            return await super()._take_step(readings, time, forecast, solve)
        except AlgorithmFailed as failure:
            error = failure.error
        except ModelError as refusal:
            error = refusal
        for node, past in before.items():
            node.memory.algorithm = past
        raise error

    @property
    def _largest_process(self) -> int:
        return len(self._nodes)

    def _begin(
        self,
        tasks: StepTasks,
        step_data: Sequence[StepData],
        channels: Sequence[AgentChannels],
        deadline: float,
        recorder: Recorder | None = None,
    ) -> tuple[Policy, list[Step]]:
        """Set up a `Step` for each of `step_data`, on its `channels`."""
        kind = policy_for(self._nodes[0])
        policy = kind(self._wiring, self._nodes, tasks, deadline, self._largest_process)
        policy.schedule_end(step_data)
        nodes = {node.peer.index: node for node in self._nodes}
        pairs = zip(step_data, channels, strict=True)
        return policy, [policy.step(nodes[data.agent], data, own, recorder) for data, own in pairs]

    async def _negotiate(self, policy: Policy, steps: Sequence[Step]) -> Solved:
        try:
            await self._until_verdicts(policy.tasks, steps)
            outcomes = await policy.after_verdicts(steps)
        except InfeasibleError as error:
            # A tube that does not fit ends the step before its tasks begin, so tell them of it.
            policy.tasks.finish(error)
            raise
        except (GaveUp, ConvergenceError) as failure:
            outcomes = await policy.after_failure(failure, steps)
        return Solved(outcomes, *self._totals(steps, outcomes), policy.solve_time)

    async def _until_verdicts(self, tasks: StepTasks, steps: Sequence[Step]) -> None:
        """Run until every agent may go ahead. The first verdict of any other kind is raised."""
        waiting = len(steps)

        def collect(verdict: Verdict) -> None:
            nonlocal waiting
            if not isinstance(verdict, Certificate | Released):
                tasks.finish(error_of(verdict, self._fleet))
                return
            waiting -= 1
            if not waiting:
                tasks.finish()

        step_data = [step.data for step in steps]
        with explaining_infeasibility(self._nodes, step_data), logging_progress(steps):
            await tasks.run(job for step in steps for job in step.jobs(collect))

    def _totals(
        self, steps: Sequence[Step], outcomes: Sequence[Outcome]
    ) -> tuple[Array | None, float]:
        """As in `Solved`. They come from the plans if all are here, and else from a certificate."""
        if not self._has_remote_peers:
            plans = [outcome.plan for outcome in outcomes]
            totals = totals_of([step.data for step in steps], plans).values
            return totals, fleet_ocp(self._fleet, steps[0].data.shared).cost(as_plan(totals))
        solution = steps[0].solution
        if solution is None or any(outcome.status == "degraded" for outcome in outcomes):
            return None, 0.0
        certificate = solution.certificate  # Those of `apdg` and `newton` have no totals.
        return certificate.totals, certificate.fleet_cost * len(steps) / self._fleet.size


def require_no_event_loop(caller: str = "controller") -> None:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return
    raise AsyncMPCError(
        "step_sync would block the event loop that is running here, as one always is in "
        f"Jupyter; use `await {caller}.step(...)`"
    )
