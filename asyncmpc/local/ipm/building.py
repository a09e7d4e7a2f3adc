"""Put an `OCP` into the standard form of `Subproblem`, and presolve and scale it.

`_Builder` adds variables and equations for one term at a time, in the user's units. A soft bound
gets variables for its violation, and a peak charge gets an epigraph variable.

`_Unscaled.presolved` then removes what no input and no neighbour can move, such as the charge of a
car that is away. Its cost goes into a constant, its bounds are tested at once, and the solver never
sees it. What is left is scaled by row and by column, and sorted by stage to make the KKT matrix
banded.

Each unknown also gets a *role*: a number for one entry of one term, which is the same at every
stage and in every step. A warm start finds its values by role and stage.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from asyncmpc.local.formulation import identity
from asyncmpc.local.ipm.scaling import variable_scales
from asyncmpc.local.ipm.subproblem import (
    ABSENT,
    BoundEquations,
    Identities,
    Interface,
    Objective,
    PlanMap,
    Sparse,
    Subproblem,
    joined,
    multiplier_trajectory,
    value_trajectory,
)
from asyncmpc.local.ocp import (
    OCP,
    Bound,
    CouplingVariable,
    Opening,
    Peak,
    Plan,
    Price,
    Quantity,
    Square,
)
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, Indices, Mask

# Saved states hold roles, so these three must stay as they are.
_TERM_CODES = 2**20  # A term's key is hashed to one of so many codes.
_ROLES_PER_TERM = 8  # No term adds more kinds of unknown than this.
_ROLE_DIGITS = 6  # An entry's place within its stage is a fraction, and is rounded to compare.
# A variable that starts at 0 has no size of its own, so this part of its scale is added.
_PART_OF_SCALE = 0.1


def subproblem_of(
    ocp: OCP, state: Array, row_sizes: Array, guess: Array | None = None
) -> Subproblem:
    """The subproblem for a plan from the measured `state`.

    `row_sizes` are typical totals of the shared rows, or 0 where unknown. The inputs start as near
    to `guess`, by default 0, as their bounds allow.
    """
    start, movable = _start(ocp, state, guess)
    scale = variable_scales(ocp, start, row_sizes)
    return _Builder(ocp, start, scale, movable).subproblem()


def opening_of(ocp: OCP, state: Array, row_sizes: Array) -> Callable[[CouplingVariable], Opening]:
    """The start and the scale of each coupling variable that it owns, which its readers need."""
    start, _ = _start(ocp, state, None)
    scale = variable_scales(ocp, start, row_sizes)

    def opening(variable: CouplingVariable) -> Opening:
        values = (plan.inputs if variable.is_input else plan.states for plan in (start, scale))
        return Opening(*(float(each[0, variable.entry]) for each in values))

    return opening


def _start(ocp: OCP, state: Array, guess: Array | None) -> tuple[Plan, Plan]:
    """A first plan, and a plan that is 1 for each entry that can change and 0 for the others."""
    box, coupling = ocp.input_box, ocp.coupling
    inputs = np.minimum(np.maximum(0.0 if guess is None else guess, box.lower), box.upper)
    is_free = box.lower < box.upper
    is_open = np.zeros(ocp.dynamics.copies.shape)
    for column, variable in enumerate(coupling.copied):
        is_open[variable.stages, column] = variable.number in coupling.opened
    is_reached = _reached(ocp, is_free, is_open)
    # States that inputs can move start at the measured one, since left alone they might run away.
    states = np.where(is_reached, state, ocp.dynamics.run(state, inputs).states)
    start = Plan(states, inputs, ocp.dynamics.copies)
    return start, Plan(is_reached.astype(float), is_free.astype(float), is_open)


def _reached(ocp: OCP, is_free: Mask, is_open: Array) -> Mask:
    """By stage, the states that some free input or copy may have moved. It errs towards yes."""
    A, F = ocp.dynamics.A, ocp.dynamics.F
    pushed = ((ocp.dynamics.B != 0) & is_free[:, None]).any(axis=2)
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


# --- The unknowns while they are being added, and their presolve


class _Slot(IntEnum):
    """The order of the unknowns within a stage. Each stands near those that it is tied to."""

    OF_INPUTS = 0  # The equations and variables of quantities that have an input in them.
    INPUT = 2
    DYNAMICS = 3
    NEXT_STATE = 4
    OF_NEXT_STATE = 5  # Those of quantities of that state alone.


_SLOTS = 7


def _placed(stage: Indices, slot: _Slot, entry: Indices, entries: int) -> Array:
    """A number by which to sort the unknown for one of so many `entries`."""
    return stage * _SLOTS + slot.value + entry / (entries + 1)


class _Unknowns:
    """Some unknowns of any shape. Each attribute is an array of that shape, to be filled in."""

    ATTRIBUTES = 9

    def __init__(self, ids: Indices, storage: Array) -> None:
        self.ids = ids  # Their numbers, in the order in which they were added.
        # The attributes are views of one array, which is quicker to make and to join.
        self.storage = storage
        (
            self.start,
            self.scale,  # 0 marks an equation.
            self.lower,
            self.upper,
            self.weight,
            self.ref,
            self.price,  # For an equation, its constant term.
            self.place,
            self.role,
        ) = storage


class _Unscaled:
    def __init__(self) -> None:
        self.constant = 0.0  # The cost of all that cannot move.
        self.is_infeasible = False
        self._storages: list[Array] = []
        self._entries: list[Sparse] = []
        self._count = 0
        self._next_role = 0

    def begin_term(self, key: str, *, is_law: bool = False) -> None:
        """Roles follow from a term's key, and so not from which other terms this step has."""
        code = zlib.crc32(key.encode(), 1 if is_law else 0) % _TERM_CODES
        self._next_role = code * _ROLES_PER_TERM

    def add_variables(self, place: Array, start: Array, scale: Array | float) -> _Unknowns:
        """New variables in the shape of `start`, with no cost and no bounds so far."""
        ids = np.arange(self._count, self._count + start.size).reshape(start.shape)
        added = _Unknowns(ids, np.zeros((_Unknowns.ATTRIBUTES, *start.shape)))
        added.start[:] = start
        added.scale[:] = scale
        added.lower[:] = -np.inf
        added.upper[:] = np.inf
        added.place[:] = place
        added.role[:] = self._next_role
        self._storages.append(added.storage.reshape(_Unknowns.ATTRIBUTES, -1))
        self._next_role += 1
        self._count += start.size
        return added

    def add_equations(self, place: Array) -> _Unknowns:
        """New equations `0 = 0`, to which `add_entries` adds variables."""
        return self.add_variables(place, start=np.zeros(place.shape), scale=0.0)

    def add_entries(self, equations: Indices, variables: Indices, factors: Array | float) -> None:
        """Add each variable, times its factor, to the equation beside it."""
        self._entries.append(Sparse(equations, variables, np.full(len(equations), factors)))

    def presolved(
        self,
        ocp: OCP,
        scale: Plan,
        plan_ids: Sequence[Indices],
        use: Sparse,
        equations_of_bounds: list[Indices],
        equations_of_dynamics: Indices,
        interface: Interface,
    ) -> Subproblem:
        """Each argument holds ids where the subproblem will have positions.

        `plan_ids` has an array for each field of a `Plan`, and `use` has cells as its rows.
        """
        every = _Unknowns(np.arange(self._count), np.concatenate(self._storages, axis=1))
        start = np.minimum(np.maximum(every.start, every.lower), every.upper)
        is_equation = every.scale == 0
        moves = (every.scale > 0) & (every.lower < every.upper)

        # Put the start into the equations, and scale each so that its entries add up to 1 in size.
        rows, columns, factors = joined(self._entries)
        residual = every.price + np.bincount(rows, factors * start[columns], self._count)
        entries = factors * (every.scale * moves)[columns]
        sizes = np.bincount(rows, np.abs(entries), self._count)
        equation_scale = 1 / np.where(sizes > 0, sizes, np.inf)
        is_infeasible = self.is_infeasible
        if (is_empty := is_equation & (sizes == 0)).any():  # They hold already, or never will.
            magnitudes = np.abs(start) + _PART_OF_SCALE * every.scale
            size = np.bincount(rows, magnitudes[columns], self._count).astype(np.float64)
            is_infeasible |= not is_within(np.abs(residual), size, RoundOff.SETTLED)[is_empty].all()

        kept = np.flatnonzero(moves | (sizes > 0))
        kept = kept[np.argsort(every.place[kept], kind="stable")]
        position = np.full(self._count + 1, ABSENT)  # The extra one keeps ABSENT ids absent.
        position[kept] = np.arange(len(kept))

        def equations_at(ids: Indices) -> BoundEquations:
            return BoundEquations(position[ids], equation_scale[ids])

        scales = np.where(is_equation, 1.0, every.scale)
        off_ref = start - every.ref
        fixed_cost = float((every.weight * ~moves) @ off_ref**2 + every.price @ start)
        start_plan = Plan(*(start[ids] for ids in plan_ids))
        stage, place_in_stage = np.divmod(every.place[kept], _SLOTS)
        is_entry = entries != 0
        is_used = position[use.columns] != ABSENT
        return Subproblem(
            ocp=ocp,
            is_equation=is_equation[kept],
            objective=Objective(
                constant=self.constant + fixed_cost,
                linear=np.where(is_equation, residual * equation_scale, every.price * scales)[kept],
                hessian=(2 * every.weight * scales**2)[kept],
                offset=(off_ref / scales)[kept],
            ),
            lower=((every.lower - start) / scales)[kept],
            upper=((every.upper - start) / scales)[kept],
            equations=Sparse(
                rows=position[rows[is_entry]],
                columns=position[columns[is_entry]],
                entries=(entries * equation_scale[rows])[is_entry],
            ),
            use=Sparse(
                rows=use.rows[is_used],
                columns=position[use.columns[is_used]],
                entries=(use.entries * scales[use.columns])[is_used],
            ),
            start_use=ocp.use.of(start_plan),
            interface=interface._replace(positions=position[interface.positions]),
            is_infeasible=is_infeasible,
            plan_map=PlanMap(start_plan, scale, *(position[ids] for ids in plan_ids)),
            identities=Identities(
                stage=stage.astype(np.intp),
                role=every.role[kept] * _SLOTS + place_in_stage.round(_ROLE_DIGITS),
                origin=start[kept],
                scale=np.where(is_equation, equation_scale, scales)[kept],
            ),
            bound_equations=list(map(equations_at, equations_of_bounds)),
            dynamics_equations=equations_at(equations_of_dynamics),
        )


# --- The variables and equations of each term


class _Definition(NamedTuple):
    """New variables t for some entries of a quantity, and the equations `quantity − t = 0`."""

    equations: Indices
    variables: _Unknowns


class _Builder:
    def __init__(self, ocp: OCP, start: Plan, scale: Plan, movable: Plan) -> None:
        self._ocp = ocp
        self._start = start
        self._scale = scale
        self._movable = movable
        self._unscaled = _Unscaled()
        # State k comes at the end of stage k − 1, which leads to it.
        self._states = self._add_plain(start.states, scale.states, movable.states, _Slot.NEXT_STATE)
        self._inputs = self._add_plain(start.inputs, scale.inputs, movable.inputs, _Slot.INPUT)
        self._copies = np.zeros(0, dtype=np.intp)  # Their ids.
        self._interface: dict[int, Indices] = {}  # By trajectory: the ids of its unknowns.

    def subproblem(self) -> Subproblem:
        ocp, unscaled = self._ocp, self._unscaled
        # One spare variable, since LAPACK refuses an empty system.
        unscaled.add_variables(place=np.array(-1), start=np.zeros(1), scale=1.0)
        if self._start.copies.size:
            self._add_copies()
        equations_of_dynamics = self._add_dynamics()
        equations_of_bounds = [self._add_bound(bound) for bound in ocp.bounds]
        for cost in ocp.costs:
            unscaled.begin_term(cost.key)
            if isinstance(cost, Square):
                self._add_square(cost)
            elif isinstance(cost, Price):
                self._plain(cost.quantity).price[cost.quantity.stages] += cost.price
            else:
                self._add_peak(cost)
        for variable in ocp.coupling.own_and_open:
            self._add_coupling_variable(variable)
        plan_ids = self._states.ids, self._inputs.ids, self._copies
        interface = Interface(
            tuple(self._interface), np.array([*self._interface.values()], dtype=np.intp)
        )
        return unscaled.presolved(
            ocp,
            self._scale,
            plan_ids,
            self._use(),
            equations_of_bounds,
            equations_of_dynamics,
            interface,
        )

    def _add_plain(self, values: Array, scale: Array, movable: Array, slot: _Slot) -> _Unknowns:
        stages, entries = values.shape
        stage = np.arange(stages)[:, None] - (1 if slot is _Slot.NEXT_STATE else 0)
        place = _placed(stage, slot, np.arange(entries), entries)
        added = self._unscaled.add_variables(place, values, scale)
        fixed = movable == 0
        added.lower[fixed] = added.upper[fixed] = values[fixed]
        return added

    def _add_copies(self) -> None:
        copies = self._start.copies, self._scale.copies, self._movable.copies
        self._copies = ids = self._add_plain(*copies, _Slot.NEXT_STATE).ids.copy()
        coupling = self._ocp.coupling
        for column, variable in enumerate(coupling.copied):
            if variable.is_input:
                # There is no input at stage N, so its last row repeats the one before.
                ids[-1, column] = ids[-2, column]
            if variable.number in coupling.opened:
                self._interface[value_trajectory(variable.number)] = ids[variable.stages, column]

    def _add_coupling_variable(self, variable: CouplingVariable) -> None:
        """`entry − t = 0`, where t is the same as each reader's copy."""
        horizon, inputs = self._start.inputs.shape
        if variable.is_input:
            quantity = Quantity(slice(0, horizon), D=identity(inputs)[[variable.entry]])
        else:
            of_states = identity(self._start.states.shape[1])[[variable.entry]]
            quantity = Quantity(slice(1, horizon + 1), C=of_states)
        # Saved states hold a hash of this key, so it must keep its spelling.
        self._unscaled.begin_term(f"tap {variable.is_input} {variable.entry}")
        equations, t = self._define(quantity, np.ones((horizon, 1), dtype=bool))
        opening = self._ocp.coupling.opened[variable.number]
        t.start[:], t.scale[:] = opening.start, opening.unit
        self._interface[value_trajectory(variable.number)] = t.ids
        self._interface[multiplier_trajectory(variable.number)] = equations

    def _add_dynamics(self) -> Indices:
        """`Aₖ xₖ + Bₖ uₖ + driftₖ + F copiesₖ − xₖ₊₁ = 0`, for each state that can move."""
        dynamics, unscaled = self._ocp.dynamics, self._unscaled
        stage, entry = self._movable.states[1:].nonzero()
        equations = unscaled.add_equations(
            _placed(stage, _Slot.DYNAMICS, entry, dynamics.A.shape[1])
        )
        equations.price[:] = dynamics.drift[stage, entry]
        unscaled.add_entries(equations.ids, self._states.ids[stage + 1, entry], -1.0)
        summands = [
            (dynamics.A[stage, entry], self._states.ids),
            (dynamics.B[stage, entry], self._inputs.ids),
        ]
        if dynamics.F is not None:
            summands.append((dynamics.F[entry], self._copies))
        for factors, ids in summands:
            which, column = factors.nonzero()
            unscaled.add_entries(
                equations.ids[which], ids[stage[which], column], factors[which, column]
            )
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
        self._unscaled.constant += cost.costs(self._start)[~matters].sum()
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
        self._unscaled.constant += float((weight * new_part * (cost.ref - ref) ** 2).sum())
        ref += new_part * (cost.ref - ref)
        weight[:] = both

    def _add_bound(self, bound: Bound) -> Indices:
        """Returns, by stage and entry, the equation that states it, or `ABSENT` if none does."""
        unscaled = self._unscaled
        unscaled.begin_term(bound.key, is_law=bound.rank == "law")
        moves = self._moves(bound.quantity)
        if np.count_nonzero(bound.misses(self._start)[~moves]):
            unscaled.is_infeasible |= bool(bound.breaches(self._start)[~moves].any())
            unscaled.constant += bound.costs(self._start)[~moves].sum()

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
                self._add_violations(bound, needs_equation, definition)
        return equations

    def _narrow_box(self, bound: Bound, chosen: Mask) -> None:
        """Put a hard bound on the variables themselves. Two bounds may be on the same one."""
        variables, stages = self._plain(bound.quantity), bound.quantity.stages
        lower, upper = variables.lower[stages], variables.upper[stages]
        lower[chosen] = np.maximum(lower[chosen], bound.lower[chosen])
        upper[chosen] = np.minimum(upper[chosen], bound.upper[chosen])
        self._unscaled.is_infeasible |= bool((lower > upper).any())

    def _add_violations(self, bound: Bound, chosen: Mask, definition: _Definition) -> None:
        """For a soft bound: `quantity − t − violation = 0`, with t in the bounds."""
        price = np.broadcast_to(bound.soft_price, chosen.shape)[chosen]
        weight = np.broadcast_to(bound.soft_weight, chosen.shape)[chosen]
        t = definition.variables
        violation_at_start = t.start - np.clip(t.start, t.lower, t.upper)

        def add(which: Mask, sign: int, least: float) -> None:
            start = np.maximum(sign * violation_at_start[which], least)
            violations = self._unscaled.add_variables(t.place[which], start, t.scale[which])
            violations.lower[:] = least
            violations.price[:] = price[which]
            violations.weight[:] = weight[which]
            self._unscaled.add_entries(definition.equations[which], violations.ids, -float(sign))

        # A price has a kink at 0, and so needs one violation above and one below.
        add((price > 0) & (t.upper < np.inf), sign=1, least=0.0)
        add((price > 0) & (t.lower > -np.inf), sign=-1, least=0.0)
        # A weight alone is smooth, so one violation of either sign will do.
        add((price == 0) & (weight > 0), sign=1, least=-np.inf)

    def _add_peak(self, cost: Peak) -> None:
        """`quantity − t − rise = 0` with `t <= floor`, and one paid rise for all stages."""
        values, moves = cost.quantity.of(self._start), self._moves(cost.quantity)
        # What cannot move raises the floor, and is paid for anyway.
        floor = np.maximum(cost.floor, np.where(moves, -np.inf, values).max(axis=0))
        self._unscaled.constant += cost.price @ (floor - cost.floor)

        matters = moves & (cost.price > 0)
        equations, t = self._define(cost.quantity, matters)
        _, entry = matters.nonzero()
        is_charged = matters.any(axis=0)
        rise_at_start = np.maximum(values.max(axis=0) - floor, 0) * is_charged
        t.start -= rise_at_start[entry]
        t.upper[:] = floor[entry]

        horizon, entries = values.shape
        after_all_stages = _placed(np.array(horizon), _Slot.OF_INPUTS, np.arange(entries), entries)
        rises = self._unscaled.add_variables(after_all_stages, rise_at_start, self._scale.inputs[0])
        rises.lower[:] = 0
        rises.upper[~is_charged] = 0
        rises.price[:] = cost.price
        self._unscaled.add_entries(equations, rises.ids[entry], -1.0)

    def _define(self, quantity: Quantity, chosen: Mask) -> _Definition:
        stage, entry = chosen.nonzero()
        first, entries = quantity.stages.start, chosen.shape[1]
        if quantity.D is None:
            place = _placed(first + stage - 1, _Slot.OF_NEXT_STATE, entry, entries)
        else:
            place = _placed(first + stage, _Slot.OF_INPUTS, entry, entries)
        equations = self._unscaled.add_equations(place).ids
        for which, ids, factors in self._summands(quantity, stage, entry):
            self._unscaled.add_entries(equations[which], ids, factors)

        scale = replace(quantity, stages=slice(0, 1)).magnitude(self._scale)[0, entry]
        variables = self._unscaled.add_variables(place, quantity.of(self._start)[chosen], scale)
        self._unscaled.add_entries(equations, variables.ids, -1.0)
        return _Definition(equations, variables)

    def _use(self) -> Sparse:
        moves = self._moves(self._ocp.use)
        summands = self._summands(self._ocp.use, *moves.nonzero())
        which, ids, factors = joined(summands)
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

    def _plain(self, quantity: Quantity) -> _Unknowns:
        """The variables that a plain quantity is, at all stages."""
        return self._inputs if quantity.C is None else self._states

    def _moves(self, quantity: Quantity) -> Mask:
        """By stage and entry, whether any input or open copy can change it."""
        return quantity.magnitude(self._movable) > 0
