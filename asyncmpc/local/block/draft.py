"""A block while it is being built: its unknowns in the user's units, in the order they were added.

`Draft.finished` then leaves out what cannot move, scales the rest, and sorts it by stage.
"""

import zlib
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from asyncmpc.local.block.form import (
    ABSENT,
    Block,
    Border,
    BoundEquations,
    Identities,
    Objective,
    PlanMap,
    Sparse,
)
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.local.statement.within import RoundOff, is_within
from asyncmpc.model.arrays import Array, Indices

# Saved states hold roles, so these three must stay as they are.
_TERM_CODES = 2**20  # A term's key is hashed to one of so many codes.
_ROLES_PER_TERM = 8  # No term adds more kinds of unknown than this.
_ROLE_DIGITS = 6  # An entry's place within its stage is a fraction, and is rounded to compare.
# A variable that starts at 0 has no size of its own, so this part of its unit is added.
_PART_OF_UNIT = 0.1


class Slot(IntEnum):
    """The order of the unknowns within a stage. Each stands near those that it is tied to."""

    OF_INPUTS = 0  # The equations and variables of quantities that have an input in them.
    INPUT = 2
    DYNAMICS = 3
    NEXT_STATE = 4
    OF_NEXT_STATE = 5  # Those of quantities of that state alone.


_SLOTS = 7


def placed(stage: Indices, slot: Slot, entry: Indices, entries: int) -> Array:
    """A number by which to sort the unknown for one of so many `entries`."""
    return stage * _SLOTS + slot.value + entry / (entries + 1)


class Unknowns:
    """Some unknowns of any shape. Each attribute is an array of that shape, to be filled in."""

    ATTRIBUTES = 9

    def __init__(self, ids: Indices, storage: Array) -> None:
        self.ids = ids  # Their numbers in the draft.
        # The attributes are views of one array, which is quicker to make and to join.
        self.storage = storage
        (
            self.start,
            self.unit,  # 0 marks an equation.
            self.lower,
            self.upper,
            self.weight,
            self.ref,
            self.price,  # For an equation, its constant term.
            self.place,
            self.role,
        ) = storage


class Draft:
    def __init__(self) -> None:
        self.constant = 0.0  # The cost of all that cannot move.
        self.impossible = False
        self._storages: list[Array] = []
        self._ties: list[Sparse] = []
        self._count = 0
        self._next_role = 0

    def begin_term(self, key: str, *, is_law: bool = False) -> None:
        """Roles follow from a term's key, and so not from which other terms this step has."""
        code = zlib.crc32(key.encode(), 1 if is_law else 0) % _TERM_CODES
        self._next_role = code * _ROLES_PER_TERM

    def add_variables(self, place: Array, start: Array, unit: Array | float) -> Unknowns:
        """New variables in the shape of `start`, with no cost and no bounds so far."""
        ids = np.arange(self._count, self._count + start.size).reshape(start.shape)
        added = Unknowns(ids, np.zeros((Unknowns.ATTRIBUTES, *start.shape)))
        added.start[:] = start
        added.unit[:] = unit
        added.lower[:] = -np.inf
        added.upper[:] = np.inf
        added.place[:] = place
        added.role[:] = self._next_role
        self._storages.append(added.storage.reshape(Unknowns.ATTRIBUTES, -1))
        self._next_role += 1
        self._count += start.size
        return added

    def add_equations(self, place: Array) -> Unknowns:
        """New equations `0 = 0`, to which `tie` adds variables."""
        return self.add_variables(place, start=np.zeros(place.shape), unit=0.0)

    def tie(self, equations: Indices, variables: Indices, factors: Array | float) -> None:
        """Add each variable, times its factor, to the equation beside it."""
        self._ties.append(Sparse(equations, variables, np.full(len(equations), factors)))

    def finished(
        self,
        terms: Terms,
        unit: Plan,
        plan_ids: Sequence[Indices],
        use: Sparse,
        equations_of_bounds: list[Indices],
        equations_of_dynamics: Indices,
        border: Border,
    ) -> Block:
        """Each argument holds ids where the block will have positions.

        `plan_ids` has an array for each field of a `Plan`, and `use` has cells as its rows.
        """
        every = Unknowns(np.arange(self._count), np.concatenate(self._storages, axis=1))
        start = np.minimum(np.maximum(every.start, every.lower), every.upper)
        is_equation = every.unit == 0
        moves = (every.unit > 0) & (every.lower < every.upper)

        # Put the start into the equations, and scale each so that its entries add up to 1 in size.
        rows, columns, factors = (np.concatenate(each) for each in zip(*self._ties, strict=True))
        residual = every.price + np.bincount(rows, factors * start[columns], self._count)
        entries = factors * (every.unit * moves)[columns]
        sizes = np.bincount(rows, np.abs(entries), self._count)
        equation_scale = 1 / np.where(sizes > 0, sizes, np.inf)
        impossible = self.impossible
        if (settled := is_equation & (sizes == 0)).any():  # These hold already, or never will.
            magnitudes = np.abs(start) + _PART_OF_UNIT * every.unit
            size = np.bincount(rows, magnitudes[columns], self._count).astype(np.float64)
            impossible |= not is_within(np.abs(residual), size, RoundOff.SETTLED)[settled].all()

        kept = np.flatnonzero(moves | (sizes > 0))
        kept = kept[np.argsort(every.place[kept], kind="stable")]
        position = np.full(self._count + 1, ABSENT)  # The extra one keeps ABSENT ids absent.
        position[kept] = np.arange(len(kept))

        def equations_at(ids: Indices) -> BoundEquations:
            return BoundEquations(position[ids], equation_scale[ids])

        units = np.where(is_equation, 1.0, every.unit)
        off_ref = start - every.ref
        fixed_cost = float((every.weight * ~moves) @ off_ref**2 + every.price @ start)
        start_plan = Plan(*(start[ids] for ids in plan_ids))
        stage, place_in_stage = np.divmod(every.place[kept], _SLOTS)
        is_entry = entries != 0
        is_used = position[use.columns] != ABSENT
        return Block(
            terms=terms,
            is_equation=is_equation[kept],
            objective=Objective(
                constant=self.constant + fixed_cost,
                linear=np.where(is_equation, residual * equation_scale, every.price * units)[kept],
                curvature=(2 * every.weight * units**2)[kept],
                offset=(off_ref / units)[kept],
            ),
            lower=((every.lower - start) / units)[kept],
            upper=((every.upper - start) / units)[kept],
            equations=Sparse(
                rows=position[rows[is_entry]],
                columns=position[columns[is_entry]],
                entries=(entries * equation_scale[rows])[is_entry],
            ),
            use=Sparse(
                rows=use.rows[is_used],
                columns=position[use.columns[is_used]],
                entries=(use.entries * units[use.columns])[is_used],
            ),
            start_use=terms.use.of(start_plan),
            border=border._replace(positions=position[border.positions]),
            impossible=impossible,
            plan_map=PlanMap(start_plan, unit, *(position[ids] for ids in plan_ids)),
            identities=Identities(
                stage=stage.astype(np.intp),
                role=every.role[kept] * _SLOTS + place_in_stage.round(_ROLE_DIGITS),
                origin=start[kept],
                scale=np.where(is_equation, equation_scale, units)[kept],
            ),
            bound_equations=list(map(equations_at, equations_of_bounds)),
            dynamics_equations=equations_at(equations_of_dynamics),
        )
