"""A site's wiring, and the shared rows and facets that keep every circuit within its rating."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from asyncmpc.energy.values import Array, number, positive
from asyncmpc.errors import ModelError

# Per wiring and line: amps per kW at 1 kV between lines, and degrees from that line's voltage.
_CURRENTS = {
    "AB": {"A": (1.0, 30), "B": (1.0, -30)},
    "BC": {"B": (1.0, 30), "C": (1.0, -30)},
    "AC": {"C": (1.0, 30), "A": (1.0, -30)},
    "ABC": dict.fromkeys("ABC", (1 / math.sqrt(3), 0)),
    **{line: {line: (math.sqrt(3), 0)} for line in "ABC"},
}
# Chords of the circle of allowed currents. They give away at most 0.9%, and nothing at 0° or ±30°.
_CHORD = 15


@dataclass(frozen=True)
class Station:
    """One charger. `phases` is `"AB"` between two lines, `"A"` to neutral, or `"ABC"`.

    The lines may also be called L1, L2 and L3.
    """

    name: str
    max_kw: float
    circuit: str | None = None
    phases: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_kw", number(self.max_kw, "max_kw"))
        if self.phases is not None:
            text = str(self.phases).upper()
            for digit, line in zip("123", "ABC", strict=True):
                text = text.replace(f"L{digit}", line)
            lines = "".join(sorted(letter for letter in text if letter not in " -+,/_N"))
            if lines not in _CURRENTS:
                reason = f"expected lines such as AB, A, ABC or L1-L2, got {self.phases!r}"
                raise ModelError(reason, "phases")
            object.__setattr__(self, "phases", lines)


@dataclass(frozen=True)
class Circuit:
    """A transformer, panel or cable, inside its `parent` if it has one.

    `max_amps` holds on each of its three lines, and `volts` is between lines.
    """

    name: str
    parent: str | None = None
    max_kw: float | None = None
    max_amps: float | None = None
    volts: float | None = None

    def __post_init__(self) -> None:
        for key in ("max_kw", "max_amps"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, number(getattr(self, key), key))
        if self.max_amps is not None:
            object.__setattr__(self, "volts", positive(self.volts, "volts"))


Named = TypeVar("Named", Station, Circuit)


class Ratings:
    """One row per set of stations that load the circuits alike, and `G · rows <= h`."""

    def __init__(
        self, stations: Sequence[Station], circuits: Sequence[Circuit], limit: float | None
    ) -> None:
        self._circuits = _by_name(circuits, "circuits")
        _by_name(stations, "stations")
        for index, circuit in enumerate(circuits):
            self._path(circuit.parent, f"circuits[{index}].parent")
        kinds = [
            self._kind(station, f"stations[{index}]") for index, station in enumerate(stations)
        ]
        self._kinds = list(dict.fromkeys(kinds))
        self.rows = len(self._kinds)
        self.row_of = [self._kinds.index(kind) for kind in kinds]
        facets = [] if limit is None else [(np.ones(self.rows), limit)]
        facets += [facet for circuit in circuits for facet in self._facets(circuit)]

        # A facet that the stations cannot reach even at full power only costs time.
        most = np.bincount(self.row_of, [station.max_kw for station in stations])
        facets = [(row, bound) for row, bound in facets if row @ most > bound]
        self.G = np.array([row for row, _ in facets]).reshape(-1, self.rows)
        self.h = np.array([bound for _, bound in facets])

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

    def _kind(self, station: Station, field: str) -> tuple[tuple[str, ...], str | None]:
        path = self._path(station.circuit, f"{field}.circuit")
        rated = [name for name in path if self._circuits[name].max_amps is not None]
        if rated and station.phases is None:
            reason = f"{rated[0]!r} limits the current, so say which lines {station.name!r} is on"
            raise ModelError(reason, f"{field}.phases")
        return path, station.phases if rated else None

    def inside(self, circuit: Circuit) -> Array:
        """1 for each row that loads the circuit."""
        return np.array([circuit.name in path for path, _ in self._kinds], dtype=np.float64)

    def _facets(self, circuit: Circuit) -> Iterator[tuple[Array, float]]:
        inside = self.inside(circuit)
        if circuit.max_kw is not None:
            yield inside, circuit.max_kw
        for line in "ABC" if circuit.max_amps is not None else ():
            assert circuit.max_amps is not None
            assert circuit.volts is not None
            currents = [
                _CURRENTS.get(phases or "", {}).get(line, (0, 0)) for _, phases in self._kinds
            ]
            amps, angles = np.array(currents, dtype=np.float64).T
            amps = amps * inside * 1000 / circuit.volts
            if not amps.any():
                continue
            first, last = angles[amps > 0].min(), angles[amps > 0].max()
            if first == last:
                yield amps, circuit.max_amps
            for normal in np.arange(first + _CHORD / 2, last, _CHORD):
                inset = math.cos(math.radians(_CHORD / 2))
                yield amps * np.cos(np.radians(angles - normal)), circuit.max_amps * inset


def _by_name(items: Sequence[Named], field: str) -> dict[str, Named]:
    found: dict[str, Named] = {}
    for index, item in enumerate(items):
        if item.name in found:
            raise ModelError(
                f"{item.name!r} appears twice; give each its own name", f"{field}[{index}].name"
            )
        found[item.name] = item
    return found
