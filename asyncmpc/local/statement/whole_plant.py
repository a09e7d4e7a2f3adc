"""Run a coupled fleet as one plant. Only who holds every agent's plan can do that."""

from collections.abc import Sequence

import numpy as np

from asyncmpc.local.statement.terms import Plan, Terms
from asyncmpc.model.arrays import rows_from


def run_together(terms: Sequence[Terms], plans: Sequence[Plan]) -> list[Plan]:
    """The same inputs from the same first states, with the states and copies that truly follow."""
    horizon = len(plans[0].inputs)
    inputs = [rows_from(plan.inputs, 0, horizon + 1) for plan in plans]
    runs = [Plan(plan.states.copy(), plan.inputs, np.zeros_like(plan.copies)) for plan in plans]
    for k in range(horizon + 1):
        for own, run in zip(terms, runs, strict=True):
            for column, tap in enumerate(own.taps.copied):
                path = inputs[tap.owner] if tap.is_input else runs[tap.owner].states
                run.copies[k, column] = path[k, tap.entry]
            if k < horizon:
                dynamics = own.dynamics.given(run.copies)
                run.states[k + 1] = dynamics.following(k, run.states[k], run.inputs[k])
    return runs
