"""Inputs that cannot take every value, as a disjunction: a union of boxes on a plan's inputs.

A *choice* is one of those boxes, and so one way to make the first move: a level, or off, or the
range above `u_least`, for each input. A subsystem may also have *dwell times*, which are its
minimum up and down times. Where the first move begins or continues one, the choice binds those
stages as well. Unlike in full mixed-integer MPC, all other stages keep only their bounds, since
they are planned again before they are applied.

If there are several ways to be on, a choice names one input that keeps the subsystem on through the
rest of its dwell time, and with which sign. The next step is free to choose another.

So a plan can be applied exactly if its inputs lie in the box of some choice. Within one box the
problem is convex again. The least box around all of them, their *hull*, gives the convex
relaxation, whose optimum no choice can beat.

A choice may also break a dwell time. Those are listed too, for when the constraints leave no other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntFlag
from itertools import product
from typing import NamedTuple

import numpy as np

from asyncmpc.local.ocp import OCP, Bound, Quantity
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array
from asyncmpc.model.switches import Pair, Span, Switches

# Of an input's largest level or least value: what the barrier may leave between it and a plan.
_ALL_BUT = 1e-3


class Breaks(IntFlag):
    """Which dwell times a choice breaks. A larger value is worse."""

    NONE = 0
    LATER = 1  # It leaves later stages free, though a dwell time covers them.
    NOW = 2  # Its move switches too soon.


class Box(NamedTuple):
    """Bounds by stage and input."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, ocp: OCP) -> "Box":
        return cls(ocp.input_box.lower, ocp.input_box.upper)

    def contains(self, inputs: Array) -> bool:
        return bool(((self.lower <= inputs) & (inputs <= self.upper)).all())

    def applied_to(self, ocp: OCP) -> OCP:
        return ocp.with_input_box(replace(ocp.input_box, lower=self.lower, upper=self.upper))


class Choice(NamedTuple):
    box: Box
    breaks: Breaks


class Dwell(NamedTuple):
    """Whether a subsystem is on, and for how many steps from now it must stay as it is."""

    is_on: bool
    steps: int


@dataclass(frozen=True, slots=True, eq=False)
class Choices:
    """One subsystem's choices in one step. Agents name one by its position in `listed`."""

    listed: Sequence[Choice]
    switches: Switches
    dwell: Dwell  # As the earlier moves have left it.

    def allowed(self, *, relaxes_dwell_times: bool = False) -> list[int]:
        """Those that keep the dwell times, or if the bounds leave none, that break them least."""
        least = min(choice.breaks for choice in self.listed)
        return [
            at for at, each in enumerate(self.listed) if relaxes_dwell_times or each.breaks == least
        ]

    def hull(self, among: Sequence[int]) -> Box:
        lowers, uppers = zip(*(self.listed[at].box for at in among), strict=True)
        return Box(np.min(lowers, axis=0), np.max(uppers, axis=0))

    def made_by(self, inputs: Array) -> int | None:
        """The choice that these inputs lie in, and of several the one that breaks least."""
        around = [at for at, choice in enumerate(self.listed) if choice.box.contains(inputs)]
        return min(around, key=lambda at: self.listed[at].breaks, default=None)

    def can_follow(self, inputs: Array) -> bool:
        """Whether every stage is all but a move that can be made, and keeps the dwell times."""
        switches = self.switches
        for entry in switches.switched_entries:
            lows, highs = np.transpose(switches.spans(entry))
            values = inputs[:, [entry]]
            misses = np.abs(values - values.clip(lows, highs)).min(axis=1)
            if misses.max() > _ALL_BUT * np.abs(lows).max():
                return False
        is_on, left = self.dwell
        for move in inputs:
            if switches.is_on(move) != is_on:
                if left > 0:
                    return False
                is_on = not is_on
                left = switches.min_on if is_on else switches.min_off
            left -= 1
        return True

    def moved_into(self, at: int, inputs: Array) -> Array:
        """The inputs, changed just enough to lie in one choice.

        Opposed inputs are netted first, as the device would do. That leaves a balance intact.
        """
        netted = inputs.copy()
        for pair in self.switches.opposed:
            netted[0, pair] -= max(netted[0, pair].min(), 0)
        return netted.clip(*self.listed[at].box)

    def distances(self, inputs: Array, among: Sequence[int]) -> dict[int, float]:
        """How far the inputs are from each choice, each input in units of its largest size.

        The nearest come first.
        """
        sides = np.abs([*self.hull(among), inputs])
        sizes = np.where(np.isfinite(sides), sides, 0).max(axis=(0, 1))
        sizes[sizes == 0] = 1
        gaps = {at: np.abs(inputs.clip(*self.listed[at].box) - inputs) / sizes for at in among}
        return dict(sorted(((at, float(gaps[at].sum())) for at in among), key=lambda each: each[1]))

    def nearest(self, inputs: Array, *, relaxes_dwell_times: bool = False) -> Array:
        """The inputs, moved into the nearest choice that is allowed."""
        allowed = self.allowed(relaxes_dwell_times=relaxes_dwell_times)
        return self.moved_into(next(iter(self.distances(inputs, allowed))), inputs)


def choices_of(switches: Switches, ocp: OCP, dwell: Dwell) -> Choices:
    bounds = _with_ends(switches, Box.of(ocp))
    listed = []
    for low, high in _first_moves(switches, bounds):
        box = Box(np.vstack([low, bounds.lower[1:]]), np.vstack([high, bounds.upper[1:]]))
        is_on = bool(low[switches.switched].any())  # No span of such an input reaches across 0.
        if is_on == dwell.is_on:
            breaks, steps = Breaks.NONE, dwell.steps
        else:
            breaks = Breaks.NOW if dwell.steps else Breaks.NONE
            steps = switches.min_on if is_on else switches.min_off
        if steps <= 1:
            listed.append(Choice(box, breaks))
            continue
        listed += [Choice(kept, breaks) for kept in _dwelling(switches, box, steps, is_on=is_on)]
        listed.append(Choice(box, breaks | Breaks.LATER))
    return Choices(listed, switches, dwell)


def _with_ends(switches: Switches, bounds: Box) -> Box:
    """Where a switched input has no bound, its lowest or highest value becomes one."""
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    for entry in switches.switched_entries:
        spans = switches.spans(entry)
        lower[np.isinf(lower[:, entry]), entry] = spans[0].low
        upper[np.isinf(upper[:, entry]), entry] = spans[-1].high
    return Box(np.minimum(lower, upper), upper)


def _first_moves(switches: Switches, bounds: Box) -> Iterator[tuple[Array, Array]]:
    """The lower and the upper corner of each box that the first move may lie in."""
    first = zip(bounds.lower[0].tolist(), bounds.upper[0].tolist(), strict=True)
    by_input = [switches.spans(entry, *own) for entry, own in enumerate(first)]
    seen = set()
    # `idle` has one input of each opposed pair, which must not be above 0.
    for spans, idle in product(product(*by_input), product(*switches.opposed)):
        low, high = np.array(spans).T
        high[list(idle)] = np.minimum(high[list(idle)], 0)
        if (low <= high).all() and (key := (*low, *high)) not in seen:
            seen.add(key)
            yield low, high


def _dwelling(switches: Switches, box: Box, steps: int, *, is_on: bool) -> Iterator[Box]:
    """The box narrowed to stay on, or off, for `steps`, in each way that its bounds allow."""
    switched = switches.switched_entries
    if not is_on:
        yield from _narrowed(box, steps, switched, Span(0.0, 0.0))
        return
    for entry in switched:
        if (least := switches.least_size(entry, sign=1)) < np.inf:
            yield from _narrowed(box, steps, [entry], Span(least, np.inf))
        if (least := switches.least_size(entry, sign=-1)) < np.inf:
            yield from _narrowed(box, steps, [entry], Span(-np.inf, -least))


def _narrowed(box: Box, steps: int, entries: list[int], span: Span) -> Iterator[Box]:
    """With these inputs in `span` for the rest of a dwell time, unless their bounds forbid it."""
    lower, upper = box.lower.copy(), box.upper.copy()
    later = slice(1, steps), entries
    lower[later] = np.maximum(lower[later], span.low)
    upper[later] = np.minimum(upper[later], span.high)
    if is_within(lower - upper, np.abs(lower), RoundOff.RECOMPUTED).all():
        yield Box(lower, np.maximum(lower, upper))


# --- A move as a meter shows it

# A reading may be off by this part of an input's largest level, or of its least value.
_METER_ERROR = 0.1


def as_made(switches: Switches, reading: Array, told: Array) -> Array:
    """A reading near a level is that level, or else a rate bound could lock the device there.

    Just above a least value the device can really be. So there it counts only if it was `told` so.
    """
    made = reading.copy()
    for entry in switches.switched_entries:
        spans = switches.spans(entry)
        level, top = min(spans, key=lambda span: abs(span.low - reading[entry]))
        is_near = abs(level - reading[entry]) <= _METER_ERROR * max(abs(low) for low, _ in spans)
        if is_near and (told[entry] == level or not level < reading[entry] <= top):
            made[entry] = level
    return made


# --- A valid inequality for two opposed inputs, such as import and export
#
# Only the first move is made to use one of the two. If exports pay more than imports cost, a later
# stage would buy and sell without limit. But a real move exports only what its other inputs free
# up, and that much can be said by a linear bound. Every move that can be made keeps it.
#
# Take a balance `a·u = b` among inputs that are never negative, with `aᵢ > 0 > aⱼ` for the pair. If
# uᵢ is used then uⱼ is 0, and so `aᵢuᵢ <= max(b, 0) + Σ |aₖ|uₖ`, over the other k with `aₖ < 0`.
# If uᵢ is not used, that holds too. The same goes for uⱼ, with all signs turned.


def with_trade_bounded(ocp: OCP, opposed: tuple[Pair, ...], u_price: Array) -> OCP:
    """Bounds are added only for a pair in a balance, and only if using both would pay."""
    rows, sides = [], []
    for factors, amounts in _balances(ocp):
        for pair in map(list, opposed):
            if factors[pair].prod() >= 0:
                continue
            price_of_both = u_price[:, pair] @ (1 / np.abs(factors[pair]))
            if (price_of_both >= 0).all():
                continue
            for used in pair:
                sign = np.sign(factors[used])
                row = np.minimum(sign * factors, 0)
                row[pair] = 0
                row[used] = abs(factors[used])
                rows.append(row)
                sides.append(np.maximum(sign * amounts, 0))
    if not rows:
        return ocp
    upper = np.column_stack(sides)
    traded = Quantity(ocp.use.stages, D=np.array(rows))
    bound = Bound("opposed_inputs", traded, np.full_like(upper, -np.inf), upper, "firm")
    return replace(ocp, bounds=(*ocp.bounds, bound))


def _balances(ocp: OCP) -> Iterator[tuple[Array, Array]]:
    """Each `a`, with its `b` by stage."""
    may_be_negative = (ocp.input_box.lower < 0).any(axis=0)
    for bound in ocp.bounds:
        C, D = bound.quantity.C, bound.quantity.D
        if bound.rank != "law" or D is None:
            continue
        for entry in np.flatnonzero((bound.lower == bound.upper).all(axis=0)):
            has_states = C is not None and C[entry].any()
            if not has_states and not D[entry, may_be_negative].any():
                yield D[entry], bound.upper[:, entry]
