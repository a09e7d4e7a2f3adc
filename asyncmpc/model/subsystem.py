"""One subsystem: its dynamics, cost, constraints and use of the shared resources.

`Subsystem` is the list of keys. Each field's annotation says how the key is coerced and what shape
it has, as `shapes.py` explains. A feature that needs more checks has them in its own file:
`plants.py`, `switches.py`, `neighbours.py` and `estimator.py`.

The functions below the class are how the other packages read the keys, with defaults filled in.
What the keys mean to a solver is stated in `local/formulation.py`.
"""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Annotated, Any, Self, TypedDict, Unpack

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array, Mask
from asyncmpc.model.base import (
    Amounts,
    BoundsLike,
    Columns,
    Lower,
    Matrices,
    Model,
    Name,
    NonNegative,
    Numbers,
    NumbersLike,
    Positive,
    RealLike,
    TableLike,
    Timing,
    TimingLike,
    Upper,
    Whole,
    WholeLike,
    as_timing,
    at_most,
    for_json,
    one_or_many,
    shorten_signature,
)
from asyncmpc.model.estimator import Estimator, shaped_estimator
from asyncmpc.model.neighbours import Coupling, Neighbour, shaped_neighbours
from asyncmpc.model.plants import (
    Function,
    FunctionLike,
    NonlinearSystemLike,
    PlantFunction,
    StateSpaceLike,
    keys_of_function,
    keys_of_system,
)
from asyncmpc.model.polytope import Polytope, PolytopeLike, PolytopeOn
from asyncmpc.model.shapes import (
    ColumnPer,
    Per,
    RowPer,
    Signal,
    SignalTable,
    Vector,
    Weight,
    declared,
    fit_fields,
    keys_per,
    signal_table,
    signals_of,
)
from asyncmpc.model.sizes import MOST_DIMENSION, MOST_LISTED, require_at_most
from asyncmpc.model.switches import Levels, Pairs, Switches, listed_pairs
from asyncmpc.text import counted, suggestion


class SubsystemOptions(TypedDict, total=False):
    """What the keys of `Subsystem` accept, apart from the plant's `A` and `B`."""

    name: str | None
    Q: NumbersLike
    R: NumbersLike
    P: NumbersLike | None
    C: NumbersLike | None
    D: NumbersLike | None
    E: NumbersLike | None
    neighbours: Mapping[str, Neighbour | Mapping[str, object]] | None
    function: PlantFunction | None
    x_min: BoundsLike | None
    x_max: BoundsLike | None
    u_min: BoundsLike | None
    u_max: BoundsLike | None
    u_least: BoundsLike | None
    u_levels: Iterable[RealLike] | Iterable[Iterable[RealLike] | None] | None
    min_on: WholeLike | None
    min_off: WholeLike | None
    x_floor: BoundsLike | None
    x_ceiling: BoundsLike | None
    laws: str | Iterable[str]
    x_polytope: PolytopeLike | None
    u_polytope: PolytopeLike | None
    x_ref: NumbersLike | None
    u_ref: NumbersLike | None
    u_price: NumbersLike | None
    d: NumbersLike | None
    terminal_price: NumbersLike | None
    soft_weight: RealLike | None
    soft_price: BoundsLike | None
    Cy: NumbersLike | None
    Dy: NumbersLike | None
    y_min: BoundsLike | None
    y_max: BoundsLike | None
    y_ref: NumbersLike | None
    y_weight: BoundsLike | None
    y_soft_price: BoundsLike | None
    y_soft_weight: BoundsLike | None
    du_min: BoundsLike | None
    du_max: BoundsLike | None
    du_weight: NumbersLike | None
    u0: NumbersLike | None
    dead_time: WholeLike
    estimator: Estimator | Mapping[str, object] | None
    w_max: BoundsLike | None
    schedule: TableLike | SignalTable | None
    x0: NumbersLike | None
    compute_time: TimingLike
    share: RealLike
    opposed_inputs: Iterable[WholeLike] | Iterable[Iterable[WholeLike]] | None
    may_stand_alone: bool


class SubsystemKeys(SubsystemOptions, total=False):
    """All keys, as the constructor and `replace` take them."""

    A: NumbersLike
    B: NumbersLike


# The default of `A` and `B`. It is no array, since pydantic compares values with their defaults.
_NO_ROWS: Any = Field(default=(), validate_default=True)

ComputeTime = Annotated[
    Timing,
    PlainValidator(partial(as_timing, arguments=("name", "time"))),
    PlainSerializer(
        lambda value, info: for_json(value, "compute_time") if info.mode_is_json() else value
    ),
]


class Subsystem(Model):
    """One plant, with its own cost and bounds, and its use of the shared resources.

    The plant has n states `x` and m inputs `u`. Over a horizon of N stages::

        next state    x⁺ = A x + B u + E d
        use           C x + D u
        outputs       y = Cy x + Dy u
        cost          Σₖ (‖xₖ − x_ref‖²_Q + ‖uₖ − u_ref‖²_R + u_priceᵀ uₖ) + ‖x_N − x_ref‖²_P

    The sum runs over the stages k = 0, …, N − 1, and `‖v‖²_Q` stands for `vᵀ Q v`.

    For a nonlinear plant, use `from_function`. For a device with no state, such as a pump, leave
    out `A`, `B` and every key about states. It has one input, unless another key shows more, as
    `u_max=[3, 5]` or `D=[[1, -1]]` does. A step needs no state for it, and a run no `x0`.

    Values may be scalars, lists, NumPy arrays, sparse matrices or pandas objects, and are stored as
    read-only arrays. A scalar in place of a vector holds for every entry. A weight is a symmetric,
    positive semidefinite matrix, or its diagonal, or a scalar that multiplies the identity. In a
    bound, None, `inf` and anything beyond ±1e19 mean that the entry has no bound. There may be up
    to 500 each of states, inputs, outputs and disturbances.

    Parameters
    ----------
    name : str
        Up to 200 printable characters, distinct within the fleet. By default a subsystem is called
        `subsystem0`, `subsystem1` and so on, by its position.
    A : array_like
        The state matrix in discrete time, of shape (n, n). Unless `terminal` is `"none"`, the pair
        of `A` and `B` must be stabilisable.
    B : array_like
        The input matrix, of shape (n, m). A flat list is one column, or the only row if n is 1.
    Q : array_like
        The weight on `x − x_ref`, of shape (n, n). It is required, and the plant must be detectable
        through it, unless `terminal` is `"none"`. There it is 0 by default.
    R : array_like
        The weight on `u − u_ref`, of shape (m, m). It is required and must be positive definite,
        unless `terminal` is `"none"`. There it is 0 by default, and one that is not definite needs
        the method `"interior"`. A `du_weight` counts towards it, so with one `R` may be 0.
    P : array_like
        The weight on `x_N − x_ref` under `terminal="none"`, by default `Q`. Any other `terminal`
        takes it from the Riccati equation, and refuses this key.
    C, D : array_like
        The use of the shared resources is `C x + D u`, with one row of each matrix per shared row.
        Each is 0 by default. They are not the outputs, which are `Cy` and `Dy`.
    E : array_like
        The matrix through which the known disturbance `d` acts, with n rows. By default there is
        no disturbance.
    neighbours : dict
        By the name of each other subsystem that acts on this one, a dict with the `A`, `B` and `Cy`
        by which it does. See `Neighbour`. It needs the method `"interior"`, and cannot go with
        `estimator` or `w_max`. By default none.
    function
        What `from_function` was given, and otherwise None. Do not set it yourself.
    x_min, x_max : array_like
        Bounds on the states, with n entries. Equal bounds pin an entry. They are relaxable unless
        `laws` names them, and a relaxable bound does not constrain the measured state. By default
        none.
    u_min, u_max : array_like
        Bounds on the inputs, with m entries. Equal bounds pin an entry. By default none.
    u_least : array_like
        Makes an input semicontinuous: its *move*, the value that is applied, is 0 or at least this.
        While `u_max` is below it, the move is 0. By default it is 0, which rules out nothing. This
        key and the next three need the method `"interior"`, and cannot go with `w_max`.
    u_levels : list
        The values that a move may take within its bounds: a flat list if there is one input, and
        otherwise a list for each input. An input with None or an empty list may take any value.
        Later stages of a plan may lie anywhere within the bounds, so make `u_max` the top level.
    min_on, min_off : int
        The minimum up and down times. Once it is switched on, or off, the subsystem stays so for
        this many steps, at most the horizon. It is on while any input that has `u_least` or
        `u_levels` is not 0. Before time 0 it has long been as `u0` says. By default it may switch
        at every step.
    x_floor, x_ceiling : array_like
        The physical range of each state, which never gives way. A measured state beyond it is taken
        for a meter's error, and counts as being on it. By default none.
    laws : str or list of str
        The hard constraints that are physics, so that they are never soft and never give way. Any
        other bound on a state or an output is relaxable: under `on_failure="continue"` it gives way
        if no plan can keep it. Each is one of `"x_min"`, `"x_max"`, `"y_min"`, `"y_max"` and
        `"x_polytope"`, or a single entry such as `"y_min[0]"`. By default none.
    x_polytope, u_polytope : dict
        A dict with the keys `G` and `h`, for `G x <= h` or `G u <= h`. See `Polytope`.
    x_ref, u_ref : array_like
        The references for the states and the inputs, by default 0. Under `terminal="set"` they
        must be an equilibrium of the plant.
    u_price : array_like
        The cost of each input per unit and step, by default 0.
    d : array_like
        The known disturbance, with one entry per column of `E`. By default 0.
    terminal_price : array_like
        Adds `terminal_priceᵀ x_N` to the cost, and is 0 by default. Make it negative for stored
        energy that is worth keeping.
    soft_weight : float
        One positive number, which turns `x_min` and `x_max` into the penalty
        `soft_weight · ‖violation‖²` on the states of stages 1 to N. By default they are hard.
    soft_price : array_like
        Makes `x_min` and `x_max` soft at this cost per unit of violation and step, with n entries.
        It adds to the penalty of `soft_weight`, and needs the method `"interior"`. By default 0.
    Cy, Dy : array_like
        The outputs are `y = Cy x + Dy u`, and either matrix may be left out. An output that has an
        input in it counts at stages 0 to N − 1, and any other at stages 1 to N.
    y_min, y_max : array_like
        Bounds on the outputs. By default none.
    y_ref, y_weight : array_like
        Each output costs `y_weight · (y − y_ref)²` per stage. Both are 0 by default. The `P` of a
        terminal set includes this cost.
    y_soft_price, y_soft_weight : array_like
        Make `y_min` and `y_max` soft, as `soft_price` and `soft_weight` do for the states, but both
        have one entry per output. By default the bounds are hard. `y_soft_price` needs the method
        `"interior"`.
    du_min, du_max : array_like
        Bounds on the change of the inputs, `uₖ − uₖ₋₁`. They must allow a change of 0. By default
        none.
    du_weight : array_like
        The weight on `uₖ − uₖ₋₁`, of shape (m, m). By default none.
    u0 : array_like
        The input before time 0, by default 0. Bounds on the change and `dead_time` start from it.
    dead_time : int
        How many whole steps pass before an input reaches the state, by default 0. The use `D u` and
        the outputs' `Dy u` are not delayed.
    estimator : dict
        A dict with the keys of a Kalman filter, so that `step` can take measurements in place of
        states. See `Estimator`. By default the state itself is measured.
    w_max : array_like
        The most by which each next state may be off, either way. Hard bounds and limits are then
        tightened along the horizon to leave room for that, as in tube MPC. It needs constant `A`
        and `B`. By default nothing is tightened.
    schedule : dict or DataFrame
        Values that change over time: a dict or a DataFrame that gives a key one row per time step,
        from time 0. It overrides the key's constant, and its last row holds from then on. See
        `Schedule` for the keys.
    x0 : array_like
        The first state of a run, which a `Scenario` requires unless it has `initial_states`. It is
        also the first estimate of an `estimator`.
    compute_time : float or callable
        The seconds that one update of this agent takes, by default 0. It is exact on the virtual
        clock, and a lower bound on the real one. It may also be a function of `(name, time)`, where
        `time` is in seconds into the step. A function that also takes `rng` gets a NumPy generator,
        which the network's `seed` fixes.
    share : float
        The weight, by default 1, with which this agent is dealt its allowance, which is its own
        part of each limit that it uses. Under `on_failure="continue"`, an agent that is cut off
        keeps within that.
    opposed_inputs : pair of int, or list of pairs
        The positions of two inputs, such as charging and discharging, of which a move has only one
        above 0. If `"apdg"` or `"newton"` is named, a move may use both, and then draws a warning.
        By default none.
    may_stand_alone : bool
        Whether `C` and `D` are ignored in a problem that shares nothing. By default they are
        refused there, since the limits may have been forgotten. The devices of `energy` set this.

    Raises
    ------
    ModelError
        If a key is unknown or missing, or a value does not fit. The error names the key.

    Examples
    --------
    >>> from asyncmpc import Subsystem
    >>> heater = Subsystem(A=0.9, B=0.5, Q=1, R=0.1, u_min=0, u_max=1, D=2.5)
    >>> heater
    Subsystem(1 state, 1 input)
    >>> heater.A
    array([[0.9]])
    >>> heater.replace(schedule={"u_max": [1, 1, 0]}).schedule.u_max.shape
    (3, 1)
    >>> Subsystem(name="pump", u_levels=[0, 4], u_price=-1, D=1)
    Subsystem('pump', 0 states, 1 input)
    """

    name: Name | None = None
    A: Numbers = _NO_ROWS
    B: Annotated[Numbers, RowPer("state")] = _NO_ROWS
    Q: Annotated[Numbers, Weight("state")] = arrays.read_only(0.0)
    R: Annotated[Numbers, Weight("input")] = arrays.read_only(0.0)
    P: Annotated[Numbers | None, Weight("state")] = None
    C: Annotated[Numbers | None, ColumnPer("state", zero_is_absent=True)] = None
    D: Annotated[Numbers | None, ColumnPer("input", zero_is_absent=True)] = None
    E: Annotated[Numbers | None, RowPer("state")] = None
    neighbours: dict[Name, Neighbour] | None = None
    function: Function | None = None
    x_min: Annotated[
        Lower | None, Signal("state", absent=-inf, below="x_max", confines_use=True)
    ] = None
    x_max: Annotated[Upper | None, Signal("state", absent=inf, confines_use=True)] = None
    u_min: Annotated[
        Lower | None, Signal("input", absent=-inf, below="u_max", confines_use=True)
    ] = None
    u_max: Annotated[Upper | None, Signal("input", absent=inf, confines_use=True)] = None
    u_least: Annotated[Amounts | None, Vector("input")] = None
    u_levels: Levels | None = None
    min_on: Whole | None = None
    min_off: Whole | None = None
    x_floor: Annotated[Lower | None, Vector("state")] = None
    x_ceiling: Annotated[Upper | None, Vector("state")] = None
    laws: Annotated[
        tuple[str, ...], at_most(MOST_LISTED, "laws"), BeforeValidator(one_or_many)
    ] = ()
    x_polytope: Annotated[Polytope | None, PolytopeOn("state")] = None
    u_polytope: Annotated[Polytope | None, PolytopeOn("input")] = None
    x_ref: Annotated[Numbers | None, Signal("state")] = None
    u_ref: Annotated[Numbers | None, Signal("input")] = None
    u_price: Annotated[Numbers | None, Signal("input")] = None
    d: Annotated[Numbers | None, Signal("disturbance")] = None
    terminal_price: Annotated[Numbers | None, Signal("state")] = None
    soft_weight: Positive | None = None
    soft_price: Annotated[
        Amounts | None, Signal("state", confines_use=True, needs_interior=True)
    ] = None
    Cy: Annotated[Numbers | None, ColumnPer("state")] = None
    Dy: Annotated[Numbers | None, ColumnPer("input")] = None
    y_min: Annotated[Lower | None, Signal("output", absent=-inf, below="y_max")] = None
    y_max: Annotated[Upper | None, Signal("output", absent=inf)] = None
    y_ref: Annotated[Numbers | None, Signal("output")] = None
    y_weight: Annotated[Amounts | None, Vector("output")] = None
    y_soft_price: Annotated[Amounts | None, Signal("output", needs_interior=True)] = None
    y_soft_weight: Annotated[Amounts | None, Vector("output")] = None
    du_min: Annotated[Lower | None, Signal("input", absent=-inf, is_rate=True)] = None
    du_max: Annotated[Upper | None, Signal("input", absent=inf, is_rate=True)] = None
    du_weight: Annotated[Numbers | None, Weight("input")] = None
    u0: Annotated[Numbers | None, Vector("input")] = None
    dead_time: Whole = 0
    estimator: Estimator | None = None
    w_max: Annotated[Amounts | None, Vector("state")] = None
    schedule: Annotated["Schedule | None", Columns] = None
    x0: Annotated[Numbers | None, Vector("state")] = None
    compute_time: ComputeTime = 0.0
    share: NonNegative = 1.0
    opposed_inputs: Pairs | None = None
    may_stand_alone: bool = False

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **keys: Unpack[SubsystemKeys]) -> None: ...

        def replace(self, **changes: Unpack[SubsystemKeys]) -> Self: ...  # type: ignore[override]

    @classmethod
    def from_system(
        cls,
        system: StateSpaceLike | NonlinearSystemLike,
        sample_time: RealLike | None = None,
        *,
        outputs: bool = False,
        **fields: Unpack[SubsystemOptions],
    ) -> Self:
        """Take `A` and `B` from a python-control or SciPy state-space model.

        A nonlinear system of python-control is copied with its present `params`, and its Jacobians
        are found by finite differences. It must not depend on time. Any `E d` is added to what its
        update function returns. See `from_function` for the rest.

        Parameters
        ----------
        system : StateSpace or NonlinearIOSystem
            The model, in continuous or discrete time. To python-control `dt=None` means either, so
            build the model with `dt=0` if it is continuous, or with `dt=True` if it is discrete.
        sample_time : float
            The length of a step, in the model's unit of time. A continuous model needs it, and is
            discretised with a zero-order hold, as is any `E`.
        outputs : bool
            The model's own C and D describe its outputs, not its use of a resource. If this is
            True they become `Cy` and `Dy`. By default they are ignored. A nonlinear system's
            outputs cannot be taken.
        **fields
            Any other keys of `Subsystem`.

        Examples
        --------
        >>> from scipy.signal import StateSpace
        >>> from asyncmpc import Subsystem
        >>> integrator = StateSpace(0, 1, 1, 0)
        >>> Subsystem.from_system(integrator, sample_time=0.5, Q=1, R=1, D=1).B
        array([[0.5]])
        """
        return cls._from_keys(keys_of_system(system, sample_time, fields, outputs=outputs))

    @classmethod
    def from_function(
        cls,
        f: FunctionLike,
        *,
        states: WholeLike,
        inputs: WholeLike,
        sample_time: RealLike | None = None,
        disturbances: WholeLike = 0,
        jacobian: FunctionLike | None = None,
        **keys: Unpack[SubsystemOptions],
    ) -> Self:
        """Describe a nonlinear plant by a function.

        Its agent linearises it along its last plan, as in sequential quadratic programming (SQP).
        So a step is `"linearised"` and never certified. It needs `terminal="none"` and the method
        `"interior"`, which become the defaults. The subsystem's `A`, `B` and `E` are zeros, which
        only give its sizes.

        Parameters
        ----------
        f : callable
            `f(x, u)`, or `f(x, u, d)` if there are disturbances. It gets NumPy vectors, and returns
            one number per state. It is called in a thread, and must give the same answer each time.
            It takes no time, so one whose arguments are named as SciPy's `f(t, y)` is refused.
        states, inputs : int
            How many entries `x` and `u` have.
        sample_time : float
            If it is given, `f` returns dx/dt, and is integrated over a step of this length with the
            input held. By default `f` returns the next state.
        disturbances : int
            How many entries the known disturbance `d` has. By default there is none.
        jacobian : callable
            It takes the arguments of `f`, and returns a pair: ∂f/∂x, of shape (n, n), and ∂f/∂u, of
            shape (n, m). By default they are found by finite differences.
        **keys
            Any other keys of `Subsystem`, except `E`, `estimator` and `w_max`. What `neighbours` do
            is added to the next state.

        Examples
        --------
        >>> import numpy as np
        >>> from asyncmpc import Subsystem
        >>> def level(h, inflow):
        ...     return inflow - 0.5 * np.sqrt(h)
        >>> Subsystem.from_function(level, states=1, inputs=1, sample_time=0.5, x_floor=0, D=1)
        Subsystem(1 state, 1 input, nonlinear)
        """
        sizes = states, inputs, disturbances
        return cls._from_keys(keys_of_function(f, jacobian, sizes, sample_time, keys))

    @property
    def state_size(self) -> int:
        """The number of states, n."""
        return len(self.A)

    @property
    def input_size(self) -> int:
        """The number of inputs, m."""
        return int(self.B.shape[1])

    @property
    def output_size(self) -> int:
        """The number of outputs, which is 0 with neither `Cy` nor `Dy`."""
        return next((len(matrix) for matrix in (self.Cy, self.Dy) if matrix is not None), 0)

    def model_post_init(self, context: object) -> None:
        if self.A.size:
            if not self.B.size:
                raise ModelError("is required; add it", "B")
            self._store("A", arrays.as_square(self.A, "A"))
            require_at_most(self.state_size, MOST_DIMENSION, "states", "A")
            fit_fields(self, partial(_required_size, self))
        else:
            _shape_without_states(self)
        _require_sound_sizes(self)
        n, outputs = self.state_size, self.output_size
        if self.schedule is not None:
            self._store("schedule", _shaped_schedule(self, self.schedule))
        if self.estimator is not None:
            measured = n if self.Cy is None else outputs
            self._store("estimator", shaped_estimator(self.estimator, n, measured))
        neighbours = shaped_neighbours(self.neighbours or {}, self.name, n, outputs)
        self._store("neighbours", neighbours or None)
        _require_sound_bounds(self)
        _require_compatible(self)

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        sizes = f"{counted(self.state_size, 'state')}, {counted(self.input_size, 'input')}"
        return f"Subsystem({name}{sizes}{', nonlinear' if self.function else ''})"

    __str__ = __repr__


SIGNALS = signals_of(Subsystem)
BOUND_PAIRS = tuple((key, facts.below) for key, facts in SIGNALS.items() if facts.below)
RATES = tuple(key for key, facts in SIGNALS.items() if facts.is_rate)
_SWITCH_KEYS = ("u_least", "u_levels", "min_on", "min_off", "opposed_inputs")
_INPUT_KEYS = {"u_polytope", *(key for key, facts in SIGNALS.items() if facts.per == "input")}
# The keys that have no meaning without a state.
STATE_KEYS = (
    *keys_per(Subsystem, "state"),
    "A",
    "d",
    "soft_weight",
    "dead_time",
    "estimator",
    "function",
)

if TYPE_CHECKING:  # A type checker cannot follow a base class that is computed.
    _SubsystemSignals = SignalTable
else:
    _SubsystemSignals = signal_table(Subsystem)


class Signals(_SubsystemSignals):
    """What a forecast says to one subsystem: any key of a `Schedule` except `A` and `B`."""


class Schedule(Signals):
    """A subsystem's values over time. Give it as a dict, or as a DataFrame with a column per key.

    Each key has one row per time step, from time 0, and its last row holds from then on. In a flat
    list each number is a whole row. A scheduled key overrides the subsystem's constant.

    A pandas index of times is sorted and must be evenly spaced. Its first row is time 0.

    Parameters
    ----------
    x_min, x_max, u_min, u_max, y_min, y_max, du_min, du_max : array_like
        Bounds, as in `Subsystem`. None stands for no bound at that time.
    x_ref, u_ref, y_ref : array_like
        References, as in `Subsystem`.
    u_price, terminal_price, soft_price, y_soft_price : array_like
        Prices, as in `Subsystem`.
    d : array_like
        The known disturbance.
    A, B : array_like
        One matrix per time step, or its entries in one row. They need `terminal="none"`, and no
        forecast can change them.

    Examples
    --------
    >>> from asyncmpc import Subsystem
    >>> car = Subsystem(A=1, B=0.25, u_min=0, schedule={"u_max": [11, 11, 0]})
    >>> car.schedule.u_max.tolist()
    [[11.0], [11.0], [0.0]]
    """

    A: Matrices | None = None
    B: Matrices | None = None


# `Subsystem` holds a `Schedule`, whose keys are taken from `Subsystem`. This closes the circle.
Subsystem.model_rebuild()
shorten_signature(Subsystem)


# --- A subsystem with no state
#
# It is the case n = 0 of any other: `A`, `B` and `Q` are arrays with no rows, so that the solvers
# need no path of their own. Only the number of inputs must come from elsewhere than `B`.


def _shape_without_states(subsystem: Subsystem) -> None:
    for key in STATE_KEYS:
        if _says_something(key, getattr(subsystem, key)):
            raise _needs_states(key)
        if getattr(subsystem.schedule, key, None) is not None:
            raise _needs_states(f"schedule.{key}")
    inputs = _inputs_shown(subsystem)
    require_at_most(inputs, MOST_DIMENSION, "inputs", "")
    empty = {"A": np.zeros((0, 0)), "B": np.zeros((0, inputs)), "Q": np.zeros((0, 0))}
    for key in keys_per(Subsystem, "state").keys() | {"A"}:
        subsystem._store(key, arrays.read_only(empty[key]) if key in empty else None)
        # So that a copy with other keys, or a saved file, shows its inputs by those keys.
        subsystem.model_fields_set.discard(key)
    fit_fields(subsystem, partial(_required_size, subsystem), skip=empty)


def _says_something(key: str, value: object) -> bool:
    """An empty array does not, as a dump has it, and nor does the default."""
    if isinstance(value, np.ndarray):
        return bool(value.any() if key in ("Q", "C") else value.size)
    return bool(value)


def _needs_states(key: str) -> ModelError:
    if key == "B":
        return ModelError("is required with B; add it, or leave out both if there is no state", "A")
    fix = f"add A and B, or leave out {key} if there is no state"
    return ModelError(f"is required, since {key} is about states; {fix}", "A")


def _inputs_shown(subsystem: Subsystem) -> int:
    """The most inputs that any key shows. A key that shows fewer is refused when it is shaped."""
    shapes = keys_per(Subsystem, "input")
    given = {key: getattr(subsystem, key) for key in shapes if key in subsystem.model_fields_set}
    sizes = [shapes[key].size_shown(value) for key, value in given.items() if value is not None]
    scheduled = subsystem.schedule.present() if subsystem.schedule else {}
    sizes += [
        rows.shape[1] if rows.ndim == 2 else 1 for key, rows in scheduled.items() if key in shapes
    ]
    if subsystem.B.ndim == 2:
        sizes.append(subsystem.B.shape[1])
    if subsystem.u_levels:
        sizes.append(len(subsystem.u_levels))
    sizes += [max(pair) + 1 for pair in listed_pairs(subsystem.opposed_inputs)]
    if not sizes:
        fix = "add A and B, or if there is no state, describe the input with D, u_min or u_max"
        raise ModelError(f"is required; {fix}", "A")
    return max(1, *sizes)


# --- Checks that involve several keys


def _size(subsystem: Subsystem, per: Per) -> int:
    if per == "state":
        return subsystem.state_size
    if per == "input":
        return subsystem.input_size
    if per == "output":
        return subsystem.output_size
    return 0 if subsystem.E is None else int(subsystem.E.shape[1])


def _required_size(subsystem: Subsystem, per: Per, field: str) -> int:
    if size := _size(subsystem, per):
        return size
    if not subsystem.state_size and per in ("state", "disturbance"):
        raise ModelError("is about states, and this subsystem has none; leave it out", field)
    if per == "disturbance" and subsystem.function is not None:
        raise ModelError("the function takes none; give disturbances, and f(x, u, d)", field)
    if per == "disturbance":
        raise ModelError("a disturbance needs the matrix E that carries it; add E", field)
    fix = "add Cy or Dy to this subsystem"
    raise ModelError(f"there are no outputs for it to apply to; {fix}", field)


def signal_size(subsystem: Subsystem, key: str, field: str) -> int:
    """How many entries one row of `key` has. Refuses a key that has nothing to act on."""
    return _required_size(subsystem, SIGNALS[key].per, field)


def _require_sound_sizes(subsystem: Subsystem) -> None:
    outputs, Dy = subsystem.output_size, subsystem.Dy
    require_at_most(outputs, MOST_DIMENSION, "outputs", "Cy")
    if Dy is not None and len(Dy) != outputs:
        expected = f"expected one row per output, as in Cy: ({outputs}, any)"
        raise ModelError(f"{expected}, got {Dy.shape}", "Dy")
    delayed = subsystem.dead_time * subsystem.input_size
    require_at_most(delayed, MOST_DIMENSION, "delayed inputs", "dead_time", "sample more slowly")


def _shaped_schedule(subsystem: Subsystem, schedule: Schedule) -> Schedule:
    shaped = {}
    for key, rows in schedule.present().items():
        field = f"schedule.{key}"
        if key in SIGNALS:
            shaped[key] = arrays.as_series(rows, signal_size(subsystem, key, field), field)
        else:
            shaped[key] = arrays.one_per_step(rows, getattr(subsystem, key).shape, field)
    return Schedule(**shaped)


def _require_sound_bounds(subsystem: Subsystem) -> None:
    series = partial(signal, subsystem)
    for low, high in BOUND_PAIRS:
        arrays.require_ordered(series(low), series(high), low, high)
    floor, ceiling = subsystem.x_floor, subsystem.x_ceiling
    if floor is not None and ceiling is not None:
        arrays.require_ordered(floor[None], ceiling[None], "x_floor", "x_ceiling")
    rates = {key: series(key) for key in RATES}
    for key, rate in rates.items():
        require_rest(key, rate, key)
    if subsystem.laws:
        law_entries(subsystem)  # It refuses a name that is no bound.
    if any(getattr(subsystem, key) is not None for key in _SWITCH_KEYS):
        switches_of(subsystem).require_sound(series("u_min"), series("u_max"), rates)


def require_rest(key: str, rates: Array, field: str) -> None:
    """Refuse a bound on an input's change that does not allow it to stay as it is."""
    if key == "du_min" and (rates > 0).any():
        raise ModelError("would never let the input rest; give 0 or less", field)
    if key == "du_max" and (rates < 0).any():
        raise ModelError("would never let the input rest; give 0 or more", field)


def _require_compatible(subsystem: Subsystem) -> None:
    """Refuse features that are sound alone, but cannot go together."""
    if subsystem.w_max is not None and has_scheduled_matrices(subsystem):
        raise ModelError("needs constant A and B; leave out their schedule, or this", "w_max")
    if subsystem.w_max is not None and switches_of(subsystem).switched.any():
        reason = "counts on small corrections, which a switched input cannot make"
        raise ModelError(f"{reason}; leave it out, and make the bounds soft", "w_max")
    if subsystem.estimator is not None and subsystem.neighbours:
        reason = "would take what the neighbours do for noise; leave it out, and pass states"
        raise ModelError(f"cannot go with neighbours, since it {reason}", "estimator")
    if subsystem.function is None:
        return
    for key in ("A", "B", "E"):
        if np.any(getattr(subsystem, key)) or getattr(subsystem.schedule, key, None) is not None:
            raise ModelError("the function takes its place; leave it out", key)
    for key in ("estimator", "w_max"):
        if getattr(subsystem, key) is not None:
            raise ModelError("is designed for a linear plant; leave it out", key)


# --- The keys with their defaults filled in

# A key, perhaps with one entry: the form in which errors and `laws` name a bound.
_BOUND_NAME = re.compile(r"\s*(\w+)\s*(?:\[\s*(\d+)\s*\])?\s*")


def signal(subsystem: Subsystem, key: str) -> Array:
    """`key` as a series from time 0: its schedule, or else its constant, or else its default."""
    if (series := declared(subsystem, key)) is not None:
        return series
    facts = SIGNALS[key]
    return np.full((1, _size(subsystem, facts.per)), facts.absent)


def law_entries(subsystem: Subsystem) -> dict[str, Mask]:
    """For each key that `laws` can name, which of its entries it does name.

    A *law*, such as a power balance, is a hard constraint: a plan that broke it would describe
    something that cannot happen. Any other bound on a state or an output, such as a charge by the
    morning, is *relaxable*. It may be made soft, or give way in a shortage.
    """
    n, outputs = subsystem.state_size, subsystem.output_size
    facets = 0 if subsystem.x_polytope is None else len(subsystem.x_polytope.h)
    sizes = {"x_min": n, "x_max": n, "y_min": outputs, "y_max": outputs, "x_polytope": facets}
    named = {key: np.zeros(size, dtype=bool) for key, size in sizes.items()}
    for law in subsystem.laws:
        match = _BOUND_NAME.fullmatch(law)
        key, entry = match.groups() if match else (law, None)
        if key in _INPUT_KEYS:
            reason = f"{law!r} is on the inputs, so it never gives way; leave it out"
            raise ModelError(reason, "laws")
        if key not in sizes:
            raise ModelError(f"{law!r} is no bound; {suggestion(key, list(sizes))}", "laws")
        if int(entry or 0) >= sizes[key]:
            reason = f"{law!r} is beyond the {sizes[key]} entries of {key}, which count from 0"
            raise ModelError(f"{reason}; correct it, or leave it out", "laws")
        named[key][slice(None) if entry is None else int(entry)] = True
    return named


def output_matrices(subsystem: Subsystem) -> tuple[Array, Array]:
    """Cy and Dy, with zeros where they are absent."""
    count = subsystem.output_size
    return (
        np.zeros((count, subsystem.state_size)) if subsystem.Cy is None else subsystem.Cy,
        np.zeros((count, subsystem.input_size)) if subsystem.Dy is None else subsystem.Dy,
    )


def usage_matrices(subsystem: Subsystem, rows: int) -> tuple[Array, Array]:
    """C and D, with zeros where they are absent."""
    if not rows and subsystem.may_stand_alone:
        return np.zeros((0, subsystem.state_size)), np.zeros((0, subsystem.input_size))
    for key, matrix in (("C", subsystem.C), ("D", subsystem.D)):
        if matrix is not None and not rows:
            reason = "says what is used of the shared rows, and there are none"
            raise ModelError(f"{reason}; give min or max in shared, or leave this key out", key)
        if matrix is not None and len(matrix) != rows:
            expected = f"expected one row per shared limit, ({rows}, {matrix.shape[1]})"
            hint = "; limits over time go in shared.schedule" if rows > len(matrix) else ""
            if not subsystem.state_size and rows == matrix.shape[1] == 1:
                hint = f"; for several inputs in one shared row, write {matrix.T.tolist()}"
            raise ModelError(f"{expected}, got {matrix.shape}{hint}", key)
    return (
        np.zeros((rows, subsystem.state_size)) if subsystem.C is None else subsystem.C,
        np.zeros((rows, subsystem.input_size)) if subsystem.D is None else subsystem.D,
    )


def measurement_matrices(subsystem: Subsystem) -> tuple[Array, Array]:
    """What is measured: the estimator's C, or else the outputs, or else the whole state."""
    C = None if subsystem.estimator is None else subsystem.estimator.C
    if C is None and subsystem.estimator is not None and subsystem.Cy is not None:
        return output_matrices(subsystem)
    C = np.eye(subsystem.state_size) if C is None else C
    return C, np.zeros((len(C), subsystem.input_size))


def switches_of(subsystem: Subsystem) -> Switches:
    inputs = subsystem.input_size
    return Switches(
        least=np.zeros(inputs) if subsystem.u_least is None else subsystem.u_least,
        levels=subsystem.u_levels or ((),) * inputs,
        opposed=listed_pairs(subsystem.opposed_inputs),
        min_on=subsystem.min_on or 1,
        min_off=subsystem.min_off or 1,
    )


def coupling_of(subsystem: Subsystem) -> Coupling:
    return Coupling.of(subsystem.neighbours, subsystem.state_size, subsystem.output_size)


def neighbours_may_move_use(subsystem: Subsystem) -> bool:
    return subsystem.C is not None and bool(coupling_of(subsystem).on_states.any())


def has_scheduled_matrices(subsystem: Subsystem) -> bool:
    schedule = subsystem.schedule
    return schedule is not None and not (schedule.A is None and schedule.B is None)


def input_weight(subsystem: Subsystem) -> Array:
    """All that weighs on a stage's own input."""
    return subsystem.R if subsystem.du_weight is None else subsystem.R + subsystem.du_weight


# --- State augmentation
#
# A dead time, and a bound on an input's change, both refer to earlier inputs. So those are appended
# to the user's state, which gives the *augmented* state `(x, uₜ₋₁, uₜ₋₂, …)`. The plant
# is then again of the plain form `x⁺ = A x + B u`, and no solver needs to know of either feature.
# A subsystem with neither remembers no inputs, and its augmented state is its own.


def remembered_inputs(subsystem: Subsystem) -> int:
    """How many past inputs the augmented state holds."""
    if subsystem.dead_time:
        return subsystem.dead_time
    rates = (
        getattr(table, key, None) for table in (subsystem, subsystem.schedule) for key in RATES
    )
    has_rates = subsystem.du_weight is not None or any(each is not None for each in rates)
    return 1 if has_rates else 0


def augmented_size(subsystem: Subsystem) -> int:
    return subsystem.state_size + remembered_inputs(subsystem) * subsystem.input_size


def padded(subsystem: Subsystem, values: Array, fill: float = 0.0) -> Array:
    """`values`, with the last axis extended from the user's states to the augmented ones."""
    extra = augmented_size(subsystem) - subsystem.state_size
    if not extra:
        return values
    return np.concatenate([values, np.full((*values.shape[:-1], extra), fill)], axis=-1)


def padded_weight(subsystem: Subsystem, weight: Array) -> Array:
    """A weight on the states, with rows and columns of zeros for the past inputs."""
    return padded(subsystem, padded(subsystem, weight).T).T


def at_rest(subsystem: Subsystem, state: Array, move: Array) -> Array:
    """The augmented state after `move` has been held for long."""
    return np.concatenate([state, *[move] * remembered_inputs(subsystem)])


def acting_inputs(subsystem: Subsystem, state: Array, inputs: Array) -> Array:
    """By stage, what reaches the plant: first the inputs that wait in the augmented `state`."""
    newest_first = state[subsystem.state_size :].reshape(-1, subsystem.input_size)
    waiting = newest_first[: subsystem.dead_time][::-1]
    return np.vstack([waiting, inputs])[: len(inputs)]


def first_input(subsystem: Subsystem) -> Array:
    """The input before time 0."""
    return np.zeros(subsystem.input_size) if subsystem.u0 is None else subsystem.u0


def last_input(subsystem: Subsystem) -> Array:
    """The matrix that picks uₜ₋₁ out of the augmented state."""
    return np.eye(subsystem.input_size, augmented_size(subsystem), subsystem.state_size)


def augmented_matrices(subsystem: Subsystem, A: Array, B: Array) -> tuple[Array, Array]:
    """`A` and `B` for the augmented state. Any leading axes, such as the stages, are kept."""
    *stages, n, m = B.shape
    size = augmented_size(subsystem)
    if size == n:
        return A, B
    augmented_A = np.zeros((*stages, size, size))
    augmented_B = np.zeros((*stages, size, m))
    augmented_A[..., :n, :n] = A
    # Each remembered input moves back by one place, and the new input takes the first.
    augmented_A[..., n:, n:] = np.eye(size - n, k=-m)
    augmented_B[..., n : n + m, :] = np.eye(m)
    if subsystem.dead_time:  # What acts on the plant is the oldest of the remembered inputs.
        augmented_A[..., :n, -m:] = B
    else:
        augmented_B[..., :n, :] = B
    return augmented_A, augmented_B
