"""Injected durations, such as a link's delay: a number of seconds, or a function that gives one.

A function that has a parameter named `rng` is handed a NumPy generator that the network's seed
fixes. So random durations repeat from run to run, in any process, and differ from seed to seed.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.accepted import RealLike
from asyncmpc.model.arrays import as_number

Timing = float | Callable[..., float]
TimingLike = RealLike | Callable[..., RealLike]


def as_seconds(value: object) -> float:
    duration = as_number(value)
    if not 0 <= duration < math.inf:
        raise ModelError(f"expected a finite number of seconds, 0 or more, got {value!r}")
    return duration


def as_timing(value: object, arguments: Sequence[str]) -> Timing:
    """Seconds, or a function that can be called with `arguments`."""
    if not callable(value):
        return as_seconds(value)
    if (signature := _signature(value)) is not None:
        keywords = {"rng": None} if "rng" in signature.parameters else {}
        try:
            signature.bind(*arguments, **keywords)
        except TypeError:
            reason = f"the function must take ({', '.join(arguments)}), and may take rng as well"
            raise ModelError(reason) from None
    return value


def seeded(given: Timing, seed: Sequence[int]) -> Timing:
    """The same, with a generator filled in if the function asks for one and has none bound."""
    if not callable(given):
        return given
    signature = _signature(given)
    rng = None if signature is None else signature.parameters.get("rng")
    if rng is None or (rng.default is not rng.empty and rng.default is not None):
        return given
    return partial(given, rng=np.random.default_rng(seed))


def for_json(given: Timing, field: str) -> float:
    if callable(given):
        raise ModelError("a function cannot be written as JSON; give seconds", field)
    return given


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # Some built-in callables do not publish one.
        return None
