"""One iteration of Mehrotra's predictor-corrector method, as the root runs it.

The *predictor* aims straight at the optimum, where the barrier is 0. How far it gets before it
meets a bound shows how much lower the barrier can safely go. The *corrector* aims at that barrier,
and is the step that is taken.

Nothing here decides when to stop.
"""

from typing import NamedTuple

import numpy as np

from asyncmpc.protocol.interior.fleet_part import FleetPart
from asyncmpc.protocol.interior.orders import (
    Advance,
    Correct,
    Predict,
    Refine,
    Resume,
    Start,
    Sweeps,
)
from asyncmpc.protocol.interior.reports import Corrected, Factored, Predicted, least

# Mehrotra's rule: if the predictor would leave a fraction f of the barrier, aim at f³ of it.
_CENTRING_POWER = 3
# A predictor that is blocked before this step length says little about the second-order term.
_TRUSTED_LENGTH = 0.5
# A step stops short of the nearest bound by that same fraction f, kept within these two. A point
# that touched a bound could not leave it again.
_LEAST_HOLDBACK = 1e-4
_MOST_HOLDBACK = 0.01
# A corrector that is blocked early stops short by up to this much more.
_HOLDBACK_IF_BLOCKED = 0.1
# The barrier is expected to fall by at most this factor, as it sets the blocks' regularisation.
_FASTEST_FALL = 1e-4
# A shorter step may mean that no plans fit. Probing for that costs time, so longer ones do not.
_SHORT_LENGTH = 0.9

# A corrector is refined at most so often, and only while its imbalance is too large and shrinking.
_MOST_REFINEMENTS = 3
_HARMLESS_PART = 0.01  # Of the primal residual, which the step is to remove.
_HARMLESS_IMBALANCE = 1e-10  # A tenth of what a certificate needs.
_WORTHWHILE_SHRINKING = 0.3


class Standing(NamedTuple):
    """Where the iteration stands, over all blocks."""

    barrier: float  # The mean of each bound's clearance times its multiplier.
    complementarity: float  # Their sum, which the gap comes down to as the residuals vanish.
    cost: float
    primal_residual: float  # The imbalance included.
    dual_residual: float
    point_size: float
    step_length: float  # Of the step that led here.
    # These two are 0 unless that step was short.
    conflict: float
    multiplier_size: float


class Mehrotra:
    def __init__(self, part: FleetPart) -> None:
        self._part = part

    def start(self, order: Start | Resume) -> Sweeps[Standing]:
        report = yield from self._part.ask_all(order)
        return self._standing(report, order.barrier, step_length=1.0)

    def iterate(self, standing: Standing, *, keep: bool) -> Sweeps[Standing]:
        """With `keep`, every block first remembers the present point for a later check."""
        part, here = self._part, self._factored
        part.factor_shared(here.curvature)

        # Predict. The price must change so that the uses add up to 0 after a full step.
        imbalance = here.use + here.use_change
        predictor = yield from part.ask_all(Predict(part.price_change(imbalance), keep))
        primal, dual = self._step_lengths(predictor, holdback=0.0)
        left = _fraction_left(standing.complementarity, predictor, primal, dual)

        # Correct. Its two extra terms move the uses too, and the price makes up for that.
        centring = left**_CENTRING_POWER
        aim = centring * standing.barrier
        trust = min(1.0, primal / _TRUSTED_LENGTH, dual / _TRUSTED_LENGTH)
        extra_use = np.dot(
            [trust, aim], [predictor.use_per_second_order, predictor.use_per_barrier]
        )
        order = Correct(part.price_change(imbalance + extra_use), trust, aim)
        corrector = yield from part.ask_all(order)
        corrector = yield from self._refined(corrector, standing.primal_residual)

        # Advance, but not quite as far as the nearest bound.
        blocked = max(1 - least(corrector.longest_primal, corrector.longest_dual), 0)
        holdback = min(max(left, _LEAST_HOLDBACK), _MOST_HOLDBACK) + _HOLDBACK_IF_BLOCKED * blocked
        primal, dual = self._step_lengths(corrector, holdback)
        length = min(primal, dual)
        barrier = standing.barrier * max(1 - length * (1 - centring), _FASTEST_FALL)
        report = yield from part.ask_all(Advance(primal, dual, barrier, length < _SHORT_LENGTH))
        return self._standing(report, barrier, length)

    def _refined(self, corrector: Corrected, primal_residual: float) -> Sweeps[Corrected]:
        """Late on, round-off in the shared equation can leave the uses out of balance."""
        part = self._part
        harmless = max(_HARMLESS_PART * primal_residual, _HARMLESS_IMBALANCE)
        size_before = np.inf
        for _ in range(_MOST_REFINEMENTS):
            imbalance = self._factored.use + corrector.use_change
            size = max(part.size_of(imbalance), corrector.border_error)
            if not harmless < size < _WORTHWHILE_SHRINKING * size_before:
                break
            size_before = size
            corrector = yield from part.ask_all(Refine(part.price_change(imbalance)))
        return corrector

    def _step_lengths(self, report: Predicted | Corrected, holdback: float) -> tuple[float, float]:
        primal = min((1 - holdback) * report.longest_primal, 1.0)
        dual = min((1 - holdback) * report.longest_dual, 1.0)
        if self._part.built.is_quadratic:  # Lengths that differ would undo the dual residual.
            primal = dual = min(primal, dual)
        return primal, dual

    def _standing(self, report: Factored, expected_barrier: float, step_length: float) -> Standing:
        self._factored = report
        bound_count = self._part.built.bound_count
        return Standing(
            barrier=report.complementarity / bound_count if bound_count else expected_barrier,
            complementarity=report.complementarity,
            cost=report.cost,
            primal_residual=self._part.size_of(report.use) + report.primal_residual,
            dual_residual=report.dual_residual,
            point_size=report.point_size,
            step_length=step_length,
            conflict=report.conflict,
            multiplier_size=report.multiplier_size,
        )


def _fraction_left(
    complementarity: float, predictor: Predicted, primal: float, dual: float
) -> float:
    """Of the complementarity, after the predictor at these step lengths."""
    if not complementarity:
        return 0.0
    slopes = [predictor.change_per_primal, predictor.change_per_dual, predictor.change_per_both]
    predicted = complementarity + float(np.dot(slopes, [primal, dual, primal * dual]))
    return min(max(predicted / complementarity, 0.0), 1.0)
