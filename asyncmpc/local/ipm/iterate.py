"""A subproblem's primal-dual iterate, and its share of each Newton step.

Each finite bound reads `sign·x + w = h`, with a slack w > 0 and a multiplier z > 0. With the
Lagrangian L of `lagrangian.py`, the central path at the barrier parameter μ is

    ∇ₓL + sign·z = 0,    A x = b,    sign·x + w = h,    w·z = μ.

Once Δw and Δz are eliminated from the Newton system of those conditions, what is left is

    K (Δx, Δy) = rhs − Hᵀ Δλ,

with the K of `kkt.py`. The subproblem knows all of this but the change in price Δλ, which depends
on the whole fleet. So it says how its use would change at Δλ = 0, which is `H K⁻¹ rhs`, and is then
given Δλ. `protocol/interior/schur.py` has the system from which that comes.

Mehrotra's corrector has the right-hand side

    rhs  +  second_order_weight · sign·Δw·Δz / w  −  barrier · sign / w,

where Δw and Δz are the predictor's, and `barrier` is σμ. The two factors are not known until all
subproblems have answered the predictor. So each reports the effect of both terms by itself, which
saves a round of messages.

The calls come in this order: `cold_start` or `warm_start`; then, for each iteration, `factor`,
`predict`, `correct`, perhaps `refine`, and `advance`. In a fleet they are `factored`, `predicted`,
`corrected` and `refined`, which also say what the root must know. Arrays are replaced and never
changed, so an earlier point can be kept at no cost.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from asyncmpc.local.ipm.kkt import BandedKkt, CoupledKkt, Kkt
from asyncmpc.local.ipm.lagrangian import Lagrangian, Point
from asyncmpc.local.ipm.subproblem import Subproblem, sums_at
from asyncmpc.model.arrays import Array, Indices, rows_from

# K is regularised, so that it is never singular. That bends the direction a little, but the
# residuals stay exact, and so the answer does.
PRIMAL_PER_BARRIER = 1e-6  # At the variables: this part of the barrier,
PRIMAL_PER_MULTIPLIER = 1e-14  # or this part of the multipliers, which is their round-off.
# At the equations, which may depend on each other: this over the size of the multipliers.
DUAL_REGULARISATION = 1e-14
# The step length that is reported when nothing is in the way. Even held back, it exceeds 1.
UNBLOCKED = 2.0


class Direction(NamedTuple):
    """A Newton step of length 1."""

    unknowns: Array
    slacks: Array
    multipliers: Array  # Of the bounds.
    price: Array


class Residuals(NamedTuple):
    primal: float  # The most by which an equation or a bound is missed.
    dual: float  # The largest slope that no multiplier balances.


# What a subproblem tells the root. `protocol/interior/messages.py` explains the fields.


class AtPoint(NamedTuple):
    use: Array
    use_change: Array
    complementarity: float
    cost: float
    primal_residual: float
    dual_residual: float
    point_size: float
    farkas_value: float


class AlongPredictor(NamedTuple):
    longest_primal: float
    longest_dual: float
    change_per_primal: float
    change_per_dual: float
    change_per_both: float
    use_per_second_order: Array
    use_per_barrier: Array


class AlongCorrector(NamedTuple):
    longest_primal: float
    longest_dual: float
    use_change: Array


class Iterate:
    def __init__(self, subproblem: Subproblem, kkt: Kkt, weight: float = 1.0) -> None:
        """Each bound counts `weight` times in the barrier."""
        self.subproblem = subproblem
        self.kkt = kkt
        self.lagrangian = Lagrangian(subproblem)
        self.weight = weight
        self.point = Point(np.zeros(subproblem.size), np.zeros(subproblem.start_use.size))

        # The finite bounds: which variable each is on, its sign, and its h.
        below = np.flatnonzero(subproblem.lower > -np.inf)
        above = np.flatnonzero(subproblem.upper < np.inf)
        self._bounded = np.concatenate([below, above])
        self._sign = np.concatenate([np.full(len(below), -1.0), np.ones(len(above))])
        self._h = np.concatenate([-subproblem.lower[below], subproblem.upper[above]])

    @property
    def bound_count(self) -> float:
        return self.weight * len(self._h)

    @property
    def complementarity(self) -> float:
        """The sum of all w·z. Once the residuals are 0, it bounds how far the cost can fall."""
        return float(self.w.dot(self.z))

    def cold_start(self, barrier: float, least_slack: float, least_cost_scale: float) -> None:
        """From x = 0, with every w·z equal to the barrier. Bounds need not hold yet."""
        self.point = Point(np.zeros(self.subproblem.size), np.zeros(self.subproblem.start_use.size))
        self._least_multiplier_size = least_cost_scale * self.weight
        self.w: Array = np.maximum(self._h, least_slack)
        self.z: Array = barrier * self.weight / self.w
        self._bound_residual = self.w - self._h

    def warm_start(
        self, point: Point, barrier: float, cost_scale: float, least_cost_scale: float
    ) -> None:
        """From near a solution, where one of each w and z is 0.

        The two are raised together, z by `cost_scale` times as much, until w·z is the barrier.
        """
        self.point = point
        self._least_multiplier_size = least_cost_scale * self.weight
        barrier, cost_scale = barrier * self.weight, cost_scale * self.weight
        slack = self._h - self._sign * point.unknowns[self._bounded]
        slope = self.lagrangian.gradient(point).total[self._bounded]
        multiplier = np.maximum(-self._sign * slope, 0)
        # That is a quadratic equation. Its larger root is found first, since it cancels nothing.
        lead = (slack - multiplier / cost_scale) / 2
        larger = np.abs(lead) + np.sqrt(lead**2 + barrier / cost_scale)
        self.w = np.where(lead > 0, larger, barrier / cost_scale / larger)
        self.z = barrier / self.w
        self._bound_residual = self.w - slack

    def factor(self, barrier: float) -> None:
        """Linearise at the present point, and factor K."""
        barrier *= self.weight
        self.gradient = self.lagrangian.gradient(self.point)
        self._z_over_w = self.z / self.w
        is_equation = self.subproblem.is_equation
        multipliers = np.where(is_equation, self.point.unknowns, self.gradient.of_multipliers)
        self.multiplier_size = max(_largest(multipliers), barrier, self._least_multiplier_size)
        primal = max(PRIMAL_PER_BARRIER * barrier, PRIMAL_PER_MULTIPLIER * self.multiplier_size)
        dual = DUAL_REGULARISATION / self.multiplier_size
        regularisation = np.where(is_equation, -dual, primal)
        of_bounds = np.bincount(self._bounded, self._z_over_w, self.subproblem.size)
        self.diagonal: Array = of_bounds + self.subproblem.objective.hessian + regularisation
        self.kkt.factor(self.diagonal, self.multiplier_size)
        self._rhs = -self.gradient.total - self._per_unknown(self._z_over_w * self._bound_residual)

    def residuals(self) -> Residuals:
        unbalanced = self.gradient.total + self._per_unknown(self.z)
        misses = np.concatenate([unbalanced * self.lagrangian.at_equations, self._bound_residual])
        return Residuals(_largest(misses), _largest(unbalanced * self.lagrangian.at_own_variables))

    def factored(self, barrier: float, *, with_test: bool) -> tuple[AtPoint, Array]:
        """With it comes `kkt.bordered()`."""
        self.factor(barrier)
        bordered = self.kkt.bordered()
        lagrangian, unknowns = self.lagrangian, self.point.unknowns
        at_point = AtPoint(
            lagrangian.use_at(unknowns),
            self.kkt.use_change(self._rhs),
            self.complementarity,
            self.subproblem.cost_at(unknowns),
            *self.residuals(),
            point_size=_largest(unknowns * lagrangian.at_variables),
            farkas_value=lagrangian.farkas_value(self.point, self.gradient) if with_test else 0.0,
        )
        return at_point, bordered

    def predict(self, price_change: Array) -> Direction:
        """The affine-scaling direction, which aims at w·z = 0. It only shows what to correct."""
        unknowns, slacks = self._solved(self._rhs, price_change)
        multipliers = -self.z - self._z_over_w * slacks
        # The corrector's two further terms, each per unit of its factor.
        self._second_order = slacks * multipliers / self.w
        self._second_order_rhs = self._per_unknown(self._second_order)
        self._centring_rhs = -self._per_unknown(self.weight / self.w)
        return Direction(unknowns, slacks, multipliers, price_change)

    def predicted(self, price_change: Array) -> AlongPredictor:
        direction = self.predict(price_change)
        return AlongPredictor(
            longest_primal=self.longest_primal(direction),
            longest_dual=self.longest_dual(direction),
            change_per_primal=float(direction.slacks.dot(self.z)),
            change_per_dual=float(self.w.dot(direction.multipliers)),
            change_per_both=float(direction.slacks.dot(direction.multipliers)),
            use_per_second_order=self.kkt.use_change(self._second_order_rhs),
            use_per_barrier=self.kkt.use_change(self._centring_rhs),
        )

    def correct(self, price_change: Array, second_order_weight: float, barrier: float) -> Direction:
        """The direction that aims at w·z = `barrier`, and is the one that is taken."""
        rhs = self._rhs + second_order_weight * self._second_order_rhs
        self._corrector_rhs = rhs = rhs + barrier * self._centring_rhs
        unknowns, slacks = self._solved(rhs, price_change)
        to_barrier = self.weight * barrier / self.w - self.z
        second_order = second_order_weight * self._second_order
        multipliers = to_barrier - second_order - self._z_over_w * slacks
        self._direction = Direction(unknowns, slacks, multipliers, price_change)
        return self._direction

    def refine(self, price_change: Array) -> Direction:
        """Iterative refinement: the corrector, with a little more change in its price."""
        unknowns = self._unknowns_for(np.zeros(self.subproblem.size), price_change)
        slacks = -self._sign * unknowns[self._bounded]
        so_far = self._direction
        self._direction = Direction(
            so_far.unknowns + unknowns,
            so_far.slacks + slacks,
            so_far.multipliers - self._z_over_w * slacks,
            so_far.price + price_change,
        )
        return self._direction

    def corrected(
        self, price_change: Array, second_order_weight: float, barrier: float
    ) -> AlongCorrector:
        return self._along(self.correct(price_change, second_order_weight, barrier))

    def refined(self, price_change: Array) -> AlongCorrector:
        return self._along(self.refine(price_change))

    def _along(self, corrector: Direction) -> AlongCorrector:
        lengths = self.longest_primal(corrector), self.longest_dual(corrector)
        return AlongCorrector(*lengths, self._use_change_along_corrector())

    def longest_primal(self, direction: Direction) -> float:
        """The step length at which the first slack reaches 0."""
        return _longest_step(self.w, direction.slacks)

    def longest_dual(self, direction: Direction) -> float:
        """The step length at which the first multiplier reaches 0."""
        return _longest_step(self.z, direction.multipliers)

    def advance(self, primal_length: float, dual_length: float) -> None:
        """Follow the corrector: the multipliers by the dual length, and all else by the primal."""
        direction = self._direction
        lengths = np.where(self.subproblem.is_equation, dual_length, primal_length)
        self.point = Point(
            self.point.unknowns + direction.unknowns * lengths,
            self.point.price + dual_length * direction.price[: len(self.point.price)],
        )
        self.w = self.w + primal_length * direction.slacks
        self.z = self.z + dual_length * direction.multipliers
        self._bound_residual = (1 - primal_length) * self._bound_residual

    def _solved(self, rhs: Array, price_change: Array) -> tuple[Array, Array]:
        """The changes in the unknowns and in the slacks."""
        unknowns = self._unknowns_for(rhs, price_change)
        return unknowns, -self._bound_residual - self._sign * unknowns[self._bounded]

    # `CoupledIterate` overrides the next two.

    def _unknowns_for(self, rhs: Array, price_change: Array) -> Array:
        return self.kkt.solve(rhs - self.lagrangian.slope_of_price(price_change))

    def _use_change_along_corrector(self) -> Array:
        return self.lagrangian.use_change(self._direction.unknowns)

    def _per_unknown(self, per_bound: Array) -> Array:
        return sums_at(self._bounded, self._sign * per_bound, len(self.subproblem.is_equation))


def _largest(values: Array) -> float:
    """In size, and NaN if any is. Each iteration takes several, and `max` is slower to call."""
    sizes = np.abs(values)
    return float(sizes[sizes.argmax()])


def _longest_step(positive: Array, change: Array) -> float:
    rates = change / positive
    steepest = float(rates[rates.argmin()]) if len(rates) else 0.0  # It finds any NaN first.
    return UNBLOCKED if steepest >= -1 / UNBLOCKED else -1 / steepest


class CoupledIterate(Iterate):
    """For a subproblem with an interface, which it treats as so many more prices and uses.

    After one entry per cell, a `price_change` has the step of each unknown of the interface. A
    `use_change` likewise has the residual of that unknown's row of the Newton system.
    """

    kkt: CoupledKkt

    def __init__(self, subproblem: Subproblem, kkt: CoupledKkt) -> None:
        super().__init__(subproblem, kkt)
        self._cells = subproblem.start_use.size

    def _use_change_along_corrector(self) -> Array:
        unknowns, steps = self._direction.unknowns, self._direction.price[self._cells :]
        at_interface = self.kkt.interface_residual(self._corrector_rhs, unknowns, steps)
        return np.concatenate([super()._use_change_along_corrector(), at_interface])

    def _unknowns_for(self, rhs: Array, price_change: Array) -> Array:
        rhs = rhs - self.lagrangian.slope_of_price(price_change)
        return self.kkt.solve_given(rhs, price_change[self._cells :])


# --- Warm starts: a solution carried over to a later step, with other unknowns and other scales

# In a variable's own scale. Each solve pushes one that is free to grow, such as power bought and
# sold at the same price, further from its bound. That must not add up from step to step.
_FURTHEST = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class WarmPoint:
    """Variables and multipliers in the user's units, found `age` steps ago."""

    role: Array
    stage: Indices
    values: Array
    price: Array
    costates: Array | None = None  # By stage, for the next SQP iteration. They are not saved.
    age: int = 0
    rows: Indices | None = None  # The shared rows of the fleet's own point, if not all. Not saved.

    @classmethod
    def of(cls, subproblem: Subproblem, point: Point) -> Self:
        stage, role, origin, scale = subproblem.identities
        price = point.price.reshape(subproblem.start_use.shape)
        costates = subproblem.dynamics_equations.multipliers(point.unknowns)
        return cls(role, stage, origin + scale * point.unknowns, price, costates)

    def aged(self, steps: int) -> Self:
        return replace(self, age=steps)

    def from_rows(self, rows: Indices, of: int) -> Self:
        """The fleet's own point from a solve with these rows alone, with a price for all."""
        price = np.zeros((len(self.price), of))
        price[:, rows] = self.price
        return replace(self, price=price, rows=rows)

    def on_rows(self, rows: Indices) -> Self:
        """The reverse. Roles follow from positions, so with other rows only the price is kept."""
        point = replace(self, price=self.price[:, rows])
        if self.rows is not None and np.array_equal(rows, self.rows):
            return point
        return replace(point, role=np.array([-1.0]), stage=np.zeros(1, np.intp), values=np.zeros(1))

    @property
    def shifted_price(self) -> Array:
        """By cell, moved on by the steps that have passed."""
        return rows_from(self.price, self.age, len(self.price)).ravel()

    def unknowns_of(self, subproblem: Subproblem) -> Array:
        """Each as it was planned for its time, or else for the latest before; 0 if it is new."""
        stage, role, origin, scale = subproblem.identities
        # As complex numbers, (role, stage) pairs sort by role first and can be searched at once.
        known = self.role + 1j * self.stage
        order = known.argsort()
        wanted = role + 1j * (stage + self.age)
        found = order[known[order].searchsorted(wanted, side="right") - 1]
        unknowns = (self.values[found] - origin) / scale
        unknowns = np.where(self.role[found] == role, unknowns, 0.0)
        flat = ~subproblem.is_equation & (subproblem.objective.hessian == 0)
        unknowns[flat] = unknowns[flat].clip(-_FURTHEST, _FURTHEST)
        return np.asarray(unknowns.clip(subproblem.lower, subproblem.upper))


# --- A subproblem solved by itself, at a fixed price
#
# This is Mehrotra's method with Δλ = 0, so there is no Schur complement and no message. Its answer
# gives the coefficients of a Benders cut, or a response to a price. No verdict rests on either.

# About six are usual. A subproblem that needs more than this most likely has no plan.
_MOST_ITERATIONS = 20
# The start is near the answer, so the first barrier is only this part of the largest cost scale.
_PART_OF_BARRIER = 1e-3
# Once scaled, a point with smaller residuals counts as a plan.
_FEASIBLE = 1e-6
_FRACTION_TO_BOUNDARY = 0.995
_CENTRING_POWER = 3  # Mehrotra's rule.


def cost_at_price(
    subproblem: Subproblem, price: Array, near: WarmPoint, accuracy: float
) -> float | None:
    """The least of `cost + price·use`, to about `accuracy`. None if no plan was found."""
    if subproblem.is_infeasible:
        return None
    iterate = Iterate(subproblem, BandedKkt(subproblem))
    lagrangian = iterate.lagrangian
    scales = np.append(lagrangian.cost_scales(), np.abs(lagrangian.slope_of_price(price)))
    cost_scale = max(float(scales.max()), accuracy)
    barrier = _PART_OF_BARRIER * cost_scale
    iterate.warm_start(Point(near.unknowns_of(subproblem), price), barrier, cost_scale, accuracy)

    found = None
    for _ in range(_MOST_ITERATIONS):
        iterate.factor(barrier)
        residuals = iterate.residuals()
        if residuals.primal < _FEASIBLE:
            found = lagrangian.value_at(iterate.point, iterate.gradient)
            if iterate.complementarity + residuals.dual < accuracy:
                break
        barrier = _take_step(iterate)
    return found if found is not None and np.isfinite(found) else None


# Of the cost scale: how near a response is to come to its optimum, and how near will still do.
_EXACT, _NEARLY_EXACT = 1e-11, 1e-7
# For a start from the last solution, and then for one from nothing: the first barrier, as a part
# of the cost scale, and the most iterations.
_STARTS = ((1e-6, 15), (1.0, 100))
# A point is running away if a scaled variable is this large, or a multiplier in cost scales.
_RUNAWAY_SIZE = 1e12


@np.errstate(all="ignore")  # A subproblem with no minimum may overflow on its way out.
def minimiser(subproblem: Subproblem, kkt: Kkt, last: Array | None) -> Array | None:
    """The unknowns that minimise a subproblem with no use, or None if none were found."""
    iterate = Iterate(subproblem, kkt)
    cost_scale = float(iterate.lagrangian.cost_scales().max(initial=0.0)) or 1.0
    best, least_error = None, _NEARLY_EXACT
    for start, (part, iterations) in zip((last, None), _STARTS, strict=True):
        barrier = part * cost_scale
        if start is not None:
            iterate.warm_start(Point(start, np.zeros(0)), barrier, cost_scale, cost_scale)
        elif part == 1:
            iterate.cold_start(barrier, 1.0, cost_scale)
        else:
            continue
        for _ in range(iterations):
            iterate.factor(barrier)
            primal, dual = iterate.residuals()
            size = max(cost_scale, iterate.multiplier_size)
            error = max(primal, dual / size, iterate.complementarity / cost_scale)
            if error < least_error:
                best, least_error = iterate.point.unknowns, error
            is_near = np.abs(iterate.point.unknowns).max() < _RUNAWAY_SIZE * max(cost_scale, 1)
            if error < _EXACT or not is_near:
                break
            barrier = _take_step(iterate)
        if least_error < _EXACT:
            break
    return best


def _take_step(iterate: Iterate) -> float:
    """Predict, correct and advance. Returns the new barrier."""
    same_price = np.zeros_like(iterate.point.price)
    bounds, now = max(iterate.bound_count, 1), iterate.complementarity

    def length(direction: Direction) -> float:
        return min(iterate.longest_primal(direction), iterate.longest_dual(direction))

    predictor = iterate.predict(same_price)
    reach = min(length(predictor), 1.0)
    then = (iterate.w + reach * predictor.slacks) @ (iterate.z + reach * predictor.multipliers)
    sigma = min(float(then) / now, 1.0) ** _CENTRING_POWER if now else 0.0
    corrector = iterate.correct(same_price, second_order_weight=1.0, barrier=sigma * now / bounds)
    step = min(_FRACTION_TO_BOUNDARY * length(corrector), 1.0)
    iterate.advance(step, step)
    return iterate.complementarity / bounds
