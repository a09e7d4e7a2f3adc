"""The fleet's totals against the limits as the user wrote them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asyncmpc.local.statement.terms import Breach, Plan, Terms
from asyncmpc.local.statement.within import RoundOff, is_within
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array

# The least size of a total, so that a limit of 0 that nobody uses still has some tolerance.
_LEAST_SIZE = 1e-3


class Totals(NamedTuple):
    """By stage and shared row, base included."""

    values: Array
    magnitudes: Array  # What they would be if nothing cancelled: the scale of their round-off.


def as_plan(totals: Array) -> Plan:
    """Totals as a plan for the fleet's own terms, whose inputs they are."""
    return Plan(np.zeros((len(totals) + 1, 0)), totals)


def totals_of(step_data: Sequence[StepData], plans: Sequence[Plan]) -> Totals:
    values = step_data[0].shared.base.copy()
    magnitudes = np.abs(values)
    for data, plan in zip(step_data, plans, strict=True):
        values += data.terms.use.of(plan)
        magnitudes += data.terms.use.magnitude(plan)
    return Totals(values, magnitudes)


def shared_breach(
    terms: Terms, totals: Array, magnitudes: Array, stages: int | None = None
) -> Breach | None:
    """A hard limit of the fleet's `terms` that the totals break, in the first `stages` if given."""
    for bound in terms.limits_and_facets:
        misses = bound.misses(as_plan(totals))
        if not misses.any():
            continue
        largest = np.maximum(magnitudes.max(axis=0), _LEAST_SIZE)
        added_up = bound.quantity.magnitude(as_plan(np.broadcast_to(largest, totals.shape)))
        limit = np.abs(np.where(misses > 0, bound.upper, bound.lower))
        is_kept = is_within(np.abs(misses), limit + added_up, RoundOff.TOTAL) | bound.soft
        if not is_kept[:stages].all():
            stage, entry = np.argwhere(~is_kept)[0]
            return Breach(bound, int(stage), int(entry), float(misses[stage, entry]))
    return None


def tightened(terms: Terms, inset: Array) -> Terms:
    """The fleet's terms, with the limits moved inwards by `SharedConstraints.inset`."""
    box, limits, *facets = terms.bounds
    of_max, of_min = inset
    limits = replace(limits, lower=limits.lower + of_min, upper=limits.upper - of_max)
    return replace(terms, bounds=(box, limits, *facets))
