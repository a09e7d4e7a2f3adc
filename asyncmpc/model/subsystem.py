"""One linear subsystem: its dynamics, cost, constraints and use of the shared resources."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array, Mask
from asyncmpc.model.base import (
    Amounts,
    Columns,
    Lower,
    Matrices,
    Model,
    Name,
    NonNegative,
    Numbers,
    Positive,
    Upper,
    Whole,
)
from asyncmpc.model.laws import entries_named, one_or_many
from asyncmpc.model.sizes import MOST_DIMENSION, require_at_most
from asyncmpc.model.systems import discrete_matrices
from asyncmpc.model.timing import Timing, for_json, timing
from asyncmpc.text import counted

# What each key that may change over time means when it is absent.
SIGNALS = {
    "x_min": -np.inf,
    "x_max": np.inf,
    "u_min": -np.inf,
    "u_max": np.inf,
    "x_ref": 0.0,
    "du_min": -np.inf,
    "du_max": np.inf,
    "u_ref": 0.0,
    "u_price": 0.0,
    "d": 0.0,
    "terminal_price": 0.0,
    "soft_price": 0.0,
    "y_min": -np.inf,
    "y_max": np.inf,
    "y_ref": 0.0,
    "y_soft_price": 0.0,
}
BOUNDED = ("x", "u", "y")
RATES = ("du_min", "du_max")

ComputeTime = Annotated[
    Timing,
    PlainValidator(partial(timing, arguments=("name", "time"))),
    PlainSerializer(
        lambda value, info: for_json(value, "compute_time") if info.mode_is_json() else value
    ),
]


class Polytope(Model):
    """The set `G v <= h`."""

    G: Numbers
    h: Upper

    def over(self, size: int, field: str, per: str) -> "Polytope":
        """In its final shape, for a `v` of `size` entries."""
        G = arrays.with_columns(self.G, size, f"{field}.G", per)
        return Polytope(G=G, h=arrays.vector(self.h, len(G), f"{field}.h"))


class Signals(Model):
    """Values over time for some of a subsystem's keys."""

    x_min: Lower | None = None
    x_max: Upper | None = None
    u_min: Lower | None = None
    u_max: Upper | None = None
    x_ref: Numbers | None = None
    u_ref: Numbers | None = None
    u_price: Numbers | None = None
    d: Numbers | None = None
    terminal_price: Numbers | None = None
    soft_price: Amounts | None = None
    y_min: Lower | None = None
    y_max: Upper | None = None
    y_ref: Numbers | None = None
    y_soft_price: Amounts | None = None
    du_min: Lower | None = None
    du_max: Upper | None = None

    def present(self) -> dict[str, Array]:
        return {key: value for key, value in self if value is not None}


class Schedule(Signals):
    """What a subsystem may declare over time: also its matrices, which no forecast can change."""

    A: Matrices | None = None
    B: Matrices | None = None


class Estimator(Model):
    """A steady-state Kalman filter for the measurements `C x`. Noises are standard deviations."""

    process_noise: Amounts
    measurement_noise: Amounts
    offset_free: bool = True
    C: Numbers | None = None


class Subsystem(Model):
    """A plant `x⁺ = Ax + Bu + Ed` that uses `Cx + Du` of the shared resources.

    Its stage cost is `‖x − x_ref‖²_Q + ‖u − u_ref‖²_R + u_priceᵀu`. Matrices may be arrays,
    lists or scalars. A scalar weight is a multiple of I, and a scalar bound holds for every entry.
    Outputs `y = Cy x + Dy u` can be bounded and weighted too. docs/scenarios.md lists every key.

    Examples
    --------
    >>> Subsystem(A=0.9, B=0.5, Q=1, R=0.1, u_min=0, u_max=1, D=2.5)
    Subsystem(1 state, 1 input)
    """

    name: Name | None = None
    A: Numbers
    B: Numbers
    Q: Numbers = arrays.read_only(0.0)
    R: Numbers = arrays.read_only(0.0)
    P: Numbers | None = None
    C: Numbers | None = None
    D: Numbers | None = None
    E: Numbers | None = None
    x_min: Lower | None = None
    x_max: Upper | None = None
    u_min: Lower | None = None
    u_max: Upper | None = None
    x_floor: Lower | None = None
    x_ceiling: Upper | None = None
    laws: Annotated[tuple[str, ...], BeforeValidator(one_or_many)] = ()
    x_polytope: Polytope | None = None
    u_polytope: Polytope | None = None
    x_ref: Numbers | None = None
    u_ref: Numbers | None = None
    u_price: Numbers | None = None
    d: Numbers | None = None
    terminal_price: Numbers | None = None
    soft_weight: Positive | None = None
    soft_price: Amounts | None = None
    Cy: Numbers | None = None
    Dy: Numbers | None = None
    y_min: Lower | None = None
    y_max: Upper | None = None
    y_ref: Numbers | None = None
    y_weight: Amounts | None = None
    y_soft_price: Amounts | None = None
    y_soft_weight: Amounts | None = None
    du_min: Lower | None = None
    du_max: Upper | None = None
    du_weight: Numbers | None = None
    u0: Numbers | None = None
    dead_time: Whole = 0
    estimator: Estimator | None = None
    w_max: Amounts | None = None
    schedule: Annotated[Schedule | None, Columns] = None
    x0: Numbers | None = None
    compute_time: ComputeTime = 0.0
    share: NonNegative = 1.0
    opposed_inputs: tuple[Whole, Whole] | None = None

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    @classmethod
    def from_system(
        cls, system: Any, sample_time: float | None = None, *, outputs: bool = False, **fields: Any
    ) -> Self:
        """Take `A` and `B` from a python-control or SciPy state-space model.

        A continuous model needs `sample_time`; it and any `E` are discretised with a zero-order
        hold. The model's own C and D describe its outputs, not its use of a resource. With
        `outputs=True` they become `Cy` and `Dy`, and otherwise they are ignored.
        """
        if clash := sorted(fields.keys() & {"A", "B", *(("Cy", "Dy") * outputs)}):
            raise ModelError("comes from the system; leave it out", clash[0])
        matrices = discrete_matrices(system, sample_time, fields.get("E"))
        if outputs:
            matrices |= {"Cy": system.C, "Dy": system.D}
        return cls(**{**fields, **matrices})

    @property
    def state_size(self) -> int:
        return len(self.A)

    @property
    def input_size(self) -> int:
        return int(self.B.shape[1])

    @property
    def output_size(self) -> int:
        return next((len(matrix) for matrix in (self.Cy, self.Dy) if matrix is not None), 0)

    def model_post_init(self, context: object) -> None:
        self._shape_dynamics()
        n, m = self.state_size, self.input_size
        for key, size in (("Q", n), ("R", m), ("P", n), ("du_weight", m)):
            if (weight := getattr(self, key)) is not None:
                self._store(key, arrays.weight(weight, size, key))
        for key, size, per in (("C", n, "state"), ("D", m, "input")):
            usage = getattr(self, key)
            if usage is not None:
                absent = usage.ndim == 0 and usage == 0
                self._store(key, None if absent else arrays.with_columns(usage, size, key, per))
        for key, size, per in (("x_polytope", n, "state"), ("u_polytope", m, "input")):
            if (polytope := getattr(self, key)) is not None:
                self._store(key, polytope.over(size, key, per))
        if self.x0 is not None:
            self._store("x0", arrays.vector(self.x0, n, "x0"))
        if self.opposed_inputs is not None and max(self.opposed_inputs) >= m:
            raise ModelError(f"inputs are numbered from 0 to {m - 1}", "opposed_inputs")
        self._shape_outputs()
        self._shape_signals()
        self._shape_plant()
        self._shape_estimator()
        self._shape_laws()

    def _shape_dynamics(self) -> None:
        A = self.A.reshape(1, 1) if self.A.size == 1 else self.A
        if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
            raise ModelError(f"expected a square matrix, got shape {A.shape}", "A")
        require_at_most(len(A), MOST_DIMENSION, "states", "A")
        self._store("A", A)
        for key in ("B", "E"):
            if (matrix := getattr(self, key)) is not None:
                matrix = arrays.with_rows(matrix, len(A), key)
                require_at_most(matrix.shape[1], MOST_DIMENSION, "columns", key)
                self._store(key, matrix)

    def _shape_outputs(self) -> None:
        for key, size, per in (("Cy", self.state_size, "state"), ("Dy", self.input_size, "input")):
            if (matrix := getattr(self, key)) is not None:
                self._store(key, arrays.with_columns(matrix, size, key, per))
        require_at_most(self.output_size, MOST_DIMENSION, "outputs", "Cy")
        if self.Dy is not None and len(self.Dy) != self.output_size:
            expected = f"expected one row per output, as in Cy: ({self.output_size}, any)"
            raise ModelError(f"{expected}, got {self.Dy.shape}", "Dy")
        for key in ("y_weight", "y_soft_weight"):
            if (weights := getattr(self, key)) is not None:
                self._store(key, arrays.vector(weights, signal_size(self, key, key), key))

    def _shape_signals(self) -> None:
        for key in SIGNALS:
            if (constant := getattr(self, key)) is not None:
                self._store(key, arrays.constant(constant, signal_size(self, key, key), key))
        if self.schedule is not None:
            shaped = {}
            for key, rows in self.schedule.present().items():
                field = f"schedule.{key}"
                if key in SIGNALS:
                    shaped[key] = arrays.series(rows, signal_size(self, key, field), field)
                else:
                    shaped[key] = _one_per_step(rows, getattr(self, key).shape, field)
            self._store("schedule", Schedule(**shaped))
        for low, high in ((f"{of}_min", f"{of}_max") for of in BOUNDED):
            arrays.require_ordered(signal(self, low), signal(self, high), low, high)

    def _shape_plant(self) -> None:
        n, m = self.state_size, self.input_size
        for key, size in (("u0", m), ("w_max", n)):
            if (values := getattr(self, key)) is not None:
                self._store(key, arrays.vector(values, size, key))
        for key in RATES:
            require_rest(key, signal(self, key), key)
        fix = "sample more slowly"
        require_at_most(self.dead_time * m, MOST_DIMENSION, "delayed inputs", "dead_time", fix)
        if self.w_max is not None and has_scheduled_matrices(self):
            raise ModelError("needs constant A and B; leave out their schedule, or this", "w_max")

    def _shape_estimator(self) -> None:
        if (estimator := self.estimator) is None:
            return
        if estimator.C is not None:
            C = arrays.with_columns(estimator.C, self.state_size, "estimator.C", "state")
            self._store("estimator", estimator := estimator.replace(C=C))
        sizes = {
            "process_noise": self.state_size,
            "measurement_noise": len(measurement_matrices(self)[0]),
        }
        noises = {
            key: arrays.vector(getattr(estimator, key), size, f"estimator.{key}")
            for key, size in sizes.items()
        }
        if not noises["measurement_noise"].all():
            raise ModelError("must be above 0, however small", "estimator.measurement_noise")
        if not noises["process_noise"].any():
            raise ModelError(
                "is 0, so nothing would be learned; raise it", "estimator.process_noise"
            )
        self._store("estimator", estimator.replace(**noises))

    def _shape_laws(self) -> None:
        for key in ("x_floor", "x_ceiling"):
            if (values := getattr(self, key)) is not None:
                self._store(key, arrays.vector(values, self.state_size, key))
        if self.x_floor is not None and self.x_ceiling is not None:
            arrays.require_ordered(self.x_floor[None], self.x_ceiling[None], "x_floor", "x_ceiling")
        if self.laws:
            law_entries(self)

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        sizes = f"{counted(self.state_size, 'state')}, {counted(self.input_size, 'input')}"
        return f"Subsystem({name}{sizes})"

    __str__ = __repr__


def _one_per_step(values: Array, shape: tuple[int, ...], field: str) -> Array:
    """A matrix per step, or each step's entries in one row."""
    size = shape[0] * shape[1]
    flat = values.shape[1:] == (size,) or (values.ndim == 1 and size == 1)
    if not values.size or not (flat or values.shape[1:] == shape):
        raise ModelError(
            f"expected one matrix of shape {shape} per step, got {values.shape}", field
        )
    return values.reshape(-1, *shape)


def require_rest(key: str, rates: Array, field: str) -> None:
    """A bound on an input's change must allow it to stay as it is."""
    sign, fix = (-1, "0 or less") if key == "du_min" else (1, "0 or more")
    if (sign * rates < 0).any():
        raise ModelError(f"would never let the input rest; give {fix}", field)


def law_entries(subsystem: Subsystem) -> dict[str, Mask]:
    """For each key that `laws` can name, which of its entries it does name."""
    states, outputs = subsystem.state_size, subsystem.output_size
    facets = 0 if subsystem.x_polytope is None else len(subsystem.x_polytope.h)
    sizes = {"x_min": states, "x_max": states, "y_min": outputs, "y_max": outputs}
    return entries_named(subsystem.laws, sizes | {"x_polytope": facets})


def has_scheduled_matrices(subsystem: Subsystem) -> bool:
    schedule = subsystem.schedule
    return schedule is not None and not (schedule.A is None and schedule.B is None)


def input_weight(subsystem: Subsystem) -> Array:
    """All that weighs on a stage's own input."""
    return subsystem.R if subsystem.du_weight is None else subsystem.R + subsystem.du_weight


def measurement_matrices(subsystem: Subsystem) -> tuple[Array, Array]:
    """What is measured: the estimator's C, or else the outputs, or else the whole state."""
    C = None if subsystem.estimator is None else subsystem.estimator.C
    if C is None and subsystem.estimator is not None and subsystem.Cy is not None:
        return output_matrices(subsystem)
    C = np.eye(subsystem.state_size) if C is None else C
    return C, np.zeros((len(C), subsystem.input_size))


def _size(subsystem: Subsystem, key: str) -> int:
    if key == "d":
        return 0 if subsystem.E is None else int(subsystem.E.shape[1])
    if key.startswith("y"):
        return subsystem.output_size
    return subsystem.input_size if key.startswith(("u", "du")) else subsystem.state_size


def signal_size(subsystem: Subsystem, key: str, field: str) -> int:
    """How many entries one row of `key` has. Refuses a key that has nothing to act on."""
    if size := _size(subsystem, key):
        return size
    if key == "d":
        raise ModelError("a disturbance needs the matrix E that carries it; add E", field)
    raise ModelError("there are no outputs for it to apply to; add Cy or Dy", field)


def signal(subsystem: Subsystem, key: str) -> Array:
    """`key` as a series from time 0: its schedule, its constant or its default."""
    scheduled: Array | None = getattr(subsystem.schedule, key, None)
    if scheduled is not None:
        return scheduled
    constant: Array | None = getattr(subsystem, key)
    return np.full((1, _size(subsystem, key)), SIGNALS[key]) if constant is None else constant[None]


def output_matrices(subsystem: Subsystem) -> tuple[Array, Array]:
    """Cy and Dy, with zeros where they are absent."""
    count = subsystem.output_size
    return (
        np.zeros((count, subsystem.state_size)) if subsystem.Cy is None else subsystem.Cy,
        np.zeros((count, subsystem.input_size)) if subsystem.Dy is None else subsystem.Dy,
    )


def usage_matrices(subsystem: Subsystem, rows: int) -> tuple[Array, Array]:
    """C and D, with zeros where they are absent."""
    for key, matrix in (("C", subsystem.C), ("D", subsystem.D)):
        if matrix is not None and len(matrix) != rows:
            expected = f"expected one row per shared limit, ({rows}, {matrix.shape[1]})"
            hint = "; limits over time go in shared.schedule" if rows > len(matrix) else ""
            raise ModelError(f"{expected}, got {matrix.shape}{hint}", key)
    return (
        np.zeros((rows, subsystem.state_size)) if subsystem.C is None else subsystem.C,
        np.zeros((rows, subsystem.input_size)) if subsystem.D is None else subsystem.D,
    )
