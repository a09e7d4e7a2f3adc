"""The one place that knows what each key means: it turns keys into `Terms`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from asyncmpc.local.statement.terms import (
    Bound,
    Dynamics,
    Peak,
    Price,
    Quantity,
    Rank,
    Square,
    Terms,
)
from asyncmpc.model.arrays import Array, Mask, read_only
from asyncmpc.model.lifting import (
    last_input,
    lifted_matrices,
    lifted_size,
    padded,
    remembered_inputs,
)
from asyncmpc.model.outlook import Outlook
from asyncmpc.model.subsystem import Subsystem, law_entries, output_matrices, usage_matrices


def subsystem_terms(subsystem: Subsystem, ahead: Outlook, shared_rows: int) -> Terms:
    """All but what the end of the horizon adds; see `terminal.with_ending`."""
    horizon, n, m = len(ahead.u_ref), subsystem.state_size, subsystem.input_size
    moves, outcomes, end = slice(0, horizon), slice(1, horizon + 1), slice(horizon, horizon + 1)
    u, x = Quantity(moves, D=identity(m), plain=True), Quantity(outcomes, C=identity(n), plain=True)

    costs: list[Square | Price | Peak] = [
        *weighted("Q", Quantity(moves, C=x.C, plain=True), subsystem.Q, ahead.x_ref[moves]),
        *weighted("R", u, subsystem.R, ahead.u_ref),
    ]
    if ahead.u_price.any():
        costs.append(Price("u_price", u, ahead.u_price))
    if (worth := ahead.terminal_price[end]).any():
        costs.append(Price("terminal_price", Quantity(end, C=x.C, plain=True), worth))

    softness = ahead.soft_price[outcomes], subsystem.soft_weight or 0.0
    bounds = [
        Bound("u_{side}[{entry}]", u, ahead.u_min, ahead.u_max, "firm"),
        Bound("x_{side}[{entry}]", x, ahead.x_min[1:], ahead.x_max[1:], "wish", *softness),
    ]
    if (lawful := lawful_states(subsystem, ahead)) is not None:
        bounds.append(Bound("x_{side}[{entry}]", x, lawful[0][1:], lawful[1][1:], "law"))
    if (polytope := subsystem.u_polytope) is not None:
        bounds.append(
            facets("u_polytope[{entry}]", Quantity(moves, D=polytope.G), polytope.h, "firm")
        )
    if (polytope := subsystem.x_polytope) is not None:
        faces = Quantity(outcomes, C=polytope.G)
        wish = facets("x_polytope[{entry}]", faces, polytope.h, "wish")
        is_law = law_entries(subsystem)["x_polytope"]
        bounds += _parted(wish, is_law, is_law) if is_law.any() else [wish]

    for y, entries in _outputs(subsystem, moves, outcomes):
        at = y.stages, entries
        if subsystem.y_weight is not None and (weight := subsystem.y_weight[entries]).any():
            costs.append(Square("y_weight", y, weight, ahead.y_ref[at]))
        stiffness = 0.0 if subsystem.y_soft_weight is None else subsystem.y_soft_weight[entries]
        box, softness_y = (ahead.y_min[at], ahead.y_max[at]), (ahead.y_soft_price[at], stiffness)
        wish = Bound("y_{side}[{entry}]", y, *box, "wish", *softness_y, tuple(entries))
        laws = law_entries(subsystem)
        below, above = laws["y_min"][entries], laws["y_max"][entries]
        inputs_only = ~output_matrices(subsystem)[0][entries].any(axis=1)
        if (inputs_only | below | above).any():
            # An equation among the inputs alone is a balance, and so a law unless it was made soft.
            is_balance = inputs_only & ((wish.lower == wish.upper) & ~wish.soft).all(axis=0)
            bounds += _parted(wish, below | is_balance, above | is_balance)
        else:
            bounds.append(wish)

    drift = np.zeros((horizon, n)) if subsystem.E is None else ahead.d @ subsystem.E.T
    use = Quantity(moves, *usage_matrices(subsystem, shared_rows))
    return Terms(Dynamics(ahead.A, ahead.B, drift), tuple(costs), tuple(bounds), use)


def lawful_states(subsystem: Subsystem, ahead: Outlook) -> tuple[Array, Array] | None:
    """The least and the most that each state can be, from stage 0. None if no law says."""
    floor, ceiling = subsystem.x_floor, subsystem.x_ceiling
    if floor is None and ceiling is None and not subsystem.laws:
        return None
    laws = law_entries(subsystem)
    lower, upper = (
        np.where(laws["x_min"], ahead.x_min, -np.inf),
        np.where(laws["x_max"], ahead.x_max, np.inf),
    )
    return (
        lower if floor is None else np.maximum(lower, floor),
        upper if ceiling is None else np.minimum(upper, ceiling),
    )


def _parted(bound: Bound, below: Mask, above: Mask) -> list[Bound]:
    """The bound as a wish and a law. `below` and `above` mark the sides that go to the law."""
    wishes = replace(
        bound,
        lower=np.where(below, -np.inf, bound.lower),
        upper=np.where(above, np.inf, bound.upper),
    )
    lower, upper = np.where(below, bound.lower, -np.inf), np.where(above, bound.upper, np.inf)
    return [wishes, Bound(bound.key, bound.quantity, lower, upper, "law", entries=bound.entries)]


def lifted_terms(subsystem: Subsystem, ahead: Outlook, shared_rows: int) -> Terms:
    """The same on the lifted state, with the dead time and the rates."""
    terms = subsystem_terms(subsystem, ahead, shared_rows)
    if not remembered_inputs(subsystem):
        return terms
    costs, bounds = (
        [_lifted(subsystem, term) for term in each] for each in (terms.costs, terms.bounds)
    )
    change = Quantity(terms.use.stages, -last_input(subsystem), identity(subsystem.input_size))
    still = np.zeros_like(ahead.u_ref)
    if subsystem.du_weight is not None:
        costs += weighted("du_weight", change, subsystem.du_weight, still)
    bounds.append(Bound("du_{side}[{entry}]", change, ahead.du_min, ahead.du_max, "firm"))
    drift = padded(subsystem, terms.dynamics.drift)
    dynamics = Dynamics(*lifted_matrices(subsystem, ahead.A, ahead.B), drift)
    return Terms(dynamics, tuple(costs), tuple(bounds), _on_lifted(subsystem, terms.use))


def _on_lifted(subsystem: Subsystem, quantity: Quantity) -> Quantity:
    if quantity.C is None:
        return quantity
    C = identity(lifted_size(subsystem)) if quantity.plain else padded(subsystem, quantity.C)
    return replace(quantity, C=C)


def _lifted(subsystem: Subsystem, term: Any) -> Any:
    """A term on the state itself gains entries, which are free and cost nothing."""
    changes: dict[str, object] = {"quantity": _on_lifted(subsystem, term.quantity)}
    if term.quantity.plain and term.quantity.C is not None:
        neutral = {"lower": -np.inf, "upper": np.inf}
        for key in ("lower", "upper", "soft_price", "weight", "ref", "price"):
            if isinstance(values := getattr(term, key, None), np.ndarray):
                changes[key] = padded(subsystem, values, neutral.get(key, 0.0))
    return replace(term, **changes)


def facets(key: str, quantity: Quantity, h: Array, rank: Rank) -> Bound:
    upper = h + np.zeros((quantity.stages.stop - quantity.stages.start, 1))
    return Bound(key, quantity, np.full_like(upper, -np.inf), upper, rank)


def weighted(key: str, plain: Quantity, matrix: Array, ref: Array) -> Iterator[Square]:
    """`‖plain − ref‖²` in a weight matrix, as a sum of squares."""
    if np.count_nonzero(matrix) > np.count_nonzero(diagonal := matrix.diagonal()):
        weight, axes = _principal_axes(len(matrix), matrix.tobytes())
        C, D = (None if each is None else axes @ each for each in (plain.C, plain.D))
        yield Square(key, Quantity(plain.stages, C, D), weight, ref @ axes.T)
    elif diagonal.any():
        yield Square(key, plain, np.maximum(diagonal, 0), ref)


def _outputs(
    subsystem: Subsystem, moves: slice, outcomes: slice
) -> Iterator[tuple[Quantity, list[int]]]:
    """An output with an input in it counts from stage 0, and any other from stage 1."""
    if subsystem.output_size:
        Cy, Dy = output_matrices(subsystem)
        if direct := np.flatnonzero(Dy.any(axis=1)).tolist():
            yield Quantity(moves, Cy[direct], Dy[direct]), direct
        if lagging := np.flatnonzero(~Dy.any(axis=1)).tolist():
            yield Quantity(outcomes, Cy[lagging]), lagging


@lru_cache(maxsize=256)
def _principal_axes(size: int, packed: bytes) -> tuple[Array, Array]:
    matrix = np.frombuffer(packed).reshape(size, size)
    # In units where the diagonal is 1, so that a small weight is not lost beside a large one.
    root = np.sqrt(np.maximum(matrix.diagonal(), 0))
    unit = np.where(root > 0, root, np.inf)
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    real = values > 1e-14
    return read_only(values[real]), read_only(vectors.T[real] * root)


@lru_cache(maxsize=64)
def identity(size: int) -> Array:
    return read_only(np.eye(size))
