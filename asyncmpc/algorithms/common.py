"""The few things that more than one algorithm needs."""

import itertools
import math
from collections.abc import Iterator, Mapping
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from asyncmpc import ModelError
from asyncmpc.experiments import PriceLabel, StudyAgent

# Stands in for a curvature of 0, which an agent has if no price can move its plan.
_LEAST_CURVATURE = 1e-12


def require_positive(**parameters: object) -> None:
    for name, value in parameters.items():
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ModelError(f"expected a positive number, got {value!r}", name)


def counted(iterations: int | None) -> Iterator[int]:
    """The numbers of the iterations, from 1."""
    if iterations is None:
        return itertools.count(1)
    if not (isinstance(iterations, Integral) and iterations > 0):
        raise ModelError(f"expected a positive whole number, got {iterations!r}", "iterations")
    return iter(range(1, iterations + 1))


def require_two_way_links(agent: StudyAgent, algorithm: str) -> None:
    for other in agent.receivers:
        if other not in agent.senders:
            raise ModelError(
                f"{algorithm} needs every link in both directions, but {other!r} has none back to "
                f'{agent.name!r}; add it, or use graph="two_way_ring" or "complete"',
                "network",
            )


def require_quadratic_fleet(agent: StudyAgent, algorithm: str) -> None:
    """These methods need a smooth dual function, and prices that are never negative."""
    try:
        _ = agent.qp
    except ModelError:
        raise ModelError(
            f"{algorithm} needs a fleet that apdg could take, with a margin, no linear or shared "
            "cost, no balance and no neighbours; use tracking_admm, or consensus_admm for coupled "
            "plants",
            "algorithm",
        ) from None


def curvature_of(agent: StudyAgent) -> float:
    """L = ‖H‖², the Lipschitz constant of the agent's dual gradient, which is its slack."""
    H = agent.qp.H
    return float(np.linalg.eigvalsh(H @ H.T).max(initial=_LEAST_CURVATURE))


def by_label(
    agent: StudyAgent, at: NDArray[np.intp], values: NDArray[np.float64]
) -> dict[PriceLabel, float]:
    """Values for the prices `at` some positions, in a form that outlasts the step."""
    return {agent.price_labels[each]: value for each, value in zip(at, values, strict=True)}


def moved_on(agent: StudyAgent, earlier: Mapping[PriceLabel, float]) -> NDArray[np.float64]:
    """Values `by_label` from the step before, moved on by a stage as `warm_price` is."""
    return np.array(
        [
            earlier.get(
                PriceLabel(row, side, stage + 1), earlier.get(PriceLabel(row, side, stage), 0.0)
            )
            for row, side, stage in agent.price_labels
        ]
    )
