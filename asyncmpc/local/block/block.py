"""`Terms` in standard form, with states as variables:

    minimise  Σ weight·(v − ref)² + price·v   subject to  A v = b,  lower <= v <= upper.

Every cost and bound is on one variable; anything else gets a variable and a row of its own. What
no input can move is worked out beforehand, and the rest is scaled to changes of about 1.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from asyncmpc.local.block.units import natural_units
from asyncmpc.local.statement.terms import Bound, Peak, Plan, Price, Quantity, Square, Terms
from asyncmpc.model.arrays import Array, Indices, Mask

# Columns of the builder's table of variables.
_COLUMNS = 9
_START, _UNIT, _LOWER, _UPPER, _WEIGHT, _REF, _PRICE, _PLACE, _ROLE = range(_COLUMNS)
# Places within a stage. In this order the KKT matrix is banded.
_INPUT, _INPUT_ROW, _DYNAMICS, _STATE, _STATE_ROW, _PLACES = 2, 0, 3, 4, 5, 7


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """Vectors run over the unknowns: variables and the rows' multipliers, mixed, stage by stage.

    A variable is `(v − start) / unit`, and costs `price·x + ½ curvature·(x + offset)²`. For a
    row, `price` is its residual at the start. A cell is one shared row at one stage.
    """

    terms: Terms
    constant: float
    is_row: Mask
    stage: Indices
    role: Array  # With the stage, it names an unknown alike from step to step.
    origin: Array  # In the user's units, an unknown is `origin + scale · x`.
    scale: Array
    price: Array
    curvature: Array
    offset: Array
    lower: Array
    upper: Array
    matrix: tuple[Indices, Indices, Array]  # Rows, columns and entries of A.
    use: tuple[Indices, Indices, Array]  # Cells, columns and entries.
    start_use: Array
    start: Plan
    unit: Plan
    positions: tuple[Indices, Indices]  # Of states and inputs among the unknowns; −1 if fixed.
    bound_rows: list[tuple[Indices, Array]]  # Per bound and entry: its row or −1, and its scale.
    impossible: bool  # A hard bound is broken by what no input can change.

    def cost_at(self, point: Array) -> float:
        linear = self.price @ np.where(self.is_row, 0.0, point)
        return float(self.constant + linear + self.curvature @ (point + self.offset) ** 2 / 2)

    def plan_at(self, point: Array) -> Plan:
        padded = np.append(point, 0.0)
        states, inputs = (
            start + unit * padded[at]
            for start, unit, at in zip(self.start, self.unit, self.positions, strict=True)
        )
        return Plan(states, inputs)


def block_of(terms: Terms, state: Array, row_sizes: Array, guess: Array | None = None) -> Block:
    """`guess` is where the inputs start; by default at 0, or as near as their bounds allow."""
    box = terms.bounds[0]
    inputs = np.minimum(np.maximum(0.0 if guess is None else guess, box.lower), box.upper)
    idle = terms.dynamics.run(state, inputs)
    free = box.lower < box.upper
    reached = _reached(terms, free)
    # Reached states start where they are now, since left alone they might run away.
    start = Plan(np.where(reached, state, idle.states), inputs)
    with np.errstate(divide="ignore"):
        unit = natural_units(terms, start, row_sizes)
    return _Builder(terms, start, unit, Plan(reached.astype(float), free.astype(float))).block()


def _reached(terms: Terms, free: Mask) -> Mask:
    """The states that some free input may have moved. It errs towards yes."""
    A, pushed = terms.dynamics.A, ((terms.dynamics.B != 0) & free[:, None]).any(axis=2)
    reached = np.zeros((len(A) + 1, A.shape[1]), dtype=bool)
    if pushed.any():
        for k in range(int(pushed.any(axis=1).argmax()), len(A)):
            reached[k + 1] = pushed[k] | A[k][:, reached[k]].any(axis=1)
            if reached[k + 1].all():
                reached[k + 1 :] = True
                break
    return reached


def _placed(stage: Indices, place: int, entry: Indices, entries: int) -> Array:
    return stage * _PLACES + place + entry / (entries + 1)


class _Builder:
    """Rows are entries of the same table as variables, with their residual as `_PRICE`."""

    def __init__(self, terms: Terms, start: Plan, unit: Plan, movable: Plan) -> None:
        self._terms, self._start, self._unit, self._movable = terms, start, unit, movable
        self._tables: list[Array] = []
        self._entries: list[tuple[Indices, Indices, Array]] = []
        self._count, self._constant, self._impossible = 0, 0.0, False
        self._role = 0
        self._ids: list[Indices] = []
        self._plain: list[Array] = []
        for values, size, moves, place in zip(
            start, unit, movable, (_STATE - _PLACES, _INPUT), strict=True
        ):
            stage, entry = np.arange(len(values))[:, None], np.arange(values.shape[1])
            ids, table = self._add(_placed(stage, place, entry, len(entry)), values, size)
            fixed = moves == 0
            table[fixed, _LOWER] = table[fixed, _UPPER] = values[fixed]
            self._ids.append(ids)
            self._plain.append(table)

    def block(self) -> Block:
        terms = self._terms
        self._add(np.array(-1), np.zeros(1), 1.0)  # A spare, since LAPACK refuses an empty system.
        self._dynamics()
        bound_rows = [self._bound(bound) for bound in terms.bounds]
        for term in terms.costs:
            self._begin(term)
            if isinstance(term, Square):
                self._square(term)
            elif isinstance(term, Price):
                self._own(term.quantity)[..., _PRICE] += term.price
            else:
                self._peak(term)
        return self._assembled(bound_rows)

    def _begin(self, term: Bound | Square | Price | Peak) -> None:
        """A term's roles do not depend on which other terms this step has."""
        is_law = isinstance(term, Bound) and term.rank == "law"
        self._role = zlib.crc32(term.key.encode(), is_law) % 2**20 * 8

    def _add(self, place: Array, start: Array, unit: Array | float) -> tuple[Indices, Array]:
        """New variables in the shape of `start`: their numbers, and their part of the table."""
        table = np.zeros((*start.shape, _COLUMNS))
        table[..., _START], table[..., _UNIT], table[..., _PLACE] = start, unit, place
        table[..., _LOWER], table[..., _UPPER] = -np.inf, np.inf
        self._tables.append(table.reshape(-1, _COLUMNS))
        table[..., _ROLE], self._role = self._role, self._role + 1
        self._count += start.size
        return np.arange(self._count - start.size, self._count).reshape(start.shape), table

    def _add_rows(self, place: Array) -> tuple[Indices, Array]:
        return self._add(place, np.zeros(place.shape), 0.0)

    def _link(self, rows: Indices, columns: Indices, entry: float) -> None:
        self._entries.append((rows.ravel(), columns.ravel(), np.full(rows.size, entry)))

    def _own(self, plain: Quantity) -> Array:
        return self._plain[plain.C is None][plain.stages]

    def _sum(
        self, quantity: Quantity, stage: Indices, entry: Indices
    ) -> list[tuple[Indices, Indices, Array]]:
        """The variables in some entries of a quantity: which of those, their numbers, factors."""
        parts = []
        for matrix, ids in zip((quantity.C, quantity.D), self._ids, strict=True):
            if matrix is not None:
                which, column = (factors := matrix[entry]).nonzero()
                columns = ids[quantity.stages.start + stage[which], column]
                parts.append((which, columns, factors[which, column]))
        return parts

    def _define(self, quantity: Quantity, live: Mask) -> tuple[Indices, Array, Array, Array]:
        """A row `quantity − t = 0` and a variable t per live entry, with t's place and unit."""
        stage, entry = live.nonzero()
        offset = _STATE_ROW - _PLACES if quantity.D is None else _INPUT_ROW
        place = _placed(quantity.stages.start + stage, offset, entry, live.shape[1])
        sizes = Quantity(slice(0, 1), quantity.C, quantity.D).magnitude(self._unit)[0, entry]
        rows, _ = self._add_rows(place)
        for which, columns, factors in self._sum(quantity, stage, entry):
            self._entries.append((rows[which], columns, factors))
        ids, table = self._add(place, quantity.of(self._start)[live], sizes)
        self._link(rows, ids, -1.0)
        return rows, table, place, sizes

    def _moves(self, quantity: Quantity) -> Mask:
        return (quantity.of if quantity.plain else quantity.magnitude)(self._movable) > 0

    def _dynamics(self) -> None:
        dynamics, (states, inputs) = self._terms.dynamics, self._ids
        stage, entry = self._movable.states[1:].nonzero()
        rows, table = self._add_rows(_placed(stage, _DYNAMICS, entry, dynamics.drift.shape[1]))
        table[:, _PRICE] = dynamics.drift[stage, entry]
        self._link(rows, states[stage + 1, entry], -1.0)
        for matrix, ids in ((dynamics.A, states), (dynamics.B, inputs)):
            which, column = (factors := matrix[stage, entry]).nonzero()
            self._entries.append((rows[which], ids[stage[which], column], factors[which, column]))

    def _square(self, term: Square) -> None:
        if term.quantity.plain:
            table = self._own(term.quantity)
            table[..., _WEIGHT], table[..., _REF] = term.weight, term.ref
            return
        weight = np.broadcast_to(term.weight, term.ref.shape)
        live = self._moves(term.quantity) & (weight > 0)
        self._constant += term.costs(self._start)[~live].sum()
        _, table, _, _ = self._define(term.quantity, live)
        table[:, _WEIGHT], table[:, _REF] = weight[live], term.ref[live]

    def _bound(self, bound: Bound) -> Indices:
        self._begin(bound)
        moves, soft = self._moves(bound.quantity), bound.soft
        if not moves.all():
            self._impossible |= bool(bound.breaches(self._start)[~moves].any())
            if soft.any():
                self._constant += bound.costs(self._start)[~moves].sum()
        live = moves & ((bound.lower > -np.inf) | (bound.upper < np.inf))
        if bound.quantity.plain:
            table, boxed = self._own(bound.quantity), live & ~soft
            # A law and a wish may bound the same state.
            table[boxed, _LOWER] = np.maximum(table[boxed, _LOWER], bound.lower[boxed])
            table[boxed, _UPPER] = np.minimum(table[boxed, _UPPER], bound.upper[boxed])
            self._impossible |= bool((table[..., _LOWER] > table[..., _UPPER]).any())
            live &= soft
        own_rows = np.full(live.shape, -1)
        if not live.any():
            return own_rows
        rows, table, place, sizes = self._define(bound.quantity, live)
        own_rows[live] = rows
        lower, upper = table[:, _LOWER], table[:, _UPPER] = bound.lower[live], bound.upper[live]
        if soft.any():
            price, weight = (
                np.broadcast_to(each, live.shape)[live]
                for each in (bound.soft_price, bound.soft_weight)
            )
            miss = table[:, _START] - np.clip(table[:, _START], lower, upper)
            # A price needs a miss of each sign. A weight alone is smooth, and one free miss does.
            for sign, which, least in (
                (1, (price > 0) & (upper < np.inf), 0),
                (-1, (price > 0) & (lower > -np.inf), 0),
                (1, (price == 0) & (weight > 0), -np.inf),
            ):
                start = np.maximum(sign * miss[which], least)
                ids, give = self._add(place[which], start, sizes[which])
                give[:, _LOWER], give[:, _PRICE], give[:, _WEIGHT] = (
                    least,
                    price[which],
                    weight[which],
                )
                self._link(rows[which], ids, -sign)
        return own_rows

    def _peak(self, term: Peak) -> None:
        values, moves = term.quantity.of(self._start), self._moves(term.quantity)
        floor = np.maximum(term.floor, np.where(moves, -np.inf, values).max(axis=0))
        self._constant += term.price @ (floor - term.floor)
        live = moves & (term.price > 0)
        rows, table, _, _ = self._define(term.quantity, live)
        entry, charged = live.nonzero()[1], live.any(axis=0)
        rise = np.maximum(values.max(axis=0) - floor, 0) * charged
        table[:, _START] -= rise[entry]
        table[:, _UPPER] = floor[entry]
        place = _placed(np.array(len(values)), 0, np.arange(len(rise)), len(rise))
        ids, rises = self._add(place, rise, self._unit.inputs[0])
        rises[:, _LOWER], rises[:, _PRICE], rises[~charged, _UPPER] = 0, term.price, 0
        self._link(rows, ids[entry], -1.0)

    def _assembled(self, bound_rows: list[Indices]) -> Block:
        table = np.concatenate(self._tables).T.copy()
        start, unit, lower, upper, weight, ref, price, place, role = table
        np.minimum(np.maximum(start, lower), upper, out=start)
        rows, columns, entries = (np.concatenate(each) for each in zip(*self._entries, strict=True))
        is_row, variable = unit == 0, (unit > 0) & (lower < upper)
        residual = price + np.bincount(rows, entries * start[columns], len(start))
        entries = entries * (unit * variable)[columns]
        sizes = np.bincount(rows, np.abs(entries), len(start))
        if (empty := is_row & (sizes == 0)).any():
            terms = np.bincount(rows, (np.abs(start) + 0.1 * unit)[columns], len(start))
            self._impossible |= bool((np.abs(residual) > 1e-7 * terms)[empty].any())
        scale = 1 / np.where(sizes > 0, sizes, np.inf)

        kept = np.flatnonzero(variable | (sizes > 0))
        kept = kept[np.argsort(place[kept], kind="stable")]
        position = np.full(len(start) + 1, -1)
        position[kept] = np.arange(len(kept))
        error, real = start - ref, entries != 0
        unit = np.where(is_row, 1.0, unit)
        begin = Plan(start[self._ids[0]], start[self._ids[1]])
        stage, within = np.divmod(place[kept], _PLACES)
        return Block(
            self._terms,
            self._constant + float((weight * ~variable) @ error**2 + price @ start),
            is_row[kept],
            stage.astype(np.intp),
            role[kept] * _PLACES + within.round(6),
            start[kept],
            np.where(is_row, scale, unit)[kept],
            np.where(is_row, residual * scale, price * unit)[kept],
            (2 * weight * unit**2)[kept],
            (error / unit)[kept],
            ((lower - start) / unit)[kept],
            ((upper - start) / unit)[kept],
            (position[rows[real]], position[columns[real]], (entries * scale[rows])[real]),
            self._use(position, unit),
            self._terms.use.of(begin),
            begin,
            self._unit,
            (position[self._ids[0]], position[self._ids[1]]),
            [(position[ids], scale[ids]) for ids in bound_rows],
            self._impossible,
        )

    def _use(self, position: Indices, unit: Array) -> tuple[Indices, Indices, Array]:
        moves = self._moves(self._terms.use)
        parts = self._sum(self._terms.use, *moves.nonzero())
        which, columns, factors = (np.concatenate(each) for each in zip(*parts, strict=True))
        free = position[columns] >= 0
        cells = np.flatnonzero(moves)[which]
        return cells[free], position[columns[free]], (factors * unit[columns])[free]
