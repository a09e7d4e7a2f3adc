"""Read python-control and SciPy state-space objects by their attributes, importing neither."""

import warnings
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.linalg import expm

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, as_number, as_numbers, with_rows
from asyncmpc.model.base import checked

# Two sample times that differ by less than this fraction differ only by round-off.
_SAME_SAMPLE_TIME = 1e-9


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


class Matrices(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def discrete_matrices(system: StateSpaceLike, sample_time: object, E: object) -> dict[str, Array]:
    """`A` and `B` in discrete time, and `E` too if it had to be discretised."""
    period = period_of(system, sample_time)
    A = checked(as_numbers, system.A, "system.A")
    B = checked(as_numbers, system.B, "system.B")
    if period is None:
        return {"A": A, "B": B}
    advance, hold = zero_order_hold(A, period)
    matrices = {"A": advance, "B": hold @ B}
    if E is not None:
        matrices["E"] = hold @ with_rows(checked(as_numbers, E, "E"), len(A), "E")
    return matrices


def period_of(system: StateSpaceLike, sample_time: object) -> float | None:
    """The period at which the system must be discretised, or None if it is discrete already."""
    if not all(hasattr(system, key) for key in ("A", "B", "dt")):
        raise ModelError(
            f"expected a state-space model, got {type(system).__name__}; "
            "convert it with control.ss(system) or system.to_ss()",
            "system",
        )
    return period_by_dt(system, sample_time)


def period_by_dt(system: Any, sample_time: object) -> float | None:
    period: float | None = None
    if sample_time is not None:
        period = checked(as_number, sample_time, "sample_time")
    if period is not None and not 0 < period < np.inf:
        raise ModelError(f"expected a positive time, got {period}", "sample_time")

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
        warnings.warn(f"{doubt}, and is taken as continuous; {fix}", stacklevel=5)
    if period is None:
        raise ModelError("the system is continuous; say how often it is sampled", "sample_time")
    return period


def zero_order_hold(A: Array, period: float) -> tuple[Array, Array]:
    """`exp(A t)` at the end of a period, and its integral over the period.

    The integral carries an input that is held for the period into the state. Both are blocks in
    the top rows of one larger exponential, which needs no inverse of `A`.
    """
    n = len(A)
    generator = np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]])
    top = np.asarray(expm(generator * period), dtype=np.float64)[:n]
    return top[:, :n], top[:, n:]
