"""An editor can tell a user what every public name, argument and field is, and what it takes."""

import dataclasses
import inspect
import re
from functools import cached_property
from typing import Annotated, Any, Unpack, get_args, get_origin, get_type_hints, is_typeddict

import numpy as np
import pytest
from pydantic import BaseModel

from asyncmpc.model.estimator import Estimator
from asyncmpc.model.neighbours import Neighbour, Reads
from asyncmpc.model.polytope import Polytope
from asyncmpc.model.scenario import Labels
from asyncmpc.model.subsystem import Schedule
from tests.helpers.surface import exported

# Users write these as dicts, so they are public though they are not exported.
NESTED = Estimator, Labels, Neighbour, Polytope, Reads, Schedule
NESTED_TABLES = {kind.__name__: kind for kind in NESTED}
PUBLIC = dict(exported()) | NESTED_TABLES
# The library makes these and hands them over, so their constructors are of no concern to a user.
HANDED_OVER = {"StudyAgent", "Message"}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("asyncmpc")


def own_members(kind):
    """The public methods and properties that a class has from this package, inherited or not."""
    for key in dir(kind):
        member = inspect.getattr_static(kind, key)
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, cached_property):
            member = member.func
        elif isinstance(member, classmethod | staticmethod):
            member = member.__func__
        is_public = not key.startswith("_") and not hasattr(BaseModel, key)
        if is_public and inspect.isfunction(member) and is_ours(member):
            yield key, member


def arguments(function):
    parameters = inspect.signature(function).parameters
    return {key: each for key, each in parameters.items() if key not in ("self", "cls")}


def constructor_arguments(kind):
    """A description's arguments are its fields, and so are those of a record."""
    if issubclass(kind, BaseModel):
        return list(kind.model_fields)
    if kind.__name__ in HANDED_OVER:
        return []
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    if hasattr(kind, "_fields"):
        return list(kind._fields)
    return list(arguments(kind.__init__)) if is_ours(kind.__init__) else []


def explained_in(thing):
    """The names that head an entry of a NumPy-style section, or that stand in backticks."""
    text = inspect.getdoc(thing) or ""
    headings = re.findall(r"^([*\w, ]+?)(?: :.*)?\n    \S", text, re.MULTILINE)
    quoted = re.findall(r"`\**(\w+)", text)
    return {*re.findall(r"\w+", " ".join(headings)), *quoted}


def unexplained(name, thing):
    # A class inherits no explanation, and a dataclass with none is given its signature.
    text = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)
    if not text or text.startswith(f"{thing.__name__}("):
        yield name
    if inspect.isclass(thing):
        needed = constructor_arguments(thing)
        for key, member in own_members(thing):
            yield from unexplained(f"{name}.{key}", member)
    else:
        needed = arguments(thing)
    # A subclass need not repeat the fields that its base explains.
    explained = set().union(*map(explained_in, getattr(thing, "__mro__", [thing])))
    yield from (f"{name}({key})" for key in needed if key[0] != "_" and key not in explained)


def lets_anything_in(annotation):
    """Whether a type is missing or `Any`, or has `Any` in it, as `list[Any]` has."""
    if annotation is Any or annotation is inspect.Parameter.empty:
        return True
    origin = get_origin(annotation)
    if origin is np.ndarray:  # NumPy's own name for an array of any shape has `Any` in it.
        return False
    if origin is Annotated:
        return lets_anything_in(get_args(annotation)[0])
    if origin is Unpack and is_typeddict(get_args(annotation)[0]):
        return any(map(lets_anything_in, get_type_hints(get_args(annotation)[0]).values()))
    if isinstance(annotation, str):  # It names something that only a type checker imports.
        return bool(re.search(r"\bAny\b", annotation))
    parts = annotation if isinstance(annotation, list) else get_args(annotation)
    return any(map(lets_anything_in, parts))


def untyped(name, thing):
    functions = {name: thing}
    if inspect.isclass(thing):
        functions = {f"{name}.{key}": member for key, member in own_members(thing)}
        if is_ours(thing.__init__) and thing.__name__ not in HANDED_OVER:
            functions[name] = thing.__init__
    for label, function in functions.items():
        for key, argument in arguments(function).items():
            if lets_anything_in(argument.annotation):
                yield f"{label}({key})"


@pytest.mark.parametrize("faults_of", [unexplained, untyped])
def test_nothing_public_is(faults_of):
    assert [fault for name, thing in PUBLIC.items() for fault in faults_of(name, thing)] == []


def test_the_faults_would_be_found():
    def sample(known: int, vague: list[Any], bare):
        """Does nothing.

        Parameters
        ----------
        known, vague
            Explained together.
        """

    assert list(unexplained("sample", sample)) == ["sample(bare)"]
    assert list(untyped("sample", sample)) == ["sample(vague)", "sample(bare)"]


def test_help_shows_a_descriptions_keys_and_not_its_validators():
    kinds = [kind for kind in PUBLIC.values() if inspect.isclass(kind)]
    signatures = [str(inspect.signature(kind)) for kind in kinds if issubclass(kind, BaseModel)]
    assert [each for each in signatures if "Validator" in each] == []
    assert any("u_max=None" in each for each in signatures)
