"""Read python-control and SciPy state-space objects by their attributes, importing neither."""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import expm

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, number, numbers, with_rows
from asyncmpc.model.base import checked


def discrete_matrices(system: Any, sample_time: float | None, E: Any) -> dict[str, Array]:
    """`A` and `B` in discrete time, and `E` too if it had to be discretised."""
    if not all(hasattr(system, key) for key in ("A", "B", "dt")):
        raise ModelError(
            f"expected a state-space model, got {type(system).__name__}; "
            "convert it with control.ss(system) or system.to_ss()",
            "system",
        )
    A, B = checked(numbers, system.A, "system.A"), checked(numbers, system.B, "system.B")
    if sample_time is not None:
        sample_time = checked(number, sample_time, "sample_time")
        if not 0 < sample_time < np.inf:
            raise ModelError(f"expected a positive time, got {sample_time}", "sample_time")

    # Continuous time is dt = 0 in python-control and None in SciPy; True is "discrete, any rate".
    if system.dt:
        if sample_time and system.dt is not True and abs(sample_time / system.dt - 1) > 1e-9:
            reason = f"the system is already sampled at {system.dt}; leave sample_time out"
            raise ModelError(reason, "sample_time")
        return {"A": A, "B": B}
    if system.dt is None and hasattr(system, "isdtime"):  # To python-control, None is "either".
        doubt = "dt is None, so the system may be continuous or discrete"
        fix = "build it with dt=0 and give sample_time if continuous, or with dt=True if discrete"
        if sample_time is None:
            raise ModelError(f"{doubt}; {fix}", "system.dt")
        warnings.warn(f"{doubt}, and is taken as continuous; {fix}", stacklevel=3)
    if sample_time is None:
        raise ModelError("the system is continuous; say how often it is sampled", "sample_time")

    n = len(A)
    generator = np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]])
    advance, hold = np.hsplit(np.asarray(expm(generator * sample_time), dtype=np.float64)[:n], 2)
    matrices = {"A": advance, "B": hold @ B}
    if E is not None:
        matrices["E"] = hold @ with_rows(checked(numbers, E, "E"), n, "E")
    return matrices
