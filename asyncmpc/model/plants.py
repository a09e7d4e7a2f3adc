"""Turn a plant that is given as a system object or as a function into keys of `Subsystem`.

Objects of python-control and SciPy are read by their attributes, and neither is imported. A linear
model in continuous time is discretised exactly, with a zero-order hold. A nonlinear plant is only
described here, and never called: `local/sqp` integrates and linearises it.
"""

import inspect
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, Any, Protocol, runtime_checkable

import numpy as np
from pydantic import PlainSerializer, PlainValidator, SerializationInfo
from scipy.linalg import expm

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, as_numbers, with_rows
from asyncmpc.model.base import as_positive, as_whole_number, checked, signature_of
from asyncmpc.model.sizes import MOST_DIMENSION, require_at_most

# Two sample times that differ by less than this fraction differ only by round-off.
_SAME_SAMPLE_TIME = 1e-9


# --- System objects


@runtime_checkable
class StateSpaceLike(Protocol):
    """A state-space model of python-control or SciPy."""

    @property
    def A(self) -> object: ...

    @property
    def B(self) -> object: ...

    @property
    def C(self) -> object: ...

    @property
    def D(self) -> object: ...

    @property
    def dt(self) -> float | None: ...


@runtime_checkable
class NonlinearSystemLike(Protocol):
    """A nonlinear system of python-control."""

    @property
    def nstates(self) -> int | None: ...

    @property
    def ninputs(self) -> int | None: ...

    @property
    def dt(self) -> float | None: ...

    def dynamics(self, t: Any, x: Any, u: Any) -> Any: ...


def keys_of_system(
    system: StateSpaceLike | NonlinearSystemLike,
    sample_time: object,
    keys: Mapping[str, object],
    *,
    outputs: bool,
) -> dict[str, object]:
    """All keys of the subsystem: those from the system, and the user's own `keys`."""
    if not isinstance(system, StateSpaceLike) and isinstance(system, NonlinearSystemLike):
        return _keys_of_nonlinear(system, period_of(system, sample_time), keys, outputs=outputs)
    from_the_system = {"A", "B", "Cy", "Dy"} if outputs else {"A", "B"}
    if clashes := sorted(keys.keys() & from_the_system):
        raise ModelError("comes from the system; leave it out", clashes[0])
    require_state_space(system)
    period = period_of(system, sample_time)
    A = checked(as_numbers, system.A, "system.A")
    B = checked(as_numbers, system.B, "system.B")
    require_at_most(math.isqrt(A.size), MOST_DIMENSION, "states", "system.A")
    found = {"A": A, "B": B}
    if period is not None:
        advance, hold = zero_order_hold(A, period)
        found = {"A": advance, "B": hold @ B}
        if (E := keys.get("E")) is not None:
            found["E"] = hold @ with_rows(checked(as_numbers, E, "E"), len(A), "E")
    if outputs:
        found |= {"Cy": system.C, "Dy": system.D}
    return {**keys, **found}


def _keys_of_nonlinear(
    system: NonlinearSystemLike, period: float | None, keys: Mapping[str, object], *, outputs: bool
) -> dict[str, object]:
    if outputs:
        raise ModelError("a nonlinear system's outputs cannot be taken; give Cy and Dy", "outputs")
    if not system.nstates or not system.ninputs:
        raise ModelError("has no states or no inputs; build it with states= and inputs=", "system")
    others, E = dict(keys), None
    if (given := others.pop("E", None)) is not None:
        E = with_rows(checked(as_numbers, given, "E"), system.nstates, "E")
    sizes = system.nstates, system.ninputs, 0 if E is None else E.shape[1]
    try:
        # So that a later change to its `params` does not reach the plant.
        system = deepcopy(system)
    except TypeError as error:
        fix = "wrap its update function for from_function"
        raise ModelError(f"cannot be copied ({error}); {fix}", "system") from None
    return keys_of_function(_OfSystem(system, E), None, sizes, period, others)


@dataclass(frozen=True)
class _OfSystem:
    """A system's update function at time 0, with any disturbance added to it through `E`."""

    system: NonlinearSystemLike
    E: Array | None = field(compare=False)

    def __call__(self, x: Array, u: Array, d: Array | None = None) -> Any:
        value = self.system.dynamics(0.0, x, u)
        return value if self.E is None or d is None else value + self.E @ d


def require_state_space(system: object) -> None:
    if not all(hasattr(system, key) for key in ("A", "B", "dt")):
        reason = f"expected a state-space model, got {type(system).__name__}"
        raise ModelError(f"{reason}; {_way_to_state_space(system)}", "system")


def _way_to_state_space(system: Any) -> str:
    """`control.ss` converts only python-control's own transfer functions, and not all of those."""
    if isinstance(system, NonlinearSystemLike):
        return "linearise it with system.linearize(x0, u0), at an equilibrium"
    if not hasattr(system, "dt"):
        if callable(system):
            return "give a function to Subsystem.from_function"
        return "give the matrices of a plant in discrete time as Subsystem(A=A, B=B)"
    if hasattr(system, "omega"):
        return "a frequency response has no states, so fit a model to it first"
    if not hasattr(system, "isdtime"):
        return "convert it with system.to_ss()"
    entries = zip(chain(*system.num), chain(*system.den), strict=True)
    if any(len(numerator) > len(denominator) for numerator, denominator in entries):
        return "one with more zeros than poles has none, so add poles to it first"
    if system.issiso():
        return "convert it with control.ss(system)"
    return "with several inputs or outputs, install slycot, and convert it with control.ss(system)"


def period_of(system: Any, sample_time: object) -> float | None:
    """The period at which the system must be discretised, or None if it is discrete already."""
    period: float | None = None
    if sample_time is not None:
        period = checked(as_positive, sample_time, "sample_time")

    # Continuous time is dt = 0 in python-control and None in SciPy; True is "discrete, any rate".
    if system.dt:
        if period and system.dt is not True and abs(period / system.dt - 1) > _SAME_SAMPLE_TIME:
            reason = f"the system is already sampled at {system.dt}; leave sample_time out"
            raise ModelError(reason, "sample_time")
        return None
    if system.dt is None and hasattr(system, "isdtime"):  # To python-control, None is "either".
        doubt = "dt is None, so the system may be continuous or discrete"
        fix = "build it with dt=0 and give sample_time if continuous, or with dt=True if discrete"
        if period is None:
            raise ModelError(f"{doubt}; {fix}", "system.dt")
        warnings.warn(f"{doubt}, and is taken as continuous; {fix}", stacklevel=4)
    if period is None:
        raise ModelError("the system is continuous; say how often it is sampled", "sample_time")
    return period


def zero_order_hold(A: Array, period: float) -> tuple[Array, Array]:
    """`exp(A t)` at the end of a period, and its integral over the period.

    The integral carries an input that is held for the period into the state. Both are blocks in
    the top rows of one larger exponential, which needs no inverse of `A`. This is from Van Loan,
    "Computing Integrals Involving the Matrix Exponential".
    """
    n = len(A)
    generator = np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]])
    top = np.asarray(expm(generator * period), dtype=np.float64)[:n]
    return top[:, :n], top[:, n:]


# --- Functions

FunctionLike = Callable[[Array, Array], object] | Callable[[Array, Array, Array], object]

_NAME_OF_A_STATE = re.compile(r"(x|y|state)(s|\d|_?vec\w*)?", re.IGNORECASE)

CANNOT_BE_SAVED = "is nonlinear, and no file may hold or name code; build it in Python"


@dataclass(frozen=True)
class PlantFunction:
    """Its repr goes into the digests of saved states, and so must stay as it is."""

    f: FunctionLike = field(repr=False)
    jacobian: FunctionLike | None = field(repr=False)
    sample_time: float | None  # None if `f` gives the next state, and not its rate of change.


def _as_function(value: object) -> PlantFunction:
    if isinstance(value, dict) and callable(value.get("f")):  # As `model_dump` gives it.
        value = PlantFunction(value["f"], value.get("jacobian"), value.get("sample_time"))
    if not isinstance(value, PlantFunction):
        raise ModelError("only Subsystem.from_function sets this, and no file can; leave it out")
    return value


def _dumped(value: PlantFunction, info: SerializationInfo) -> PlantFunction:
    if info.mode_is_json():
        raise ModelError(f"the subsystem {CANNOT_BE_SAVED}", "function")
    return value


Function = Annotated[PlantFunction, PlainValidator(_as_function), PlainSerializer(_dumped)]


def keys_of_function(
    f: FunctionLike,
    jacobian: FunctionLike | None,
    sizes: tuple[object, object, object],
    sample_time: object,
    keys: Mapping[str, object],
) -> dict[str, object]:
    """All keys of the subsystem. Its matrices are zeros, which give the other keys their sizes.

    `sizes` are the numbers of states, inputs and disturbances, as the user gave them.
    """
    n, m, disturbances = map(_size, sizes, ("states", "inputs", "disturbances"))
    _require_callable(f, "f", has_disturbances=bool(disturbances))
    if jacobian is not None:
        _require_callable(jacobian, "jacobian", has_disturbances=bool(disturbances))
    if clashes := sorted(keys.keys() & {"A", "B", "E", "function"}):
        fix = "give disturbances, and f(x, u, d)" if clashes[0] == "E" else "leave it out"
        raise ModelError(f"the function takes its place; {fix}", clashes[0])
    period = None if sample_time is None else checked(as_positive, sample_time, "sample_time")
    return {
        **keys,
        "A": np.zeros((n, n)),
        "B": np.zeros((n, m)),
        "E": np.zeros((n, disturbances)) if disturbances else None,
        "function": PlantFunction(f, jacobian, period),
    }


def _size(given: object, field: str) -> int:
    size: int = checked(as_whole_number, given, field)
    least = 0 if field == "disturbances" else 1
    if not least <= size <= MOST_DIMENSION:
        raise ModelError(f"expected a number from {least} to {MOST_DIMENSION}, got {size}", field)
    return size


def _require_callable(function: object, field: str, *, has_disturbances: bool) -> None:
    arguments = ("x", "u", "d") if has_disturbances else ("x", "u")
    wanted = f"expected a plain function of ({', '.join(arguments)})"
    if not callable(function) or inspect.iscoroutinefunction(function):
        raise ModelError(f"{wanted}, got {function!r}", field)
    if (signature := signature_of(function)) is None:
        return
    if _takes_time_first(list(signature.parameters)):
        reason = f"{wanted}, got one of {signature}, which seems to take the time first"
        fix = "if that is the time, leave it out and put what varies into d, or else rename it"
        raise ModelError(f"{reason}; {fix}", field)
    try:
        signature.bind(*arguments)
    except TypeError:
        hint = "" if has_disturbances else "; for a third argument, give disturbances"
        # The functions for SciPy's integrators and for python-control start with the time.
        if next(iter(signature.parameters), None) in ("t", "time"):
            hint += ". If the first is the time, leave it out, and put what varies into d"
        raise ModelError(f"{wanted}, got one of {signature}{hint}", field) from None


def _takes_time_first(parameters: Sequence[str]) -> bool:
    """Whether the names say so plainly. The `t` of `f(t, power)` may well be a temperature."""
    first, second, third, *_ = [*(name.strip("_") for name in parameters), "", "", ""]
    if first == "time":
        return second != "u"
    return first == "t" and (third == "u" or bool(_NAME_OF_A_STATE.fullmatch(second)))
