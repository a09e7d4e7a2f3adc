"""What gives way when no plan exists, as changes to `Terms`."""

from dataclasses import replace

import numpy as np

from asyncmpc.local.statement.terms import Bound, Plan, Rank, Terms
from asyncmpc.model.arrays import Array


def without(terms: Terms, *ranks: Rank) -> Terms:
    """With the bounds of these ranks lifted."""
    bounds = (_lifted(bound) if bound.rank in ranks else bound for bound in terms.bounds)
    return replace(terms, bounds=tuple(bounds))


def least_misses(terms: Terms, rank: Rank | None) -> Terms:
    """With no cost but the squared misses of the hard bounds of `rank`."""
    bounds = []
    for bound in terms.bounds:
        lower, upper = (
            np.where(bound.soft, far, side)
            for side, far in ((bound.lower, -np.inf), (bound.upper, np.inf))
        )
        weight = float(bound.rank == rank)
        bounds.append(replace(bound, lower=lower, upper=upper, soft_price=0.0, soft_weight=weight))
    return replace(terms, costs=(), bounds=tuple(bounds))


def widened(terms: Terms, rank: Rank, plan: Plan) -> Terms:
    """With the hard bounds of `rank` moved out to admit `plan`, and a hair more for an interior."""
    bounds = []
    for bound in terms.bounds:
        if bound.rank == rank:
            misses, hard = bound.misses(plan) * (1 + 1e-6), ~bound.soft
            if rank == "firm":  # A shared limit that can be kept stays exactly where it is.
                hard = hard & (misses != 0)
            lower = np.where(
                hard, bound.lower + np.minimum(misses, 0) - 1e-7 * np.abs(bound.lower), bound.lower
            )
            upper = np.where(
                hard, bound.upper + np.maximum(misses, 0) + 1e-7 * np.abs(bound.upper), bound.upper
            )
            bound = replace(bound, lower=lower, upper=upper)
        bounds.append(bound)
    return replace(terms, bounds=tuple(bounds))


def idlest_plan(terms: Terms, state: Array) -> Plan:
    """Inputs as near 0 as their rates allow, and their bounds, which win a conflict."""
    box, states, inputs = terms.bounds[0], [state], []
    rates = [each for each in terms.bounds if _is_rate(each)]
    for k, (lower, upper) in enumerate(zip(box.lower, box.upper, strict=True)):
        move = np.zeros_like(lower)
        for rate in rates:
            assert rate.quantity.C is not None
            previous = -rate.quantity.C @ states[k]
            move = move.clip(previous + rate.lower[k], previous + rate.upper[k])
        inputs.append(move.clip(lower, upper))
        states.append(terms.dynamics.following(k, states[k], inputs[k]))
    return Plan(np.array(states), np.array(inputs))


def shortfall(terms: Terms, plan: Plan) -> float:
    """The most by which a plan misses a hard state or output bound."""
    targets = (bound for bound in terms.bounds if bound.rank == "wish")
    return max(float(np.abs(bound.breaches(plan)).max()) for bound in targets)


def breaks_a_law(terms: Terms, plan: Plan) -> bool:
    """Whether its first move cannot happen as planned, so that its real use is unknown."""
    laws = tuple(bound for bound in terms.bounds if bound.rank == "law")
    return replace(terms, bounds=laws).breach(plan, stages=1) is not None


def without_rates(terms: Terms) -> Terms:
    return replace(terms, bounds=tuple(_lifted(b) if _is_rate(b) else b for b in terms.bounds))


def _is_rate(bound: Bound) -> bool:
    return bound.key.startswith("du_")


def _lifted(bound: Bound) -> Bound:
    far = np.full_like(bound.upper, np.inf)
    return replace(bound, lower=-far, upper=far)
