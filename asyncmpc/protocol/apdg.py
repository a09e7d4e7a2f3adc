"""APDG: the asynchronous push-sum dual gradient method, with gradient tracking.

At a price λ, each agent plans for itself and has some *slack*: its quota of each shared constraint,
less its use. That is the gradient of its dual function (see `dual.py`). The right price is the one
at which the slacks sum to 0 wherever λ is positive. So the price should rise where that sum is
negative, and fall where it is positive.

No agent knows the sum, or holds the one true price. Push-sum gives each an estimate of both. An
agent's mass holds a weight y, a gradient tracker d, and the price's numerator, which is called w
before an update moves it and z after. Its price is w/y, or 0 where that is negative. When its own
slack changes, it adds the change to d, so that d/y tends to the fleet's mean slack. Such tracking
over push-sum is Push-DIGing, of Nedić, Olshevsky and Shi, *Achieving Geometric Convergence for
Distributed Optimization over Time-Varying Graphs*.

The invariant, which holds under any delay, loss, duplication or reordering: **counting the mass in
flight, the weights sum to M, and the trackers sum to the agents' latest slacks.** The tracked costs
do likewise. The certificate needs this, a snapshot that counts all mass once, and responses that
are exact. It does not depend on how the price moves.

This is Algorithm 1 of Wang, Ren and Zheng, *Asynchronous Push-sum Dual Gradient Algorithm in
Distributed Model Predictive Control*, and the comments below give each line beside its code. The
loop of line 1 is in `control/step.py`. Each time round, the base class calls `price`, solves the
QP, keeps that response as `latest`, counts the paper's k as `updates`, and calls `_update`. It also
holds back any mail that comes before the first update.

We depart from the paper in six ways, for the reasons measured in docs/explanation/paper.md:

1. Messages carry running totals, so there are no buffers to clear, and no first message before the
   first update. The paper's buffers lose mass with a message, or count it twice.
2. An agent updates only when it has news, and only a few times while its check stands still. It
   also lowers the paper's fractions aᵢⱼ so as to keep a least weight. Otherwise y drains to 0.
3. By default, z = w − α d is replaced by a Newton step on the price, from the new d, with a size
   that is tuned from the checks. The first update makes none. `step_size` brings the paper's back.
4. In the paper's rule, our counter s jumps past the largest one heard. The paper's counts own
   updates, so a slow agent's step size grows without end.
5. All agents stop together, at a check that passes, and pass on its certificate in place of the
   flag l. The paper's local conditions can hold while a limit is broken.
6. A step may start from the last step's price and trackers, where the paper starts from 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from asyncmpc.local.qp.response import ExactResponse, Responder
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.dual import CheckResult, DualNegotiation, projected_newton_step
from asyncmpc.protocol.negotiation import Log, Message, Peer
from asyncmpc.protocol.payload import Natural, Payload
from asyncmpc.protocol.push_sum import COST, FIRST_SLACK, Mass, MinMax, PushSum, Snapshot

# The tracked slack was found at older prices than the agent's own. It is corrected for this part
# of the difference. That damps the waves that travel round a long ring, and much more would
# unsettle agents that sit on their bounds.
_STALENESS_CORRECTION = 0.25
# An agent's own response hits its own tracker at full strength, before any mixing. So this much of
# its own curvature, over its weight, is added to the fleet's mean.
_OWN_CURVATURE = 0.5
# Early estimates of the curvature lack most agents, so little but their diagonal is trusted. The
# regularisation that does this fades by the first factor with each update, down to the second.
_REGULARISATION_FADE = 0.7
_LEAST_REGULARISATION = 1e-3
# The floating-point roundings of the mass in one update, besides one for each link.
_ROUNDINGS_PER_UPDATE = 4
_EPSILON = float(np.finfo(np.float64).eps)


class Push(Payload, frozen=True):
    """What an agent sends to all its receivers after an update."""

    sequence: Natural  # The number of that update, by which an overtaken message is known.
    total: Array  # All the mass ever pushed down this link.
    counter: Natural  # The paper's s.
    curvature: Array | None  # The sender's estimate of the fleet's mean, if that has moved.
    # The check that the sender is in, which rides on the same message.
    check: Natural
    frozen_total: Array  # What it had pushed when it froze for that check.
    min_max: MinMax | None
    control: "StepControl"


class _Traced(NamedTuple):
    """What a trace needs of the last update, which its end would otherwise overwrite."""

    w: Array
    alpha: float
    mass: Mass  # Before the push, which makes a new `Mass` and leaves this one as it is.


class Apdg(DualNegotiation[Push]):
    method = "apdg"

    def __init__(
        self,
        peer: Peer,
        log: Log,
        responder: Responder,
        price: Array,
        step_size: float | None = None,
        tracker_offset: Array | None = None,
    ) -> None:
        """`tracker_offset` is the tracker's warm start, from the step before.

        Either every agent brings one, from one and the same certificate, or none does.
        """
        super().__init__(peer, log, responder, price)
        # Initialise: y = 1, d = 0 and s = 0. The paper has z = 0 too (departure 6).
        mass = Mass.at_start(price)
        self.push_sum = PushSum(mass, peer.senders, len(peer.receivers))
        self._sequences = dict.fromkeys(peer.senders, 0)  # The newest heard from each.
        self._traced: _Traced | None = None

        # The paper's step size.
        self._beta = step_size
        self._counter = 0
        self._largest_counter_heard = 0
        self._earlier_tracker = np.zeros(len(price))

        # The automatic step size.
        self._control = StepControl(signed_residual=np.zeros(len(price)))
        self._curvature = _CurvatureConsensus(responder.curvature_bound)

        # Checks.
        self._snapshot = Snapshot(self.push_sum)
        self._min_max: MinMax | None = None
        self._lipschitz = float(np.linalg.eigvalsh(responder.curvature_bound).max(initial=0.0))
        self._sizes_handled = np.zeros_like(mass.vector)  # Their sum bounds the round-off.
        self._inherited_error = np.zeros_like(mass.checked)
        if tracker_offset is not None:
            mass.slack[:], self._inherited_error[FIRST_SLACK:] = tracker_offset

    # ----- Algorithm 1 -----

    def _take_content(self, sender: int, push: Push) -> bool:
        """Line 2: keep receiving. Only the newest total from each sender matters (departure 1)."""
        if push.curvature is not None:
            self._curvature.hear(push.curvature)
        if push.sequence <= self._sequences[sender]:
            return False
        self._sequences[sender] = push.sequence
        self._follow_check(sender, push)  # This may freeze, which must come before the new mass.
        self.push_sum.note(sender, push.total)
        self._largest_counter_heard = max(self._largest_counter_heard, push.counter)
        return True

    def price(self) -> Array:
        """Line 3, up to the QP."""
        # w = Σ a z,  y = Σ a y,  and the Σ a d of the last equation: add the mass that has come.
        self.push_sum.take_in()
        # λ = [w]₊ / y
        mass = self.push_sum.mass
        self._price = np.maximum(mass.numerator / mass.weight, 0)
        # u = argmin J(u) + λᵀ use(u) is the response, which the caller finds.
        return self._price

    def _update(self, response: ExactResponse, before: ExactResponse | None) -> None:
        """The rest of line 3, and lines 4 to 13."""
        mass = self.push_sum.mass

        # d = Σ a d + ∇f(λ) − ∇f(λ before), where ∇f is the slack. The paper does not track the
        # other two: the cost is for checks, and the price for the automatic step size.
        if response is not before:
            mass.slack += response.slack - (before.slack if before else 0)
            mass.vector[COST] += response.cost - (before.cost if before else 0)
            mass.lagged_price += response.price - (before.price if before else 0)
        self._sizes_handled += np.abs(mass.vector) + np.abs(self.push_sum.sent)

        # Move the numerator from w to z.
        w = mass.numerator.copy()
        if self._beta is None:  # Departure 3.
            alpha = self._descend_automatically(mass, response)
        else:  # The equations for α and z, and line 4.
            alpha = self._descend_as_in_the_paper(mass, self._beta)
        self._traced = _Traced(w, alpha, mass)

        # Line 5: send. Each receiver's part is set aside here, and `_messages` carries the total.
        self.push_sum.push()

        # Lines 6 to 13: stop or go on (departure 5). If the last check has failed, begin the next.
        if self._check_is_over:
            self._freeze(self.check + 1)
        self.review()

    def _descend_as_in_the_paper(self, mass: Mass, beta: float) -> float:
        # α = β (s̃ − s + 1): an agent that is behind makes up for the updates that it missed.
        largest_counter = max(self._largest_counter_heard, self._counter)
        alpha = beta * (largest_counter - self._counter + 1)
        # z = w − α d, with the d of the update before.
        mass.numerator -= alpha * self._earlier_tracker
        self._earlier_tracker = mass.slack.copy()
        # Line 4: s = s̃ + 1, where the paper has s = k (departure 4).
        self._counter = largest_counter + 1
        return alpha

    def _descend_automatically(self, mass: Mass, response: ExactResponse) -> float:
        """A damped Newton step on the price, in place of the paper's gradient step."""
        self._curvature.mix()
        if self.updates == 1:
            return 0.0  # One agent's slack and curvature say nothing about the fleet's.
        alpha, weight, mean_curvature = self._control.size, mass.weight, self._curvature.estimate

        staleness = mean_curvature @ (self._price - mass.lagged_price / weight)
        slope = alpha * (mass.slack / weight) + min(alpha, 1) * _STALENESS_CORRECTION * staleness

        own = self.responder.curvature_bound
        if alpha > 1:
            # α grows long when most inputs sit on bounds and ignore the price. In the directions in
            # which this agent is free it would overshoot, so curvature is added to cancel it there.
            own = own + (alpha - 1) * self.responder.curvature(response)
        curvature = mean_curvature + own * (_OWN_CURVATURE / weight)

        regularisation = _LEAST_REGULARISATION + _REGULARISATION_FADE**self.updates
        mass.numerator[:] = weight * projected_newton_step(
            self._price, slope, curvature, regularisation
        )
        return alpha

    def _messages(self, retransmit: bool) -> list[Message | None]:
        needs_curvature = self._beta is None and not retransmit
        push = Push(
            sequence=self.updates,
            total=self.push_sum.sent,
            counter=self._counter,
            curvature=self._curvature.news(self.updates) if needs_curvature else None,
            check=self.check,
            frozen_total=self._snapshot.sent,
            min_max=self._min_max,
            control=self._control,
        )
        return [self._wrapped(push)] * len(self.peer.receivers)

    # ----- Checks: freeze, complete the snapshot, flood the extremes, judge -----

    def _follow_check(self, sender: int, push: Push) -> None:
        if push.check > self.check:  # The sender has seen this agent's check fail.
            self._control = push.control
            self._freeze(push.check)
        if push.check != self.check:
            return
        if self._snapshot.awaits(sender):
            self._snapshot.add_in_flight(sender, push.frozen_total)
            self._contribute_if_complete()
        if push.min_max is not None:
            self._merge(push.min_max)

    def _freeze(self, check: int) -> None:
        """Set the latest plan aside for `check`, with the mass that accounts for it."""
        assert self.latest is not None
        self._set_aside(check, self.latest)
        self._check_is_over = False
        self._snapshot = Snapshot(self.push_sum)
        self._min_max = None
        self._contribute_if_complete()

    def _contribute_if_complete(self) -> None:
        self._note_progress()
        if self._snapshot.is_complete:
            assert self.frozen is not None
            recorded, price = self._snapshot.recorded, self.frozen.price
            self._merge(MinMax.of(self.peer.index, recorded, self._error(), price, self._lipschitz))

    def _merge(self, min_max: MinMax) -> None:
        merged = self._min_max.merged(min_max) if self._min_max else min_max
        if merged is not self._min_max:
            self._min_max = merged
            self._note_progress()

    def review(self) -> None:
        if not self._check_is_over and self._min_max and self._min_max.is_complete(self.peer.size):
            result = self._min_max.result(self.check, self.peer.size)
            self._judge(result)
            if self.verdict is None:
                self._control = self._control.after(result)

    def _error(self) -> Array:
        """A bound on the round-off that this agent has added to the fleet's mass."""
        recorded = self._snapshot.recorded
        roundings = _ROUNDINGS_PER_UPDATE + len(self.peer.senders) + len(self.peer.receivers)
        sizes = self._sizes_handled[: len(recorded)] + np.abs(recorded)
        error: Array = roundings * _EPSILON * sizes + self._inherited_error
        return error

    # ----- For the next step, and for a trace -----

    def tracker_offset(self) -> Array:
        """The tracker's offset: the slack that the certified snapshot recorded, less the plan's.

        The offsets of all agents sum to 0, so the next step's trackers may start from them without
        breaking the invariant, and are then near consensus already. The second row bounds their
        round-off.
        """
        assert self.frozen is not None
        offset = self._snapshot.recorded[FIRST_SLACK:] - self.frozen.slack
        return np.array([offset, self._error()[FIRST_SLACK:]])

    def variables(self) -> dict[str, Any]:
        """Under the paper's names."""
        if self._traced is None:
            return {}
        w, alpha, mass = self._traced
        counter = {} if self._beta is None else {"s": self._counter}
        return {
            "w": w.copy(),
            "y": mass.weight,
            "lambda": self._price.copy(),
            "alpha": alpha,
            "z": mass.numerator.copy(),
            "d": mass.slack.copy(),
            **counter,
        }


# --- The preconditioner of the automatic step: consensus on the fleet's mean curvature
#
# Neighbours average their estimates of the mean of Γ̄, the bound on the dual Hessian. This matrix
# is the only large thing in a message, so it is sent only while it still moves. It sets the speed
# alone: the certificate does not depend on it.


# An estimate whose diagonal has moved by less than this fraction is not worth sending again.
_SETTLED = 0.05
# It is sent with these updates anyway, ever more rarely, in case it was lost.
_RESENT_AT = (2, 4, 16, 64, 256)


class _CurvatureConsensus:
    def __init__(self, own: Array) -> None:
        self.estimate = own
        self._heard: list[Array] = []
        self._announced: Array | None = None  # The diagonal that was last sent.
        self._moved = True

    def hear(self, estimate: Array) -> None:
        self._heard.append(estimate)

    def mix(self) -> None:
        if self._heard:
            self.estimate = sum(self._heard, self.estimate) / (len(self._heard) + 1)
            self._heard = []
            if self._announced is not None:
                change = np.abs(self.estimate.diagonal() - self._announced)
                self._moved |= bool((change > _SETTLED * self._announced).any())

    def news(self, sequence: int) -> Array | None:
        """The estimate, if it is to go out with the update of this number."""
        if not self._moved and sequence not in _RESENT_AT:
            return None
        self._announced, self._moved = self.estimate.diagonal(), False
        return self.estimate


# --- The size of the automatic step, tuned from each failed check
#
# A check puts the fleet's slack in an interval. Take the shared constraints that are violated or
# priced, where the slack should be 0. The intervals' distance from 0 is the *residual*: all agree
# that the price is wrong by so much. Their width is the *consensus error*. Longer steps remove the
# residual sooner, but stir up more consensus error.
#
# The factors here were tuned on random fleets. They set the speed alone, and no certificate depends
# on them.


# A step size of 1 is a Newton step on the fleet's mean curvature.
_FIRST_SIZE = 0.6
_LEAST_SIZE = 1e-6
_MOST_SIZE = 1e6
# Larger than any error, but finite, so that it can be sent.
_NO_ERROR_YET = 1e100

# What a check shows.
_OVERSHOOT = 0.5  # The slack has overshot if it has reversed, and is this part of what it was.
_GROWN = 1.3  # The error has grown, by more than it would by chance.
_STANDING_STILL = 0.9  # The error has hardly fallen.
_MOSTLY_RESIDUAL = 0.6  # A residual of this part of the consensus error is worth a longer step.
_MOSTLY_CONSENSUS_ERROR = 0.1  # Below this part, only the consensus error is left.
_FADING = 0.5  # That should shrink by this factor per check, or the steps feed it.

# What is done about it.
_CUT = 0.5
_EASED = 0.75
_LENGTHENED = 1.3
_BELOW_FAILURE = 0.85  # After a cut, the size may grow back to this part of what failed.
_CEILING_RISE = 1.07  # That ceiling then rises slowly, as the cause may have gone.


class StepControl(Payload, frozen=True):
    """All agents hold the same one in a check. Messages carry it for any who skipped the last."""

    signed_residual: (
        Array  # The residual at the last check: the part of the slack whose sign was sure.
    )
    size: float = _FIRST_SIZE
    ceiling: float = _MOST_SIZE
    error: float = _NO_ERROR_YET  # The residual plus the consensus error, at the last check.
    was_cut: bool = False
    was_stuck: bool = False

    def after(self, result: CheckResult) -> "StepControl":
        least, most = result.least_slack, result.most_slack
        matters = (least < 0) | (result.price > 0)
        signed_residual = (np.maximum(least, 0) + np.minimum(most, 0)) * matters
        widths = (most - least)[matters]
        residual, consensus_error = (
            math.sqrt(signed_residual @ signed_residual),
            math.sqrt(widths @ widths),
        )
        error = residual + consensus_error

        alignment = signed_residual @ self.signed_residual
        has_reversed = alignment < -_OVERSHOOT * (self.signed_residual @ self.signed_residual)
        overshot = residual > consensus_error and has_reversed
        # A cut needs one more check to show its effect.
        has_grown = error > _GROWN * self.error and not self.was_cut
        is_mostly_residual = residual > _MOSTLY_RESIDUAL * consensus_error
        is_stuck = not is_mostly_residual and error > _STANDING_STILL * self.error

        if overshot or has_grown or (is_stuck and self.was_stuck):
            size = max(_CUT * self.size, _LEAST_SIZE)
            return StepControl(
                signed_residual, size, _BELOW_FAILURE * self.size, error, was_cut=True
            )
        if is_mostly_residual:
            # If the ceiling rose while the slack swings to and fro, it would undo every cut.
            is_steady = alignment >= 0
            ceiling = min(_CEILING_RISE * self.ceiling, _MOST_SIZE) if is_steady else self.ceiling
            return StepControl(
                signed_residual, min(_LENGTHENED * self.size, ceiling), ceiling, error
            )
        is_mostly_consensus_error = residual < _MOSTLY_CONSENSUS_ERROR * consensus_error
        is_ringing = is_mostly_consensus_error and error > _FADING * self.error
        size = max(_EASED * self.size, _LEAST_SIZE) if is_ringing else self.size
        was_stuck = is_stuck and not self.was_cut
        return StepControl(signed_residual, size, self.ceiling, error, was_stuck=was_stuck)
