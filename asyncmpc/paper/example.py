"""The paper's four tanks, and the variations on them that the findings and figures use."""

from collections.abc import Sequence
from typing import Any

from asyncmpc.files.documents import shipped
from asyncmpc.files.scenario import load_scenario
from asyncmpc.model.scenario import Scenario

# Seconds per update.
PAPERS_SPEEDS = (0.003, 0.006, 0.006, 0.009)
ONE_SLOW_AGENT = (0.003, 0.006, 0.006, 0.09)
# The best that `tuned_psdg` finds for the first step at limit 1.0, with the step size gain/k.
PSDG_GAIN = 8
_NAMES_BY_LIMIT = {1.5: "tanks_paper", 1.0: "tanks_tight"}


def tanks(limit: float, speeds: Sequence[float] = PAPERS_SPEEDS, **settings: Any) -> Scenario:
    """The tanks at limit 1.5 with the paper's β, or at limit 1.0 with the automatic step size.

    On the virtual clock, reusing active sets changes no result, and saves most of the waiting.
    """
    scenario = load_scenario(shipped()[_NAMES_BY_LIMIT[limit]])
    pairs = zip(scenario.problem.subsystems, speeds, strict=True)
    subsystems = [subsystem.replace(compute_time=seconds) for subsystem, seconds in pairs]
    return scenario.replace(
        problem=scenario.problem.replace(subsystems=subsystems),
        settings=scenario.settings.replace(handover=False, reuse_active_set=True, **settings),
    )
