"""What `Controller` and `Agent` have in common: running the steps of the nodes in this process."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from asyncmpc.control import failures
from asyncmpc.control.node import Node, NoFallback
from asyncmpc.control.preparation import PeakFloor
from asyncmpc.control.step import Step
from asyncmpc.errors import AsyncMPCError, ConvergenceError, ModelError
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.certificate import Cause, Certificate, Verdict
from asyncmpc.protocol.negotiation import GaveUp, OutOfTime
from asyncmpc.results.step_result import Outcome, StepResult, step_result
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.channel import Channel
from asyncmpc.transport.tasks import StepTasks
from asyncmpc.transport.threads import SolverThreads


class Driver(ABC):
    """A subclass provides the channels, and says what it can know about the fleet's totals."""

    def __init__(self, wiring: Wiring, nodes: Sequence[Node]) -> None:
        self._wiring, self._nodes = wiring, nodes
        self._threads = SolverThreads()
        self._busy = threading.Lock()
        self._next_time = 0
        self._peak = PeakFloor(nodes[0].fleet)
        hop = wiring.longest_fixed_delay + max(node.subsystem.compute_time for node in nodes)
        self._patience = nodes[0].fleet.settings.patience or 30 + 200 * hop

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
        self._next_time = time + 1
        self._peak.note(step_data[0])
        late = OutOfTime(f"the deadline of {deadline:g} s passed")
        tasks.clock.call_at(deadline, tasks.finish, late)
        patience = self._patience if deadline == math.inf else math.inf
        return [
            Step(
                node,
                now,
                tasks.clock,
                own,
                patience,
                self._wiring.downtime(node.peer.index, time),
                recorder,
            )
            for node, now, own in zip(self._nodes, step_data, channels, strict=True)
        ]

    async def _finish(self, tasks: StepTasks, steps: Sequence[Step], deadline: float) -> StepResult:
        waiting = len(steps)

        def collect(verdict: Verdict) -> None:
            nonlocal waiting
            if not isinstance(verdict, Certificate):
                tasks.finish(failures.error_of(verdict, self._nodes[0].fleet))
            elif not (waiting := waiting - 1):
                tasks.finish()

        try:
            await tasks.run(partial(step.run, collect) for step in steps)
            outcomes = self._certified(steps)
        except (GaveUp, ConvergenceError) as ending:
            outcomes = self._fall_back(ending, steps, deadline)
        totals, fleet_cost = self._totals(steps, outcomes)
        self._peak.note(steps[0].now, totals)
        return step_result(outcomes, fleet_cost, tasks.finished_at or 0.0)

    def _certified(self, steps: Sequence[Step]) -> list[Outcome]:
        """Nothing is stored unless every plan is sound, so a fallback is always of one step."""
        outcomes = [step.certified() for step in steps]
        try:  # A last line of defence, which knows nothing of scales, margins or dropped rows.
            self._verify(steps, outcomes, steps[0].node.fleet.horizon)
        except NoFallback as why:
            raise ConvergenceError(f"the agreed plans were discarded: {why}") from None
        for step in steps:
            assert step.solution is not None
            step.node.keep(step.now, step.solution)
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
            outcomes, stages = zip(*(step.fallback() for step in steps), strict=True)
            self._verify(steps, outcomes, stages[0])
        except NoFallback as why:
            raise failures.unfinished(ending, steps, why) from None
        return list(outcomes)
