"""The numbers of a closed-loop run."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from asyncmpc.local.statement.terms import Plan
from asyncmpc.model.arrays import Array
from asyncmpc.model.forecast import Forecast, split
from asyncmpc.model.outlook import outlook, shared_outlook
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.subsystem import usage_matrices
from asyncmpc.results.bill import bill_of
from asyncmpc.results.step_result import PerAgent, StepResult


class History:
    def __init__(
        self,
        scenario: Scenario,
        results: Sequence[StepResult],
        final_states: Sequence[Array | None] | None = None,
        limits: Array | None = None,
        *,
        forecasts: Sequence[Forecast | None] | None = None,
        visited: Sequence[Sequence[Array | None]] | None = None,
    ) -> None:
        """`visited` are the true states at each step, where the results may hold estimates."""
        problem, names = scenario.problem, scenario.problem.names
        self.scenario = scenario
        self.results = tuple(results)
        if final_states is None:
            final_states = [
                None if path is None else path[1] for path in results[-1].predicted_states
            ]
        believed = [result.states for result in results]
        paths = zip(*(visited or believed), final_states, strict=True)
        applied = zip(*(result.inputs for result in results), strict=True)
        self.states: PerAgent[Array] = PerAgent(
            map(_table, paths, (s.state_size for s in problem.subsystems)), names
        )
        self.estimates: PerAgent[Array] = PerAgent(
            map(_table, zip(*believed, strict=True), (s.state_size for s in problem.subsystems)),
            names,
        )
        self.inputs: PerAgent[Array] = PerAgent(
            map(_table, applied, (s.input_size for s in problem.subsystems)), names
        )
        self.solve_times: Array = np.array([result.solve_time for result in results])

        self._forecasts = forecasts or [None] * len(results)
        self.shared_base = self._shared("base")
        self.shared_use: Array = self.shared_base.copy()
        for subsystem, x, u in zip(problem.subsystems, self.states, self.inputs, strict=True):
            C, D = usage_matrices(subsystem, problem.shared.rows)
            self.shared_use += np.nan_to_num(x[:-1] @ C.T + u @ D.T)
        self.shared_min: Array = self._shared("min") if limits is None else limits[:, 0]
        self.shared_max: Array = self._shared("max") if limits is None else limits[:, 1]

    @cached_property
    def bill(self) -> dict[str, float]:
        """What the applied inputs cost, by part: `"energy"`, `"peak charge"` and so on."""
        paths = list(map(Plan, self.states, self.inputs))
        return bill_of(self.scenario, paths, self.shared_use, self._forecasts)

    def _shared(self, key: str) -> Array:
        """The value of a shared key that held at each step."""
        problem = self.scenario.problem
        told = (split(forecast, problem.names)[1] for forecast in self._forecasts)
        steps = (shared_outlook(problem.shared, time, 1, each) for time, each in enumerate(told))
        return np.array([getattr(step, key)[0] for step in steps])

    def _local(self, index: int, key: str) -> Array:
        """The same for a subsystem's key, with one more row if it is about states."""
        problem = self.scenario.problem
        subsystem = problem.subsystems[index]
        rows = getattr(outlook(subsystem, 0, len(self)), key).copy()
        for time, forecast in enumerate(self._forecasts):
            if forecast and key in (own := split(forecast, problem.names)[0][index]):
                expected = getattr(outlook(subsystem, time, 1, own), key)
                rows[time : time + len(expected)] = expected
        return np.asarray(rows)

    def __len__(self) -> int:
        return len(self.results)


def _table(rows: Sequence[Array | None], size: int) -> Array:
    """NaN where an agent was not there."""
    return np.array([np.full(size, np.nan) if row is None else row for row in rows])
