"""`newton`: a damped, projected Newton method on the dual function, with no coordinator.

Each agent floods a quadratic model of its own dual function (see `dual.py`). It minimises the sum
of the newest models that it holds over λ >= 0, which is one Newton step. It responds to that price,
and posts a new model if its old one was off. Since all hold the same models, all soon hold the same
price.

The dual function is only piecewise quadratic, so the plain method can cycle between active sets.
The textbook's cures are a line search or a trust region (Nocedal and Wright, *Numerical
Optimization*), but each trial would cost a round through the whole fleet. So each agent damps its
own model, much as Levenberg-Marquardt does. The model's Hessian, or *curvature*, is Γ + μ(Γ̄ − Γ).
Γ is exact while the agent's active set holds, and Γ̄ is the most that it can ever be. So the
damping μ runs from Newton's own model at 0 to an upper bound on the dual function at 1. It rises
when the function turns out to be above the model, and falls otherwise.

A check floods each agent's frozen cost, slack and price, and so its `CheckResult` is exact.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asyncmpc.local.qp.response import ExactResponse, Responder
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.dual import CheckResult, DualNegotiation, projected_newton_step
from asyncmpc.protocol.negotiation import USUAL_TIMEOUT_HOPS, Log, Message, Peer
from asyncmpc.protocol.payload import Natural, Payload

Entries = NDArray[np.object_]

# The sections of the table, in each of which every agent has one entry.
_MODELS = 0  # The curvature, above one more row: the slack that it predicts at a price of 0.
_FROZEN = 1  # The frozen plan's cost, slack and price, in one vector. Its version is the check.
_CURVATURE_BOUNDS = 2  # Γ̄

_FIRST_DAMPING = 0.01
_LEAST_DAMPING = 1e-6
# After its first overshoot, a model's damping grows by at least this factor.
_DAMPING_GROWTH = 4
# Otherwise the damping is divided by 1 + this / overshoots, so it falls more slowly after many.
_RELIEF = 8
_OVERSHOOTS_FORGIVEN = 4  # Up to so many count as this many.
# The summed models are exact enough to need only what keeps them from being singular.
_REGULARISATION = 1e-9
# Of the numbers involved: a model that is off by less is off by round-off.
_ROUND_OFF = 1e-12
# Retransmissions come sooner once messages are known to get lost.
_TIMEOUT_HOPS_IF_LOSSY = 1.0


def entry_shapes(p: int) -> dict[int, tuple[int, ...]]:
    """By section, for p shared constraints."""
    return {_MODELS: (p + 1, p), _FROZEN: (2 * p + 1,), _CURVATURE_BOUNDS: (p, p)}


class Posting(Payload, frozen=True):
    """Some entries of the flooded table. Only that agent writes slot `section · M + agent`."""

    sequence: Natural  # Counts the postings on this link, so that the receiver can see a gap.
    lossy: bool  # Someone has seen such a gap.
    slots: Indices
    versions: Indices
    entries: Entries  # An array of arrays.


class _Expansion(NamedTuple):
    """The point about which the posted model was expanded."""

    response: ExactResponse
    exact_curvature: Array  # Γ


class Newton(DualNegotiation[Posting]):
    method = "newton"

    def __init__(self, peer: Peer, log: Log, responder: Responder, price: Array) -> None:
        super().__init__(peer, log, responder, price)
        self._table = _FloodTable(peer, sections=len(entry_shapes(len(price))))
        self._table.post(_CURVATURE_BOUNDS, 1, responder.curvature_bound)
        self._damping = _FIRST_DAMPING
        self._expansion: _Expansion | None = None
        self._overshoots = 0
        self._models_changed = False

    @property
    def timeout_hops(self) -> float:
        return _TIMEOUT_HOPS_IF_LOSSY if self._table.lossy else USUAL_TIMEOUT_HOPS

    def _take_content(self, sender: int, posting: Posting) -> bool:
        new_slots = self._table.take(sender, posting)
        if not len(new_slots):
            return False
        # Slots are in order, and the models have the first section.
        if new_slots[0] < self.peer.size:
            self._models_changed = True
        if new_slots[-1] >= self.peer.size:
            self._note_progress()
        return True

    def price(self) -> Array:
        if self._models_changed and self._table.versions[_MODELS].all():
            self._models_changed = False
            total = self._table.entries[_MODELS].sum()
            curvature, slack_at_zero = total[:-1], total[-1]
            slope = slack_at_zero + curvature @ self._price
            self._price = projected_newton_step(self._price, slope, curvature, _REGULARISATION)
        return self._price

    def _update(self, response: ExactResponse, before: ExactResponse | None) -> None:
        if self._expansion is None:
            self._post_model(response)
        elif self._model_missed(response, self._expansion.response):
            self._adapt_damping(response, self._expansion)
            self._post_model(response)
        if self._check_is_over:
            self._freeze(response)

    @property
    def _posted_curvature(self) -> Array:
        curvature: Array = self._table.entries[_MODELS, self.peer.index][:-1]
        return curvature

    def _model_missed(self, response: ExactResponse, old: ExactResponse) -> bool:
        move = response.price - old.price
        if not move.any():
            return False
        error = np.abs(response.slack - old.slack - self._posted_curvature @ move).max()
        return not error <= _ROUND_OFF * np.abs(response.slack).max()

    def _adapt_damping(self, response: ExactResponse, expansion: _Expansion) -> None:
        """Judge the model by how far the dual function has risen above its tangent."""
        old = expansion.response
        move, slack_change = response.price - old.price, response.slack - old.slack
        # All four are twice that rise. The true one is written so that no large costs cancel.
        cost_change = (response.point - old.point) @ (response.point + old.point) / 2
        rise = 2 * float(response.price @ slack_change - cost_change)
        modelled = move @ (self._posted_curvature @ move)
        undamped = move @ expansion.exact_curvature @ move
        at_most = move @ self.responder.curvature_bound @ move

        def damping_for(some_rise: float) -> float:
            return (
                float((some_rise - undamped) / (at_most - undamped)) if at_most > undamped else 0.0
            )

        size = response.point @ response.point + response.price @ np.abs(response.slack)
        overshot = rise > modelled + _ROUND_OFF * size and at_most > undamped
        # The same rise, seen from the new response back to the old one.
        for_the_way_back = damping_for(float(2 * move @ slack_change) - rise)
        changed_active_set = not np.array_equal(response.face.active, old.face.active)
        if overshot:
            self._overshoots += 1
            # Overshooting twice means a cycle between saturated inputs. At μ = 1 there is none.
            needed = max(_DAMPING_GROWTH * self._damping, damping_for(rise))
            self._damping = 1.0 if self._overshoots > 1 else min(1.0, needed)
        elif for_the_way_back > self._damping and changed_active_set:
            self._damping = min(1.0, for_the_way_back)
        else:
            relief = 1 + _RELIEF / max(self._overshoots, _OVERSHOOTS_FORGIVEN)
            self._damping = max(_LEAST_DAMPING, self._damping / relief)

    def _post_model(self, response: ExactResponse) -> None:
        if self._expansion is not None and self._expansion.response.face is response.face:
            exact = self._expansion.exact_curvature
        else:
            exact = self.responder.curvature(response)
        curvature = exact + self._damping * (self.responder.curvature_bound - exact)
        model = np.concatenate([curvature, [response.slack - curvature @ response.price]])
        self._table.post(_MODELS, self.updates, model)
        self._expansion = _Expansion(response, exact)
        self._models_changed = True

    def _messages(self, retransmit: bool) -> list[Message | None]:
        postings = self._table.postings(retransmit)
        return [None if each is None else self._wrapped(each) for each in postings]

    def _freeze(self, response: ExactResponse) -> None:
        self._set_aside(self.check + 1, response)
        self._check_is_over = False
        entry = np.concatenate([[response.cost], response.slack, response.price])
        self._table.post(_FROZEN, self.check, entry)
        self._note_progress()
        self.review()

    def review(self) -> None:
        if self._check_is_over:
            return
        checks = self._table.versions[_FROZEN]
        if checks.max() > self.check:
            self._check_is_over = True  # Someone has moved on, so this check failed.
        elif checks.min() == self.check and self._table.versions[_CURVATURE_BOUNDS].all():
            self._judge(self._result())

    def _result(self) -> CheckResult:
        """With the mean of the agents' prices as the common one."""
        p = len(self._price)
        cost_at, slack_at, price_at = 0, slice(1, p + 1), slice(p + 1, None)
        frozen = np.array(self._table.entries[_FROZEN].tolist())
        total = frozen.sum(axis=0)  # In the order of the agents, so that all get the same bits.
        slack, price = total[slack_at], total[price_at] / self.peer.size
        pairs = zip(
            frozen[:, price_at] - price, self._table.entries[_CURVATURE_BOUNDS], strict=True
        )
        gap_bound = price @ slack + sum(offset @ bound @ offset for offset, bound in pairs) / 2
        cost_size = abs(float(total[cost_at]))
        return CheckResult(self.check, slack, slack, price, float(gap_bound), cost_size)


# --- Flooding: a table of versioned entries, of which a link carries only what may be lacking


# A message counts as lost, not just overtaken, once this many later ones have arrived.
_OVERTAKEN = 3
# Once the fleet knows that it loses messages, each entry goes into this many postings in a row.
_COPIES = 4


class _FloodTable:
    """Links are one-way, so nothing is acknowledged. A retransmission restores any loss."""

    def __init__(self, peer: Peer, sections: int) -> None:
        self._peer = peer
        self._versions = np.zeros(sections * peer.size, dtype=np.intp)
        self._entries: Entries = np.empty(sections * peer.size, dtype=object)
        # The same two, by section and agent. A version of 0 marks an empty slot.
        self.versions = self._versions.reshape(sections, -1)
        self.entries = self._entries.reshape(sections, -1)
        self._owners = np.arange(len(self._versions)) % peer.size
        # The versions that the table had at each of the last few postings.
        self._posted = deque([self._versions.copy()], maxlen=_COPIES)
        # A receiver that also sends to this agent shows what it already has.
        self._shown = {
            each: self._versions.copy() for each in set(peer.receivers) & set(peer.senders)
        }
        self.lossy = False
        self._sequences = dict.fromkeys(peer.receivers, 0)
        # Per sender: the first posting that has not come, and the later ones that have.
        self._expected = dict.fromkeys(peer.senders, 1)
        self._early: dict[int, set[int]] = {sender: set() for sender in peer.senders}

    def post(self, section: int, version: int, entry: Array) -> None:
        self.versions[section, self._peer.index] = version
        self.entries[section, self._peer.index] = entry

    def take(self, sender: int, posting: Posting) -> Indices:
        """Keep whatever is newer, and return its slots."""
        if not self.lossy and (posting.lossy or self._reveals_loss(sender, posting.sequence)):
            self.lossy = True
            # Anything so far may have been lost, so send all of it again.
            self._posted.extend([np.zeros_like(self._versions)] * _COPIES)
        if (shown := self._shown.get(sender)) is not None:
            shown[posting.slots] = np.maximum(shown[posting.slots], posting.versions)
        newer = posting.versions > self._versions[posting.slots]
        slots = posting.slots[newer]
        if len(slots):
            self._versions[slots] = posting.versions[newer]
            self._entries[slots] = posting.entries[newer]
        return slots

    def postings(self, retransmit: bool) -> list[Posting | None]:
        """Per receiver, what changed since the last postings, or else all that it may lack."""
        known = 0 if retransmit else self._posted[0 if self.lossy else -1]
        (changed,) = (self._versions > known).nonzero()
        self._posted.append(self._versions.copy())
        owners, versions = self._owners[changed], self._versions[changed]
        postings: list[Posting | None] = []
        for receiver in self._peer.receivers:
            lacking = owners != receiver
            if (shown := self._shown.get(receiver)) is not None:
                lacking &= versions > shown[changed]
            slots = changed[lacking]
            if len(slots) or retransmit:  # An empty retransmission is still a heartbeat.
                self._sequences[receiver] += 1
                sequence, entries = self._sequences[receiver], self._entries[slots]
                postings.append(Posting(sequence, self.lossy, slots, versions[lacking], entries))
            else:
                postings.append(None)
        return postings

    def _reveals_loss(self, sender: int, sequence: int) -> bool:
        early = self._early[sender]
        if sequence >= self._expected[sender]:
            early.add(sequence)
        while self._expected[sender] in early:
            early.remove(self._expected[sender])
            self._expected[sender] += 1
        return len(early) >= _OVERTAKEN
