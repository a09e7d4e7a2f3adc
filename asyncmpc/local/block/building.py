"""Turn `Terms` into a `Block`, one term at a time.

What no input and no neighbour can move, such as the charge of a car that is away, is worked out
here. Its cost goes into a constant, its bounds are tested at once, and the solver never sees it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncmpc.local.block.draft import Draft, Slot, Unknowns, placed
from asyncmpc.local.block.form import ABSENT, Block, Border, Sparse
from asyncmpc.local.block.strands import strand_of_multipliers, strand_of_values
from asyncmpc.local.block.units import natural_units
from asyncmpc.local.statement.formulation import identity
from asyncmpc.local.statement.taps import Opening, Tap
from asyncmpc.local.statement.terms import Bound, Peak, Plan, Price, Quantity, Square, Terms
from asyncmpc.model.arrays import Array, Indices, Mask


def block_of(terms: Terms, state: Array, row_sizes: Array, guess: Array | None = None) -> Block:
    """The block for a plan from the measured `state`.

    `row_sizes` are typical totals of the shared rows, or 0 where unknown. The inputs start as near
    to `guess`, by default 0, as their bounds allow.
    """
    start, movable = _start(terms, state, guess)
    unit = natural_units(terms, start, row_sizes)
    return _Builder(terms, start, unit, movable).block()


def opening_of(terms: Terms, state: Array, row_sizes: Array) -> Callable[[Tap], Opening]:
    """For each of the subsystem's own taps, what it tells the readers before any block is built."""
    start, _ = _start(terms, state, None)
    unit = natural_units(terms, start, row_sizes)

    def opening(tap: Tap) -> Opening:
        values = (plan.inputs if tap.is_input else plan.states for plan in (start, unit))
        return Opening(*(float(each[0, tap.entry]) for each in values))

    return opening


def _start(terms: Terms, state: Array, guess: Array | None) -> tuple[Plan, Plan]:
    """A first plan, and a plan that is 1 for each entry that can change and 0 for the others."""
    box, taps = terms.input_box, terms.taps
    inputs = np.minimum(np.maximum(0.0 if guess is None else guess, box.lower), box.upper)
    is_free = box.lower < box.upper
    is_open = np.zeros(terms.dynamics.copies.shape)
    for column, tap in enumerate(taps.copied):
        is_open[tap.stages, column] = tap.number in taps.opened
    is_reached = _reached(terms, is_free, is_open)
    # States that inputs can move start at the measured one, since left alone they might run away.
    states = np.where(is_reached, state, terms.dynamics.run(state, inputs).states)
    start = Plan(states, inputs, terms.dynamics.copies)
    return start, Plan(is_reached.astype(float), is_free.astype(float), is_open)


def _reached(terms: Terms, is_free: Mask, is_open: Array) -> Mask:
    """By stage, the states that some free input or copy may have moved. It errs towards yes."""
    A, F = terms.dynamics.A, terms.dynamics.F
    pushed = ((terms.dynamics.B != 0) & is_free[:, None]).any(axis=2)
    if F is not None:
        pushed |= is_open[:-1] @ (F.T != 0) > 0
    reached = np.zeros((len(A) + 1, A.shape[1]), dtype=bool)
    if pushed.any():
        first_push = int(pushed.any(axis=1).argmax())
        for k in range(first_push, len(A)):
            reached[k + 1] = pushed[k] | A[k][:, reached[k]].any(axis=1)
            if reached[k + 1].all():
                reached[k + 1 :] = True
                break
    return reached


class _Definition(NamedTuple):
    """New variables t for some entries of a quantity, and the equations `quantity − t = 0`."""

    equations: Indices
    variables: Unknowns


class _Builder:
    def __init__(self, terms: Terms, start: Plan, unit: Plan, movable: Plan) -> None:
        self._terms = terms
        self._start = start
        self._unit = unit
        self._movable = movable
        self._draft = Draft()
        # State k comes at the end of stage k − 1, which leads to it.
        self._states = self._add_plain(start.states, unit.states, movable.states, Slot.NEXT_STATE)
        self._inputs = self._add_plain(start.inputs, unit.inputs, movable.inputs, Slot.INPUT)
        self._copies = np.zeros(0, dtype=np.intp)  # Their ids.
        self._border: dict[int, Indices] = {}  # By strand: the ids of its unknowns.

    def block(self) -> Block:
        terms, draft = self._terms, self._draft
        # One spare variable, since LAPACK refuses an empty system.
        draft.add_variables(place=np.array(-1), start=np.zeros(1), unit=1.0)
        if self._start.copies.size:
            self._add_copies()
        equations_of_dynamics = self._add_dynamics()
        equations_of_bounds = [self._add_bound(bound) for bound in terms.bounds]
        for cost in terms.costs:
            draft.begin_term(cost.key)
            if isinstance(cost, Square):
                self._add_square(cost)
            elif isinstance(cost, Price):
                self._plain(cost.quantity).price[cost.quantity.stages] += cost.price
            else:
                self._add_peak(cost)
        for tap in terms.taps.own_and_open:
            self._add_own_tap(tap)
        plan_ids = self._states.ids, self._inputs.ids, self._copies
        border = Border(tuple(self._border), np.array([*self._border.values()], dtype=np.intp))
        return draft.finished(
            terms,
            self._unit,
            plan_ids,
            self._use(),
            equations_of_bounds,
            equations_of_dynamics,
            border,
        )

    def _add_plain(self, values: Array, unit: Array, movable: Array, slot: Slot) -> Unknowns:
        stages, entries = values.shape
        stage = np.arange(stages)[:, None] - (1 if slot is Slot.NEXT_STATE else 0)
        place = placed(stage, slot, np.arange(entries), entries)
        added = self._draft.add_variables(place, values, unit)
        fixed = movable == 0
        added.lower[fixed] = added.upper[fixed] = values[fixed]
        return added

    def _add_copies(self) -> None:
        copies = self._start.copies, self._unit.copies, self._movable.copies
        self._copies = ids = self._add_plain(*copies, Slot.NEXT_STATE).ids.copy()
        taps = self._terms.taps
        for column, tap in enumerate(taps.copied):
            if tap.is_input:
                # There is no input at stage N, so its last row repeats the one before.
                ids[-1, column] = ids[-2, column]
            if tap.number in taps.opened:
                self._border[strand_of_values(tap.number)] = ids[tap.stages, column]

    def _add_own_tap(self, tap: Tap) -> None:
        """`entry − t = 0`, where t is the same as each reader's copy."""
        horizon, inputs = self._start.inputs.shape
        if tap.is_input:
            quantity = Quantity(slice(0, horizon), D=identity(inputs)[[tap.entry]])
        else:
            of_states = identity(self._start.states.shape[1])[[tap.entry]]
            quantity = Quantity(slice(1, horizon + 1), C=of_states)
        self._draft.begin_term(f"tap {tap.is_input} {tap.entry}")
        equations, t = self._define(quantity, np.ones((horizon, 1), dtype=bool))
        opening = self._terms.taps.opened[tap.number]
        t.start[:], t.unit[:] = opening.start, opening.unit
        self._border[strand_of_values(tap.number)] = t.ids
        self._border[strand_of_multipliers(tap.number)] = equations

    def _add_dynamics(self) -> Indices:
        """`Aₖ xₖ + Bₖ uₖ + driftₖ + F copiesₖ − xₖ₊₁ = 0`, for each state that can move."""
        dynamics, draft = self._terms.dynamics, self._draft
        stage, entry = self._movable.states[1:].nonzero()
        equations = draft.add_equations(placed(stage, Slot.DYNAMICS, entry, dynamics.A.shape[1]))
        equations.price[:] = dynamics.drift[stage, entry]
        draft.tie(equations.ids, self._states.ids[stage + 1, entry], -1.0)
        summands = [
            (dynamics.A[stage, entry], self._states.ids),
            (dynamics.B[stage, entry], self._inputs.ids),
        ]
        if dynamics.F is not None:
            summands.append((dynamics.F[entry], self._copies))
        for factors, ids in summands:
            which, column = factors.nonzero()
            draft.tie(equations.ids[which], ids[stage[which], column], factors[which, column])
        by_stage = np.full(dynamics.drift.shape, ABSENT)
        by_stage[stage, entry] = equations.ids
        return by_stage

    def _add_square(self, cost: Square) -> None:
        quantity = cost.quantity
        if quantity.plain:
            self._add_plain_square(cost)
            return
        weight = np.broadcast_to(cost.weight, cost.ref.shape)
        matters = self._moves(quantity) & (weight > 0)
        self._draft.constant += cost.costs(self._start)[~matters].sum()
        variables = self._define(quantity, matters).variables
        variables.weight[:] = weight[matters]
        variables.ref[:] = cost.ref[matters]

    def _add_plain_square(self, cost: Square) -> None:
        variables, stages = self._plain(cost.quantity), cost.quantity.stages
        weight, ref = variables.weight[stages], variables.ref[stages]
        if not weight.any():
            weight[:], ref[:] = cost.weight, cost.ref
            return
        # Two squares on one variable are one square about their weighted mean, and a constant.
        both = weight + cost.weight
        new_part = cost.weight / np.where(both > 0, both, 1)
        self._draft.constant += float((weight * new_part * (cost.ref - ref) ** 2).sum())
        ref += new_part * (cost.ref - ref)
        weight[:] = both

    def _add_bound(self, bound: Bound) -> Indices:
        """Returns, by stage and entry, the equation that states it, or `ABSENT` if none does."""
        draft = self._draft
        draft.begin_term(bound.key, is_law=bound.rank == "law")
        moves = self._moves(bound.quantity)
        if not moves.all():
            draft.impossible |= bool(bound.breaches(self._start)[~moves].any())
            if bound.soft.any():
                draft.constant += bound.costs(self._start)[~moves].sum()

        needs_equation = moves & ((bound.lower > -np.inf) | (bound.upper < np.inf))
        if bound.quantity.plain:
            self._narrow_box(bound, needs_equation & ~bound.soft)
            needs_equation &= bound.soft
        equations = np.full(moves.shape, ABSENT)
        if needs_equation.any():
            definition = self._define(bound.quantity, needs_equation)
            definition.variables.lower[:] = bound.lower[needs_equation]
            definition.variables.upper[:] = bound.upper[needs_equation]
            equations[needs_equation] = definition.equations
            if bound.soft.any():
                self._add_misses(bound, needs_equation, definition)
        return equations

    def _narrow_box(self, bound: Bound, chosen: Mask) -> None:
        """Put a hard bound on the variables themselves. A law and a wish may bound the same one."""
        variables, stages = self._plain(bound.quantity), bound.quantity.stages
        lower, upper = variables.lower[stages], variables.upper[stages]
        lower[chosen] = np.maximum(lower[chosen], bound.lower[chosen])
        upper[chosen] = np.minimum(upper[chosen], bound.upper[chosen])
        self._draft.impossible |= bool((lower > upper).any())

    def _add_misses(self, bound: Bound, chosen: Mask, definition: _Definition) -> None:
        """For a soft bound: `quantity − t − miss = 0`, with t in the bounds and a cost on miss."""
        price = np.broadcast_to(bound.soft_price, chosen.shape)[chosen]
        weight = np.broadcast_to(bound.soft_weight, chosen.shape)[chosen]
        t = definition.variables
        miss_at_start = t.start - np.clip(t.start, t.lower, t.upper)

        def add(which: Mask, sign: int, least: float) -> None:
            start = np.maximum(sign * miss_at_start[which], least)
            misses = self._draft.add_variables(t.place[which], start, t.unit[which])
            misses.lower[:] = least
            misses.price[:] = price[which]
            misses.weight[:] = weight[which]
            self._draft.tie(definition.equations[which], misses.ids, -float(sign))

        # A price has a kink at 0, and so needs one miss above and one below.
        add((price > 0) & (t.upper < np.inf), sign=1, least=0.0)
        add((price > 0) & (t.lower > -np.inf), sign=-1, least=0.0)
        # A weight alone is smooth, so one miss of either sign will do.
        add((price == 0) & (weight > 0), sign=1, least=-np.inf)

    def _add_peak(self, cost: Peak) -> None:
        """`quantity − t − rise = 0` with `t <= floor`, and one paid rise for all stages."""
        values, moves = cost.quantity.of(self._start), self._moves(cost.quantity)
        # What cannot move raises the floor, and is paid for anyway.
        floor = np.maximum(cost.floor, np.where(moves, -np.inf, values).max(axis=0))
        self._draft.constant += cost.price @ (floor - cost.floor)

        matters = moves & (cost.price > 0)
        equations, t = self._define(cost.quantity, matters)
        _, entry = matters.nonzero()
        is_charged = matters.any(axis=0)
        rise_at_start = np.maximum(values.max(axis=0) - floor, 0) * is_charged
        t.start -= rise_at_start[entry]
        t.upper[:] = floor[entry]

        horizon, entries = values.shape
        after_all_stages = placed(np.array(horizon), Slot.OF_INPUTS, np.arange(entries), entries)
        rises = self._draft.add_variables(after_all_stages, rise_at_start, self._unit.inputs[0])
        rises.lower[:] = 0
        rises.upper[~is_charged] = 0
        rises.price[:] = cost.price
        self._draft.tie(equations, rises.ids[entry], -1.0)

    def _define(self, quantity: Quantity, chosen: Mask) -> _Definition:
        stage, entry = chosen.nonzero()
        first, entries = quantity.stages.start, chosen.shape[1]
        if quantity.D is None:
            place = placed(first + stage - 1, Slot.OF_NEXT_STATE, entry, entries)
        else:
            place = placed(first + stage, Slot.OF_INPUTS, entry, entries)
        equations = self._draft.add_equations(place).ids
        for which, ids, factors in self._summands(quantity, stage, entry):
            self._draft.tie(equations[which], ids, factors)

        unit = replace(quantity, stages=slice(0, 1)).magnitude(self._unit)[0, entry]
        variables = self._draft.add_variables(place, quantity.of(self._start)[chosen], unit)
        self._draft.tie(equations, variables.ids, -1.0)
        return _Definition(equations, variables)

    def _use(self) -> Sparse:
        moves = self._moves(self._terms.use)
        summands = self._summands(self._terms.use, *moves.nonzero())
        which, ids, factors = (np.concatenate(each) for each in zip(*summands, strict=True))
        return Sparse(np.flatnonzero(moves)[which], ids, factors)

    def _summands(self, quantity: Quantity, stage: Indices, entry: Indices) -> list[Sparse]:
        """The variables in a quantity, with one row for each (stage, entry) given."""
        summands = []
        for matrix, variables in (
            (quantity.C, self._states.ids),
            (quantity.D, self._inputs.ids),
            (quantity.F, self._copies),
        ):
            if matrix is not None:
                factors = matrix[entry]
                which, column = factors.nonzero()
                ids = variables[quantity.stages.start + stage[which], column]
                summands.append(Sparse(which, ids, factors[which, column]))
        return summands

    def _plain(self, quantity: Quantity) -> Unknowns:
        """The variables that a plain quantity is, at all stages."""
        return self._inputs if quantity.C is None else self._states

    def _moves(self, quantity: Quantity) -> Mask:
        """By stage and entry, whether any input or open copy can change it."""
        return quantity.magnitude(self._movable) > 0
