"""`Settings(compiled=True)`: an iterate whose phases are the numba kernels of `kernels.py`."""

from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.ipm.iterate import (
    DUAL_REGULARISATION,
    PRIMAL_PER_BARRIER,
    PRIMAL_PER_MULTIPLIER,
    UNBLOCKED,
    AlongCorrector,
    AlongPredictor,
    AtPoint,
    Iterate,
)
from asyncmpc.local.ipm.kkt import BandedKkt, CoupledKkt
from asyncmpc.local.ipm.lagrangian import PLAUSIBLE, Point
from asyncmpc.local.ipm.subproblem import Sparse, Subproblem
from asyncmpc.model.arrays import Array, Indices

_NO_POSITIONS = np.zeros(0, dtype=np.intp)
_NO_VALUES = np.zeros(0)
_EMPTY: dict[object, object] = {
    Array: _NO_VALUES,
    Indices: _NO_POSITIONS,
    Sparse: Sparse(_NO_POSITIONS, _NO_POSITIONS, _NO_VALUES),
    float: 0.0,
    int: 0,
}


@cache
def load_kernels() -> Any:
    """Compile them, or read them from numba's cache. No step then waits for either."""
    if find_spec("numba") is None:
        reason = 'numba is not installed; install the extra "compiled", or leave this out'
        raise ModelError(reason, "compiled")
    try:
        from asyncmpc.local.ipm import kernels
    except RuntimeError as error:
        fix = "set NUMBA_CACHE_DIR to a folder that can be written"
        raise ModelError(
            f"numba has nowhere to keep its code ({error}); {fix}", "compiled"
        ) from None

    # Only the types matter, so an empty problem will do.
    state, v = _state(kernels), _NO_VALUES
    kernels.start(state, v, v, v, v, v, 1.0)
    kernels.factored(state, 1.0, True)
    kernels.predicted(state, v)
    kernels.corrected(state, v, 1.0, 1.0)
    kernels.refined(state, v)
    kernels.advance(state, 1.0, 1.0)
    return kernels


def _state(kernels: Any, **given: object) -> Any:
    """A field that is not given is empty."""
    fields = kernels.State.__annotations__.items()
    return kernels.new_state(
        tuple(given[key] if key in given else _EMPTY[kind] for key, kind in fields)
    )


class CompiledIterate(Iterate):
    """For an agent's subproblem, whether its plant is coupled or not.

    It starts as any iterate does. From then on its slacks and multipliers are with the kernels, so
    it has only the methods below, which are those that a fleet calls.
    """

    def __init__(self, subproblem: Subproblem, kkt: BandedKkt | CoupledKkt) -> None:
        super().__init__(subproblem, kkt)
        self._kernels = load_kernels()
        banded, coupled = kkt.banded, kkt if isinstance(kkt, CoupledKkt) else None
        self._cells = subproblem.start_use.size
        self._changes = self._cells + (len(coupled.interface) if coupled else 0)
        self._state = _state(
            self._kernels,
            primal_per_barrier=PRIMAL_PER_BARRIER,
            primal_per_multiplier=PRIMAL_PER_MULTIPLIER,
            dual_regularisation=DUAL_REGULARISATION,
            unblocked=UNBLOCKED,
            plausible=float(PLAUSIBLE),
            at_equations=self.lagrangian.at_equations,
            at_own_variables=self.lagrangian.at_own_variables,
            constant=float(subproblem.objective.constant),
            linear=subproblem.objective.linear,
            hessian=subproblem.objective.hessian,
            offset=subproblem.objective.offset,
            lower=subproblem.lower,
            upper=subproblem.upper,
            A=subproblem.equations,
            H=subproblem.use,
            start_use=self.lagrangian.start_use.copy(),
            bounded=self._bounded,
            sign=self._sign,
            interior=coupled.interior if coupled else np.arange(subproblem.size),
            width=banded.width,
            A_inside=banded.equations,
            W=banded.border,
            border_size=banded.border_size,
            interface=coupled.interface if coupled else _NO_POSITIONS,
            at_interface_equations=1.0 * coupled.is_interface_equation if coupled else _NO_VALUES,
            A_stretched=coupled.stretched_equations if coupled else subproblem.equations,
            stretched_size=coupled.stretched_size if coupled else subproblem.size,
        )

    def cold_start(self, barrier: float, least_slack: float, least_cost_scale: float) -> None:
        super().cold_start(barrier, least_slack, least_cost_scale)
        self._hand_over()

    def warm_start(
        self, point: Point, barrier: float, cost_scale: float, least_cost_scale: float
    ) -> None:
        super().warm_start(point, barrier, cost_scale, least_cost_scale)
        self._hand_over()

    def _hand_over(self) -> None:
        _require_size(self.point.price, self._cells)
        least = float(self._least_multiplier_size)
        self._kernels.start(self._state, *self.point, self.w, self.z, self._bound_residual, least)
        del self.w, self.z

    def factored(self, barrier: float, *, with_test: bool) -> tuple[AtPoint, Array]:
        found = self._kernels.factored(self._state, float(barrier), bool(with_test))
        self.diagonal, self.multiplier_size, bordered, at_point = found
        return AtPoint._make(at_point), bordered

    def predicted(self, price_change: Array) -> AlongPredictor:
        _require_size(price_change, self._changes)
        return AlongPredictor._make(self._kernels.predicted(self._state, price_change))

    def corrected(
        self, price_change: Array, second_order_weight: float, barrier: float
    ) -> AlongCorrector:
        _require_size(price_change, self._changes)
        factors = float(second_order_weight), float(barrier)
        return AlongCorrector._make(self._kernels.corrected(self._state, price_change, *factors))

    def refined(self, price_change: Array) -> AlongCorrector:
        _require_size(price_change, self._changes)
        return AlongCorrector._make(self._kernels.refined(self._state, price_change))

    def advance(self, primal_length: float, dual_length: float) -> None:
        lengths = float(primal_length), float(dual_length)
        self.point = Point._make(self._kernels.advance(self._state, *lengths))


def _require_size(prices: Array, size: int) -> None:
    """They came in a message, and a kernel would read past their end."""
    if len(prices) != size:
        raise ValueError(f"a request has {len(prices)} prices, and this solve has {size}")
