"""Rounding by Benders decomposition: from the continuous relaxation to moves that devices can make.

A switched device has a few *choices* for its first move, and each is a box on its inputs. An
*assignment* gives each agent one choice, and leaves a convex problem. So the binary variables t,
one per choice, are the complicating ones of Benders, "Partitioning procedures for solving
mixed-variables programming problems". Since the convex problem may be a QP, its cuts are those of
Geoffrion, "Generalized Benders Decomposition".

1. The root solves the master problem, a small MILP in t, and gets an assignment.
2. The fleet solves the convex problem of that assignment, by `mehrotra`.
3. If it has plans, with the cost J and the price λ, they give an optimality cut. Each agent reports
   the reduced cost r of each choice: how much it would raise the least of `cost + λᵀuse`. Then

       θ  >=  J + Σ r·t + the same for the fleet's own subproblem.

4. If it has none, the direction d of its Farkas certificate gives a feasibility cut:

       Σ (the least dᵀuse within the choice)·t  <=  what the limits leave along d.

The continuous relaxation gives the first optimality cut. We depart from the textbook in these ways.

- The search is cut short after a few rounds, and some reduced costs are extrapolated.
- The master problem also holds the totals of the first stages, and their limits. So most
  assignments that cannot fit are never tried.
- Each assignment that has been tried is excluded by a no-good cut.
- A choice is also charged its integrality gap, from `local/commitment.py`. So a device does not
  wait for cheap steps that only its relaxation could use.

The invariant is that the search decides nothing about safety. Its plans pass the same check as any
others. Their gap is taken to the bound of the continuous relaxation, and not to the master's. So a
poor assignment costs money or time, and the certificate says at most how much money.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec import structs

from asyncmpc.local.ipm.scaling import INFINITE_BOUND
from asyncmpc.local.limits import as_plan
from asyncmpc.local.lp import Milp, NoAnswer, Sums
from asyncmpc.local.ocp import Peak, Square
from asyncmpc.model.arrays import Array, Indices, Mask
from asyncmpc.protocol.certificate import (
    Certificate,
    Conclusion,
    FarkasCertificate,
    Stall,
    Tolerance,
)
from asyncmpc.protocol.interior.certificates import Passed
from asyncmpc.protocol.interior.messages import (
    HUGE,
    FeasibilityCut,
    FindFeasibilityCut,
    FindOptimalityCut,
    OptimalityCut,
    Sweeps,
    Use,
    broadcast,
)
from asyncmpc.protocol.interior.schur import FleetWorker

# By agent: the position of its choice.
Assignment = dict[int, int]

# --- The search, at the root

# Each assignment costs a solve. So many may be tried until there are plans, and so many after that.
_MOST_TRIES = 12
_MOST_IMPROVEMENTS = 4
# Once there are plans, another assignment must promise to save this many times the allowed gap.
_WORTHWHILE_SAVING = 10
# Of the cost scale: what counts as negligible, if the cost is so near 0 that no gap is allowed.
_LEAST_NEGLIGIBLE = 1e-7
# It names nobody, so every agent keeps the choice that it had at the earlier check.
_INCUMBENT: Assignment = {}


class _Found(NamedTuple):
    plans: Passed
    cost: float  # With the integrality gaps of its choices.


class Benders:
    """One search, which begins as soon as the `continuous` relaxation is solved."""

    def __init__(
        self,
        solve: Callable[[Assignment], Sweeps[Passed | FarkasCertificate | Stall]],
        continuous: Passed,
        tolerance: Tolerance,
        root: FleetWorker,
        agents: int,
        *,
        raise_if_infeasible: bool,
    ) -> None:
        self._solve = solve
        self._continuous = continuous
        self._tolerance = tolerance
        self._stages = root.built.longest_dwell  # The most that any choice binds.
        self._agents = agents
        self._raise_if_infeasible = raise_if_infeasible
        allowed = tolerance.allowed(abs(continuous.cost))
        self._negligible = max(allowed, _LEAST_NEGLIGIBLE * root.cost_scale)
        self._has_stalled = False  # Then an assignment was excluded with no proof.

    def run(
        self, nearest: Passed | None, *, counts_breaks: bool, has_incumbent: bool
    ) -> Sweeps[Conclusion]:
        """`nearest` has the plans of each agent's nearest choice, if those have passed a check.

        With `has_incumbent`, the plans of an earlier check have choices that are known to fit.

        With `counts_breaks`, as few minimum up and down times are broken as can be, at any cost.
        """
        cut = yield from self._optimality_cut(self._continuous)
        if not all(columns for _, columns in cut.columns):
            return self._certificate(nearest) if nearest else self._integer_infeasible()
        self._master = _Master(cut, self._continuous, self._negligible, counts_breaks=counts_breaks)

        if nearest is not None:
            assignment = {agent: columns[0].choice for agent, columns in cut.columns}
            self._master.add_no_good_cut(assignment)
            best = self._found(nearest, assignment)
            return self._certificate((yield from self._improved(best, None)))
        first = yield from self._first_plans(has_incumbent)
        if isinstance(first, _Found):
            return self._certificate((yield from self._improved(first, first)))
        if first is NoAnswer.INFEASIBLE and not self._has_stalled:
            return self._integer_infeasible()
        return Stall(in_rounding=True)

    def _first_plans(self, has_incumbent: bool) -> Sweeps[_Found | NoAnswer]:
        """Deviations count as dear here, which leads to an assignment that is likely to fit."""
        failure = NoAnswer.UNKNOWN
        for _ in range(1 if has_incumbent else _MOST_TRIES):
            proposal = self._master.solve(deviations_are_dear=True)
            if isinstance(proposal, NoAnswer):
                failure = proposal
                break
            if found := (yield from self._tried(proposal.assignment)):
                return found
        if not has_incumbent:
            return failure
        ending = yield from self._solve(_INCUMBENT)
        return self._found(ending, _INCUMBENT) if isinstance(ending, Passed) else NoAnswer.UNKNOWN

    def _improved(self, best: _Found, last: _Found | None) -> Sweeps[Passed]:
        """Deviations count as free here, so that nothing is passed over which might be cheaper.

        `last` is the last solve, until it has given its optimality cut.
        """
        for _ in range(_MOST_IMPROVEMENTS):
            assignment = self._promising(best)
            if assignment is not None and last is not None:
                cut = yield from self._optimality_cut(last.plans)
                self._master.add_optimality_cut(cut, last.plans)
                assignment = self._promising(best)
            if assignment is None:
                break
            last = yield from self._tried(assignment)
            if last is not None and last.cost < best.cost:
                best = last
        return best.plans

    def _promising(self, best: _Found) -> Assignment | None:
        worth_a_solve = best.cost - _WORTHWHILE_SAVING * self._negligible
        if self._continuous.cost >= worth_a_solve:
            return None
        proposal = self._master.solve(deviations_are_dear=False)
        if isinstance(proposal, NoAnswer) or proposal.cost >= worth_a_solve:
            return None
        return proposal.assignment

    def _tried(self, assignment: Assignment) -> Sweeps[_Found | None]:
        ending = yield from self._solve(assignment)
        self._master.add_no_good_cut(assignment)
        if isinstance(ending, Passed):
            return self._found(ending, assignment)
        if isinstance(ending, Stall):
            self._has_stalled = True
        elif not ending.by_nearest_plans:  # That kind of proof is about this one assignment.
            cut = yield from broadcast(FindFeasibilityCut(ending.direction.ravel()))
            self._master.add_feasibility_cut(cut, ending.room)
        return None

    def _found(self, plans: Passed, assignment: Assignment) -> _Found:
        return _Found(plans, plans.cost + self._master.integrality_gap(assignment))

    def _optimality_cut(self, last: Passed) -> Sweeps[OptimalityCut]:
        check, accuracy = last.certificate.check, self._negligible / self._agents
        request = FindOptimalityCut(check, self._stages, accuracy, self._raise_if_infeasible)
        return broadcast(request)

    def _certificate(self, best: Passed) -> Certificate:
        """The prices are those of the relaxation, since a fixed move answers to no price."""
        continuous = self._continuous
        gap = max(best.cost - continuous.cost + continuous.certificate.gap_bound, 0.0)
        return structs.replace(
            best.certificate,
            gap_bound=gap,
            prices=continuous.certificate.prices,
            is_rounded=gap > self._tolerance.allowed(abs(best.cost)),
        )

    def _integer_infeasible(self) -> FarkasCertificate:
        """It marks the hard limits of the stages that choices bind, as no one weighting will do."""
        is_limited = np.zeros(self._continuous.totals.shape, dtype=bool)
        for bound in self._continuous.ocp.limits_and_facets:
            is_hard = (np.isfinite(bound.lower) | np.isfinite(bound.upper)) & ~bound.soft
            is_limited |= is_hard @ (bound.quantity.on_inputs != 0)
        is_limited[self._stages :] = False
        return FarkasCertificate(is_limited.astype(float), is_integer_infeasible=True)


# --- The master problem
#
# Its variables are t, the cost θ above that of the continuous relaxation, and the totals of the
# first stages. The totals must keep the limits, and lie between the least and the most that the
# assigned choices can use. They may deviate from the likely use, because an agent with a range can
# move within it. Nobody has said what that would cost, so the caller calls it dear or free.
#
# Every constraint but the no-good cuts holds for any plans that can be applied. So if the master
# problem is infeasible, and each excluded assignment was proved so, then no such plans exist.

# Costs are counted in units of what is negligible, and so are the constants here.
# Between assignments that cost the same, about this much in all favours those near the relaxation.
_TIE_WEIGHT = 0.1
# HiGHS works to about nine digits, so a larger cost would only hide the small ones.
_DEAREST = 1e7
# Even a deviation that is called free has this price, so that none is made for nothing.
_PRICE_OF_FREE_DEVIATION = 0.1
# A dear one costs this many times the largest reduced cost, or the worth of as much idle capacity.
_DEAR_DEVIATION = 2


class _Proposal(NamedTuple):
    assignment: Assignment
    cost: float  # As the cuts estimate it, with no price for its deviations.


class _Master:
    def __init__(
        self, cut: OptimalityCut, continuous: Passed, negligible: float, *, counts_breaks: bool
    ) -> None:
        self._continuous = continuous
        self._negligible = negligible
        self._milp = Milp()

        # One binary variable for each choice, of which exactly one per agent is 1.
        self._keys = [(agent, each.choice) for agent, own in cut.columns for each in own]
        self._columns = [each for _, own in cut.columns for each in own]
        self._taken = self._milp.add_one_of_each([len(own) for _, own in cut.columns])
        distances = np.array([each.distance for each in self._columns])
        self._ties = _TIE_WEIGHT * distances / (distances.mean() * len(cut.columns) or 1.0)
        gaps = np.array([each.integrality_gap for each in self._columns])
        self._gaps = np.minimum(gaps / negligible, _DEAREST)

        # To switch too soon now is worse than any number of plans to do so later.
        weight_now = len(cut.columns) + 1
        breaks = [weight_now * each.breaks_now + each.breaks_later for each in self._columns]
        self._breaks = np.array(breaks, dtype=float) * counts_breaks

        # Each shared row is scaled by the largest jump that any agent can make in it.
        jumps = [np.ptp([each.use.likely for each in own], axis=0) for _, own in cut.columns]
        largest = np.max(jumps, axis=0)
        sizes = np.abs(continuous.totals).max(axis=0)
        self._scales = np.where(largest > 0, largest, np.where(sizes > 0, sizes, 1.0))
        self._totals = self._add_totals(cut.of_others)
        self._add_limits()
        self._deviations = self._add_deviations(cut.of_others)
        self._theta = self._milp.add_variables(1)
        self.add_optimality_cut(cut, continuous)
        idle = np.abs(continuous.price[0] * self._scales).max(initial=0.0)
        dearest = max(idle, negligible, *(each.reduced_cost for each in self._columns))
        self._price_of_dear_deviation = min(_DEAR_DEVIATION * dearest / negligible, _DEAREST)

    def solve(self, *, deviations_are_dear: bool) -> _Proposal | NoAnswer:
        milp = self._milp
        if self._breaks.any():
            fewest = milp.minimum([(self._taken, self._breaks)], gap=0.5)  # They are whole numbers.
            if isinstance(fewest, NoAnswer):
                return fewest
            milp = milp.copy()
            count = self._breaks @ fewest[self._taken].round()
            milp.add_row([(self._taken, self._breaks)], upper=count + 0.5)

        price = self._price_of_dear_deviation if deviations_are_dear else _PRICE_OF_FREE_DEVIATION
        of_choices = self._ties + self._gaps
        costs: Sums = [(self._theta, 1.0), (self._deviations, price), (self._taken, of_choices)]
        # Many levels make the programme slow, so at first it does without the far ones.
        found: Array | NoAnswer = NoAnswer.UNKNOWN
        guesses = self._taken[[each.is_guess for each in self._columns]]
        if deviations_are_dear and guesses.size:
            without_guesses = milp.copy()
            without_guesses.add_row([(guesses, 1.0)], upper=0)
            found = without_guesses.minimum(costs, gap=1.0)
        if isinstance(found, NoAnswer):
            found = milp.minimum(costs, gap=1.0)
        if isinstance(found, NoAnswer):
            return found
        assignment = dict(self._keys[at] for at in np.flatnonzero(found[self._taken].round()))
        cost = self._continuous.cost + self._negligible * found[self._theta].item()
        return _Proposal(assignment, cost + self.integrality_gap(assignment))

    def integrality_gap(self, assignment: Assignment) -> float:
        return self._negligible * float(self._gaps[self._chosen_by(assignment)].sum())

    def add_optimality_cut(self, cut: OptimalityCut, solution: Passed) -> None:
        """θ is at least the cost of `solution`, plus the reduced costs at its price."""
        known = {(i, each.choice): each.reduced_cost for i, own in cut.columns for each in own}
        # A choice that is not in this cut has been found to have no plan.
        costs = np.array([known.get(key, np.inf) for key in self._keys])
        costs = np.clip(costs / self._negligible, -_DEAREST, _DEAREST)
        terms = [(self._taken, costs), (self._add_fleet_costs(solution), np.array(1.0))]
        for peak in (cost for cost in solution.ocp.costs if isinstance(cost, Peak)):
            prices = np.minimum(peak.price * self._scales / self._negligible, _DEAREST)
            terms.append((self._add_peak_rises(solution, peak), prices))
        less_terms = [(variables, -factors) for variables, factors in terms]
        constant = (solution.cost - self._continuous.cost) / self._negligible
        self._milp.add_row([(self._theta, 1.0), *less_terms], lower=min(constant, _DEAREST))

    def add_feasibility_cut(self, cut: FeasibilityCut, room: float) -> None:
        """One Farkas certificate excludes every assignment whose least use exceeds its `room`."""
        by_agent = dict(cut.of_choices)
        amounts = np.array([by_agent[agent][choice] for agent, choice in self._keys])
        has_no_plan = amounts >= HUGE
        self._milp.add_row([(self._taken[has_no_plan], 1.0)], upper=0)
        if min(amounts.min(), cut.of_others) > -HUGE:
            amounts[has_no_plan] = 0
            size = np.abs(amounts).max() or 1.0
            spare = room - cut.of_others
            self._milp.add_row([(self._taken, amounts / size)], upper=spare / size)

    def add_no_good_cut(self, assignment: Assignment) -> None:
        taken = self._taken[self._chosen_by(assignment)]
        self._milp.add_row([(taken, 1.0)], upper=len(assignment) - 1)

    def _chosen_by(self, assignment: Assignment) -> Mask:
        return np.array([assignment.get(agent) == choice for agent, choice in self._keys])

    def _add_totals(self, of_others: Use) -> Indices:
        """By stage and row: how far a total is from that of the continuous relaxation."""
        stages, rows = of_others.least.shape
        totals = self._milp.add_variables(stages * rows).reshape(stages, rows)
        left_to_agents = (self._continuous.totals - self._continuous.base)[:stages]
        for sign, side in ((1, "least"), (-1, "most")):
            uses = np.array([getattr(each.use, side) for each in self._columns]) / self._scales
            rest = (left_to_agents - getattr(of_others, side)) / self._scales
            is_bounded = np.maximum(np.abs(uses).max(axis=0), np.abs(rest)) < INFINITE_BOUND
            for stage, row in np.argwhere(is_bounded):
                sums = [(self._taken, sign * uses[:, stage, row]), (totals[stage, [row]], -sign)]
                self._milp.add_row(sums, upper=sign * rest[stage, row])
        return totals

    def _add_limits(self) -> None:
        stages = len(self._totals)
        for bound in self._continuous.ocp.limits_and_facets:
            factors = bound.quantity.on_inputs * self._scales
            values = bound.quantity.of(as_plan(self._continuous.totals))
            for stage, entry in np.argwhere(~bound.soft[:stages]):
                size = np.abs(factors[entry]).max() or 1.0
                self._milp.add_row(
                    [(self._totals[stage], factors[entry] / size)],
                    lower=(bound.lower[stage, entry] - values[stage, entry]) / size,
                    upper=(bound.upper[stage, entry] - values[stage, entry]) / size,
                )

    def _add_deviations(self, of_others: Use) -> Indices:
        """By row, one up and one down, which lead from the likely use to the total of stage 0."""
        rows = len(self._scales)
        deviations = self._milp.add_variables(2 * rows, lower=0).reshape(rows, 2)
        likely = np.array([each.use.likely for each in self._columns]) / self._scales
        left_to_agents = self._continuous.totals[0] - self._continuous.base[0]
        rest = (left_to_agents - of_others.likely) / self._scales
        for row in range(rows):
            sums = [
                (self._taken, likely[:, row]),
                (deviations[row], np.array([1.0, -1.0])),
                (self._totals[0, [row]], -1.0),
            ]
            self._milp.add_row(sums, lower=rest[row], upper=rest[row])
        return deviations.ravel()

    def _add_fleet_costs(self, solution: Passed) -> Indices:
        """For each total, an epigraph variable of the fleet's reduced cost."""
        costs = self._milp.add_variables(self._totals.size).reshape(self._totals.shape)
        origins = (solution.totals - self._continuous.totals) / self._scales
        for stage, row in product(*map(range, costs.shape)):
            for line in _secants(solution, (stage, row), self._scales[row]):
                slope = float(np.clip(line.slope / self._negligible, -_DEAREST, _DEAREST))
                value = min(line.value / self._negligible, _DEAREST * abs(line.at))
                sums = [(costs[stage, [row]], 1.0), (self._totals[stage, [row]], -slope)]
                self._milp.add_row(sums, lower=value - slope * (origins[stage, row] + line.at))
        return costs.ravel()

    def _add_peak_rises(self, solution: Passed, peak: Peak) -> Indices:
        """By row: how far the peak is above that of `solution`. Later totals stay as they are."""
        stages, totals = len(self._totals), self._continuous.totals
        paid = np.vstack([peak.floor, solution.totals]).max(axis=0)
        least = np.vstack([peak.floor, solution.totals[stages:]]).max(axis=0)
        rises = self._milp.add_variables(len(self._scales))
        for row, scale in enumerate(self._scales):
            self._milp.add_row([(rises[[row]], 1.0)], lower=(least[row] - paid[row]) / scale)
            for stage in range(stages):
                sums = [(rises[[row]], 1.0), (self._totals[stage, [row]], -1.0)]
                self._milp.add_row(sums, lower=(totals[stage, row] - paid[row]) / scale)
        return rises


# --- The fleet's own term of an optimality cut
#
# The agents pay the price for what they use, and the fleet's subproblem is paid it. So its reduced
# cost for other totals is the rise in its own cost, less what it earns by the change. That is above
# all the worth of capacity left idle. A peak charge ties the stages together, and is stated by
# itself. The rest is a convex function of each total alone, which is made piecewise linear here.

# A quadratic cost is sampled at these distances from the solution's total, in scales of its row.
_SAMPLES = 2.0 ** np.arange(-4, 6)
# Samples are rounded to so many digits of that scale. Two that nearly meet would give a wild slope.
_SAMPLE_DIGITS = 6


class _Line(NamedTuple):
    """The reduced cost is `value` at a change of `at`, and rises by `slope` for each unit more."""

    at: float
    value: float
    slope: float


def _secants(solution: Passed, cell: tuple[int, int], scale: float) -> list[_Line]:
    """For a change in the total of one (stage, row), counted in `scale`. The highest one holds."""
    squares = tuple(cost for cost in solution.ocp.costs if isinstance(cost, Square))
    without_peaks, limits = replace(solution.ocp, costs=squares), solution.ocp.limits

    def reduced_cost(change: float) -> float:
        totals = solution.totals.copy()
        totals[cell] += change
        rise = without_peaks.cost(as_plan(totals)) - without_peaks.cost(as_plan(solution.totals))
        return float(rise - solution.price[cell] * change)

    samples = [0.0, 1.0]
    if squares:
        samples += [*_SAMPLES, *-_SAMPLES]
    if limits.soft[cell]:  # Its kinks, and a point on either side of each.
        kinks = (np.array([limits.lower[cell], limits.upper[cell]]) - solution.totals[cell]) / scale
        kinks = kinks[np.abs(kinks) < INFINITE_BOUND]
        samples += [*kinks, *(kinks - 1), *(kinks + 1)]
    changes = np.unique(np.round(samples, _SAMPLE_DIGITS)).tolist()
    values = [reduced_cost(scale * change) for change in changes]
    slopes = (np.diff(values) / np.diff(changes)).tolist()
    # Each is given by its end that is nearer the solution, where it must be most accurate.
    ends = [at + 1 if changes[at] < 0 else at for at in range(len(slopes))]
    return [_Line(changes[at], values[at], slope) for at, slope in zip(ends, slopes, strict=True)]
