"""An agent's worker: how it answers the requests before, between and after the iterations.

It builds its own subproblem for each solve, and linearises its plant for each SQP iteration. It
makes a plan for each check, and keeps them all, since the root may yet certify any. It also solves
the LPs of Farkas certificates and Benders cuts, and raises the errors that name its own bounds.

`Worker` answers the requests of the iteration itself, and this one only notes each new point.
"""

from collections import deque
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from msgspec.structs import replace

from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.ipm.building import subproblem_of
from asyncmpc.local.ipm.compiled import CompiledIterate
from asyncmpc.local.ipm.diagnosis import diagnose, least_use, no_move_fits
from asyncmpc.local.ipm.iterate import CoupledIterate, Iterate, WarmPoint
from asyncmpc.local.ipm.kkt import BandedKkt, CoupledKkt
from asyncmpc.local.ipm.lagrangian import Point
from asyncmpc.local.ipm.subproblem import Subproblem, applicable_plan
from asyncmpc.local.ocp import OCP, Opening, Plan
from asyncmpc.local.relaxation import largest_miss, least_misses, widened, without
from asyncmpc.local.sqp.iteration import AgentSqp, Progress
from asyncmpc.local.step_data import StepData
from asyncmpc.local.switching import Box, Breaks, Choices
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.certificate import Miss
from asyncmpc.protocol.interior import coupling, messages, rows
from asyncmpc.protocol.interior.messages import FACTORING, HUGE, Goal, R, Reply, Request, finite
from asyncmpc.protocol.interior.pricing import ChoicePricer, has_own_model, run_instead, use_within
from asyncmpc.protocol.interior.schur import Worker
from asyncmpc.protocol.negotiation import LATEST_PLANS, Candidate
from asyncmpc.text import counted

# Above these sizes an answer holds up the event loop for a millisecond, and so goes to a thread.
_HEAVY_FACTORISATION = 2e5  # In operations.
_HEAVY_PLANT = 2000  # In entries of B, over all stages.
_SPEED_OF_KERNELS = 3  # They factor about so many times as quickly as the NumPy path.
# A search among choices may have made its best plans so many checks ago.
_LATEST_CHECKS = 8
# These are heavy at any size.
_WITH_SOLVES = (messages.MinimiseUse, messages.FindOptimalityCut, messages.FindFeasibilityCut)
# Nearly all requests are of these kinds.
_OF_ITERATION = frozenset({messages.Predict, messages.Correct, messages.Refine, *FACTORING})

# It makes a candidate of a plan at a point of one solve.
_CandidateAt = Callable[[Point, Callable[[], Plan] | None], Candidate]
_Iteration = tuple[int, _CandidateAt, Point]  # With its number.


class AgentWorker(Worker):
    def __init__(self, fleet: Fleet, data: StepData, warm: WarmPoint | None = None) -> None:
        self.warm = warm
        self._name = fleet.names[data.agent]
        self._row_names = fleet.shared.names
        self._is_compiled = fleet.settings.compiled
        self._data = data
        self._plans: list[Plan] = []  # One for each check so far.
        self._has_point = False
        self._rows: Indices | slice = slice(None)  # The shared rows of the present solve.
        self._iterations = 0  # Over all solves.
        # For a deadline: the latest points, and those of the latest checks.
        self._iterates: deque[_Iteration] = deque(maxlen=LATEST_PLANS)
        # Those may all break a limit, as while rows still join. The very first uses little of any.
        self._first_iterate: list[_Iteration] = []
        self._checked_points: deque[tuple[str, Candidate]] = deque(maxlen=_LATEST_CHECKS)
        self._candidate: _CandidateAt
        self._is_rounding = False
        self._earlier_checks = 0  # Those of earlier SQP iterations.
        self._checks_when_linearised = 0
        self._exceeds = False  # Whether this SQP iteration has had to widen the shared limits.
        self._pricer: ChoicePricer | None = None  # While rounding, if it has a choice to make.
        self._sqp = AgentSqp(data.ocp, data.state) if data.is_nonlinear else None

    def warm_point(self) -> WarmPoint:
        """Rounding leaves the continuous solution in `warm`, where no variable is fixed."""
        return self.warm if self._is_rounding and self.warm else super().warm_point()

    @property
    def checks(self) -> int:
        return len(self._plans)

    @property
    def openings(self) -> Mapping[int, Opening]:
        """The starts and scales of the coupling variables that it has been told so far."""
        return self._data.ocp.coupling.opened

    def plan_of(self, check: int) -> Plan:
        """Checks count from 1."""
        return self._plans[check - 1]

    def has_moved_on_from(self, check: int) -> bool:
        """Whether its latest point is that of a later SQP iteration."""
        return check <= self._earlier_checks

    def plan_to_apply(self, check: int) -> Plan:
        """That of the check, clipped to any bounds that a nonlinear plant keeps by itself."""
        plan = self.plan_of(check)
        return plan if self._sqp is None else self._sqp.invariant_box.clipped(plan)

    @property
    def prices(self) -> Array:
        price = self.iterate.point.price if self._has_point else None
        return _on_all_rows(self._data.shared.base.shape, self._rows, price)

    @property
    def current_point(self) -> Point | None:
        return self.iterate.point if self._has_point else None

    def plan_at(self, point: Point) -> Plan:
        """On the way to a solution, it may break bounds."""
        return applicable_plan(self.iterate.subproblem, point.unknowns)

    def is_heavy(self, request: Request[R]) -> bool:
        if type(request) in FACTORING:
            speed = _SPEED_OF_KERNELS if self._is_compiled else 1
            return self.iterate.kkt.work > _HEAVY_FACTORISATION * speed
        if type(request) in _OF_ITERATION:  # These are spared the tests below.
            return self._data.ocp.dynamics.B.size > _HEAVY_PLANT
        if isinstance(request, messages.Linearise):
            return self._sqp is not None
        if isinstance(request, messages.Build | messages.Check) and self._follows_choices:
            return True
        return isinstance(request, _WITH_SOLVES) or self._data.ocp.dynamics.B.size > _HEAVY_PLANT

    @property
    def _follows_choices(self) -> bool:
        """Whether each choice has a linear model of its own, for which the plant is called."""
        return self._sqp is not None and self._data.choices is not None

    def _answer(self, request: object) -> Reply:
        if type(request) in _OF_ITERATION:
            return self._iterated(request)
        match request:
            case messages.Survey():
                return rows.surveyed(self._data)
            case messages.AddUp(check):
                plan = self.plan_of(check) if check else self.plan_at(self.iterate.point)
                return rows.added_up(self._data, plan, self.iterate.subproblem, self.best.unknowns)
            case messages.Linearise():
                return self._linearised(request)
            case messages.FindCoupling():
                return coupling.found(self._data, request.row_sizes)
            case messages.Build():
                return self._build_subproblem(request)
            case messages.Check():
                self.remember_if(request.is_best)
                return self._checked(request)
            case messages.FindOptimalityCut():
                return self._optimality_cut(request)
            case messages.FindFeasibilityCut():
                return self._feasibility_cut(request.direction)
            case messages.MinimiseUse():
                return self._least_use(request)
            case messages.RaiseUnbounded():
                if self._ray_measured().cost <= request.lowest_cost:
                    raise self._unbounded()
                return messages.NotAtFault()
        return super()._answer(request)

    def _iterated(self, request: object) -> Reply:
        reply = super()._answer(request)
        if type(request) in FACTORING:
            self._has_point = True
            self._iterations += 1
            self._iterates.append((self._iterations, self._candidate, self.iterate.point))
            if self._iterations == 1:
                self._first_iterate = list(self._iterates)
        if isinstance(self.iterate.kkt, CoupledKkt):
            return coupling.with_interface(reply, self.iterate, self.iterate.kkt)
        return reply

    # --- For a deadline

    def candidates(self) -> dict[str, Candidate]:
        iterates = {
            f"iteration {number}": candidate_at(point, None)
            for number, candidate_at, point in (*self._first_iterate, *self._iterates)
        }
        return dict(self._checked_points) | iterates

    @property
    def is_solving_for_cost(self) -> bool:
        return self._has_point and self._built_for.goal is Goal.COST

    def _candidates_of_this_solve(self) -> _CandidateAt:
        """Only the step's own problem, with no choice fixed, has bounds on the step's optimum."""
        shape, in_solve = self._data.shared.base.shape, self._rows
        lagrangian, is_of_cost = self.iterate.lagrangian, self._built_for.goal is Goal.COST
        has_bound = is_of_cost and not self._is_rounding and self._sqp is None

        def candidate(point: Point, plan: Callable[[], Plan] | None) -> Candidate:
            def least(near: Array) -> float:
                return lagrangian.dual_bound(Point(point.unknowns, near[:, in_solve].ravel()), 0.0)

            plan = plan or partial(applicable_plan, lagrangian.subproblem, point.unknowns)
            prices = partial(_on_all_rows, shape, in_solve, point.price if is_of_cost else None)
            return Candidate(plan, prices, least if has_bound else None)

        return candidate

    # --- Before a solve

    def _linearised(self, request: messages.Linearise) -> messages.Linearised:
        """Along the plan of its check. Check 0 stands for a step's first SQP iteration."""
        check, self._checks_when_linearised = request.check, self.checks
        if check:
            self.warm = self.warm_point()
        if self._sqp is None:
            return messages.Linearised(error=0.0)
        progress = Progress(error=np.inf, breaks_a_bound=False)
        if request.along_idle:
            if not self._sqp.go_idle(self._data.choices, exceeds=self._exceeds):
                return messages.Linearised(error=0.0)
        elif check:
            is_of_cost = self._built_for.goal is Goal.COST
            costates = self.warm.costates if self.warm and is_of_cost else None
            progress = self._sqp.relinearise(self.plan_of(check), costates, exceeds=self._exceeds)
        else:
            self._sqp.begin()
        self._exceeds = False
        self._data = self._data.with_ocp(self._sqp.applied_to(self._data.ocp))
        return messages.Linearised(finite(progress.error), progress.breaks_a_bound)

    def _build_subproblem(self, request: messages.Build) -> messages.Built:
        if request.openings:
            self._data = self._data.with_ocp(coupling.opened(self._data.ocp, request.openings))
        data, ocp = self._data, self._ocp_for(request)
        self._built_for = request
        self._earlier_checks = self._checks_when_linearised
        self._exceeds |= request.goal is Goal.EXCESS
        self._is_rounding = request.assignment is not None
        if data.choices is not None:
            ocp = data.choices.hull(self._choices_in(request, data.choices)).applied_to(ocp)
        if request.rows is not None:
            self._rows = request.rows.shared
            ocp = rows.restricted(ocp, data, request.rows, self._row_names)
        subproblem = subproblem_of(ocp, data.state, request.row_sizes)
        built = self._built(self._iterate_of(subproblem), data.shared.peak_floor[0, self._rows])
        self._candidate = self._candidates_of_this_solve()
        if subproblem.interface.trajectories:
            own_values = coupling.own_values(subproblem, self._warm_unknowns())
            built = replace(built, interface=own_values)
        if data.choices is None:
            return built
        switches = data.choices.switches
        is_switched = bool(switches.switched.any())
        return replace(built, is_switched=is_switched, longest_dwell=switches.longest_dwell)

    def _iterate_of(self, subproblem: Subproblem) -> Iterate:
        if not subproblem.interface.trajectories:
            kind = CompiledIterate if self._is_compiled else Iterate
            return kind(subproblem, BandedKkt(subproblem))
        coupled = CompiledIterate if self._is_compiled else CoupledIterate
        return coupled(subproblem, CoupledKkt(subproblem, self._data.agent))

    def _choices_in(self, request: messages.Build, choices: Choices) -> list[int]:
        """Those that are open to this agent in one solve."""
        if request.assignment is not None and self._data.agent in request.assignment:
            return [request.assignment[self._data.agent]]
        if request.assignment is not None and self._pricer is not None:
            earlier = choices.made_by(self.plan_of(request.earlier_check).inputs)
            assert earlier is not None
            return [earlier]
        return self._allowed(choices)

    def _allowed(self, choices: Choices) -> list[int]:
        return choices.allowed(relaxes_dwell_times=self._built_for.relaxes_dwell_times)

    def _ocp_for(self, request: messages.Build) -> OCP:
        if request.goal is Goal.COST:
            return self._data.ocp
        ocp = without(self._data.ocp, "terminal")
        match request.goal:
            case Goal.COST_WITHOUT_TERMINAL_SET:
                return ocp
            case Goal.VIOLATIONS:
                return least_misses(ocp, "relaxable")
            case Goal.EXCESS:  # Only the fleet's own subproblem has a cost.
                return least_misses(without(ocp, "relaxable"), None)
            case Goal.COST_WITHIN_VIOLATIONS:
                return widened(ocp, "relaxable", self.plan_of(request.earlier_check))

    # --- Certificates

    def _checked(self, request: messages.Check) -> messages.Checked:
        subproblem, lagrangian = self.iterate.subproblem, self.iterate.lagrangian
        ocp, as_written, choices = subproblem.ocp, self._data.ocp, self._data.choices
        plan = applicable_plan(subproblem, self.best.unknowns, request.cost_size)
        if choices is not None and request.to_nearest_choice:
            inputs = choices.nearest(plan.inputs)
            made = choices.made_by(inputs)
            assert made is not None
            plan = run_instead(choices.listed[made].box.applied_to(ocp), plan, inputs)
        self._plans.append(plan)
        self._checked_points.append(
            (f"check {self.checks}", self._candidate(self.best, lambda: plan))
        )
        is_broken = ocp.breach(plan) is not None
        breaks_written = is_broken if ocp is as_written else as_written.breach(plan) is not None
        needs_rounding = False
        if choices is not None:
            made = choices.made_by(plan.inputs)
            breaks_written |= made is not None and choices.listed[made].breaks is not Breaks.NONE
            is_open = made not in choices.allowed() or self._looks_ahead(choices, plan)
            needs_rounding = is_open and not self._is_rounding
            if self._follows_choices and made is not None and not self._is_rounding:
                # The relaxation may have reached a level by a model that is wrong there.
                needs_rounding |= has_own_model(choices.listed[made].box, ocp, plan)
        originals, copies = coupling.for_a_check(lagrangian, self.best, plan, request.cost_size)
        return messages.Checked(
            use=ocp.use.of(plan).ravel(),
            use_magnitude=ocp.use.magnitude(plan).ravel(),
            cost=ocp.cost(plan),
            dual_bound=max(lagrangian.dual_bound(self.best, request.cost_size), -HUGE),
            breaks_a_bound=is_broken,
            breaks_a_written_bound=breaks_written,
            needs_rounding=needs_rounding,
            idle_price=lagrangian.idle_price(self.best),
            originals=originals,
            copies=copies,
            largest_miss=self._largest_miss(plan) if breaks_written else None,
        )

    def _looks_ahead(self, choices: Choices, plan: Plan) -> bool:
        """Whether its plan counts on what it cannot do, so that integrality gaps matter.

        Without dwell times, only a remainder is at stake. That shows in the first move in time.
        """
        if self._built_for.goal is not Goal.COST or self._is_rounding:
            return False
        inputs = plan.inputs if choices.switches.longest_dwell > 1 else plan.inputs[:1]
        return len(self._allowed(choices)) > 1 and not choices.can_follow(inputs)

    def _largest_miss(self, plan: Plan) -> Miss | None:
        breach = largest_miss(self._data.ocp, plan)
        if breach is None:
            return None
        return Miss(self._data.agent, breach.constraint, breach.stage, abs(breach.miss))

    def _least_use(self, request: messages.MinimiseUse) -> messages.LeastUse:
        amount = least_use(self.iterate.subproblem, request.direction)
        if amount == np.inf and request.raise_if_infeasible:
            raise self._infeasible()
        amount = finite(amount)
        return messages.LeastUse(amount=amount, magnitude=abs(amount))

    def _infeasible(self) -> AsyncMPCError:
        data = self._data
        # Its choices and its own rows are bounds of the subproblem alone.
        has_more_bounds = data.choices is not None or self._built_for.rows is not None
        ocp = self.iterate.subproblem.ocp if has_more_bounds else data.ocp
        error = diagnose(ocp, data.state, self._name)
        dwell = data.choices and data.choices.dwell
        if dwell and dwell.steps and not self._built_for.relaxes_dwell_times:
            way, key = ("on", "min_on") if dwell.is_on else ("off", "min_off")
            error.args = (f"{error}. Its {key} keeps it {way} for {counted(dwell.steps, 'step')}",)
        return error

    def _unbounded(self) -> ModelError:
        """The error that names the input which has run furthest."""
        plan_map = self.iterate.subproblem.plan_map
        inputs = plan_map.plan_at(self.iterate.point.unknowns).inputs
        moves = (inputs - plan_map.start.inputs) / plan_map.scale.inputs
        stage, entry = np.unravel_index(np.abs(moves).argmax(), moves.shape)
        side, way = ("max", "rises") if moves[stage, entry] > 0 else ("min", "falls")
        return ModelError(
            f"the cost is unbounded below: it keeps falling as input {entry} of {self._name!r} "
            f"{way} at stage {stage}; bound that input, or check the signs of the prices",
            f"subsystems[{self._data.agent}].u_{side}",
        )

    # --- Benders cuts

    def _optimality_cut(self, request: messages.FindOptimalityCut) -> messages.OptimalityCut:
        data, ocp, plan = self._data, self.iterate.subproblem.ocp, self.plan_of(request.check)
        self.warm = self.warm_point()
        self._pricer = None
        among = [] if data.choices is None else self._allowed(data.choices)
        if data.choices is None or len(among) == 1:
            return messages.OptimalityCut((), use_within(ocp, Box.of(ocp), plan, request.stages))

        alone = coupling.on_its_own(self.iterate.subproblem, self.best, plan)
        sizes, is_nonlinear = self._built_for.row_sizes, self._follows_choices
        self._pricer = ChoicePricer(data.choices, among, ocp, alone, plan, sizes, is_nonlinear)
        looks_ahead = self._looks_ahead(data.choices, plan)
        columns = self._pricer.columns(self.best.price, self.warm, request, looks_ahead=looks_ahead)
        if not columns and request.raise_if_infeasible:
            raise no_move_fits(self._name, ocp)
        nothing = np.zeros_like(data.shared.base[: request.stages, self._rows])
        of_others = messages.Use(nothing[0], nothing, nothing)
        return messages.OptimalityCut(((data.agent, columns),), of_others)

    def _feasibility_cut(self, direction: Array) -> messages.FeasibilityCut:
        if self._pricer is not None:
            by_choice = self._pricer.least_uses(direction)
            return messages.FeasibilityCut(((self._data.agent, by_choice),), 0.0)
        amount = least_use(self.iterate.subproblem, direction)
        return messages.FeasibilityCut((), finite(amount))


def _on_all_rows(shape: tuple[int, ...], rows: Indices | slice, price: Array | None) -> Array:
    prices = np.zeros(shape)
    if price is not None and price.size:
        prices[:, rows] = price.reshape(len(prices), -1)
    return prices
