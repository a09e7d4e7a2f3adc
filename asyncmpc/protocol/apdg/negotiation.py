"""Asynchronous push-sum on the price, with tracking of the summed slack.

An agent's mass is one vector: weight y, tracked cost, tracked slack d, price numerator z, and
the tracked price to which those slacks were the answer.

- With mass in flight counted, the weights sum to M and d sums to the agents' latest slacks.
- Messages carry running totals, so loss, duplicates and reordering destroy no mass.
- An agent freezes for check e before it takes in any message marked e. So the frozen masses and
  what was in flight between them form a consistent cut, and sum to the frozen plans' slack.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncmpc.local.qp.response import Responder, Response
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.apdg.curvature import CurvatureGossip
from asyncmpc.protocol.apdg.step_control import StepControl
from asyncmpc.protocol.apdg.tally import Tally
from asyncmpc.protocol.dual.negotiation import DualNegotiation
from asyncmpc.protocol.dual.pricing import best_price
from asyncmpc.protocol.negotiation import Log, Message, Peer

# An agent that gave all its weight away between two deliveries would divide its price by zero.
LEAST_WEIGHT = 0.35
# How far the slope is moved from the prices it was measured at to the agent's own. This damps the
# waves that travel round a long ring; much more would unsettle agents that sit on their bounds.
_STALENESS_CORRECTION = 0.25
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, slots=True, eq=False)
class Share:
    sequence: int
    counter: int  # The paper's s, for its fixed-step rule.
    total: Array  # All the mass ever sent down this link.
    check: int
    frozen_total: Array
    control: StepControl
    tally: Tally | None
    curvature: Array | None


class Apdg(DualNegotiation[Share]):
    method = "apdg"

    def __init__(
        self,
        peer: Peer,
        log: Log,
        responder: Responder,
        price: Array,
        step_size: float | None = None,
        loan: Array | None = None,
    ) -> None:
        """Either every agent brings its `loan` from one and the same certificate, or none does."""
        super().__init__(peer, log, responder, price)
        p = len(price)
        self._tracked, self._slack = slice(0, p + 2), slice(2, p + 2)
        self._numerator, self._answered = slice(p + 2, 2 * p + 2), slice(2 * p + 2, None)
        self.mass: Array = np.concatenate([[1.0], np.zeros(p + 1), price, np.zeros(p)])
        self.sent = np.zeros_like(self.mass)
        self.taken = dict.fromkeys(peer.senders, self.sent)
        self._newest: dict[int, Array] = {}
        self._sequences = dict.fromkeys(peer.senders, 0)
        self._handled = np.zeros_like(self.mass)  # Sizes added so far, which bound the round-off.
        self._loan_error = np.zeros(p + 2)
        if loan is not None:
            self.mass[self._slack], self._loan_error[self._slack] = loan

        self._step_size = step_size
        self._control = StepControl(np.zeros(p))
        self._gossip = CurvatureGossip(responder.curvature_bound)
        self._counter = self._largest_counter = 0
        self._earlier_slack = np.zeros(p)
        # Of the last update, for a trace: the numerator before the step, the step, the mass after.
        self._unstepped, self._alpha, self._stepped = price, 0.0, self.mass

        self._stiffness = float(np.linalg.eigvalsh(responder.curvature_bound).max(initial=0.0))
        self._tally: Tally | None = None
        self._piece = self._frozen_total = self.sent[self._tracked]
        self._awaited: dict[int, Array] = {}

    def loan(self) -> Array:
        """How much slack the others had passed to this agent when it was certified.

        The loans sum to zero, so the next step's trackers can start with them, already level,
        and still sum to the true slack. The second row bounds the round-off in the first.
        """
        assert self.frozen is not None
        return np.array([self._piece[self._slack] - self.frozen.slack, self._error()[self._slack]])

    def variables(self) -> dict[str, Any]:
        """Under the paper's names, and before the shares for the receivers were taken off."""
        if not self.updates:
            return {}
        counter = {} if self._step_size is None else {"s": self._counter}
        return {
            "w": self._unstepped.copy(),
            "y": float(self._stepped[0]),
            "lambda": self._price.copy(),
            "alpha": self._alpha,
            "z": self._stepped[self._numerator].copy(),
            "d": self._stepped[self._slack].copy(),
            **counter,
        }

    def _take_content(self, sender: int, body: Share) -> bool:
        if body.curvature is not None:
            self._gossip.hear(body.curvature)
        if body.sequence <= self._sequences[sender]:
            return False
        if body.check > self.check:
            self._control = body.control
            self._freeze(body.check)
        self._sequences[sender] = body.sequence
        self._newest[sender] = body.total
        self._largest_counter = max(self._largest_counter, body.counter)
        if body.check == self.check:
            if sender in self._awaited:
                self._collect_in_flight(sender, body.frozen_total)
            if body.tally is not None:
                self._merge(body.tally)
        return True

    def price(self) -> Array:
        for sender, total in self._newest.items():
            self.mass += total - self.taken[sender]
        self.taken.update(self._newest)
        self._newest.clear()
        price: Array = np.maximum(self.mass[self._numerator] / self.mass[0], 0)
        self._price = price
        return price

    def _update(self, response: Response, before: Response | None) -> None:
        if response is not before:
            self.mass[1] += response.cost - (before.cost if before else 0)
            self.mass[self._slack] += response.slack - (before.slack if before else 0)
            self.mass[self._answered] += response.price - (before.price if before else 0)
        self._handled += np.abs(self.mass) + np.abs(self.sent)
        self._unstepped = self.mass[self._numerator].copy()
        if self._step_size is None:
            self._take_automatic_step(response)
        else:
            self._take_fixed_step(self._step_size)
        self._stepped = self.mass
        if count := len(self.peer.receivers):
            fraction = min(1 / (count + 1), max(0.0, 1 - LEAST_WEIGHT / self.mass[0]) / count)
            share = fraction * self.mass
            self.mass = self.mass - count * share
            self.sent = self.sent + share
        if self._judged:
            self._freeze(self.check + 1)
        self.review()

    def _take_automatic_step(self, response: Response) -> None:
        self._gossip.mix()
        if self.updates == 1:
            return  # One agent's slack and curvature say nothing about the fleet's.
        weight, step, mean_curvature = self.mass[0], self._control.step, self._gossip.estimate
        self._alpha = step
        mean = self.mass / weight
        lag = mean_curvature @ (self._price - mean[self._answered])
        slope = step * mean[self._slack] + min(step, 1) * _STALENESS_CORRECTION * lag
        # The agent's own response hits its own tracker undiluted, the harder the less it holds.
        own = self.responder.curvature_bound
        if step > 1:  # So long a step suits only the directions in which bounds hold the agent.
            own = own + (step - 1) * self.responder.curvature(response)
        # Early estimates lack most agents' curvature, so trust little but their diagonal.
        damping = 1e-3 + 0.7**self.updates
        target = best_price(self._price, slope, mean_curvature + own * (0.5 / weight), damping)
        self.mass[self._numerator] = weight * target

    def _take_fixed_step(self, step_size: float) -> None:
        """The paper's rule: an agent that is behind makes up the steps it missed."""
        largest = max(self._largest_counter, self._counter)
        self._alpha = step_size * (largest - self._counter + 1)
        self.mass[self._numerator] -= self._alpha * self._earlier_slack
        self._earlier_slack = self.mass[self._slack].copy()
        self._counter = largest + 1

    def _messages(self, repeat: bool) -> list[Message | None]:
        share = Share(
            self.updates,
            self._counter,
            self.sent,
            self.check,
            self._frozen_total,
            self._control,
            self._tally,
            None if repeat or self._step_size else self._gossip.news(self.updates),
        )
        return [self._wrapped(share)] * len(self.peer.receivers)

    def _freeze(self, check: int) -> None:
        self.check, self.frozen = check, self.latest
        self._tally, self._judged = None, False
        self._piece = self.mass[self._tracked].copy()
        self._frozen_total = self.sent[self._tracked]
        self._awaited = dict(self.taken)
        self._advanced()
        if not self._awaited:
            self._contribute()

    def _collect_in_flight(self, sender: int, frozen_total: Array) -> None:
        self._piece += frozen_total - self._awaited.pop(sender)[self._tracked]
        self._advanced()
        if not self._awaited:
            self._contribute()

    def _contribute(self) -> None:
        assert self.frozen is not None
        price = self.frozen.price
        self._merge(Tally.of(self.peer.index, self._piece, self._error(), price, self._stiffness))

    def _error(self) -> Array:
        operations = 4 + len(self.peer.senders) + len(self.peer.receivers)
        sizes = self._handled[self._tracked] + np.abs(self._piece)
        error: Array = operations * _EPSILON * sizes + self._loan_error
        return error

    def _merge(self, tally: Tally) -> None:
        merged = self._tally.merged(tally) if self._tally else tally
        if merged is not self._tally:
            self._tally = merged
            self._advanced()

    def review(self) -> None:
        if not self._judged and self._tally and self._tally.is_complete(self.peer.size):
            findings = self._tally.findings(self.check, self.peer.size)
            self._judge(findings)
            if self.verdict is None:
                self._control = self._control.after(findings)
