"""The user's algorithm as a function: its name, its parameters, and the fleets that it may have."""

from collections.abc import Iterator
from functools import partial

from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.model.base import signature_of
from asyncmpc.model.settings import Obstacle, nonconvex_keys
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.transport.bodies import NotPlain, encode_body


def name_of(algorithm: object) -> str:
    while isinstance(algorithm, partial):
        algorithm = algorithm.func
    if isinstance(algorithm, str):
        return algorithm
    return getattr(algorithm, "__name__", type(algorithm).__name__)


def identity_of(algorithm: object) -> list[object]:
    """What agents in different processes compare: its name, and the values of its parameters.

    A value that is not plain data counts by its name. The code itself is not compared.
    """
    if not callable(algorithm):
        return []
    signature = signature_of(algorithm)
    parameters = () if signature is None else signature.parameters.values()
    values = {each.name: each.default for each in parameters if each.default is not each.empty}
    if isinstance(algorithm, partial):
        values |= algorithm.keywords | ({"*": algorithm.args} if algorithm.args else {})
    return [name_of(algorithm), *((name, _comparable(values[name])) for name in sorted(values))]


def _comparable(value: object) -> object:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        return encode_body(value)
    except NotPlain:
        return name_of(value)


def require_function(algorithm: object, otherwise: str) -> None:
    if not callable(algorithm):
        reason = f"expected an `async def algorithm(agent)`, not yet called, or {otherwise}"
        raise ModelError(f"{reason}; got {type(algorithm).__name__}", "algorithm")


def require_certifiable(algorithm: object, subsystem: Subsystem, prefix: str = "") -> None:
    require_function(algorithm, "None; a method's name goes into the settings")
    for field, what in _obstacles(subsystem, prefix):
        raise _uncertifiable(field, what)


def require_certifiable_fleet(fleet: Fleet) -> None:
    """For an agent that sees only its own subsystem."""
    if fleet.reads:
        raise _uncertifiable("fleet.reads", "coupled plants")
    if fleet.nonlinear:
        raise _uncertifiable("fleet.nonlinear", "a nonlinear plant")


def _obstacles(subsystem: Subsystem, prefix: str) -> Iterator[Obstacle]:
    if subsystem.neighbours:
        yield f"{prefix}neighbours", "coupled plants"
    yield from nonconvex_keys(subsystem, prefix)


def _uncertifiable(field: str, what: str) -> ModelError:
    reason = f"an algorithm's plans cannot be certified with {what}"
    return ModelError(f"{reason}; leave out the algorithm, or that key", field)
