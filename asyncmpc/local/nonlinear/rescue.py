"""What an agent does when its linear model has no plan, though the true plant may have one.

A model may break a floor that `natural_range` has had to leave in place, for one. Each remedy looks
for a true run that shows the model to be wrong, so that it can be linearised along that.

    the model cannot keep           the inputs that are run      remedy
    its own bounds                  the plan's own               `_try_true_run`
    its laws, even after that       others, found by an LP       `_restore_laws`
    the shared limits               those nearest to 0           `idle_run`

No remedy decides a verdict. If none helps, the fleet's solve finds that there is no plan.
"""

import numpy as np

from asyncmpc.local.block.diagnosis import has_no_plan, nearest_to_its_laws
from asyncmpc.local.nonlinear.linear_model import LinearModel
from asyncmpc.local.nonlinear.true_runs import Side, TrueRuns
from asyncmpc.local.statement.relaxation import idlest_plan, without
from asyncmpc.local.statement.terms import Plan
from asyncmpc.model.arrays import Array

# Of a state's size: this near to the edge of its range it counts as being there.
_AT_EDGE = 1e-3
# So many times, a model that cannot keep its laws is linearised anew. One is usual.
_MOST_RESTORATIONS = 5


def rescue(model: LinearModel, runs: TrueRuns, inputs: Array) -> None:
    """Move a model that has no plan even alone. `inputs` are those of the plan that it is along."""
    dynamics = model.in_place_of(runs.terms.dynamics)
    broken = runs.broken_by(dynamics.run(runs.state, inputs))
    # If these inputs keep all bounds, they are a plan, and that saves the LP.
    if broken and has_no_plan(runs.terms.with_dynamics(dynamics), runs.state):
        _try_true_run(model, runs, inputs, broken)
        _restore_laws(model, runs)


def _try_true_run(model: LinearModel, runs: TrueRuns, inputs: Array, broken: set[Side]) -> None:
    """A model with no plan has nothing to lose, so a run is taken if it mends any one bound."""
    run = runs.of(inputs)
    if run is not None and broken - runs.broken_by(run):
        model.move_towards(run)


def _restore_laws(model: LinearModel, runs: TrueRuns) -> None:
    """While the model cannot keep its laws, linearise along the inputs that come nearest.

    Laws are the bounds that are physics. Any other bound on a state is a wish, which gives way in
    an early pass, and so leads to a better model. A law never does, so one poor model would end the
    step, though other inputs keep the true plant within its laws.
    """
    for _ in range(_MOST_RESTORATIONS):
        dynamics = model.steadied_in_place_of(runs.terms.dynamics)
        terms = without(runs.terms, "wish").with_dynamics(dynamics)
        if not has_no_plan(terms, runs.state):
            return
        if (nearest := nearest_to_its_laws(terms, runs.state)) is None:
            return
        model.move_towards(runs.of(nearest.inputs) or nearest)


def idle_run(model: LinearModel, runs: TrueRuns, plan: Plan) -> Plan | None:
    """What the plant does with inputs near 0, up to the plan's last stage at one of its edges.

    An empty tank's model seems to need an inflow, which the shared limit may not allow. This run
    shows that it needs none. None if the plan is at no edge, or if the run fails or does worse.
    """
    floor, ceiling = model.plant.edges
    states = plan.states[1:, : len(floor)]
    rooms = np.minimum(states - floor, ceiling - states) / model.plant.state_sizes
    stages_at_edge = np.flatnonzero((rooms < _AT_EDGE).any(axis=1))
    if not len(stages_at_edge):
        return None
    linear_terms = runs.terms.with_dynamics(model.in_place_of(runs.terms.dynamics))
    idle = idlest_plan(linear_terms, runs.state).inputs
    count = stages_at_edge[-1] + 1
    run = runs.of(np.vstack([idle[:count], plan.inputs[count:]]))
    if run is None or not runs.broken_by(run).issubset(runs.broken_by(plan)):
        return None
    return run
