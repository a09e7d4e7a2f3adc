"""A site's hardware: its stations, what each can give, and the circuits that limit them together.

A *pilot* is the current that a station offers its car, which may draw less. A station is planned
either by its pilot or by its mean power over a step. `Outlet` and `_PilotOutlet` hold all that
differs between the two in a plan, and `_outlet` decides which a station is.

A car may use fewer `Phases` than its station has. What it is offered is still counted in the
station's kW, which is what a car would draw that used them all.

`Ratings` turns the circuits into the facets that keep every rating. `site_problem.py` decides at
each step which of those the agents must share.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from msgspec import Struct
from scipy import sparse

from asyncmpc.energy.values import Stages, above_zero, in_range
from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Indices, rows_from
from asyncmpc.model.base import RealLike
from asyncmpc.model.switches import MOST_CHOICES

# --- Stations


class _Current(NamedTuple):
    """What one kW draws on one line, at unity power factor and 1 kV between lines."""

    amps: float
    degrees: float  # From the voltage of that line.


# For each way of wiring a station, its current on each line that it uses.
_CURRENTS = {
    "AB": {"A": _Current(1.0, 30), "B": _Current(1.0, -30)},
    "BC": {"B": _Current(1.0, 30), "C": _Current(1.0, -30)},
    "AC": {"C": _Current(1.0, 30), "A": _Current(1.0, -30)},
    "ABC": dict.fromkeys("ABC", _Current(1 / math.sqrt(3), 0)),
    **{line: {line: _Current(math.sqrt(3), 0)} for line in "ABC"},
}
_VOLTS_PER_KV = 1000
# These may stand between or beside the names of the lines, as in "L1-L2" or "A/N".
_IGNORED_IN_PHASES = " -+,/_N"
# Grids have 208 V between lines, or 380 V and more. Any other voltage is one to neutral.
_NORTH_AMERICAN_LINE_VOLTS = (200, 215)
_MOST_VOLTS_TO_NEUTRAL = 360
# Two voltages within this part of each other are those of one grid, as 230 V × √3 and 400 V are.
_SAME_GRID = 0.12


@dataclass(frozen=True)
class Station:
    """One charger of a `ChargingSite`.

    A station that has `volts`, `min_amps` or `allowed_amps` is planned by its *pilot*, which is the
    current that it offers the car. The limits then hold for the pilots themselves. Any other
    station is planned by its mean power over a step.

    Attributes
    ----------
    name
        What `ChargingSite.plug_in` and the results call it.
    max_kw
        The most power that it can give, in kW. No pilot goes beyond it.
    circuit
        The name of the `Circuit` that it is on. By default it is on none.
    phases
        The lines that it is wired to: such as `"AB"` between two lines, `"A"` to neutral, or
        `"ABC"`. The lines may also be called L1, L2 and L3, and are stored as letters. It is
        required if a circuit above the station has `max_amps`. Without it there is one phase.
    volts
        The voltage that it is supplied at. A station with `phases` takes its circuit's by default.
        For `"A"` or `"ABC"`, give the voltage between lines or to neutral, such as 400 or 230. The
        circuit's `volts` tells which it is. Failing that, 208 and anything above 360 are taken to
        be between lines.
    min_amps
        The least pilot other than 0, which is 6 for most chargers. By default there is none.
    allowed_amps
        The only pilots that it can give, beside 0. By default it can give any.

    Raises
    ------
    ModelError
        If a number is negative, or `phases` names no wiring.

    Examples
    --------
    >>> from asyncmpc.energy import Station
    >>> Station("left", 7.4, circuit="panel", phases="L2-L1").phases
    'AB'
    >>> Station("right", 7.4, volts=230, allowed_amps=[16, 32, 8]).allowed_amps
    (0.0, 8.0, 16.0, 32.0)
    """

    name: str
    max_kw: float
    circuit: str | None = None
    phases: str | None = None
    _: KW_ONLY
    volts: float | None = None
    min_amps: float | None = None
    allowed_amps: tuple[float, ...] | None = None

    if TYPE_CHECKING:  # It accepts more kinds of number than it stores.

        def __init__(
            self,
            name: str,
            max_kw: RealLike,
            circuit: str | None = None,
            phases: str | None = None,
            *,
            volts: RealLike | None = None,
            min_amps: RealLike | None = None,
            allowed_amps: Iterable[RealLike] | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_kw", in_range(self.max_kw, "max_kw"))
        if self.phases is not None:
            object.__setattr__(self, "phases", _lines(self.phases))
        if self.volts is not None:
            object.__setattr__(self, "volts", above_zero(self.volts, "volts"))
        if self.min_amps is not None:
            object.__setattr__(self, "min_amps", in_range(self.min_amps, "min_amps"))
        if self.allowed_amps is not None:
            object.__setattr__(self, "allowed_amps", _currents(self.allowed_amps))


def _lines(phases: object) -> str:
    text = str(phases).upper()
    for digit, line in zip("123", "ABC", strict=True):
        text = text.replace(f"L{digit}", line)
    lines = "".join(sorted(letter for letter in text if letter not in _IGNORED_IN_PHASES))
    if lines not in _CURRENTS:
        raise ModelError(f"expected lines such as AB, A, ABC or L1-L2, got {phases!r}", "phases")
    return lines


def _currents(given: object) -> tuple[float, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ModelError(f"expected a list such as [8, 16, 32], got {given!r}", "allowed_amps")
    currents = {0.0}
    for each in given:  # Counted as they come, since checking millions would take seconds.
        currents.add(in_range(each, "allowed_amps"))
        if len(currents) > MOST_CHOICES:
            reason = f"is over the limit of {MOST_CHOICES} currents; give min_amps instead"
            raise ModelError(reason, "allowed_amps")
    return tuple(sorted(currents))


def _is_same_grid(volts: float, other: float) -> bool:
    return math.isclose(volts, other, rel_tol=_SAME_GRID)


def _line_volts(station: Station, of_circuit: float | None) -> float | None:
    """Between two lines, for a station that has `phases`. None if nobody has said."""
    volts = station.volts
    if volts is None or station.phases is None:
        return of_circuit
    meanings = [volts] if len(station.phases) == 2 else [volts, math.sqrt(3) * volts]
    if of_circuit is not None:
        for meaning in meanings:
            if _is_same_grid(meaning, of_circuit):
                return meaning
        reason = f"{volts:g} does not go with the {of_circuit:g} of its circuit; leave it out"
        raise ModelError(reason, "volts")
    least, most = _NORTH_AMERICAN_LINE_VOLTS
    return volts if least < volts < most or volts > _MOST_VOLTS_TO_NEUTRAL else meanings[-1]


# --- The phases that a car uses

LINES = "ABC"


class Phases(Struct, frozen=True):
    """At a station with three lines, a car draws its pilot from `count` of them to neutral.

    They are among `lines`. Where those are more than `count`, each must have room for the current.
    It is saved as it is, so its fields must keep their names.
    """

    lines: str
    count: int

    @property
    def part(self) -> float:
        """Of the station's power at any pilot."""
        return self.count / len(LINES)


# At any station, whatever its wiring.
ALL_PHASES = Phases(LINES, len(LINES))


def read_phases(given: object) -> Phases:
    """From a number of phases, or the names of their lines."""
    text = str(given).strip().removesuffix(".0")
    if text in ("1", "2", "3"):
        return Phases(LINES, int(text))
    try:
        lines = _lines(given)
    except ModelError:
        reason = f"expected 1, 2 or 3, or lines such as B, AB or L2, got {given!r}"
        raise ModelError(reason, "phases") from None
    return Phases(lines, len(lines))


def joined_lines(*lines: str) -> str:
    return "".join(sorted(set("".join(lines))))


def covering(cars: Sequence[Phases]) -> Phases:
    """What takes as much of every limit as any of these cars."""
    return Phases(joined_lines(*(car.lines for car in cars)), max(car.count for car in cars))


# --- What a station can give

# A power may pass a current that the station can give by this part, and still count as that one.
_ROUND_OFF = 1e-9
_AMP_DECIMALS = 6


class Inputs(NamedTuple):
    """The inputs of a station's agent. Each loads the limits in one way at all steps."""

    phases: list[Phases]  # By input.
    serving: Indices  # By car and step: the input that serves the car, if it is there.


class Outlet:
    """What a station can give, once its voltage is known. Every power here is in kW.

    This kind is planned by mean power. Its agent has an input for each car, which is the mean
    of what that car is offered over the whole step, and the limits hold for those means.
    Below, `present` is the part of each step for which a car is there.
    """

    has_pilot = False

    def __init__(self, station: Station, circuit_volts: float | None) -> None:
        self.name = station.name
        self.lines = station.phases
        self.kw_per_amp = _kw_per_amp(station, circuit_volts)
        self.most = station.max_kw
        self.least = 0.0  # Other than 0 itself.
        self.levels: list[float] = []  # Empty if it can give any power from `least` to `most`.

    def rounded_down(self, kw: float) -> float:
        """The most that it can give without passing `kw`."""
        reach = kw * (1 + _ROUND_OFF)
        if self.levels:
            return max(level for level in self.levels if level <= max(reach, 0))
        return min(max(kw, self.least), self.most) if reach >= self.least else 0.0

    def rounded_up(self, kw: float) -> float:
        """The least that it can give which covers `kw`, or else its most."""
        if self.levels:
            enough = (level for level in self.levels if level * (1 + _ROUND_OFF) >= kw)
            return min(enough, default=self.most)
        return min(max(kw, self.least), self.most) if kw > 0 else 0.0

    def amps(self, kw: float) -> float | None:
        return None if self.kw_per_amp is None else round(kw / self.kw_per_amp, _AMP_DECIMALS)

    def phases_of(self, given: object) -> Phases | None:
        """Those of a car, as a user gives them. They matter only if the station has three."""
        phases = read_phases(given)
        if self.lines and not set(self.lines) & set(phases.lines):
            reason = f"{self.name!r} is wired to {self.lines}, and not to {phases.lines}"
            raise ModelError(f"{reason}; give its lines, or a number of phases", "phases")
        return phases if self.lines == LINES else None

    def inputs(self, cars: Sequence[Phases], present: Array) -> Inputs:
        """`present` has a row for each car."""
        return Inputs(list(cars), np.indices(present.shape)[0])

    def part_counted(self, present: Array) -> Array:
        """The input, and so the use of the limits, for each kW that the car is offered."""
        return present

    def part_flowing(self, present: Array) -> Array:
        """The mean power that reaches the car for each kW of its input."""
        return np.ones_like(present)

    def input_bounds(self, most_kw: Array, present: Array, stages: Stages) -> Array:
        """By stage, given the most that the car may be offered at each step."""
        return stages.means(most_kw * present)

    def offer(self, move: Array, car: int | None, present: float) -> float:
        """What a car is offered under the agent's inputs. `car` is None if it is not planned."""
        return float(move[car]) / present if car is not None and present > 0 else 0.0


class _PilotOutlet(Outlet):
    """Planned by its pilot, which is the sum of its agent's inputs.

    Whichever car is there is offered all of it, and the limits count it for the whole step. There
    is one input, unless the cars differ in their phases. Even then only one is in use at any step,
    and that of the present step comes first.
    """

    has_pilot = True

    def __init__(self, station: Station, circuit_volts: float | None) -> None:
        super().__init__(station, circuit_volts)
        if not (station.min_amps or station.allowed_amps):
            return

        key = "allowed_amps" if station.allowed_amps else "min_amps"
        if self.kw_per_amp is None:
            reason = f"is needed for the {key} of {self.name!r}; give it, as in volts=230"
            raise ModelError(reason, "volts")
        self.least = (station.min_amps or 0.0) * self.kw_per_amp
        highest = self.most * (1 + _ROUND_OFF)
        if station.allowed_amps:
            powers = (amps * self.kw_per_amp for amps in station.allowed_amps[1:])
            self.levels = [0.0, *(kw for kw in powers if self.least <= kw <= highest)]
            self.least = min(self.levels[1:], default=math.inf)
            self.most = self.levels[-1]
        if station.max_kw and self.least > highest:
            most = f"the {station.max_kw / self.kw_per_amp:.4g} A of its max_kw"
            raise ModelError(f"leaves {self.name!r} no current within {most}; raise max_kw", key)

    def inputs(self, cars: Sequence[Phases], present: Array) -> Inputs:
        kinds: dict[Phases, int] = {}
        by_step = np.zeros(present.shape[1], dtype=np.intp)
        if len(set(cars)) > 1:
            for step in np.flatnonzero(present.any(axis=0)):
                there = [car for car, part in zip(cars, present[:, step], strict=True) if part]
                by_step[step] = kinds.setdefault(covering(there), len(kinds))
        return Inputs(list(kinds or cars[:1]), np.broadcast_to(by_step, present.shape))

    def part_counted(self, present: Array) -> Array:
        return np.ones_like(present)

    def part_flowing(self, present: Array) -> Array:
        return present

    def input_bounds(self, most_kw: Array, present: Array, stages: Stages) -> Array:
        return stages.most(most_kw)

    def offer(self, move: Array, car: int | None, present: float) -> float:
        return float(move.sum())


def _outlet(station: Station, circuit_volts: float | None) -> Outlet:
    stated = station.volts, station.min_amps, station.allowed_amps
    kind = _PilotOutlet if any(each is not None for each in stated) else Outlet
    return kind(station, circuit_volts)


def _kw_per_amp(station: Station, circuit_volts: float | None) -> float | None:
    if station.phases is None:
        return None if station.volts is None else station.volts / _VOLTS_PER_KV
    if (volts := _line_volts(station, circuit_volts)) is None:
        return None
    current, *_ = _CURRENTS[station.phases].values()
    return volts / _VOLTS_PER_KV / current.amps


# --- Circuits and their ratings
#
# Stations that load every circuit alike form one row, whose total is their power in kW. A rating in
# kW is then one facet, `G · totals <= h`, over the rows inside that circuit. With a breaker for
# each station there are as many rows as stations, but each loads few facets. So `G` is sparse.
#
# A rating in amps takes more, because the currents on a line differ in phase. Each row adds a
# phasor, whose length grows with its power and whose angle is fixed by its wiring. The rating is a
# circle that the sum must stay in, which is a second-order cone constraint. Chords of that circle
# make linear facets, and they lie inside it, so whatever keeps the facets keeps the rating.
#
# A car with fewer phases than its station loads only the facets of its lines. If those are not
# known it loads the facets of every line, which is the robust counterpart, and is exact since each
# facet is about one line. Other load on a line shrinks the circle by its own amps. By the triangle
# inequality that is safe at any power factor.

_NO_CURRENT = _Current(0, 0)
# The angle that each chord spans. Such chords give away at most 0.9% of a rating, and nothing at
# 0° or ±30°, where a line that feeds only one kind of station has its current.
_CHORD_DEGREES = 15


class _Hookup(NamedTuple):
    """All that the ratings need to know of a station. Stations that agree in it share a row."""

    circuits: tuple[str, ...]  # Its own, and all that this lies within.
    phases: str | None  # None if none of those limits the current.
    volts: float | None  # Between lines, as the station sees it. None likewise.


class _Facet(NamedTuple):
    """The condition `weights · totals[rows] <= most`."""

    rows: Indices
    weights: Array
    most: float
    line: str = ""  # Whose current it limits. It is empty for a limit in kW.


class Weights(NamedTuple):
    """What a car takes of some facets, for each kW of its station. It takes nothing of the rest."""

    facets: Indices
    per_kw: Array


@dataclass(frozen=True)
class Circuit:
    """A transformer, panel or cable of a `ChargingSite`. It may have either rating, or both.

    Attributes
    ----------
    name
        What stations and other circuits call it.
    parent
        The name of the circuit that feeds it. By default there is none.
    max_kw
        The most power for all stations within it together, in kW.
    max_amps
        The most current on each of its three lines, at unity power factor. Up to 0.9% of this
        rating may go unused.
    volts
        The voltage between two lines. It is required with `max_amps`, and tells the stations within
        the circuit their voltage.

    Raises
    ------
    ModelError
        If a rating is negative, or `max_amps` comes without `volts`.

    Examples
    --------
    >>> from asyncmpc.energy import Circuit
    >>> Circuit("panel", parent="main", max_amps=32, volts=400)
    Circuit(name='panel', parent='main', max_kw=None, max_amps=32.0, volts=400.0)
    """

    name: str
    parent: str | None = None
    max_kw: float | None = None
    max_amps: float | None = None
    volts: float | None = None

    if TYPE_CHECKING:  # It accepts more kinds of number than it stores.

        def __init__(
            self,
            name: str,
            parent: str | None = None,
            max_kw: RealLike | None = None,
            max_amps: RealLike | None = None,
            volts: RealLike | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        for key in ("max_kw", "max_amps"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, in_range(getattr(self, key), key))
        if self.max_amps is not None or self.volts is not None:
            object.__setattr__(self, "volts", above_zero(self.volts, "volts"))


Named = TypeVar("Named", Station, Circuit)


class Ratings:
    """A site's ratings as `G · totals <= h`, with `limit` in kW on all stations together.

    There are `rows` totals, and `row_of` says which of them each station adds to. `outlets` says
    what each station can give.
    """

    def __init__(
        self, stations: Sequence[Station], circuits: Sequence[Circuit], limit: float | None
    ) -> None:
        self._circuits = _by_name(circuits, "circuits")
        _by_name(stations, "stations")
        for index, circuit in enumerate(circuits):
            self._path(circuit.parent, f"circuits[{index}].parent")
        hookups = []
        self.outlets: list[Outlet] = []
        for index, station in enumerate(stations):
            try:
                path = self._path(station.circuit, "circuit")
                hookups.append(self._hookup(station, path))
                self.outlets.append(_outlet(station, self._volts(path)))
            except ModelError as error:
                raise error.within(f"stations[{index}]") from None
        self._hookups = list(dict.fromkeys(hookups))  # One for each row.
        self.rows = len(self._hookups)
        row_of = {hookup: row for row, hookup in enumerate(self._hookups)}
        self.row_of = [row_of[hookup] for hookup in hookups]
        self._rows_in: dict[str, list[int]] = {name: [] for name in self._circuits}
        for hookup, row in row_of.items():
            for name in hookup.circuits:
                self._rows_in[name].append(row)

        facets = [] if limit is None else [_Facet(np.arange(self.rows), np.ones(self.rows), limit)]
        self._facets_of: dict[str, range] = {}  # By circuit.
        for circuit in circuits:
            first = len(facets)
            facets += self._facets(circuit)
            self._facets_of[circuit.name] = range(first, len(facets))
        self._all_facets = facets
        self.h = np.array([facet.most for facet in facets])
        weights = np.concatenate([np.zeros(0), *(facet.weights for facet in facets)])
        rows = np.concatenate([np.zeros(0, dtype=np.intp), *(facet.rows for facet in facets)])
        starts = np.cumsum([0, *(len(facet.rows) for facet in facets)])
        self.G = sparse.csr_array((weights, rows, starts), shape=(len(facets), self.rows)).tocsc()

    def weights(self, row: int, phases: Phases) -> Weights:
        """Of a car with these phases. The facets are those of the row, so some weights may be 0."""
        column = slice(*self.G.indptr[row : row + 2])
        facets = self.G.indices[column].astype(np.intp)
        lines = (self._all_facets[facet].line for facet in facets)
        parts = [line in phases.lines if line else phases.part for line in lines]
        return Weights(facets, self.G.data[column] * parts)

    def beside(self, load_amps: Mapping[str, Array], steps: int) -> tuple[Array, Array]:
        """What other load leaves of `h` at each step, and that load's own power in kW.

        `load_amps` has a table of (steps, lines) for each circuit that has any.
        """
        h, all_kw = np.tile(self.h, (steps, 1)), np.zeros(steps)
        for name, table in load_amps.items():
            path, amps = self._path(name, "load_amps"), rows_from(table, 0, steps)
            if (volts := self._volts(path)) is None:
                reason = f"needs the voltage of {name!r}; give that circuit its volts"
                raise ModelError(reason, "load_amps")
            kw = amps.sum(axis=1) * volts / math.sqrt(3) / _VOLTS_PER_KV
            all_kw += kw
            for circuit in path:
                for index in self._facets_of[circuit]:
                    facet = self._all_facets[index]
                    if not facet.line:
                        h[:, index] -= kw
                    elif rating := self._circuits[circuit].max_amps:
                        h[:, index] -= facet.most * amps[:, LINES.index(facet.line)] / rating
        return h, all_kw

    def _path(self, name: str | None, field: str) -> tuple[str, ...]:
        """A circuit and all that it lies within."""
        path: list[str] = []
        while name is not None:
            if name not in self._circuits:
                known = ", ".join(self._circuits) or "none"
                raise ModelError(f"no circuit is named {name!r}; the circuits are {known}", field)
            if name in path:
                raise ModelError(f"{name!r} lies within itself; leave one parent empty", field)
            path.append(name)
            name = self._circuits[name].parent
        return tuple(path)

    def _volts(self, path: tuple[str, ...]) -> float | None:
        """Of the nearest circuit that states any."""
        return next(filter(None, (self._circuits[name].volts for name in path)), None)

    def _hookup(self, station: Station, path: tuple[str, ...]) -> _Hookup:
        rated = [name for name in path if self._circuits[name].max_amps is not None]
        if rated and station.phases is None:
            reason = f"{rated[0]!r} limits the current, so say which lines {station.name!r} is on"
            raise ModelError(reason, "phases")
        if not rated:
            return _Hookup(path, None, None)
        return _Hookup(path, station.phases, _line_volts(station, self._volts(path)))

    def inside(self, circuit: Circuit) -> Array:
        """For each row, 1 if it loads the circuit and otherwise 0."""
        inside = np.zeros(self.rows)
        inside[self._rows_in[circuit.name]] = 1
        return inside

    def _facets(self, circuit: Circuit) -> Iterator[_Facet]:
        rows = np.array(self._rows_in[circuit.name], dtype=np.intp)
        if circuit.max_kw is not None:
            yield _Facet(rows, np.ones(len(rows)), circuit.max_kw)
        if circuit.max_amps is not None:
            for line in LINES:
                yield from self._current_facets(circuit, rows, line)

    def _current_facets(self, circuit: Circuit, rows: Indices, line: str) -> Iterator[_Facet]:
        assert circuit.max_amps is not None
        assert circuit.volts is not None
        hookups = [self._hookups[row] for row in rows]
        currents = [_CURRENTS[hookup.phases or ""].get(line, _NO_CURRENT) for hookup in hookups]
        angles = np.array([current.degrees for current in currents], dtype=np.float64)
        amps = np.array([current.amps for current in currents], dtype=np.float64)
        # A pilot is a current. So where a station's own voltage differs a little, that one counts.
        own = [hookup.volts or circuit.volts for hookup in hookups]
        volts = [each if _is_same_grid(each, circuit.volts) else circuit.volts for each in own]
        amps = amps * _VOLTS_PER_KV / volts
        if not amps.any():
            return
        # The sum of the currents points between the outermost of them, so only that arc matters.
        first = angles[amps > 0].min()
        last = angles[amps > 0].max()
        if first == last:  # They are all in phase, and simply add up.
            yield _Facet(rows, amps, circuit.max_amps, line)
        chord_distance = circuit.max_amps * math.cos(math.radians(_CHORD_DEGREES / 2))
        for normal in np.arange(first + _CHORD_DEGREES / 2, last, _CHORD_DEGREES):
            weights = amps * np.cos(np.radians(angles - normal))
            yield _Facet(rows, weights, chord_distance, line)


def _by_name(items: Sequence[Named], field: str) -> dict[str, Named]:
    found: dict[str, Named] = {}
    for index, item in enumerate(items):
        if item.name in found:
            reason = f"{item.name!r} appears twice; give each its own name"
            raise ModelError(reason, f"{field}[{index}].name")
        found[item.name] = item
    return found
