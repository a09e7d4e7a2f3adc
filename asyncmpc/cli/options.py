"""Arguments that several commands take, and the scenario that they describe together."""

import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from typer import Argument, Option

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.errors import ModelError
from asyncmpc.files.scenario import locate, read_scenario
from asyncmpc.files.table import in_file
from asyncmpc.model.scenario import Scenario

# Each command explains its argument in its description. Typer's own panel of arguments is hidden,
# because it would show their Python types.
ScenarioName = Annotated[str, Argument(metavar="SCENARIO", hidden=True)]
StepsOption = Annotated[
    int | None,
    Option(min=1, metavar="N", help="How many control steps to run, in place of the scenario's."),
]
MethodOption = Annotated[
    str | None,
    Option(
        metavar="apdg|newton|interior",
        help="How the agents agree, in place of the scenario's method.",
    ),
]
AlgorithmOption = Annotated[
    str | None,
    Option(
        metavar="MODULE:NAME",
        help="Your own algorithm, such as mine:tracking for that function in ./mine.py. The agents "
        "run it in place of the method, and certify its plans.",
    ),
]
QpSolverOption = Annotated[
    str | None,
    Option(metavar="cvxopt|daqp", help="The local QP solver, in place of the scenario's."),
]
CompiledOption = Annotated[
    bool,
    Option("--compiled", help="Run the iterations of interior as numba kernels, which is quicker."),
]
OnFailureOption = Annotated[
    str | None,
    Option(
        metavar="stop|continue",
        help="With continue, whoever can be reached carries on, and the output names the groups.",
    ),
]
NoiseOption = Annotated[
    float,
    Option(
        min=0,
        metavar="SIGMA",
        help="Standard deviation of seeded Gaussian noise on each next state.",
    ),
]
DeadlineOption = Annotated[
    float | None,
    Option(min=0, metavar="SECONDS", help="Per step; at it, take the cheapest safe plans."),
]


def configured(name: str, steps: int | None = None, **settings: Any) -> Scenario:
    """The scenario, with the flags that were given in place of its own values."""
    scenario, _ = read_scenario(locate(name), steps)
    flags = {key: value for key, value in settings.items() if value is not None}
    try:
        chosen = scenario.settings.replace(**flags)
        return scenario.replace(settings=chosen, steps=steps or scenario.steps)
    except ModelError as error:
        if error.field not in flags and error.field != "steps":
            raise in_file(error, locate(name)) from None
        raise ModelError(error.reason, f"--{error.field.replace('_', '-')}") from None


def imported_algorithm(reference: str | None) -> Algorithm | None:
    """The module is looked for in the working directory too, after all that is installed."""
    if reference is None:
        return None
    module, _, name = reference.rpartition(":")
    if (
        not all(part.isidentifier() for part in f"{module}.{name}".split("."))
        or ".py:" in reference
    ):
        fix = "write mine:tracking for the function tracking in ./mine.py"
        raise ModelError(f"expected MODULE:NAME, got {reference!r}; {fix}", "--algorithm")
    sys.path.append(os.getcwd())
    try:
        algorithm: Algorithm = pkgutil.resolve_name(reference)
    except (ImportError, AttributeError) as error:
        fix = "check the names, and run the command in the folder of that module"
        raise ModelError(f"{error}; {fix}", "--algorithm") from None
    if not callable(algorithm):
        raise ModelError(f"{reference} is no function; name an `async def`", "--algorithm")
    return algorithm


@contextmanager
def blaming_file(name: str) -> Iterator[None]:
    """Some faults of a scenario show only once its controller is built."""
    try:
        yield
    except ModelError as error:
        if error.field.startswith(("subsystems", "shared", "network")):
            raise in_file(error, locate(name)) from None
        raise
