"""The fleet's totals against the limits as the user wrote them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asyncmpc.local.statement.terms import Breach, Plan, Terms
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array

# Of the limit plus all that was added up to reach the total.
_ROUND_OFF = 1e-8


def as_plan(totals: Array) -> Plan:
    """Totals as a plan for the fleet's own terms."""
    return Plan(np.zeros((len(totals) + 1, 0)), totals)


def totals_of(step_data: Sequence[StepData], plans: Sequence[Plan]) -> tuple[Array, Array]:
    """The totals by stage and row, and what they would be if nothing cancelled."""
    totals = step_data[0].shared.base.copy()
    magnitudes = np.abs(totals)
    for data, plan in zip(step_data, plans, strict=True):
        totals += data.terms.use.of(plan)
        magnitudes += data.terms.use.magnitude(plan)
    return totals, magnitudes


def shared_breach(
    terms: Terms, totals: Array, magnitudes: Array, stages: int | None = None
) -> Breach | None:
    """A hard limit that the totals break. `magnitudes` are the totals if nothing cancelled."""
    for bound in terms.bounds[1:]:
        if not (misses := bound.misses(as_plan(totals))).any():
            continue
        sizes = as_plan(np.broadcast_to(np.maximum(magnitudes.max(axis=0), 1e-3), totals.shape))
        limit = np.abs(np.where(misses > 0, bound.upper, bound.lower))
        allowed = _ROUND_OFF * (limit + bound.quantity.magnitude(sizes))
        if (broken := (~(np.abs(misses) <= allowed) & ~bound.soft)[:stages]).any():
            stage, entry = np.argwhere(broken)[0]
            return Breach(bound, int(stage), int(entry), float(misses[stage, entry]))
    return None


def tightened(terms: Terms, inset: Array) -> Terms:
    """With `max` lowered by `inset[0]` and `min` raised by `inset[1]`."""
    box, limits, *rest = terms.bounds
    limits = replace(limits, lower=limits.lower + inset[1], upper=limits.upper - inset[0])
    return replace(terms, bounds=(box, limits, *rest))
