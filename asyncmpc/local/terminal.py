"""Terminal cost, gain and set, around the subsystem's setpoint."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.formulation import facets, subsystem_terms, weighted
from asyncmpc.local.invariant import invariant_set
from asyncmpc.local.riccati import lqr, spectral_radius
from asyncmpc.local.terms import Bound, Plan, Quantity, Square, Terms
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.forecast import Overrides
from asyncmpc.model.outlook import Outlook, advance, outlook, shared_outlook
from asyncmpc.model.problem import Problem, naming_subsystem
from asyncmpc.model.settings import Settings, margins
from asyncmpc.model.subsystem import SIGNALS, Subsystem, signal, usage_matrices

_SETPOINT_KEYS = ("x_ref", "u_ref", "d", "u_price", "terminal_price", "y_ref")


@dataclass(frozen=True, eq=False)
class TerminalIngredients:
    """The cost `‖x − x_ref‖²_P`, the law `u = u_ref + K(x − x_ref)` and the set `Gx <= h`.

    `G` and `h` have rows only with `terminal="set"`. With `"none"`, `P` is the subsystem's own,
    and `K` is 0 unless the plant is unstable.
    """

    P: Array
    K: Array
    G: Array
    h: Array


def terminal_ingredients(
    problem: Problem, settings: Settings | None = None
) -> list[TerminalIngredients]:
    """The terminal cost, gain and set of each subsystem, in order."""
    fleet = Fleet.from_problem(problem, settings)
    found = []
    for index, subsystem in enumerate(problem.subsystems):
        with naming_subsystem(index, problem.names[index]):
            found.append(ingredients(subsystem, fleet))
    return found


def ingredients(subsystem: Subsystem, fleet: Fleet) -> TerminalIngredients:
    no_set = np.zeros((0, subsystem.state_size)), np.zeros(0)
    if fleet.terminal == "none":
        P = subsystem.Q if subsystem.P is None else subsystem.P
        return TerminalIngredients(P, _steadying_gain(subsystem), *no_set)
    if fleet.terminal == "cost":
        return TerminalIngredients(
            *lqr(subsystem.A, subsystem.B, subsystem.Q, subsystem.R), *no_set
        )

    span = max(len(signal(subsystem, key)) for key in SIGNALS)
    ahead = outlook(subsystem, 0, span)
    now = subsystem_terms(subsystem, ahead.held(), fleet.shared.rows)
    P, K = _cost_to_go(subsystem, now)
    try:
        rest = _setpoint(subsystem, now)
        later = subsystem_terms(subsystem, ahead, fleet.shared.rows)
        _require_within(later, Plan(rest.states[[0] * (span + 1)], rest.inputs[[0] * span]))
        _require_within(now, rest)
        parts = [*_local_room(now, K, rest), *_shared_room(subsystem, K, fleet)]
        G, room = (np.concatenate(column) for column in zip(*parts, strict=True))
        finite = np.isfinite(room)
        G, room = invariant_set(subsystem.A + subsystem.B @ K, G[finite], room[finite])
    except ModelError as error:
        raise _cannot_serve(error.reason, error.field) from None
    return TerminalIngredients(P, K, G, read_only(room + G @ rest.states[0]))


def with_ending(terms: Terms, ahead: Outlook, terminal: TerminalIngredients) -> Terms:
    """Add the terminal cost and set."""
    horizon = len(ahead.u_ref)
    end = slice(horizon, horizon + 1)
    last = Quantity(end, C=np.eye(len(terminal.P)), plain=True)
    costs = (*terms.costs, *weighted("terminal cost", last, terminal.P, ahead.x_ref[end]))
    bounds = terms.bounds
    if len(terminal.h):
        bounds += (facets("terminal set", Quantity(end, C=terminal.G), terminal.h, "terminal"),)
    return Terms(terms.dynamics, costs, bounds, terms.use)


def require_same_setpoint(subsystem: Subsystem, ahead: Outlook, forecast: Overrides) -> None:
    """A terminal set is built around one setpoint, so a forecast may not move it."""
    for key in _SETPOINT_KEYS:
        if key in forecast and (getattr(ahead, key) != signal(subsystem, key)[0]).any():
            raise _cannot_serve("the forecast moves the setpoint", forecast[key][1])


def _cannot_serve(reason: str, field: str) -> ModelError:
    return ModelError(f'no terminal set can serve: {reason}; use terminal="cost"', field)


def _steadying_gain(subsystem: Subsystem) -> Array:
    A, B = subsystem.A, subsystem.B
    if spectral_radius(A) > 1 + 1e-6:
        reach = np.linalg.norm(B, axis=0)
        with suppress(ModelError):
            return lqr(A, B, np.eye(len(A)), np.diag(reach**2 + (reach == 0)))[1]
    return np.zeros(B.shape[::-1])


def _matrix(quantity: Quantity, n: int, m: int) -> Array:
    """`[C D]`."""
    C, D = quantity.C, quantity.D
    count = next(len(each) for each in (C, D) if each is not None)
    return np.hstack(
        [np.zeros((count, n)) if C is None else C, np.zeros((count, m)) if D is None else D]
    )


def _cost_to_go(subsystem: Subsystem, terms: Terms) -> tuple[Array, Array]:
    """The Riccati cost of every weight, less what stage N already pays."""
    n, m = subsystem.state_size, subsystem.input_size
    weights, paid = np.zeros((n + m, n + m)), np.zeros((n, n))
    weights[:n, :n], weights[n:, n:] = subsystem.Q, subsystem.R
    for term in terms.costs:
        if isinstance(term, Square) and term.key not in "QR":
            matrix = _matrix(term.quantity, n, m)
            weights += (own := matrix.T @ (term.weight[:, None] * matrix))
            paid += own[:n, :n] * term.quantity.stages.start
    # Substituting u = v + F x removes the terms that mix x and u.
    F = -np.linalg.solve(weights[n:, n:], weights[n:, :n])
    Q = weights[:n, :n] + weights[:n, n:] @ F
    P, K = lqr(subsystem.A + subsystem.B @ F, subsystem.B, (Q + Q.T) / 2, weights[n:, n:])
    return P - paid, K + F


def _setpoint(subsystem: Subsystem, terms: Terms) -> Plan:
    """One stage at rest."""
    for key in _SETPOINT_KEYS:
        if np.ptp(signal(subsystem, key), axis=0).any():
            raise ModelError("it changes over time, so there is no setpoint to rest at", key)
    for key in ("u_price", "terminal_price"):
        if signal(subsystem, key).any():
            raise ModelError("a price draws the cheapest resting point off the setpoint", key)
    x_ref, u_ref, d = (signal(subsystem, key)[0] for key in ("x_ref", "u_ref", "d"))

    def rests_with(move: Array) -> bool:
        sizes = np.abs(subsystem.A) @ np.abs(x_ref) + np.abs(subsystem.B) @ np.abs(move)
        drift = np.abs(advance(subsystem, x_ref, move, d) - x_ref)
        return bool((drift <= 1e-7 * sizes + 1e-12 * sizes.max()).all())

    if not rests_with(u_ref):
        needed = x_ref - advance(subsystem, x_ref, np.zeros_like(u_ref), d)
        holding = np.linalg.lstsq(subsystem.B, needed)[0].astype(np.float64)
        digits = ", ".join(f"{entry:.10g}" for entry in holding)
        hint = f"u_ref = [{digits}] would hold it" if rests_with(holding) else "no input holds it"
        raise ModelError(f"the setpoint is not an equilibrium ({hint})", "x_ref")
    rest = Plan(np.array([x_ref, x_ref]), u_ref[None])
    for term in terms.costs:
        if isinstance(term, Square):
            off = np.abs(term.quantity.of(rest) - term.ref) * (term.weight > 0)
            if (off > 1e-7 * term.quantity.magnitude(rest)).any():
                raise ModelError("is not the output at x_ref and u_ref", "y_ref")
    return rest


def _rooms(bound: Bound, rest: Plan) -> tuple[Array, Array]:
    """How far the quantity may rise and fall from its value at rest."""
    value, noise = bound.quantity.of(rest), 1e-12 * bound.quantity.magnitude(rest)
    rise, fall = (
        np.where(np.abs(room) <= noise, 0, room)
        for room in (bound.upper - value, value - bound.lower)
    )
    return rise, fall


def _require_within(terms: Terms, rest: Plan) -> None:
    for bound in terms.bounds:
        for room, upper in zip(_rooms(bound, rest), (True, False), strict=True):
            if ((room < 0) & ~bound.soft).any():
                key = bound.name(0, upper=upper).split("[")[0]
                raise ModelError("the setpoint (by default the origin) breaks this bound", key)


def _local_room(terms: Terms, K: Array, rest: Plan) -> Iterator[tuple[Array, Array]]:
    """Facets on `x − x_ref` that keep the LQR law within the hard local bounds of time 0."""
    m, n = K.shape
    for bound in terms.bounds:
        G, hard = _matrix(bound.quantity, n, m) @ np.vstack([np.eye(n), K]), ~bound.soft[0]
        for sign, room in zip((1, -1), _rooms(bound, rest), strict=True):
            yield sign * G[hard], room[0, hard]


def _shared_room(subsystem: Subsystem, K: Array, fleet: Fleet) -> Iterator[tuple[Array, Array]]:
    """Facets that keep the LQR law within an equal share of what the setpoints leave free."""
    C, D = usage_matrices(subsystem, fleet.shared.rows)
    margin = margins(fleet.settings, fleet.horizon, fleet.terminal)[1]
    inset = (fleet.horizon + 1) * margin * fleet.scales
    now = shared_outlook(fleet.shared, 0, 1)
    resting = fleet.setpoint_use + now.base[0]
    for key, sign, reach in (("max", 1, fleet.most_use), ("min", -1, fleet.least_use)):
        side = np.where(now.soft_price[0] > 0, np.inf, sign * getattr(now, key)[0])
        room = side - sign * resting
        headroom = np.where(room > inset, room - inset, room / 2)
        implied = (sign * (reach + now.base) <= side + 1e-12 * fleet.scales).all(axis=0)
        headroom[implied & (headroom <= 0)] = np.inf
        if (headroom <= 0).any():
            row = int(np.argmin(headroom))
            raise ModelError(
                f"at rest the fleet uses {resting[row]:g} of shared row {row}, which "
                f"is not inside its {key} of {sign * side[row]:g}"
            )
        yield sign * (C + D @ K), headroom / fleet.size
    if (polytope := fleet.shared.polytope) is not None:
        if ((headroom := polytope.h - polytope.G @ resting) <= 0).any():
            raise ModelError(f"at rest the fleet breaks shared facet {np.argmin(headroom)}")
        yield polytope.G @ (C + D @ K), headroom / fleet.size
