"""What `Controller` and `Agent` have in common: running the steps of the nodes in this process."""

import logging
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from asyncmpc.control import failures
from asyncmpc.control.disturbances import blaming_tubes
from asyncmpc.control.node import Node, NoFallback
from asyncmpc.control.outcomes import carried_on, certified, fallback
from asyncmpc.control.preparation import concluded, longest_first_update
from asyncmpc.control.progress import LOGGER, logging_progress
from asyncmpc.control.saved_state import restore_state, saved_state
from asyncmpc.control.step import Step, Timeouts
from asyncmpc.control.timeline import Timeline, undone_if_refused
from asyncmpc.errors import AsyncMPCError, ConvergenceError, InfeasibleError, ModelError
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.certificate import Cause, Certificate, Released, Verdict
from asyncmpc.protocol.negotiation import GaveUp, OutOfTime
from asyncmpc.results.step_result import Outcome, StepResult, step_result
from asyncmpc.results.trace import Recorder
from asyncmpc.text import listing
from asyncmpc.transport.channel import Channel
from asyncmpc.transport.tasks import StepTasks
from asyncmpc.transport.threads import SolverThreads


class Driver(ABC):
    """A subclass provides the channels, and says what it can know about the fleet's totals."""

    def __init__(self, wiring: Wiring, nodes: Sequence[Node], executor: Executor | None) -> None:
        self._wiring, self._nodes = wiring, nodes
        self._threads = SolverThreads(executor)
        self._busy = threading.Lock()
        self._timeline = Timeline(nodes[0].fleet)

    def state(self) -> dict[str, Any]:
        """All that is carried from step to step, as plain data that `json.dump` can write.

        That is the time, the paid peak, past inputs, estimates, and the last plans. Call it between
        steps, and hand it to `restore` after a restart.
        """
        with self._one_at_a_time():
            return saved_state(self._timeline, self._nodes)

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state()`, and give the inputs that the one who saved it would have given.

        Raises
        ------
        ModelError
            If the state is damaged, or is from another problem. Nothing is changed then.
        """
        with self._one_at_a_time(), undone_if_refused(self._timeline, self._nodes):
            restore_state(state, self._timeline, self._nodes)

    @property
    def _keeps_going(self) -> bool:
        return self._nodes[0].fleet.settings.on_failure == "continue"

    @property
    def _hop(self) -> float:
        wiring = self._wiring
        return longest_first_update(wiring, self._nodes) + (
            wiring.longest_first_delay if self._keeps_going else wiring.longest_fixed_delay
        )

    @property
    def _patience(self) -> float:
        least = max(30, len(self._nodes) / 50)  # They share one processor.
        return self._nodes[0].fleet.settings.patience or least + 200 * self._hop

    def _timeouts(self) -> Timeouts:
        settings, network = self._nodes[0].fleet.settings, self._wiring.network
        # On the real clock a hop also waits for the processor, which other processes may hold.
        busy = 0.02 if self._nodes[0].alone else 0.002 + 3e-4 * len(self._nodes)
        hop = self._hop * (1 + 2 * bool(network.reordering)) + busy * (settings.clock == "real")
        tries = math.log(1e-6) / math.log(min(max(network.loss, 0.2), 0.8))
        return Timeouts(max(hop or 1e-3, (settings.patience or 0) / 50), math.ceil(tries))

    @abstractmethod
    def _verify(self, steps: Sequence[Step], outcomes: Sequence[Outcome], stages: int) -> None:
        """Raise `NoFallback` unless the first `stages` of the plans keep the shared limits."""

    @abstractmethod
    def _totals(
        self, steps: Sequence[Step], outcomes: Sequence[Outcome]
    ) -> tuple[Array | None, float]:
        """The totals applied now, if known, and these nodes' part of the fleet's own cost."""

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

    def _begin(
        self,
        tasks: StepTasks,
        step_data: Sequence[StepData],
        channels: Sequence[tuple[Sequence[Channel], Sequence[Channel]]],
        deadline: float,
        recorder: Recorder | None = None,
    ) -> list[Step]:
        time = step_data[0].time
        self._timeline.note(step_data[0])
        late = OutOfTime(f"the deadline of {deadline:g} s passed")
        patience = self._patience if deadline == math.inf else math.inf
        timeouts = self._timeouts() if self._keeps_going else None
        if timeouts:
            patience = 30 + 1000 * timeouts.hop
            if self._nodes[0].fleet.settings.clock == "real":  # Leave the time to plan alone.
                alone = sum(0.04 + 4e-4 * data.terms.dynamics.B.size for data in step_data)
                deadline -= min(deadline / 2, alone)
        tasks.clock.call_at(deadline, tasks.finish, late)
        nodes, steps = {node.peer.index: node for node in self._nodes}, []
        for data, own in zip(step_data, channels, strict=True):
            node = nodes[data.agent]
            pace = self._wiring.pace(data.agent, node.subsystem.compute_time, time)
            if timeouts:  # A fault on an agent cuts its links instead, so that it can plan alone.
                pace = replace(pace, pauses=())
            steps.append(Step(node, data, tasks.clock, own, patience, pace, recorder, timeouts))
        return steps

    async def _finish(self, tasks: StepTasks, steps: Sequence[Step], deadline: float) -> StepResult:
        waiting, step_data = len(steps), [step.data for step in steps]

        def collect(verdict: Verdict) -> None:
            nonlocal waiting
            if not isinstance(verdict, Certificate | Released):
                tasks.finish(failures.error_of(verdict, self._nodes[0].fleet))
            elif not (waiting := waiting - 1):
                tasks.finish()

        try:
            with blaming_tubes(self._nodes, step_data), logging_progress(steps):
                await tasks.run(partial(step.run, collect) for step in steps)
            outcomes = await self._carry_on(steps) if self._keeps_going else self._certified(steps)
        except InfeasibleError as error:
            tasks.finish(error)  # A tube that does not fit ends the step before its tasks begin.
            raise
        except (GaveUp, ConvergenceError) as ending:
            # An agent that has restarted does not know what it released in its earlier life.
            if self._keeps_going and failures.cause_of(ending) == Cause.GAVE_UP:
                outcomes = await self._carry_on(steps)
            else:
                outcomes = self._fall_back(ending, steps, deadline)
        totals, fleet_cost = self._totals(steps, outcomes)
        self._timeline.note(steps[0].data, totals)
        seconds = tasks.clock.now() if self._keeps_going else tasks.finished_at or 0.0
        result = step_result([node.name for node in self._nodes], outcomes, fleet_cost, seconds)
        result = concluded(self._nodes, step_data, result)
        if result.groups != self._timeline.groups:
            self._timeline.groups, shown = result.groups, "; ".join(map(listing, result.groups))
            whole = result.groups == (self._nodes[0].fleet.names,)
            LOGGER.log(
                logging.INFO if whole else logging.WARNING,
                "step %d: groups are now %s",
                steps[0].data.time,
                shown,
            )
        return result

    async def _carry_on(self, steps: Sequence[Step]) -> list[Outcome]:
        outcomes = [await carried_on(step) for step in steps]
        whole = len(steps) == len(self._nodes) and all(o.status == "certified" for o in outcomes)
        if not any(outcome.over_allowance for outcome in outcomes):
            try:  # A last line of defence, which knows nothing of groups or allowances.
                self._verify(steps, outcomes, 1)
            except NoFallback:
                flags = {"status": "degraded", "gap_bound": math.inf, "over_allowance": True}
                whole, outcomes = False, [replace(outcome, **flags) for outcome in outcomes]  # type: ignore[arg-type]
        for node in self._nodes:
            node.certified = None
        for step in steps:
            if whole and step.solution:
                step.node.keep(step.data, step.solution)
            else:
                step.node.keep_degraded(step.data, step.solution)
        return outcomes

    def _certified(self, steps: Sequence[Step]) -> list[Outcome]:
        """Nothing is stored unless every plan is sound, so a fallback is always of one step."""
        outcomes = [certified(step) for step in steps]
        try:  # A last line of defence, which knows nothing of scales, margins or dropped rows.
            self._verify(steps, outcomes, steps[0].node.fleet.horizon)
        except NoFallback as why:
            raise ConvergenceError(f"the agreed plans were discarded: {why}") from None
        for step in steps:
            assert step.solution is not None
            step.node.keep(step.data, step.solution)
        return outcomes

    def _fall_back(
        self, ending: Exception, steps: Sequence[Step], deadline: float
    ) -> list[Outcome]:
        """A step that was given a deadline may fall back. Any other raises what ended it."""
        if failures.cause_of(ending) == Cause.MISCONFIGURED:
            raise ModelError(
                f"{ending}; give all agents the same release and fleet", "fleet"
            ) from None
        for step in steps:
            step.node.missed(only_late=isinstance(ending, OutOfTime))
        if deadline == math.inf:
            raise failures.unfinished(ending, steps, None) from None
        try:
            outcomes, stages = zip(*(fallback(step) for step in steps), strict=True)
            self._verify(steps, outcomes, stages[0])
        except NoFallback as why:
            raise failures.unfinished(ending, steps, why) from None
        return list(outcomes)
