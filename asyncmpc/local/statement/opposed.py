"""Keep a relaxed plan from earning without end by using two opposed inputs at once.

Only the first move is made to use one of the two. If exports pay more than imports cost, a later
stage would buy and sell without limit. But a real move exports only what its other inputs free up,
and that much can be said by a linear bound. Every move that can be made keeps it.

Take a balance `a·u = b` among inputs that are never negative, with `aᵢ > 0 > aⱼ` for the pair. If
uᵢ is used then uⱼ is 0, and so `aᵢuᵢ <= max(b, 0) + Σ |aₖ|uₖ`, over the other k with `aₖ < 0`.
If uᵢ is not used, that holds too. The same goes for uⱼ, with all signs turned.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from asyncmpc.local.statement.terms import Bound, Quantity, Terms
from asyncmpc.model.arrays import Array
from asyncmpc.model.switches import Pair


def with_trade_bounded(terms: Terms, opposed: tuple[Pair, ...], u_price: Array) -> Terms:
    """Bounds are added only for a pair in a balance, and only if using both would pay."""
    rows, sides = [], []
    for factors, amounts in _balances(terms):
        for pair in map(list, opposed):
            if factors[pair].prod() >= 0:
                continue
            price_of_both = u_price[:, pair] @ (1 / np.abs(factors[pair]))
            if (price_of_both >= 0).all():
                continue
            for used in pair:
                sign = np.sign(factors[used])
                row = np.minimum(sign * factors, 0)
                row[pair] = 0
                row[used] = abs(factors[used])
                rows.append(row)
                sides.append(np.maximum(sign * amounts, 0))
    if not rows:
        return terms
    upper = np.column_stack(sides)
    traded = Quantity(terms.use.stages, D=np.array(rows))
    bound = Bound("opposed_inputs", traded, np.full_like(upper, -np.inf), upper, "firm")
    return replace(terms, bounds=(*terms.bounds, bound))


def _balances(terms: Terms) -> Iterator[tuple[Array, Array]]:
    """Each `a`, with its `b` by stage."""
    may_be_negative = (terms.input_box.lower < 0).any(axis=0)
    for bound in terms.bounds:
        C, D = bound.quantity.C, bound.quantity.D
        if bound.rank != "law" or D is None:
            continue
        for entry in np.flatnonzero((bound.lower == bound.upper).all(axis=0)):
            has_states = C is not None and C[entry].any()
            if not has_states and not D[entry, may_be_negative].any():
                yield D[entry], bound.upper[:, entry]
