"""`Settings(compiled=True)`: an iterate whose orders are the numba kernels of `kernels.py`."""

from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.ipm.iterate import AlongCorrector, AlongPredictor, AtPoint, Direction, Iterate
from asyncmpc.local.ipm.kkt import BandedKkt, CoupledKkt
from asyncmpc.local.ipm.subproblem import Sparse, Subproblem
from asyncmpc.model.arrays import Array

if TYPE_CHECKING:
    from asyncmpc.local.ipm.kernels import Qp

_NO_POSITIONS = np.zeros(0, dtype=np.intp)
_NO_VALUES = np.zeros(0)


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
    v, none = _NO_VALUES, Sparse(_NO_POSITIONS, _NO_POSITIONS, _NO_VALUES)
    samples: dict[object, Any] = {Array: v, Sparse: none, float: 0.0, int: 0}
    qp = kernels.Qp(*(samples.get(t, _NO_POSITIONS) for t in kernels.Qp.__annotations__.values()))
    K = kernels.factored(qp, v, v, v, v, v, 1.0, 1.0)[0]
    kernels.predicted(qp, K, v, v, v, v, v)
    kernels.corrected(qp, K, v, v, v, v, v, v, 1.0, 1.0)
    kernels.unknowns_for(qp, K, v, v)
    kernels.use_change(qp, K, v, v, v)
    return kernels


class CompiledIterate(Iterate):
    """For an agent's subproblem, whether its plant is coupled or not."""

    def __init__(self, subproblem: Subproblem, kkt: BandedKkt | CoupledKkt) -> None:
        super().__init__(subproblem, kkt)
        self._kernels = load_kernels()
        banded, coupled = kkt.banded, kkt if isinstance(kkt, CoupledKkt) else None
        self._qp: Qp = self._kernels.Qp(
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

    def factored(self, barrier: float, *, with_test: bool) -> AtPoint:
        unknowns, price = self.point
        self._K, self._rhs, self.bordered, at_point = self._kernels.factored(
            self._qp,
            unknowns,
            price,
            self.w,
            self.z,
            self._bound_residual,
            float(barrier),
            float(self._least_multiplier_size),
        )
        self.diagonal, self.multiplier_size = self._K.diagonal, self._K.multiplier_size
        return AtPoint._make(at_point if with_test else (*at_point[:-1], 0.0))

    def predicted(self, price_change: Array) -> AlongPredictor:
        self._second_order, along = self._kernels.predicted(
            self._qp, self._K, self.w, self.z, self._bound_residual, self._rhs, price_change
        )
        return AlongPredictor(*along)

    def corrected(
        self, price_change: Array, second_order_weight: float, barrier: float
    ) -> AlongCorrector:
        self._corrector_rhs, unknowns, slacks, multipliers, along = self._kernels.corrected(
            self._qp,
            self._K,
            self.w,
            self.z,
            self._bound_residual,
            self._rhs,
            self._second_order,
            price_change,
            float(second_order_weight),
            float(barrier),
        )
        self._direction = Direction(unknowns, slacks, multipliers, price_change)
        return AlongCorrector(*along)

    # A refinement is rare. It is left to `Iterate`, which solves by these two.

    def _unknowns_for(self, rhs: Array, price_change: Array) -> Array:
        unknowns: Array = self._kernels.unknowns_for(self._qp, self._K, rhs, price_change)
        return unknowns

    def _use_change_along_corrector(self) -> Array:
        direction = self._direction
        steps = direction.price[len(self.point.price) :]
        change: Array = self._kernels.use_change(
            self._qp, self._K, self._corrector_rhs, direction.unknowns, steps
        )
        return change
