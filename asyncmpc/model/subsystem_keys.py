"""What each key of `Subsystem` accepts, for type checkers and editors.

The fields of `Subsystem` say what is stored, which is narrower: a list becomes an array. A test
holds the two lists of keys together.
"""

from collections.abc import Iterable, Mapping
from typing import TypedDict

from asyncmpc.model.accepted import BoundsLike, NumbersLike, RealLike, TableLike, WholeLike
from asyncmpc.model.estimator import Estimator
from asyncmpc.model.functions import PlantFunction
from asyncmpc.model.neighbours import Neighbour
from asyncmpc.model.polytope import PolytopeLike
from asyncmpc.model.signals import SignalTable
from asyncmpc.model.timing import TimingLike


class SubsystemOptions(TypedDict, total=False):
    """The keys that may be left out."""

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


class SubsystemKeys(SubsystemOptions, total=False):
    """All keys, as `replace` takes them."""

    A: NumbersLike
    B: NumbersLike
