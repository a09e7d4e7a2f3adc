"""Take the round-off out of a plan before it is handed to the user.

A plan is computed as `centre + effect z`, so its round-off is in proportion to the centre. If the
centre is far away, an input that should be exactly 0 may come out a little below. Usually it is
enough to snap such inputs to their bounds. If a bound is broken by more, the plan is mended.
"""

import numpy as np

from asyncmpc.local.qp.backends import BackendFactory
from asyncmpc.local.qp.condensed import Condensed
from asyncmpc.local.qp.constraints import OwnConstraints
from asyncmpc.local.qp.projection import Projector
from asyncmpc.local.statement.relaxation import least_misses
from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.model.arrays import Array

# An input is on its bound if it is within this fraction of that input's largest value in the plan.
_ON_BOUND = 1e-12
# Mending may raise the cost by this fraction. A plan that needs more was wrong, and not just rough.
_MOST_EXTRA_COST = 1e-9


def snapped(plan: Plan, terms: Terms) -> Plan:
    """With each input that is on a bound, or past it, reading exactly as that bound."""
    box = terms.input_box
    noise = _ON_BOUND * np.abs(plan.inputs).max(axis=0)
    inputs = np.where(plan.inputs <= box.lower + noise, box.lower, plan.inputs)
    inputs = np.where(inputs >= box.upper - noise, box.upper, inputs)
    return Plan(plan.states, inputs)


def mended(
    rough: Plan, state: Array, terms: Terms, model: Condensed, make_backend: BackendFactory
) -> Plan | None:
    """The nearest plan within the hard bounds, or None if there is none that costs the same.

    This is one more projection, with the rough plan itself as the centre. The correction is then
    tiny, and so is its round-off.
    """
    plan = terms.dynamics.run(state, rough.inputs)
    hard_bounds_alone = least_misses(terms, None)
    reduced = OwnConstraints(model, hard_bounds_alone).reduced(plan)
    if reduced is not None:
        no_change = np.zeros(reduced.polytope.G.shape[1])
        point = Projector(reduced.polytope, make_backend, guess=None).solve(no_change)
        if point is not None:
            plan = model.corrected(plan, reduced.z_at(point))
    plan = terms.dynamics.run(state, snapped(plan, terms).inputs)

    cost = terms.cost(rough)
    costs_the_same = terms.cost(plan) <= cost + _MOST_EXTRA_COST * abs(cost)
    return plan if costs_the_same and not terms.breach(plan) else None
