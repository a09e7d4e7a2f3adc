"""Coupled plants: multifrontal elimination of the coupling variables, along the tree of links.

A *coupling variable* is a state or an input that a neighbour reads. Its values over the horizon are
unknowns of its owner's subproblem, and of each reader's. They join the prices in the Schur
complement system of `schur`, which then becomes large, but is a sum of small dense frontal
matrices: one for each agent, on its own coupling variables and shared rows. Its unknowns come in
*trajectories* of one per stage, as `local/ipm/subproblem.py` defines them.

That system is solved as in Duff and Reid, "The multifrontal solution of indefinite sparse symmetric
linear equations". We depart from it in that the assembly tree is not chosen to reduce fill. It is
the tree by which replies travel. A variable is fully summed at the lowest agent that has its owner
and all its readers in its subtree. That agent eliminates it from the reply that it sends up, and
back-substitutes it into the next request that it passes down. In a chain, no message and no agent's
work then grows with the fleet.

An agent finds out which variables are its to eliminate from the first sweep. There each owner
reports how many readers its variable has, and each reader reports −1. So the sum is 0 once all are
in it. That needs requests to come down the very links by which replies went up. Where they do not,
as on a one-way ring, the root eliminates every variable.

An agent that reads many variables adds their *sums* to the system, as `local/ipm/kkt.py` explains.
Eliminating a sum ties together all that it still meets. So it travels up until those are few. Each
agent orders its own pivots by minimum degree, which takes a hub's rooms before the hub.

The invariant is that **a reply which reaches the root's solver says nothing of coupling variables,
and still holds for the coupled fleet**. So that solver is the same with and without them.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from msgspec import structs
from scipy.linalg import lapack

from asyncmpc.local.ipm.building import opening_of
from asyncmpc.local.ipm.iterate import Iterate
from asyncmpc.local.ipm.kkt import CoupledKkt, FrontalMatrix, SchurBlock, sum_of_blocks
from asyncmpc.local.ipm.lagrangian import Lagrangian, Point, far_from
from asyncmpc.local.ipm.subproblem import (
    Subproblem,
    agent_of_sum,
    is_price,
    is_sum,
    multiplier_trajectory,
    price_trajectory,
    row_of,
    value_trajectory,
    variable_of,
)
from asyncmpc.local.ocp import OCP, Opening, Plan, Price, Quantity, owner_of
from asyncmpc.local.step_data import StepData
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model import sizes
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.neighbours import LEAST_SAVING
from asyncmpc.protocol.interior import messages
from asyncmpc.protocol.interior.messages import HUGE, Copy, Original, R, Reply, Request, T

# --- One subproblem's side

# A variable that rests at 0 has no size of its own, so this part of its scale is added to any size.
_PART_OF_SCALE = 0.1


def found(data: StepData, row_sizes: Array) -> messages.CouplingFound:
    coupling = data.ocp.coupling
    readers_left = {each.number: -1 for each in coupling.copied if coupling.is_member(each.owner)}
    counts = {own: sum(map(coupling.is_member, each)) for own, each in coupling.readers.items()}
    read = [variable for variable, count in counts.items() if count]
    if not read:
        return messages.CouplingFound({}, readers_left)
    opening = opening_of(data.ocp, data.state, row_sizes)
    readers_left |= {variable.number: counts[variable] for variable in read}
    return messages.CouplingFound({each.number: opening(each) for each in read}, readers_left)


def opened(ocp: OCP, openings: Mapping[int, Opening]) -> OCP:
    """With each copy at the start that its owner gave. So the measured states have now arrived."""
    coupling, copies = ocp.coupling, ocp.dynamics.copies.copy()
    for column, variable in enumerate(coupling.copied):
        if variable.number in openings:
            copies[:, column] = openings[variable.number].start
    numbers = (variable.number for variable in (*coupling.copied, *coupling.readers))
    own = {number: openings[number] for number in numbers if number in openings}
    return replace(ocp.given(copies), coupling=replace(coupling, opened=own))


def with_interface(reply: Reply, iterate: Iterate, kkt: CoupledKkt) -> Reply:
    """Each change in use goes on past the shared rows. That part is moved to `interface`."""
    trajectories, cells = kkt.trajectories, iterate.subproblem.start_use.size

    def by_trajectory(change: Array) -> dict[int, Array]:
        parts = change[cells:].reshape(len(trajectories), -1, *change.shape[1:])
        return dict(zip(trajectories, parts, strict=True))

    match reply:
        case messages.Factored():
            return structs.replace(
                reply,
                use_change=reply.use_change[:cells],
                interface=by_trajectory(reply.use_change),
            )
        case messages.Predicted():
            both = np.column_stack([reply.use_per_second_order, reply.use_per_barrier])
            return structs.replace(
                reply,
                use_per_second_order=reply.use_per_second_order[:cells],
                use_per_barrier=reply.use_per_barrier[:cells],
                interface=by_trajectory(both),
            )
        case messages.Corrected():
            return structs.replace(
                reply,
                use_change=reply.use_change[:cells],
                interface=by_trajectory(reply.use_change),
                interface_error=kkt.interface_error(
                    reply.use_change[cells:], iterate.multiplier_size
                ),
            )
    return reply


def own_values(subproblem: Subproblem, unknowns: Array) -> dict[int, Array]:
    """By trajectory, of the coupling variables that the agent owns."""
    own = (value_trajectory(each.number) for each in subproblem.ocp.coupling.own_and_open)
    return {trajectory: unknowns[_positions(subproblem, trajectory)] for trajectory in own}


def put_values(subproblem: Subproblem, unknowns: Array, interface: Mapping[int, Array]) -> None:
    """The owner and all readers must start from the same values, as they take the same steps."""
    for variable in subproblem.ocp.coupling.opened:
        trajectory = value_trajectory(variable)
        unknowns[_positions(subproblem, trajectory)] = interface[trajectory]


def for_a_check(
    lagrangian: Lagrangian, point: Point, plan: Plan, cost_size: float
) -> tuple[tuple[Original, ...], tuple[Copy, ...]]:
    subproblem = lagrangian.subproblem
    if not subproblem.interface.trajectories:
        return (), ()
    coupling, gradient = subproblem.ocp.coupling, lagrangian.gradient(point)
    flat_slope = lagrangian.flat_slope(point, gradient, cost_size)
    originals, copies = [], []
    for variable in coupling.own_and_open:
        at = _positions(subproblem, value_trajectory(variable.number))
        path = (plan.inputs if variable.is_input else plan.states)[:, variable.entry]
        original = Original(
            variable=variable.number,
            values=path if variable.is_input else path[1:],
            size=float(np.abs(path).max()) + _PART_OF_SCALE * coupling.opened[variable.number].unit,
            slope=gradient.total[at],
            flat_slope=flat_slope,
            far=far_from(point.unknowns[at]),
        )
        originals.append(original)
    for column, variable in enumerate(coupling.copied):
        if variable.number in coupling.opened:
            at = _positions(subproblem, value_trajectory(variable.number))
            values = plan.copies[variable.stages, column]
            copies.append(Copy(variable.number, values, gradient.total[at]))
    return tuple(originals), tuple(copies)


def on_its_own(subproblem: Subproblem, point: Point, plan: Plan) -> OCP:
    """The agent's problem if its neighbours kept to `plan`, and it paid for what they read.

    The prices are those of the `point`, and say what a small change would cost the readers.
    """
    ocp, horizon = subproblem.ocp, len(plan.inputs)
    if not subproblem.interface.trajectories:
        return ocp
    of_states, of_inputs = np.zeros_like(plan.states), np.zeros_like(plan.inputs)
    for variable in subproblem.ocp.coupling.own_and_open:
        at = _positions(subproblem, multiplier_trajectory(variable.number))
        prices = of_inputs if variable.is_input else of_states[1:]
        prices[:, variable.entry] = point.unknowns[at] * subproblem.identities.scale[at]
    states = Quantity(slice(0, horizon + 1), C=np.eye(of_states.shape[1]), plain=True)
    paid = (
        Price("coupling", states, of_states),
        Price("coupling", ocp.input_box.quantity, of_inputs),
    )
    return replace(
        ocp.given(plan.copies), costs=(*ocp.costs, *paid), coupling=ocp.coupling.closed()
    )


def _positions(subproblem: Subproblem, trajectory: int) -> Indices:
    trajectories, positions = subproblem.interface
    return np.asarray(positions[trajectories.index(trajectory)])


# --- Elimination on the way up, and back-substitution on the way down

_ByTrajectory = dict[int, Array]  # Each array has one row per stage.

# With more variables times stages than these, each holds up the event loop for a millisecond.
_HEAVY_FACTORS = 200
_HEAVY_SUBSTITUTION = 2000


class Eliminator:
    """One agent's node of the assembly tree, for one step."""

    def __init__(self, horizon: int, shared_rows: int) -> None:
        self.rows = shared_rows  # How many the present solve has.
        self._horizon = horizon
        self._below: set[int] = set()  # The variables of its subtree that nobody lower eliminates.
        self._own: set[int] = set()  # Those of them that it eliminates.
        self._sums: set[int] = set()  # The sums that have reached it.
        self._order = _Order((), [])

        # What it has taken out of the last replies, for the requests that follow.
        self._openings: dict[int, Opening] = {}
        self._warm_values: _ByTrajectory = {}
        self._factors: _Multifrontal
        # The steps of its own trajectories if nothing above moved: those of the predictor, those
        # per unit of each of the corrector's two terms, and those of a refinement.
        self._predictor: list[Array] = []
        self._per_term: list[Array] = []
        self._refinement: list[Array] = []

    def is_heavy(self, reply: Reply | None = None) -> bool:
        """Whether eliminating from this reply is, or with None substituting into a request."""
        most = _HEAVY_FACTORS if isinstance(reply, messages.Factored) else _HEAVY_SUBSTITUTION
        return len(self._below) * self._horizon > most

    def has_work_in(self, reply: Reply) -> bool:
        if self._own or isinstance(reply, messages.CouplingFound):
            return True
        return isinstance(reply, messages.Factored) and bool(_sums_in(reply.interface))

    # --- On the way up

    def eliminated(self, reply: R) -> R:
        """From the reply on the agent's whole subtree, the one to send up."""
        if not self.has_work_in(reply):
            return reply
        with np.errstate(all="ignore"):  # A breakdown shows as NaN, as in a worker.
            return cast(R, self._eliminated(reply))

    def _eliminated(self, reply: Reply) -> Reply:
        match reply:
            case messages.CouplingFound():
                return self._found(reply)
            case messages.Built():
                left = {k: v for k, v in reply.interface.items() if variable_of(k) not in self._own}
                self._warm_values = _without(reply.interface, left)
                return structs.replace(reply, interface=left)
            case messages.Factored():
                return self._factored(reply)
            case messages.Predicted():
                self._per_term, left = self._factors.forward(reply.interface)
                of_rows, left = self._shared_rows_apart(left, columns=(2,))
                return structs.replace(
                    reply,
                    use_per_second_order=reply.use_per_second_order + of_rows[:, 0],
                    use_per_barrier=reply.use_per_barrier + of_rows[:, 1],
                    interface=left,
                )
            case messages.Corrected():
                self._refinement, left = self._factors.forward(reply.interface)
                of_rows, left = self._shared_rows_apart(left)
                return structs.replace(reply, use_change=reply.use_change + of_rows, interface=left)
            case messages.Checked():
                return self._checked(reply)
        return reply

    def _found(self, reply: messages.CouplingFound) -> messages.CouplingFound:
        self._below, self._order = set(reply.readers_left), _Order((), [])
        self._own = {variable for variable, left in reply.readers_left.items() if left == 0}
        self._openings = {variable: reply.openings[variable] for variable in self._own}
        return messages.CouplingFound(
            _without(reply.openings, self._own), _without(reply.readers_left, self._own)
        )

    def _factored(self, reply: messages.Factored) -> messages.Factored:
        self._sums = _sums_in(reply.interface)
        if not self._own:
            return reply  # It only has to pass the steps of those sums down.
        horizon, pattern = self._horizon, tuple(f.trajectories for f in reply.frontal_matrices)
        if pattern != self._order.pattern:
            groups = _by_owner(self._own) + _sums_to_eliminate(pattern, self._own, self._sums)
            self._order = _Order(pattern, _minimum_degree_order(pattern, groups, horizon))
        self._factors = factors = _Multifrontal(reply.frontal_matrices, self._order.pivots, horizon)
        self._predictor, left = factors.forward(reply.interface)
        of_rows, left = self._shared_rows_apart(left)
        frontals, blocks = [], []
        for frontal in factors.frontals_left:
            if all(map(is_price, frontal.trajectories)):
                blocks.append(_as_block(frontal))
            else:
                frontals.append(frontal)
        return structs.replace(
            reply,
            use_change=reply.use_change + of_rows,
            schur_blocks=sum_of_blocks([reply.schur_blocks, tuple(blocks)]),
            frontal_matrices=tuple(frontals),
            interface=left,
        )

    def _checked(self, reply: messages.Checked) -> messages.Checked:
        copies: dict[int, list[Copy]] = defaultdict(list)
        for copy in reply.copies:
            copies[copy.variable].append(copy)
        own = [each for each in reply.originals if each.variable in self._own]
        differ = not all(_agree(original, copies[original.variable]) for original in own)
        fall = sum(_fall_of_the_bound(original, copies[original.variable]) for original in own)
        return structs.replace(
            reply,
            breaks_a_bound=reply.breaks_a_bound or differ,
            dual_bound=reply.dual_bound - fall,
            originals=tuple(each for each in reply.originals if each.variable not in self._own),
            copies=tuple(each for each in reply.copies if each.variable not in self._own),
        )

    def _shared_rows_apart(
        self, rhs: _ByTrajectory, columns: tuple[int, ...] = ()
    ) -> tuple[Array, _ByTrajectory]:
        """The trajectories of the shared rows as one array by stage and row, and the others."""
        horizon, rows = self._horizon, self.rows
        by_stage = np.zeros((horizon, rows, *columns))
        prices = set(filter(is_price, rhs))
        for trajectory in prices:
            by_stage[:, row_of(trajectory)] = rhs[trajectory]
        return by_stage.reshape(horizon * rows, *columns), _without(rhs, prices)

    # --- On the way down

    def substituted(self, request: Request[Any]) -> Request[Any]:
        """The request for the agent and its subtree. One that eliminates nothing passes all on."""
        if isinstance(request, messages.Build):
            self.rows = len(request.row_sizes)
        if not self._below:
            return request
        match request:
            case messages.Build():
                known = {**request.openings, **self._openings}
                openings = {variable: known[variable] for variable in sorted(self._below)}
                return structs.replace(request, openings=openings)
            case messages.WarmStart():
                values = self._needed({**request.interface, **self._warm_values})
                return structs.replace(request, interface=values)
            case messages.Predict():
                return self._with_steps(request, self._predictor)
            case messages.Correct():
                pairs = zip(self._predictor, self._per_term, strict=True)
                weights = np.array([request.second_order_weight, request.barrier])
                return self._with_steps(request, [step + more @ weights for step, more in pairs])
            case messages.Refine():
                return self._with_steps(request, self._refinement)
        return request

    def _with_steps(self, request: messages.Priced, steps: Sequence[Array]) -> messages.Priced:
        known = request.interface
        if self._own:
            by_row = request.price_change.reshape(self._horizon, self.rows).T
            prices = {price_trajectory(row): change for row, change in enumerate(by_row)}
            with np.errstate(all="ignore"):
                known = self._factors.backward(steps, {**known, **prices})
        return structs.replace(request, interface=self._needed(known))

    def _needed(self, by_trajectory: _ByTrajectory) -> _ByTrajectory:
        wanted = _trajectories_of(self._below | self._sums)
        return {each: by_trajectory[each] for each in wanted if each in by_trajectory}


def _sums_in(trajectories: Iterable[int]) -> set[int]:
    return set(filter(is_sum, map(variable_of, trajectories)))


def _trajectories_of(variables: Iterable[int]) -> list[int]:
    kinds = value_trajectory, multiplier_trajectory
    return [kind(variable) for variable in sorted(variables) for kind in kinds]


def _without(table: Mapping[int, T], keys: Container[int]) -> dict[int, T]:
    return {key: value for key, value in table.items() if key not in keys}


def _as_block(frontal: FrontalMatrix) -> SchurBlock:
    """A frontal matrix runs row by row, and a block stage by stage."""
    rows = np.array([row_of(trajectory) for trajectory in frontal.trajectories])
    cells = np.arange(len(frontal.matrix)).reshape(len(rows), -1)[rows.argsort()].T.ravel()
    return SchurBlock(tuple(sorted(rows.tolist())), 0, frontal.matrix[cells[:, None], cells])


def _agree(original: Original, copies: Sequence[Copy]) -> bool:
    misses = np.abs([copy.values - original.values for copy in copies])
    return bool(is_within(misses, original.size, RoundOff.COPY).all())


def _fall_of_the_bound(original: Original, copies: Sequence[Copy]) -> float:
    """A coupling variable has no bounds, so its slopes must cancel, as any free variable's must."""
    slope = np.abs(original.slope + sum(copy.slope for copy in copies))
    return float(slope @ original.far) if (slope <= original.flat_slope).all() else HUGE


# --- The multifrontal factorisation at one agent
#
# The variables of one owner are eliminated together. The frontal matrices that hold them are added
# up, and their rows are solved for them in terms of the other trajectories there. That leaves one
# new frontal matrix on those others.

_Rows = TypeVar("_Rows", Array, Indices)


class _Pivot(NamedTuple):
    """The rows `P Δ[trajectories] + Q Δ[others] = r[trajectories]` of one owner's variables."""

    trajectories: list[int]
    others: list[int]
    lu: Array  # The factors of P.
    swaps: Array  # The rows that were swapped to find them.
    gain: Array  # P⁻¹ Q
    in_others: Array  # How Δ[trajectories] enters the rows of the others.


class _Multifrontal:
    def __init__(
        self, frontals: Iterable[FrontalMatrix], pivots: Iterable[list[int]], horizon: int
    ) -> None:
        """Every frontal matrix that holds a trajectory of the `pivots` must be in `frontals`."""
        self._horizon = horizon
        self._pivots: list[_Pivot] = []
        self._frontals: list[FrontalMatrix | None] = []  # None once added into another.
        self._holding: dict[int, list[int]] = defaultdict(list)  # Their places, by trajectory.
        self._place_of: dict[tuple[int, ...], int] = {}
        for frontal in frontals:
            self._add(frontal)
        for trajectories in pivots:
            self._eliminate(trajectories)

    @property
    def frontals_left(self) -> list[FrontalMatrix]:
        return [frontal for frontal in self._frontals if frontal is not None]

    def forward(self, rhs: Mapping[int, Array]) -> tuple[list[Array], _ByTrajectory]:
        """The steps of the eliminated trajectories if the rest had none, and the rest's `rhs`."""
        left, steps = dict(rhs), []
        for pivot in self._pivots:
            own = np.concatenate([left.pop(trajectory) for trajectory in pivot.trajectories])
            step, _ = lapack.dgetrs(pivot.lu, pivot.swaps, own)
            steps.append(step)
            for trajectory, change in self._by_trajectory(pivot.others, pivot.in_others @ step):
                left[trajectory] = left.get(trajectory, 0.0) - change
        return steps, left

    def backward(self, steps: Sequence[Array], known: Mapping[int, Array]) -> _ByTrajectory:
        """All steps, from those of `forward` and the `known` ones of the rest."""
        found = dict(known)
        for pivot, step in zip(reversed(self._pivots), reversed(steps), strict=True):
            if pivot.others:
                step = step - pivot.gain @ np.concatenate([found[each] for each in pivot.others])
            found.update(self._by_trajectory(pivot.trajectories, step))
        return found

    def _add(self, frontal: FrontalMatrix) -> None:
        """Those on the same trajectories become one, as all that a hub's rooms leave behind do."""
        place = self._place_of.get(frontal.trajectories)
        if place is not None and (alike := self._frontals[place]) is not None:
            self._frontals[place] = alike._replace(matrix=alike.matrix + frontal.matrix)
            return
        self._place_of[frontal.trajectories] = len(self._frontals)
        for trajectory in frontal.trajectories:
            self._holding[trajectory].append(len(self._frontals))
        self._frontals.append(frontal)

    def _take_frontals_with(self, trajectories: list[int]) -> list[FrontalMatrix]:
        taken = []
        for place in sorted({place for each in trajectories for place in self._holding[each]}):
            if (frontal := self._frontals[place]) is not None:
                taken.append(frontal)
                self._frontals[place] = None
        return taken

    def _eliminate(self, trajectories: list[int]) -> None:
        frontals = self._take_frontals_with(trajectories)
        held = {trajectory for frontal in frontals for trajectory in frontal.trajectories}
        others = sorted(held.difference(trajectories))
        matrix = self._sum_of(frontals, [*trajectories, *others])
        size = len(trajectories) * self._horizon
        own, rest = slice(0, size), slice(size, None)

        # P is not definite, since it mixes values with multipliers. So it takes LU with pivoting.
        lu, swaps, _ = lapack.dgetrf(matrix[own, own])
        gain = lapack.dgetrs(lu, swaps, matrix[own, rest])[0] if others else matrix[own, rest]
        in_others = matrix[rest, own].copy()
        self._pivots.append(_Pivot(trajectories, others, lu, swaps, gain, in_others))
        if others:
            self._add(FrontalMatrix(tuple(others), matrix[rest, rest] - in_others @ gain))

    def _sum_of(self, frontals: Sequence[FrontalMatrix], trajectories: Sequence[int]) -> Array:
        horizon, count = self._horizon, len(trajectories)
        place = {trajectory: at for at, trajectory in enumerate(trajectories)}
        matrix = np.zeros((count, horizon, count, horizon))
        for frontal in frontals:
            # Whole blocks of one trajectory by another are far quicker to index than entries.
            at = np.array([place[trajectory] for trajectory in frontal.trajectories])
            blocks = frontal.matrix.reshape(len(at), horizon, len(at), horizon)
            matrix[at[:, None], :, at] += blocks.swapaxes(1, 2)
        return matrix.reshape(count * horizon, count * horizon)

    def _by_trajectory(
        self, trajectories: Sequence[int], rows: _Rows
    ) -> Iterable[tuple[int, _Rows]]:
        ends = pairwise(range(0, len(rows) + 1, self._horizon))
        return zip(trajectories, (rows[start:stop] for start, stop in ends), strict=True)


# --- The symbolic factorisation: which pivots, in which order

_Pattern = tuple[tuple[int, ...], ...]  # The trajectories of each frontal matrix.

# A front stands beside the matrices that it was added up from, its update, and what that leaves.
_COPIES_OF_A_FRONT = 4


class _Order(NamedTuple):
    """The iterations of a solve all have one pattern, so they can share its order of pivots."""

    pattern: _Pattern
    pivots: list[list[int]]


def _by_owner(variables: Iterable[int], owner: Callable[[int], int] = owner_of) -> list[list[int]]:
    """The trajectories of each owner's variables."""
    by_owner: dict[int, list[int]] = defaultdict(list)
    for variable in sorted(variables):
        by_owner[owner(variable)].append(variable)
    return list(map(_trajectories_of, by_owner.values()))


def _met_by(pattern: _Pattern, groups: Sequence[list[int]]) -> list[set[int]]:
    """For each group of trajectories, the others with which it shares a frontal matrix."""
    group_of = {each: at for at, group in enumerate(groups) for each in group}
    met: list[set[int]] = [set() for _ in groups]
    for trajectories in pattern:
        for at in {group_of[each] for each in trajectories if each in group_of}:
            met[at].update(trajectories)
    return [others.difference(group) for others, group in zip(met, groups, strict=True)]


def _sums_to_eliminate(pattern: _Pattern, own: Container[int], sums: set[int]) -> list[list[int]]:
    """Those of each agent that meet few variables but the `own` ones. At the root, that is all."""
    groups, chosen = _by_owner(sums, agent_of_sum), []
    for group, others in zip(groups, _met_by(pattern, groups), strict=True):
        variables = [variable_of(each) for each in others if not is_price(each)]
        staying = sum(each not in own and not is_sum(each) for each in variables)
        if not staying or staying < len(group) + LEAST_SAVING:
            chosen.append(group)
    return chosen


def _minimum_degree_order(
    pattern: _Pattern, groups: Sequence[list[int]], horizon: int
) -> list[list[int]]:
    """Always the group that meets the fewest others, to keep the fill small.

    That also shows how large the factors will be, so too large ones are refused before any is made.
    """
    group_of = {each: at for at, group in enumerate(groups) for each in group}
    met = dict(enumerate(_met_by(pattern, groups)))
    queue = sorted((len(others), at) for at, others in met.items())
    order, in_factors, in_largest_front = [], 0, 0
    while queue:
        degree, at = heappop(queue)
        if at not in met or degree != len(met[at]):
            continue  # A later entry has taken its place.
        group, others = groups[at], met.pop(at)
        order.append(group)
        for neighbour in {group_of[each] for each in others if each in group_of}:
            met[neighbour].update(others)
            met[neighbour].difference_update(group, groups[neighbour])
            heappush(queue, (len(met[neighbour]), neighbour))
        in_factors += len(group) * (len(group) + 2 * degree)
        in_largest_front = max(in_largest_front, (len(group) + degree) ** 2)
    sizes.require_at_most(
        (in_factors + _COPIES_OF_A_FRONT * in_largest_front) * horizon**2,
        sizes.MOST_FLEET_ENTRIES,
        "matrix entries for the neighbours' coupling at one agent",
        "horizon",
        "shorten the horizon, or let the subsystems read fewer of their neighbours' entries",
    )
    return order
