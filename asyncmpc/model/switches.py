"""Inputs that cannot take every value: their keys, and what those say about one move.

A *move* is the first input of a plan, which is the one that is applied. `u_least` makes an input
semicontinuous, `u_levels` makes it discrete, and `opposed_inputs` makes two inputs complementary.
`min_on` and `min_off` are the minimum up and down times of unit commitment, or *dwell times*.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, Mask, as_numbers, equally_long
from asyncmpc.model.base import AS_IT_IS, as_whole_number
from asyncmpc.model.sizes import MOST_LISTED, listed, require_at_most

# An agent lists its choices at every step, and they multiply over its inputs.
MOST_CHOICES = 256
# A level such as 3 × 1.664 may differ from the bound 4.992 by this part of itself.
_LEVEL_ROUND_OFF = 1e-9

Pair = tuple[int, int]


def _as_list(value: Any) -> list[Any] | None:
    """The entries of anything like a list, and None for a single value."""
    is_single = isinstance(value, str | dict) or getattr(value, "ndim", 1) == 0
    if is_single or not isinstance(value, Iterable):
        return None
    return listed(value, MOST_LISTED, "entries")


def _as_levels(value: object) -> tuple[tuple[float, ...], ...]:
    """One sorted tuple per input, which is empty where the input has no levels."""
    entries = _as_list(value)
    if not entries:
        raise ModelError("expected a list of the values that the input may take, such as [0, 2]")
    is_nested = any(entry is None or _as_list(entry) is not None for entry in entries)
    levels = []
    count = 0
    for own in entries if is_nested else [entries]:
        values = [] if own is None else _as_list(own)
        if values is None:
            raise ModelError(f"mixes lists with the number {own}; give each input a list, or None")
        count += len(values)
        require_at_most(count, MOST_LISTED, "levels", "", "give fewer")
        levels.append(tuple(np.unique(as_numbers(values) + 0.0).tolist()))
    return tuple(levels)


def _as_pairs(value: object) -> Pair | tuple[Pair, ...]:
    """One pair stays as it is, and is not wrapped in a list of one."""
    entries = _as_list(value)
    if entries and all(_as_list(entry) is not None for entry in entries):
        return tuple(map(_as_pair, entries))
    return _as_pair(entries)


def _as_pair(value: object) -> Pair:
    positions = [as_whole_number(each) for each in _as_list(value) or []]
    if len(positions) != 2 or min(positions) < 0:
        raise ModelError("expected two inputs' positions, such as [0, 1], or a list of such pairs")
    return positions[0], positions[1]


Levels = Annotated[tuple[tuple[float, ...], ...], PlainValidator(_as_levels), AS_IT_IS]
Pairs = Annotated[Pair | tuple[Pair, ...], PlainValidator(_as_pairs), AS_IT_IS]


def listed_pairs(given: Pair | tuple[Pair, ...] | None) -> tuple[Pair, ...]:
    return tuple((one, other) for one, other in np.reshape(given or (), (-1, 2)).tolist())


class Span(NamedTuple):
    """The values from `low` to `high`. A level is a span with no width."""

    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Switches:
    """A subsystem's switching keys, with their defaults filled in.

    An input is *switched* if it has a least value or levels. The subsystem is *on* while any
    switched input is not 0.
    """

    least: Array  # By input. It is 0 where there is none.
    levels: tuple[tuple[float, ...], ...]  # By input.
    opposed: tuple[Pair, ...]
    min_on: int
    min_off: int

    @cached_property
    def switched(self) -> Mask:
        return np.logical_or(self.least > 0, [bool(own) for own in self.levels])

    @property
    def switched_entries(self) -> list[int]:
        return [entry for entry, is_switched in enumerate(self.switched) if is_switched]

    @property
    def has_choices(self) -> bool:
        return bool(self.opposed or self.switched.any())

    @property
    def longest_dwell(self) -> int:
        """In steps. A dwell time of 1 binds nothing, as every move lasts that long."""
        return max(self.min_on, self.min_off)

    def spans(self, entry: int, lower: float = -math.inf, upper: float = math.inf) -> list[Span]:
        """The values that one input can take within these bounds."""
        least, levels = float(self.least[entry]), self.levels[entry]
        if levels:
            allowed = [each for each in levels if each == 0 or each >= least or not least]
            return [Span(each, each) for each in allowed if _is_between(each, lower, upper)]
        if not least:
            return [Span(lower, upper)]
        off = [Span(0.0, 0.0)] if lower <= 0 <= upper else []
        start = max(least, lower)
        on = [Span(start, max(start, upper))] if _is_between(start, lower, upper) else []
        return off + on

    def least_size(self, entry: int, sign: int) -> float:
        """Of a switched input that is on, on one side of 0. Infinite if it has no value there."""
        sizes = (sign * span.low for span in self.spans(entry))
        return min((size for size in sizes if size > 0), default=math.inf)

    def is_on(self, move: Array) -> bool:
        """A meter may show a little while a device is off, so it takes half of the least size."""
        return any(
            abs(move[entry]) >= self.least_size(entry, -1 if move[entry] < 0 else 1) / 2
            for entry in self.switched_entries
        )

    def dwell_after(self, move: Array, previous: Array, dwell_left: int) -> int:
        """For how many steps after `move` the subsystem must stay on, or off, as that left it.

        `dwell_left` is that number for the `previous` move.
        """
        if self.longest_dwell <= 1:
            return 0
        is_on = self.is_on(move)
        if is_on != self.is_on(previous):
            dwell_left = self.min_on if is_on else self.min_off
        return max(dwell_left - 1, 0)

    def require_sound(self, lower: Array, upper: Array, rates: Mapping[str, Array]) -> None:
        """Refuse keys that do not go with each other, or with the series of the inputs' bounds.

        `rates` are the bounds on their change, by key.
        """
        self._require_consistent()
        lower, upper = equally_long(lower, upper)
        self.require_a_value(lower, upper)
        for key, series in rates.items():
            self._require_within_rate(np.abs(series).max(axis=0), key)
        if (np.isfinite(lower) & (lower < 0) & (self.least > 0)).any():
            reason = "rules out the negative values that u_min allows; raise u_min to 0"
            other_fix = "give each direction an input and list them in opposed_inputs"
            raise ModelError(f"{reason}, or {other_fix}", "u_least")

    def _require_consistent(self) -> None:
        inputs = len(self.least)
        if len(self.levels) != inputs:
            expected = f"expected a list of levels, or None, for each of the {inputs} inputs"
            raise ModelError(f"{expected}, got {len(self.levels)}", "u_levels")
        if any(max(pair) >= inputs for pair in self.opposed):
            raise ModelError(f"inputs are numbered from 0 to {inputs - 1}", "opposed_inputs")
        if any(one == other for one, other in self.opposed):
            raise ModelError("pairs an input with itself; name two inputs", "opposed_inputs")
        has_negative_level = [min(own, default=0) < 0 for own in self.levels]
        if self.least[has_negative_level].any():
            raise ModelError("rules out the levels below 0; leave it out, or them", "u_least")
        if self.longest_dwell > 1 and not self.switched.any():
            key = "min_on" if self.min_on > 1 else "min_off"
            fix = "give u_least or u_levels, or a device's min_kw"
            raise ModelError(f"needs to know what counts as on; {fix}", key)
        spans = [len(self.spans(entry)) for entry in range(inputs)]
        choices = math.prod(spans) * 2 ** len(self.opposed)
        key = "u_levels" if any(self.levels) else "u_least" if max(spans) > 1 else "opposed_inputs"
        fix = "give fewer, or split the subsystem"
        require_at_most(choices, MOST_CHOICES, "ways to make a move", key, fix)

    def _require_within_rate(self, rates: Array, key: str) -> None:
        """Refuse a bound on the change, given as a size by input, that no switch could keep."""
        for entry, rate in enumerate(rates.tolist()):
            jumps = (above.low - below.high for below, above in pairwise(self.spans(entry)))
            if not _is_between(jump := max(jumps, default=0.0), 0, rate):
                reason = f"input {entry} must change by {jump:g} to switch, which this never allows"
                raise ModelError(f"{reason}; widen it to that much", key)

    def require_a_value(self, lower: Array, upper: Array, field: str | None = None) -> None:
        """Refuse bounds, by time and input, that leave no move at some time."""
        if not self.has_choices:
            return
        _, first_times = np.unique(np.hstack([lower, upper]), axis=0, return_index=True)
        for time in sorted(first_times.tolist()):
            bounds = [*map(Span, lower[time].tolist(), upper[time].tolist())]
            by_input = [self.spans(entry, *own) for entry, own in enumerate(bounds)]
            if [] in by_input:
                entry = by_input.index([])
                raise self._no_value(entry, bounds[entry], time, field)
            for one, other in self.opposed:
                if by_input[one][0].low > 0 and by_input[other][0].low > 0:
                    reason = f"inputs {one} and {other} are opposed, but neither can be 0"
                    fix = "lower a u_min, or add the level 0"
                    raise ModelError(f"{reason}; {fix}", field or "opposed_inputs")

    def _no_value(self, entry: int, bounds: Span, time: int, field: str | None) -> ModelError:
        within = f"from u_min = {bounds.low:g} to u_max = {bounds.high:g}"
        when = f" in row {time}" if time else ""
        if self.levels[entry]:
            reason = f"input {entry} has no level {within}{when}; add one, or widen the bounds"
            return ModelError(reason, field or "u_levels")
        reason = f"input {entry} can be neither 0 nor at least {self.least[entry]:g} {within}{when}"
        return ModelError(f"{reason}; lower u_least, or widen the bounds", field or "u_least")


def _is_between(value: float, lower: float, upper: float) -> bool:
    slack = _LEVEL_ROUND_OFF * abs(value)
    return lower - slack <= value <= upper + slack
