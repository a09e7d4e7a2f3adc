"""Flooded quadratic models of every agent's dual function.

Each agent minimises the sum of the newest models it holds, responds at that price, and posts a new
model if its old one was off. A model's curvature is Γ + μ(Γ̄ − Γ): exact for the present active
set at μ = 0, and an upper bound everywhere at μ = 1.

Checks flood each agent's frozen price, slack and cost, and evaluate the bound exactly.
"""

import numpy as np

from asyncmpc.local.qp.response import Responder, Response
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.dual.findings import Findings
from asyncmpc.protocol.dual.negotiation import DualNegotiation
from asyncmpc.protocol.dual.pricing import best_price
from asyncmpc.protocol.negotiation import Log, Message, Peer
from asyncmpc.protocol.newton.flood_table import FloodTable, TableUpdate

# Sections of the table. A model is the curvature above one more row: its slope at price 0.
# A report is (cost, slack, price), and its version is its check. A bound is Γ̄.
MODELS, REPORTS, BOUNDS = range(3)
_FIRST_CAUTION, _LEAST_CAUTION = 0.01, 1e-6


class Newton(DualNegotiation[TableUpdate]):
    method = "newton"

    def __init__(self, peer: Peer, log: Log, responder: Responder, price: Array) -> None:
        super().__init__(peer, log, responder, price)
        self._table = FloodTable(peer, sections=3)
        self._table.post(BOUNDS, 1, responder.curvature_bound)
        self._caution = _FIRST_CAUTION  # μ
        self._modelled: tuple[Response, Array] | None = None  # The model's centre, and its Γ.
        self._overshoots = 0
        self._models_changed = False

    @property
    def silence(self) -> float:
        return 1.0 if self._table.lossy else 3.0

    def _take_content(self, sender: int, body: TableUpdate) -> bool:
        slots = self._table.take(sender, body)
        if len(slots) and slots[0] < self.peer.size:
            self._models_changed = True
        if len(slots) and slots[-1] >= self.peer.size:
            self._advanced()
        return len(slots) > 0

    def price(self) -> Array:
        if self._models_changed and self._table.versions[MODELS].all():
            self._models_changed = False
            total = self._table.entries[MODELS].sum()
            slope = total[-1] + total[:-1] @ self._price
            self._price = best_price(self._price, slope, total[:-1], 1e-9)
        return self._price

    def _update(self, response: Response, before: Response | None) -> None:
        if self._modelled is None or self._misled(response, *self._modelled):
            self._post_model(response)
        if self._judged:
            self.check, self.frozen, self._judged = self.check + 1, response, False
            report = np.concatenate([[response.cost], response.slack, response.price])
            self._table.post(REPORTS, self.check, report)
            self._advanced()
            self.review()

    def _misled(self, response: Response, centre: Response, exact: Array) -> bool:
        """Whether the posted model missed this response. Adapts μ to how far."""
        move = response.price - centre.price
        if not move.any():
            return False
        curvature = self._table.entries[MODELS, self.peer.index][:-1]
        change, predicted = response.slack - centre.slack, curvature @ move
        if np.abs(change - predicted).max() <= 1e-12 * np.abs(response.slack).max():
            return False
        # Twice the rise of the dual function above its tangent, without cancelling large costs.
        step = response.point - centre.point
        rise = 2 * (response.price @ change - step @ (response.point + centre.point) / 2)
        least, most = move @ exact @ move, move @ self.responder.curvature_bound @ move
        noise = 1e-12 * (response.point @ response.point + response.price @ np.abs(response.slack))
        # The same rise, seen from the new response back to the old one.
        back = (2 * move @ change - rise - least) / (most - least) if most > least else 0.0
        if rise > move @ predicted + noise and most > least:
            needed = float((rise - least) / (most - least))
            self._overshoots += 1
            # Overshooting twice means a cycle between saturated inputs. At μ = 1 there is none.
            self._caution = (
                1.0 if self._overshoots > 1 else min(1.0, max(4 * self._caution, needed))
            )
        elif back > self._caution and not np.array_equal(response.face.rows, centre.face.rows):
            self._caution = min(1.0, float(back))
        else:
            relief = 1 + 8 / max(self._overshoots, 4)
            self._caution = max(_LEAST_CAUTION, self._caution / relief)
        return True

    def _post_model(self, response: Response) -> None:
        if self._modelled is not None and self._modelled[0].face is response.face:
            exact = self._modelled[1]
        else:
            exact = self.responder.curvature(response)
        curvature = exact + self._caution * (self.responder.curvature_bound - exact)
        model = np.concatenate([curvature, [response.slack - curvature @ response.price]])
        self._table.post(MODELS, self.updates, model)
        self._modelled, self._models_changed = (response, exact), True

    def _messages(self, repeat: bool) -> list[Message | None]:
        postings = self._table.postings(repeat)
        return [None if each is None else self._wrapped(each) for each in postings]

    def review(self) -> None:
        if self._judged:
            return
        checks = self._table.versions[REPORTS]
        if checks.max() > self.check:
            self._judged = True  # Someone has moved on, so this check failed.
        elif checks.min() == self.check and self._table.versions[BOUNDS].all():
            self._judge(self._findings())

    def _findings(self) -> Findings:
        # Summed in agent order, so that every agent gets the same bits.
        reports = np.array(self._table.entries[REPORTS].tolist())
        p, total = len(self._price), reports.sum(axis=0)
        slack, price = total[1 : p + 1], total[p + 1 :] / self.peer.size
        offsets = zip(reports[:, p + 1 :] - price, self._table.entries[BOUNDS], strict=True)
        gap_bound = price @ slack + sum(v @ bound @ v for v, bound in offsets) / 2
        return Findings(self.check, slack, slack, price, float(gap_bound), abs(float(total[0])))
