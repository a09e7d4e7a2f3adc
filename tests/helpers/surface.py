"""The public surface as lines of text. `python -m tests.helpers.surface` prints them."""

import dataclasses
import inspect
from importlib import import_module
from importlib.util import find_spec

import typer
from pydantic import BaseModel

from asyncmpc.cli import app

MODULES = [
    "asyncmpc",
    "asyncmpc.energy",
    "asyncmpc.service",
    "asyncmpc.paper",
    "asyncmpc.experiments",
    "asyncmpc.algorithms",
]
# The reference documents these by the modules that hold them, so those paths are public too.
DEEP_PATHS = [
    "model.estimator.Estimator",
    "model.neighbours.Neighbour",
    "model.neighbours.Reads",
    "model.polytope.Polytope",
    "model.scenario.Labels",
    "model.subsystem.Schedule",
    "results.events.Check",
    "results.events.RecordedValues",
    "results.events.Transmission",
    "results.events.Update",
    "results.step_result.PerAgent",
]


def arguments(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD) and each.name != "self":
            yield f"{name}({each.name})"
            if each.kind != each.KEYWORD_ONLY:
                yield f"{name}({each.name}) is argument {position}"
            if each.default is not each.empty:
                yield f"{name}({each.name}={each.default!r})"


def members(name, kind):
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__ if "Error" in base.__name__)
    if issubclass(kind, BaseModel):
        for key, field in kind.model_fields.items():
            yield f"{name}.{key}"
            if isinstance(field.default, str | int | float | tuple | None):
                yield f"{name}.{key}={field.default!r}"
    else:
        yield from arguments(name, kind.__init__)
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    for key, member in inspect.getmembers(kind):
        if not key.startswith("_") and not hasattr(BaseModel, key) and not hasattr(Exception, key):
            yield f"{name}.{key}"
            if inspect.isroutine(member) and callable(member):
                yield from arguments(f"{name}.{key}", member)


def exported():
    """Each public class and function, with its full name."""
    for module in map(import_module, filter(find_spec, MODULES)):
        for key in module.__all__:
            yield f"{module.__name__}.{key}", getattr(module, key)


def documented_by_path():
    for path in DEEP_PATHS:
        module, key = f"asyncmpc.{path}".rsplit(".", 1)
        yield f"{module}.{key}", getattr(import_module(module), key)


def surface():
    for name, thing in [*exported(), *documented_by_path()]:
        yield name
        yield from (members if inspect.isclass(thing) else arguments)(name, thing)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"asyncmpc {name} {flag}" for each in command.params for flag in each.opts)


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
