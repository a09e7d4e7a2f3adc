"""One agent's side of the passes: where its plant is linearised for each, and with what damping.

The first pass is along the plan of `first_guess`. Each later one is along the plan of the pass
before, or along a true run if that shows the model to have been too gloomy. Either way, `rescue`
then moves a model that has no plan, and `damping` keeps the next plan from going too far.
"""

from dataclasses import replace
from math import inf

import numpy as np

from asyncmpc.local.nonlinear.damping import Damping, Stakes
from asyncmpc.local.nonlinear.dynamics import TrueDynamics
from asyncmpc.local.nonlinear.first_guess import first_plan, resting_plan
from asyncmpc.local.nonlinear.linear_model import LinearModel
from asyncmpc.local.nonlinear.natural_range import NaturalRange
from asyncmpc.local.nonlinear.rescue import idle_run, rescue
from asyncmpc.local.nonlinear.true_runs import TrueRuns
from asyncmpc.local.nonlinear.worth import estimated_worth, marginal_costs
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.model.arrays import Array


class Lineariser:
    """One agent's, for the passes of one negotiation. Call `begin`, and then `follow` each plan."""

    def __init__(self, terms: Terms, state: Array) -> None:
        assert isinstance(terms.dynamics, TrueDynamics)
        self._terms = terms
        self._truth = terms.dynamics
        self._plant = self._truth.plant
        self._state = state
        self._damping = Damping(self._plant)
        # These two call the user's function, and so are left to `begin`, which runs in a thread.
        self.natural_range: NaturalRange
        self._model: LinearModel

    def begin(self, last_worth: Array | None) -> None:
        """For a step's first pass. `last_worth` is the `worth` that the last step found."""
        self.natural_range = NaturalRange.of(self._plant, self._terms, self._state)
        runs, costs = self._runs(self._truth), self._terms.costs
        resting = resting_plan(self._truth, self._state)
        plan = first_plan(self._truth, runs, resting)
        self._model = model = LinearModel(self._plant, self._state, plan, retreat=resting)
        rescue(model, runs, plan.inputs)

        # The worth only steers, so it does no harm if the model has ended up off the plan.
        worths = [estimated_worth(costs, model.steadied_in_place_of(self._truth), plan)]
        # That estimate knows of new costs and setpoints. The last step knew which bounds held.
        if last_worth is not None:
            worths.append(last_worth)
        self._damping.begin(model.points, model.stages, Stakes(worths, marginal_costs(costs, plan)))

    def follow(self, plan: Plan, worth: Array | None, *, exceeds: bool) -> float:
        """Along the plan of the last pass. Returns how far that plan was from having settled.

        That is its largest error, as a part of the state's size. If damping held the plan back,
        its change counts too. It is infinite if the plant is undefined somewhere on the plan.

        `worth` is that of each next state in that pass. It is None if a bound had to give way,
        since the multipliers then say nothing of the cost. The damping then keeps its weights.
        `exceeds` says that the pass could not keep the shared limits.
        """
        plan = self.natural_range.clipped(plan)
        model, before = self._model, self._model.points
        truth = self._truth.given(plan.copies)
        runs = self._runs(truth)
        true_run = (idle_run(model, runs, plan) if exceeds else None) or runs.if_better_than(plan)
        aim = true_run or plan
        model.move_towards(aim)

        n = self._plant.subsystem.state_size
        truly = model.stages.following + truth.pushes[:, :n]
        errors = np.abs(truly - plan.states[1:, :n]) / self._plant.state_sizes
        error = float(errors.max()) if model.is_along(aim) else inf
        self.natural_range = self.natural_range.not_crossed_by(self._plant, model.stages.following)
        rescue(model, self._runs(truth), aim.inputs)

        held_back = self._damping.largest_damped_change(before, model.points)
        if worth is not None:
            stakes = Stakes([worth], marginal_costs(self._terms.costs, aim))
            self._damping.follow(before, model.points, model.stages, stakes)
        return max(error, held_back)

    def applied_to(self, terms: Terms) -> Terms:
        """`terms` with the present linear model, the bounds that it needs, and its damping."""
        dynamics = self._model.steadied_in_place_of(terms.dynamics)
        costs = (*self._terms.costs, *self._damping.costs(self._model.points))
        bounds = self.natural_range.without_needless_bounds(self._terms).bounds
        return replace(terms, dynamics=dynamics, costs=costs, bounds=bounds)

    def _runs(self, truth: TrueDynamics) -> TrueRuns:
        terms = self.natural_range.without_needless_bounds(self._terms)
        return TrueRuns(terms.with_dynamics(truth), self._state)
