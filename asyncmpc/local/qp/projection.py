"""Exact projection onto a polytope, behind a cache of the last active set.

The certificate needs exact responses. So a point is only ever accepted from the linear solve of
one active set, and only when the KKT conditions hold there.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import nnls

from asyncmpc.local.lp import least_widening
from asyncmpc.local.qp.backends import NO_ROWS, Backend
from asyncmpc.local.qp.constraints import ROUND_OFF, Inequalities
from asyncmpc.model.arrays import Array, Indices, Mask

_FEASIBLE = 1e-9
# Pivots to try on an active set that is off, if factorising one is quick at this many variables.
_MOST_PIVOTS, _MOST_PIVOTED = 3, 100


class Face:
    """The affine set on which some independent rows hold with equality."""

    def __init__(self, rows: Indices, normals: Array, factor: Array, levels: Array) -> None:
        self.rows = rows
        self.normals = normals  # Orthonormal columns that span the rows.
        self._factor = factor
        self._levels = levels

    @classmethod
    def of(cls, polytope: Inequalities, rows: Indices) -> "Face | None":
        """None if the rows are not independent."""
        size = polytope.G.shape[1]
        if not len(rows):
            return cls(rows, np.zeros((size, 0)), np.zeros((0, 0)), np.zeros(0))
        if len(rows) > size:
            return None
        # LAPACK directly: at these sizes the wrappers cost more than the factorisation. And
        # dtrsv, since OpenBLAS wakes its threads for dtrtrs at any size, and they spin long after.
        active = polytope.G[rows]
        packed, scalars, _, _ = lapack.dgeqrf(active.T)
        if np.abs(packed.diagonal()).min() < 1e-12:
            return None
        normals = lapack.dorgqr(packed, scalars)[0]
        factor = np.asfortranarray(packed[: len(rows)])
        return cls(rows, normals, factor, blas.dtrsv(factor, polytope.h[rows], trans=1))

    def project(self, target: Array) -> tuple[Array, Array]:
        """The nearest point of the face, and the rows' multipliers."""
        if not len(self.rows):
            return target, self._levels
        beyond = target @ self.normals - self._levels
        point = target - self.normals @ beyond
        # A second pass removes the round-off that a distant target leaves behind.
        point -= self.normals @ (point @ self.normals - self._levels)
        return point, blas.dtrsv(self._factor, beyond)


class Projector:
    def __init__(
        self, polytope: Inequalities, backend: Callable[[Array], Backend], guess: Indices | None
    ) -> None:
        """`guess` is the active set of an earlier step, or None in a cold one."""
        self.polytope = polytope
        self._backend = backend(polytope.G)
        self.is_instant = self._backend.is_instant
        if guess is None and self._backend.pivots_first:
            guess = NO_ROWS
        self.face = None if guess is None else Face.of(polytope, guess)
        self._lenient = polytope.h + _FEASIBLE * polytope.unit
        self._pivots = _MOST_PIVOTS if polytope.G.shape[1] <= _MOST_PIVOTED else 0
        self._widened = False

    def from_cache(self, target: Array) -> Array | None:
        """The projection without the solver, or None if the last active set does not lead to it."""
        return self._from_face(target, self._pivots if self._backend.pivots_first else 0)

    def _from_face(self, target: Array, pivots: int) -> Array | None:
        """The projection, if the present active set is right or at most `pivots` pivots away.

        A pivot drops the rows that pull the wrong way, or else adds the most violated one.
        """
        face = self.face
        while face is not None:
            point, dropped, violated = self._judge(face, target)
            if np.count_nonzero(dropped):
                rows = face.rows[~dropped]
            elif np.count_nonzero(violated):
                worst = (self.polytope.G @ point - self._lenient).argmax()
                rows = np.sort([*face.rows, worst])
            else:
                self.face = face
                return point
            face, pivots = Face.of(self.polytope, rows) if pivots else None, pivots - 1
        return None

    def solve(self, target: Array) -> Array | None:
        """The projection by way of the QP solver, or None if there seems to be none."""
        room = self.polytope.h - self.polytope.G @ target
        depth = -room.min(initial=0.0)
        proposal = self._backend.active_rows(room / (depth or 1.0))
        self.face = Face.of(self.polytope, proposal)
        if (point := self._from_face(target, self._pivots)) is not None:
            return point
        for start, give in ((proposal, 1e-12), (NO_ROWS, 1e-10), (NO_ROWS, 0.0)):
            if (point := self._polish(target, start, give)) is not None:
                return point
        return self.solve(target) if self._widen() else None

    def _judge(self, face: Face, target: Array) -> tuple[Array, Mask, Mask]:
        """The face's point, its rows that pull the wrong way, and the rows it breaks."""
        point, multipliers = face.project(target)
        length = math.sqrt(point @ point)
        dropped = multipliers < -1e-10 * length - 1e-13 * math.sqrt(target @ target)
        violated = ~(self.polytope.G @ point - self._lenient <= 1e-12 * length)
        return point, dropped, violated

    def _polish(self, target: Array, rows: Indices, give: float) -> Array | None:
        """Mend a proposal whose rows are dependent, or a few too many or too few.

        Non-negative least squares picks the independent active rows out of the candidates
        (Lawson and Hanson's least-distance form); rows still broken then join the candidates.
        Each row gives way a little meanwhile, which breaks ties between degenerate ones.
        """
        G = self.polytope.G
        room = self.polytope.h + give * self.polytope.unit - G @ target
        room = room / (-room.min(initial=0.0) or 1.0)
        goal = np.eye(G.shape[1] + 1)[-1]
        for _ in range(2 * len(G) + 2):
            if len(rows):
                try:
                    weights, _ = nnls(
                        -np.vstack([G[rows].T, room[rows]]), goal, maxiter=50 * len(G)
                    )
                except RuntimeError:
                    return None
                active = rows[weights > 0]
            else:
                active = rows
            if (face := Face.of(self.polytope, active)) is None:
                return None
            point, dropped, violated = self._judge(face, target)
            if not dropped.any() and not violated.any():
                self.face = face
                return point
            candidates = np.union1d(rows, np.flatnonzero(violated))
            if len(candidates) == len(rows):
                return None
            rows = candidates
        return None

    def _widen(self) -> bool:
        """Give an interior to a polytope that is empty or flat only by round-off, once."""
        if self._widened or not -np.inf < (needed := _widening(self.polytope)) <= ROUND_OFF:
            return False
        self._widened = True
        h = self.polytope.h + (max(needed, 0.0) + 1e-8) * self.polytope.unit
        self.polytope = replace(self.polytope, h=h)
        self._lenient = h + _FEASIBLE * self.polytope.unit
        return True


def _widening(rows: Inequalities) -> float:
    """By how many of their units the rows must all give way before some point meets them."""
    if not (rows.h < 0).any():
        return 0.0
    scale = float(-rows.h.min())
    return least_widening(rows.G, rows.h / scale, np.maximum(rows.unit / scale, 1e-6))
