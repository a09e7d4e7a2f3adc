"""The root's loops around a convex solve: SQP, relaxed constraints, and rounding.

The code here is a generator. Each `yield` is a *sweep*: it hands out a request for all agents, and
gets back their reduced reply. It knows nothing of how those travel. From the outside in:

- `run` is a whole step. If some plant is nonlinear, it is sequential quadratic programming (SQP),
  with `passes` iterations, and one more if those find no plans. The root only counts them, tests
  for convergence, and says whose plans stand. Each agent linearises its own plant and keeps its own
  steps short, as `local/sqp` describes.
- `_solve_linear` is one SQP iteration, and the whole step for linear plants. In a fleet with many
  shared rows, it takes those in as they are seen to break, as `rows` describes.
- `_solve_on_rows` has one set of rows. If no plans exist, it may relax constraints in their order
  of priority, which takes several variants of the problem.
- `_solve` is one variant. If some inputs cannot take every value, it goes on to `benders`.
- `solve_convex` builds the subproblems of one QP, and hands them to `mehrotra`.

The invariant is that the iteration never decides a verdict. A `Certificate` comes only from a check
of the plans themselves. A `FarkasCertificate` comes only from the agents' LPs, from the master
problem of `benders`, or from a check that bounds the least violations above 0. All allow for
round-off, and for nothing else. Whatever else goes wrong ends in a `Stall`.

One ending is not a proof. If the point runs far away while its cost keeps falling, the step raises
an error which says that the cost is unbounded. That error returns no plan.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec import structs

from asyncmpc.local.fleet import Fleet
from asyncmpc.local.ipm.iterate import WarmPoint
from asyncmpc.local.ipm.scaling import INFINITE_BOUND
from asyncmpc.local.limits import as_plan, fleet_ocp, on_rows, tightened
from asyncmpc.local.ocp import OCP
from asyncmpc.local.relaxation import least_misses, widened
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.model.forecast import SharedOutlook
from asyncmpc.model.sizes import FEW_ROWS
from asyncmpc.protocol.certificate import (
    Certificate,
    Conclusion,
    FarkasCertificate,
    Judgement,
    Stall,
    Tolerance,
)
from asyncmpc.protocol.interior.agent import AgentWorker
from asyncmpc.protocol.interior.benders import Assignment, Benders
from asyncmpc.protocol.interior.certificates import Checker, Passed, Unbounded, farkas_certificate
from asyncmpc.protocol.interior.coupling import Eliminator
from asyncmpc.protocol.interior.mehrotra import POLISH, Mehrotra, Proof
from asyncmpc.protocol.interior.messages import (
    AddUp,
    Build,
    Check,
    FindCoupling,
    Goal,
    Linearise,
    Priced,
    Survey,
    Sweeps,
    broadcast,
    reduced,
)
from asyncmpc.protocol.interior.rows import WorkingSet
from asyncmpc.protocol.interior.schur import FleetWorker

# Where sweeps cost no messages, three digits more than `POLISH` cost next to nothing.
_POLISH_OF_DIRECT_SOLVES = 1e-12
# Of each entry's size: SQP has converged once no agent reports a larger error.
_SQP_TOLERANCE = 1e-6
# In operations: about a millisecond.
_HEAVY_DECISION = 2e4
_HEAVY_WITHOUT_FACTORING = 2e5  # The same, for a decision that has its factors already.
# Of the largest price: a limit with a smaller one is not named in an error.
_LEAST_TO_BLAME = 1e-2


def _unchanged(ocp: OCP) -> OCP:
    return ocp


class _Variant(NamedTuple):
    """The step's problem, or one that is derived from it."""

    goal: Goal  # It sets the agents' subproblems.
    change: Callable[[OCP], OCP] = _unchanged  # It makes the fleet's, of that which the user wrote.
    earlier_check: int = 0  # The check whose plans this solve builds on, or 0 if there is none.
    relaxes_dwell_times: bool = False
    has_margins: bool = False
    names_culprit: bool = False  # An agent that has no plan even on its own raises an error.


class _RowsJoined(Exception):
    """The working set has grown, so the solve begins again."""


class _Failure(IntEnum):
    """How far a solve is from plans that keep all constraints. A larger value is worse."""

    NONE = 0
    RELAXED = 1
    EXCEEDS = 2
    NO_PLANS = 3


def _failure(ending: Conclusion) -> _Failure:
    if not isinstance(ending, Certificate):
        return _Failure.NO_PLANS
    if ending.exceeds:
        return _Failure.EXCEEDS
    return _Failure.RELAXED if ending.is_relaxed else _Failure.NONE


class Solver:
    def __init__(
        self,
        fleet: Fleet,
        data: StepData,
        tolerance: Tolerance,
        on_check: Callable[[Judgement], object],
        *,
        may_relax: bool,
        polish: float = POLISH,
        warm: WarmPoint | None = None,
        last_prices: Array | None = None,
    ) -> None:
        """Of the root's own `data`, only what is fleet configuration is read.

        With `may_relax`, a step that is infeasible or stalls gets the plans of least violation.
        `warm` is an earlier solution of the fleet's subproblem, from which the first solve starts.
        """
        self._fleet = fleet
        self._shared = data.shared
        self._constraints = data.constraints
        self._checker = Checker(tolerance, float(fleet.scales.max(initial=0.0)), on_check)
        self._may_relax = may_relax
        self._may_blame = True  # False while a later SQP iteration may yet find plans.
        self._polish = polish
        self._warm = warm
        self._last_prices = last_prices
        self._working: WorkingSet | None = None  # None if every solve has all rows.
        self._rows: Indices | None = None  # Those of the last solve.
        self._is_switched = False
        self._has_margins = False  # Whether the last solve had.
        self._work = 0  # Roughly the operations in the root's own part of an iteration.
        # The solution of the continuous relaxation, once a solve has gone on to `benders`.
        self._continuous: WarmPoint | None = None
        # Its prices of the agents' own rows, since a move that is fixed by rounding has none.
        self._own_prices: Array | None = None

    def is_heavy(self, request: object) -> bool:
        """Whether its decision on the reply to this request may hold up an event loop."""
        most = _HEAVY_WITHOUT_FACTORING if isinstance(request, Priced) else _HEAVY_DECISION
        return self._work > most or self._continuous is not None

    def warm_point(self) -> WarmPoint:
        point = self._continuous or self._root.warm_point()
        return point if self._rows is None else point.from_rows(self._rows, self._fleet.shared.rows)

    def run(self, *, with_margins: bool = True) -> Sweeps[Conclusion]:
        if self._fleet.shared.rows > FEW_ROWS:
            survey = yield from broadcast(Survey())
            self._working = WorkingSet(self._fleet, self._shared, survey, self._last_prices)
            self._is_switched = survey.is_switched
        if self._fleet.nonlinear:
            yield Linearise(check=0)
        if self._fleet.reads:
            yield FindCoupling(_row_sizes(self._shared))
        if self._fleet.nonlinear:
            return (yield from self._sqp(with_margins))
        return (yield from self._solve_linear(with_margins))

    def _sqp(self, with_margins: bool) -> Sweeps[Conclusion]:
        """A poor linearisation may be infeasible though the plants are not.

        So all iterations but the last may relax constraints, as in the elastic mode of other SQP
        methods. If the last one fails, an earlier one stands, or else the idle plans are tried.
        """
        may_relax, self._may_relax = self._may_relax, True
        # The latest plans that keep all constraints: on their linear models, and on the plants too.
        feasible: Certificate | None = None
        truly_feasible: Certificate | None = None
        for _ in range(self._fleet.settings.passes - 1):
            ending = yield from self._solve_linear(with_margins)
            if not isinstance(ending, Certificate):
                break
            linearised = yield from broadcast(Linearise(ending.check))
            has_relaxed = _failure(ending) is not _Failure.NONE
            if linearised.error < _SQP_TOLERANCE and not has_relaxed:
                return ending
            feasible = None if has_relaxed else ending
            if feasible and not linearised.breaks_a_bound:
                truly_feasible = feasible
            self._warm = None if has_relaxed else self.warm_point()
            if linearised.error < _SQP_TOLERANCE and may_relax:
                return (yield from self._or_from_idle(ending, with_margins))

        self._may_relax, self._may_blame = may_relax, False
        ending = yield from self._solve_linear(with_margins)
        if _failure(ending) is _Failure.NONE:
            return ending
        # A stall says nothing against the plans before it, but a newer model's infeasibility does.
        earlier = truly_feasible or (feasible if isinstance(ending, Stall) else None)
        return earlier or (yield from self._or_from_idle(ending, with_margins))

    def _or_from_idle(self, ending: Conclusion, with_margins: bool) -> Sweeps[Conclusion]:
        """One more SQP iteration, from models along the idle plans, if it does better."""
        linearised = yield from broadcast(Linearise(check=0, along_idle=True))
        # Only now may an agent end the step by naming its own bound.
        self._may_blame = isinstance(ending, FarkasCertificate)
        if not (linearised.error or self._may_blame):
            return ending
        self._warm = None
        from_idle = yield from self._solve_linear(with_margins)
        return min(ending, from_idle, key=_failure)

    def _solve_linear(self, with_margins: bool) -> Sweeps[Conclusion]:
        while True:
            try:
                ending = yield from self._solve_on_rows(with_margins)
                if self._working is None:
                    return ending
                if isinstance(ending, Certificate):
                    return (yield from self._on_all_rows(ending))
                if isinstance(ending, FarkasCertificate):
                    return structs.replace(ending, direction=self._padded(ending.direction))
                # An agent's own rows never give way, though shared ones may.
                if not (self._may_relax and self._working.share_own_rows()):
                    return ending
            except _RowsJoined:
                pass  # From cold, since a point that breaks a row has proved a worse start.
            except Unbounded as ray:
                with suppress(_RowsJoined):
                    if self._working is not None:
                        yield from self._add_up(0, np.ones_like(self._root.base))
                    yield ray.request
                    return Stall()

    def _add_up(self, check: int, prices: Array) -> Sweeps[tuple[Array, Array]]:
        """The totals of every row, and the agents' own prices. It raises if a row is broken."""
        assert self._working is not None
        added, base = (yield from broadcast(AddUp(check))), self._shared.base
        use, magnitude, own_prices = (
            each.dense(base.shape[1]).T for each in structs.astuple(added)
        )
        limits = fleet_ocp(self._fleet, self._shared)
        if self._has_margins:
            limits = tightened(limits, self._constraints.backoff)
        if self._working.take_in(limits, base + use, np.abs(base) + magnitude, prices):
            raise _RowsJoined
        return base + use, own_prices

    def _on_all_rows(self, certificate: Certificate) -> Sweeps[Certificate]:
        totals, own_prices = yield from self._add_up(certificate.check, certificate.prices)
        if self._own_prices is not None:
            own_prices = self._own_prices
        prices = self._padded(certificate.prices) + own_prices
        return structs.replace(certificate, totals=totals, prices=prices)

    def _padded(self, by_working_row: Array) -> Array:
        values = np.zeros_like(self._shared.base)
        values[:, self._rows] = by_working_row
        return values

    def _solve_on_rows(self, with_margins: bool) -> Sweeps[Conclusion]:
        """First with the limits tightened by their margins, unless those would waste a limit.

        Anything but a certificate then says nothing of the limits as written, so those come next.
        """
        constraints = self._constraints
        ending: Conclusion | None = None
        if with_margins and constraints.backoff.any() and not constraints.margins_harm:
            ending = yield from self._solve(_Variant(Goal.COST, has_margins=True))
            # Only now is it known whether the fleet is switched, and so has had no margins anyway.
            if not isinstance(ending, Certificate) and not self._agents.is_switched:
                ending = None
        if ending is None:
            ending = yield from self._solve(_Variant(Goal.COST))
        if isinstance(ending, Certificate):
            return ending
        if self._may_relax:
            return (yield from self._relax_constraints())
        if isinstance(ending, FarkasCertificate) and self._has_dwell_times:
            return (yield from self._relax_dwell_times())
        return ending

    def _solve(self, variant: _Variant) -> Sweeps[Conclusion]:
        """A certificate from here is for moves that the devices can make."""
        self._continuous = self._own_prices = None
        continuous = yield from self.solve_convex(variant, None)
        if not isinstance(continuous, Passed):
            return continuous
        if not continuous.needs_rounding:
            return continuous.certificate

        if self._working is not None:  # Rounding is dear, so first find the rows that matter.
            passed = continuous.certificate
            _, self._own_prices = yield from self._add_up(passed.check, passed.prices)

        # Often a move is off only by what the barrier has left, and putting that right will do.
        root = self._root
        request = Check(False, max(root.cost_scale, abs(continuous.cost)), to_nearest_choice=True)
        nearest = yield from self._checker.check(root, request)
        if nearest and not nearest.needs_rounding:
            return nearest.certificate

        self._continuous = root.warm_point()
        variant = variant._replace(names_culprit=self._may_raise(variant))
        benders = Benders(
            partial(self.solve_convex, variant),
            continuous,
            self._checker.tolerance,
            root,
            self._fleet.size,
            raise_if_infeasible=variant.names_culprit,
        )
        # Dwell times come second only to the limits, so they count for nothing while those yield.
        counts_breaks = variant.goal is not Goal.EXCESS
        has_incumbent = variant.earlier_check > 0
        search = benders.run(nearest, counts_breaks=counts_breaks, has_incumbent=has_incumbent)
        return (yield from search)

    def solve_convex(
        self, variant: _Variant, assignment: Assignment | None
    ) -> Sweeps[Proof | Stall]:
        """Within the choices of `assignment`, or with None the continuous relaxation."""
        warm = self._continuous or self._warm
        self._warm = None  # That of the last step fits only the first solve.
        row_sizes, base, choice = _row_sizes(self._shared), self._shared.base, None
        if self._working is not None:
            choice = self._working.choice(
                with_margins=variant.has_margins and not self._is_switched
            )
            rows = choice.shared
            row_sizes, base = row_sizes[rows], base[:, rows]
            warm = self._continuous or (warm and warm.on_rows(rows))
        build = Build(
            variant.goal,
            row_sizes,
            variant.earlier_check,
            variant.relaxes_dwell_times,
            assignment,
            rows=choice,
        )
        self._agents = agents = yield from broadcast(build)
        # Only now, so that a deadline always finds the rows that `_root` was built for.
        self._rows = None if choice is None else choice.shared
        # A switched fleet has no margins, since the least may keep a whole device off.
        self._has_margins = variant.has_margins and not agents.is_switched
        ocp, as_written = self._fleet_problems(agents.peak_floor)
        self._root = root = FleetWorker(variant.change(ocp), as_written, base, agents)
        self._work = root.iterate.kkt.work

        may_raise = assignment is None and self._may_raise(variant)
        if root.built.is_infeasible:
            return (yield from farkas_certificate(root, raise_if_infeasible=may_raise)) or Stall()
        method = Mehrotra(root, self._checker, self._polish, raise_if_infeasible=may_raise)
        ending = yield from method.solve(warm)
        # A fleet that may relax goes on to the least violations anyway, and needs no proof first.
        if ending is None and self._fleet.reads and not self._may_relax:
            ending = yield from self._prove_by_least_violations(variant, assignment)
        return ending or Stall()

    def _fleet_problems(self, peak_floor: Array) -> tuple[OCP, OCP]:
        """On the rows of this solve: within any margins, and as written."""
        floor = peak_floor[None]
        if self._rows is not None:
            floor = self._shared.peak_floor[:1].copy()
            floor[0, self._rows] = peak_floor
        as_written = fleet_ocp(self._fleet, replace(self._shared, peak_floor=floor))
        backoff = self._constraints.backoff
        if self._rows is not None:
            as_written, backoff = on_rows(as_written, self._rows), backoff[..., self._rows]
        return tightened(as_written, backoff) if self._has_margins else as_written, as_written

    @property
    def _has_dwell_times(self) -> bool:
        return self._agents.longest_dwell > 1

    def _may_raise(self, variant: _Variant) -> bool:
        """Whether an agent that has no plan ends the step, or a later solve may yet find it one."""
        is_last = variant.names_culprit or not (self._may_relax or self._has_dwell_times)
        return is_last and self._may_blame

    # --- When no plans exist

    def _relax_constraints(self) -> Sweeps[Conclusion]:
        """Lexicographic relaxation, for a fleet that must go on.

        Terminal sets yield first, then the relaxable bounds, and then minimum up and down times.
        The shared limits do so only if the hard bounds leave no choice. Each yields as little as it
        can, and the cost is minimised last. A solve that stalls counts as infeasible, since the
        fleet needs some input whatever happens.
        """
        if self._fleet.terminal == "set":
            ending = yield from self._solve(_Variant(Goal.COST_WITHOUT_TERMINAL_SET))
            if isinstance(ending, Certificate):
                return ending

        # Find the plans that violate the relaxable bounds least.
        limits: Callable[[OCP], OCP] = _unchanged
        variant = _Variant(Goal.VIOLATIONS, _without_costs)
        nearest = yield from self._solve(variant)
        if self._has_dwell_times and not isinstance(nearest, Certificate):
            variant = variant._replace(relaxes_dwell_times=True)
            nearest = yield from self._solve(variant)
        if not isinstance(nearest, Certificate):
            # Even without those bounds, the limits cannot be met. Widen them as little as need be.
            least_excess = yield from self._solve(
                variant._replace(goal=Goal.EXCESS, change=_with_soft_limits)
            )
            if not isinstance(least_excess, Certificate) or least_excess.totals is None:
                return Stall()
            limits = partial(widened, rank="firm", plan=as_plan(least_excess.totals))
            variant = variant._replace(
                change=lambda ocp: _without_costs(limits(ocp)), earlier_check=least_excess.check
            )
            nearest = yield from self._solve(variant)
            if not isinstance(nearest, Certificate):
                # The plans of least excess ignore those bounds. A stall does not show they must.
                return Stall()

        cheapest = yield from self._solve(
            variant._replace(
                goal=Goal.COST_WITHIN_VIOLATIONS, change=limits, earlier_check=nearest.check
            )
        )
        if isinstance(cheapest, Certificate):
            return cheapest
        # The nearest plans will do. Their prices are those of violations, and not of the cost.
        return structs.replace(nearest, prices=0 * nearest.prices, is_relaxed=True)

    def _relax_dwell_times(self) -> Sweeps[Conclusion]:
        """For a fleet that stops, once no plans are proved to keep the minimum up and down times.

        Those yield only to a shared limit or a hard bound. If there are plans without the relaxable
        bounds, these are to blame. The last solve then only repeats the proof, so that an agent can
        name its own bound.
        """
        without_relaxable = yield from self._solve(_Variant(Goal.VIOLATIONS, _without_costs))
        blames_dwell_times = isinstance(without_relaxable, FarkasCertificate)
        variant = _Variant(Goal.COST, relaxes_dwell_times=blames_dwell_times, names_culprit=True)
        return (yield from self._solve(variant))

    def _prove_by_least_violations(
        self, variant: _Variant, assignment: Assignment | None
    ) -> Sweeps[FarkasCertificate | None]:
        """For a coupled fleet, in which an agent's own LP cannot see what holds its neighbours.

        This is a phase-one problem. If the least violations have a lower bound above 0, no plans
        keep the relaxable bounds. If that solve stalls too, it comes here again, and then tries the
        least excess over the limits.
        """
        if variant.goal in (Goal.COST, Goal.COST_WITHOUT_TERMINAL_SET):
            goal, elastic = Goal.VIOLATIONS, _without_costs
        elif variant.goal is Goal.VIOLATIONS:
            goal, elastic = Goal.EXCESS, _with_soft_limits
        else:
            return None
        phase_one = variant._replace(goal=goal, change=lambda ocp: elastic(variant.change(ocp)))
        nearest = yield from self.solve_convex(phase_one, assignment)
        if not isinstance(nearest, Passed):
            return nearest if isinstance(nearest, FarkasCertificate) else None

        certificate = nearest.certificate
        miss = nearest.largest_miss if goal is Goal.VIOLATIONS else None
        is_beyond_round_off = miss is not None or certificate.exceeds
        if not is_beyond_round_off or nearest.cost <= certificate.gap_bound:
            return None
        sizes = np.abs(certificate.prices)
        direction = np.sign(certificate.prices) * (sizes > _LEAST_TO_BLAME * sizes.max(initial=0.0))
        return FarkasCertificate(direction, by_nearest_plans=True, miss=miss)


def _without_costs(ocp: OCP) -> OCP:
    return least_misses(ocp, None)


def _with_soft_limits(ocp: OCP) -> OCP:
    return least_misses(ocp, "firm").with_input_box(ocp.input_box)


def _row_sizes(shared: SharedOutlook) -> Array:
    """A typical total of each shared row, or 0 if the shared keys give no hint."""
    sizes = np.abs([shared.min - shared.base, shared.max - shared.base, shared.base, shared.ref])
    return np.asarray(np.where(sizes < INFINITE_BOUND, sizes, 0).max(axis=(0, 1)))


def solve_directly(
    fleet: Fleet, data: StepData, workers: Sequence[AgentWorker], *, may_relax: bool
) -> Conclusion:
    """With every worker at hand, as for an agent that plans alone, a sweep is just a loop."""
    solver = Solver(
        fleet,
        data,
        Tolerance.of(fleet),
        on_check=lambda _: None,
        may_relax=may_relax,
        polish=_POLISH_OF_DIRECT_SOLVES,
    )
    sweeps = solver.run()
    eliminator = Eliminator(fleet.horizon, fleet.shared.rows)
    request = next(sweeps)
    try:
        while True:
            reply = eliminator.eliminated(reduced([each.answer(request) for each in workers]))
            request = eliminator.substituted(sweeps.send(reply))
    except StopIteration as end:
        ending: Conclusion = end.value
        return ending
