"""A problem with its network, settings and starting point: all that a closed-loop run needs."""

import os
from pathlib import Path
from typing import Any

from asyncmpc.errors import ModelError
from asyncmpc.markup import card
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.base import (
    Count,
    Model,
    Name,
    Numbers,
    Positive,
)
from asyncmpc.model.methods import settings_for
from asyncmpc.model.network import Network
from asyncmpc.model.problem import Problem, read_states
from asyncmpc.model.settings import Settings, margins
from asyncmpc.model.sizes import MOST_FILE_BYTES, MOST_STEPS, require_at_most
from asyncmpc.model.toml import document
from asyncmpc.model.wiring import Wiring
from asyncmpc.text import counted
from asyncmpc.writing import write_whole

FORMAT = 1


class Labels(Model):
    """Axis labels for plots. `sample_time` is the length of a step in the unit of `time`."""

    time: Name = "time (steps)"
    sample_time: Positive = 1.0
    states: tuple[Name, ...] = ()
    inputs: tuple[Name, ...] = ()
    shared: tuple[Name, ...] = ()


class Scenario(Model):
    """What `simulate` runs. `initial_states` defaults to each subsystem's `x0`."""

    problem: Problem
    network: Network = Network()
    settings: Settings = Settings()
    initial_states: tuple[Numbers, ...] = ()
    steps: Count = 20
    labels: Labels = Labels()

    def __init__(self, **fields: Any) -> None:
        states = fields.pop("initial_states", None)
        super().__init__(**fields)
        if states is None:
            self._store("initial_states", _declared_states(self.problem))
        else:
            self._store("initial_states", read_states(self.problem, states, "initial_states"))
            self.model_fields_set.add("initial_states")

    def model_post_init(self, context: object) -> None:
        require_at_most(self.steps, MOST_STEPS, "steps", "steps")
        Wiring(self.network, self.problem.names)
        self._store("settings", settings_for(self.problem, self.settings))
        try:
            margins(self.settings, self.problem.horizon, self.problem.terminal)
        except ModelError as error:
            raise error.within("solver") from None

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write TOML that `load_scenario` reads back equal. It holds its series as numbers."""
        place, problem = Path(os.path.expanduser(path)), self.problem
        if place.suffix.lower() == ".json":
            raise ModelError("a scenario is saved as TOML; end its name in .toml", str(place))
        keys: dict[str, Any] = {"format": FORMAT, "horizon": problem.horizon}
        keys |= {"terminal": problem.terminal, "steps": self.steps}
        pairs = zip(problem.subsystems, self.initial_states, strict=True)
        if any(each.x0 is None or (each.x0 != state).any() for each, state in pairs):
            keys["initial_states"] = self.initial_states
        keys |= {"shared": problem.shared, "network": self.network, "solver": self.settings}
        keys |= {"labels": self.labels, "subsystems": problem.subsystems}
        content = document(keys).encode()
        fix = "shorten the schedules, or keep them in CSV files"
        require_at_most(len(content), MOST_FILE_BYTES, "bytes", str(place), fix)
        return write_whole(place, content)

    def __repr__(self) -> str:
        return f"Scenario({self.problem}, {self.network}, steps={self.steps})"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        problem, settings = self.problem, self.settings
        title = (
            f"Scenario: {counted(len(problem.names), 'subsystem')}, {counted(self.steps, 'step')}"
        )
        facts = {
            "horizon": problem.horizon,
            "terminal": problem.terminal,
            "limits": problem.shared,
            "links": self.network,
            "method": settings.method,
            "clock": settings.clock,
        }
        rows = []
        for name, each, state in zip(
            problem.names, problem.subsystems, self.initial_states, strict=True
        ):
            compute_time = "computed" if callable(each.compute_time) else each.compute_time
            rows.append([name, each.state_size, each.input_size, state, compute_time])
        headings = ["subsystem", "states", "inputs", "initial state", "compute time (s)"]
        return card(title, facts, headings, rows)


def _declared_states(problem: Problem) -> tuple[Array, ...]:
    for index, subsystem in enumerate(problem.subsystems):
        if subsystem.x0 is None:
            raise ModelError("a run needs a starting state; add it", f"subsystems[{index}].x0")
    return tuple(read_only(subsystem.x0) for subsystem in problem.subsystems)
