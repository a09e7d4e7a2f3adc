"""The terminal ingredients of stabilising MPC: a cost, a law and an invariant set, at the setpoint.

From any state in its terminal set, a subsystem can follow the LQR law for ever. It then keeps its
own bounds, and an equal part of what the shared limits leave. So a plan that ends in the set can
always be continued, which gives recursive feasibility. See Mayne, Rawlings, Rao and Scokaert,
*Constrained model predictive control: Stability and optimality*.

The set is the largest that will do, from Gilbert and Tan, *Linear systems with state and control
constraints: the theory and application of maximal output admissible sets*. With `w_max` it is the
robust form of that set, for the tightened bounds of `robust.py`.

The textbook has one set for the whole plant. Ours is a product of one set per subsystem, so that no
agent needs another's model. That is why each gets a fixed part of the shared limits.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.formulation import augmented_ocp, cached_by_value, facets, weighted
from asyncmpc.local.lp import largest, least_widening
from asyncmpc.local.lqr import regulator, spectral_radius
from asyncmpc.local.ocp import OCP, Bound, Plan, Quantity, Square
from asyncmpc.local.robust import box_too_large, impulse_response, tube_widths, under_feedback
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.forecast import Outlook, Overrides, advance, outlook, shared_outlook
from asyncmpc.model.names import naming_subsystem
from asyncmpc.model.problem import Problem
from asyncmpc.model.settings import Settings, margins
from asyncmpc.model.shared import row_label
from asyncmpc.model.subsystem import SIGNALS, Subsystem, at_rest, signal

_SETPOINT_KEYS = ("x_ref", "u_ref", "d", "u_price", "terminal_price", "y_ref")
# Steps after which a disturbance counts as gone, when a box is judged. The set itself is exact.
_STEPS_TO_DECAY = 2000
# Of the terms that are added up: how far a setpoint that was typed in may be from an equilibrium.
_TYPED_DIGITS = 1e-7
# Of the largest state's terms: the same for a state whose own terms are all 0.
_BESIDE_THE_LARGEST = 1e-12

# For whoever meets terminal sets only because they are the default.
OTHER_TERMINALS = (
    'The default terminal="set" makes every plan end near rest, which a charger or a battery need '
    'not do. Choose terminal="cost" to track a reference without that, or terminal="none" to '
    "minimise a bill"
)


@dataclass(frozen=True, eq=False)
class TerminalIngredients:
    """How one subsystem's plans end. With rates or dead time, x also holds the earlier inputs.

    Attributes
    ----------
    P
        The terminal cost is `‖x − x_ref‖²_P`. With `terminal="none"` it is the subsystem's own.
    K
        The terminal law is `u = u_ref + K(x − x_ref)`. With `terminal="none"` it is 0, unless the
        plant is unstable.
    G, h
        The terminal set is `Gx <= h`. They have rows only with `terminal="set"`.
    """

    P: Array
    K: Array
    G: Array
    h: Array


def terminal_ingredients(
    problem: Problem, settings: Settings | None = None
) -> list[TerminalIngredients]:
    """The terminal cost, gain and set of each subsystem, in order.

    Parameters
    ----------
    problem
        Its `terminal` says which of them exist.
    settings
        Their `terminal_margin` shrinks the sets.

    Returns
    -------
    list
        Per subsystem, the cost matrix `P`, the gain `K`, and the set `Gx <= h`, which has no
        redundant facet. With rates or dead time, the state is followed by the earlier inputs,
        newest first.

    Examples
    --------
    >>> from asyncmpc import Problem, Shared, Subsystem, terminal_ingredients
    >>> room = Subsystem(A=0.9, B=1, Q=1, R=1, D=1)
    >>> problem = Problem(subsystems=[room], horizon=6, shared=Shared(max=1))
    >>> terminal_ingredients(problem)[0].K.round(3)
    array([[-0.538]])
    """
    fleet = Fleet.from_problem(problem, settings)
    found = []
    for index, subsystem in enumerate(problem.subsystems):
        with naming_subsystem(index, problem.names[index]):
            found.append(ingredients(subsystem, fleet))
    return found


def ingredients(subsystem: Subsystem, fleet: Fleet) -> TerminalIngredients:
    P, K = regulator(subsystem, fleet.terminal)
    if fleet.terminal != "set":
        return TerminalIngredients(P, K, np.zeros((0, len(P))), np.zeros(0))
    try:
        return TerminalIngredients(P, K, *_terminal_set(subsystem, fleet, K))
    except ModelError as error:
        if error.field == "w_max":  # A smaller one may leave room for a set.
            raise ModelError(f"{error.reason}. {OTHER_TERMINALS}", "w_max") from None
        raise _cannot_serve(error.reason, error.field) from None


def with_ending(ocp: OCP, rest: Array, terminal: TerminalIngredients) -> OCP:
    """Add the terminal set, and the terminal cost around the augmented state `rest`."""
    horizon = len(ocp.dynamics.drift)
    end = slice(horizon, horizon + 1)
    last = Quantity(end, C=np.eye(len(terminal.P)), plain=True)
    costs = (*ocp.costs, *weighted("terminal cost", last, terminal.P, rest[None]))
    bounds = ocp.bounds
    if len(terminal.h):
        bounds += (facets("terminal set", Quantity(end, C=terminal.G), terminal.h, "terminal"),)
    return replace(ocp, costs=costs, bounds=bounds)


def require_same_setpoint(subsystem: Subsystem, ahead: Outlook, forecast: Overrides) -> None:
    """A terminal set is built around one setpoint, so a forecast may not move it."""
    for key in _SETPOINT_KEYS:
        if key in forecast and (getattr(ahead, key) != signal(subsystem, key)[0]).any():
            raise _cannot_serve("the forecast moves the setpoint", forecast[key][1])


def _cannot_serve(reason: str, field: str) -> ModelError:
    return ModelError(f"no terminal set can serve: {reason}. {OTHER_TERMINALS}", field)


# --- The constraints that the LQR law must keep around the setpoint


def _terminal_set(subsystem: Subsystem, fleet: Fleet, K: Array) -> tuple[Array, Array]:
    """G and h. The set is built for the bounds of time 0, but the setpoint must keep all."""
    span = max(len(signal(subsystem, key)) for key in SIGNALS)
    ahead = outlook(subsystem, 0, span)
    at_first = augmented_ocp(subsystem, ahead.held(), fleet.shared.rows)
    rest = _setpoint(subsystem, ahead, at_first)
    resting_throughout = Plan(rest.states[[0] * (span + 1)], rest.inputs[[0] * span])
    _require_rest_in_bounds(augmented_ocp(subsystem, ahead, fleet.shared.rows), resting_throughout)
    _require_rest_in_bounds(at_first, rest)

    # Around the setpoint, the law must keep `G (x − x_ref) <= room`.
    use = under_feedback(at_first.use, K)
    normals, rooms = zip(*_local_room(at_first, K, rest), *_shared_room(use, fleet), strict=True)
    G, room = np.concatenate(normals), np.concatenate(rooms)
    G, room = G[np.isfinite(room)], room[np.isfinite(room)]
    if not G.shape[1]:  # With no state, the law is the setpoint itself, which has been checked.
        return np.zeros((0, 0)), np.zeros(0)
    E = np.zeros((G.shape[1], 1))
    if subsystem.w_max is not None:
        impulses = impulse_response(subsystem, K, fleet.horizon + _STEPS_TO_DECAY)
        widths = tube_widths(G, impulses)
        if (widths[-1] > room).any():
            raise box_too_large(widths[-1], room, "the room that bounds and limits leave at rest")
        # The room that disturbances leave at the last stage, and what one more can do there.
        room, E = room - widths[fleet.horizon], impulses[fleet.horizon]
    closed_loop = at_first.dynamics.A[0] + at_first.dynamics.B[0] @ K
    G, room = _maximal_admissible_set(closed_loop, G, room, E)
    return G, read_only(room + G @ rest.states[0])


def _setpoint(subsystem: Subsystem, ahead: Outlook, ocp: OCP) -> Plan:
    """A plan of one stage that rests at the references, which must be a fixed equilibrium."""
    for key in _SETPOINT_KEYS:
        if np.ptp(signal(subsystem, key), axis=0).any():
            raise ModelError("it changes over time, so there is no setpoint to rest at", key)
    for key in ("u_price", "terminal_price"):
        if signal(subsystem, key).any():
            raise ModelError("a price draws the cheapest resting point off the setpoint", key)
    x_ref, u_ref = ahead.x_ref[0], ahead.u_ref[0]

    def rests_with(move: Array) -> bool:
        sizes = np.abs(subsystem.A) @ np.abs(x_ref) + np.abs(subsystem.B) @ np.abs(move)
        drift = np.abs(advance(subsystem, ahead, x_ref, move) - x_ref)
        return bool(
            (drift <= _TYPED_DIGITS * sizes + _BESIDE_THE_LARGEST * sizes.max(initial=0)).all()
        )

    if not rests_with(u_ref):
        needed = x_ref - advance(subsystem, ahead, x_ref, np.zeros_like(u_ref))
        holding = np.linalg.lstsq(subsystem.B, needed)[0].astype(np.float64)
        digits = ", ".join(f"{entry:.10g}" for entry in holding)
        hint = f"u_ref = [{digits}] would hold it" if rests_with(holding) else "no input holds it"
        raise ModelError(f"the setpoint is not an equilibrium ({hint})", "x_ref")
    rest = Plan(np.array([at_rest(subsystem, x_ref, u_ref)] * 2), u_ref[None])
    for term in ocp.costs:
        if isinstance(term, Square):
            off = np.abs(term.quantity.of(rest) - term.ref) * (term.weight > 0)
            if (off > _TYPED_DIGITS * term.quantity.magnitude(rest)).any():
                raise ModelError("is not the output at x_ref and u_ref", "y_ref")
    return rest


def _rooms(bound: Bound, rest: Plan) -> tuple[Array, Array]:
    """How far the quantity may rise and fall from its value at rest."""
    value, size = bound.quantity.of(rest), bound.quantity.magnitude(rest)
    rise, fall = (
        np.where(is_within(np.abs(room), size, RoundOff.DECLARED), 0, room)
        for room in (bound.upper - value, value - bound.lower)
    )
    return rise, fall


def _require_rest_in_bounds(ocp: OCP, rest: Plan) -> None:
    for bound in ocp.bounds:
        for room, upper in zip(_rooms(bound, rest), (True, False), strict=True):
            *_, broken_entries = np.nonzero((room < 0) & ~bound.soft)
            if len(broken_entries):
                key = bound.name(int(broken_entries[0]), upper=upper).split("[")[0]
                raise ModelError("the setpoint (by default the origin) breaks this bound", key)


def _local_room(ocp: OCP, K: Array, rest: Plan) -> Iterator[tuple[Array, Array]]:
    """Facets on `x − x_ref` that keep the LQR law within the hard local bounds of time 0."""
    for bound in ocp.bounds:
        G, hard = under_feedback(bound.quantity, K), ~bound.soft[0]
        for sign, room in zip((1, -1), _rooms(bound, rest), strict=True):
            yield sign * G[hard], room[0, hard]


def _shared_room(use: Array, fleet: Fleet) -> Iterator[tuple[Array, Array]]:
    """Facets that keep the LQR law within an equal part of what the setpoints leave free."""
    _, terminal_margin = margins(fleet.settings, fleet.horizon, fleet.terminal)
    backoff = (fleet.horizon + 1) * terminal_margin * fleet.scales
    shared = shared_outlook(fleet.shared, 0, 1)
    resting = fleet.setpoint_use + shared.base[0]
    for key, sign, limit, reach in (
        ("max", 1, shared.max[0], fleet.most_use),
        ("min", -1, shared.min[0], fleet.least_use),
    ):
        side = np.where(shared.soft_price[0] > 0, np.inf, sign * limit)
        room = side - sign * resting
        # Margins that would take all of the room take only half.
        headroom = np.where(room > backoff, room - backoff, room / 2)
        # A limit that the subsystems' own bounds keep anyway needs no room.
        excess = sign * (reach + shared.base) - np.where(headroom <= 0, side, 0)
        implied = is_within(excess, fleet.scales, RoundOff.DECLARED).all(axis=0)
        headroom[implied & (headroom <= 0)] = np.inf
        if (headroom <= 0).any():
            row = int(np.argmin(headroom))
            raise ModelError(
                f"at rest the fleet uses {resting[row]:g} of shared row "
                f"{row_label(fleet.shared, row)}, which is not inside its {key} of "
                f"{sign * side[row]:g}"
            )
        yield sign * use, headroom / fleet.size
    if (polytope := fleet.shared.polytope) is not None:
        if ((headroom := polytope.h - polytope.G @ resting) <= 0).any():
            raise ModelError(f"at rest the fleet breaks shared facet {np.argmin(headroom)}")
        yield polytope.G @ use, headroom / fleet.size


# --- The maximal admissible set, by Gilbert and Tan's iteration
#
# A state belongs to the set if it meets the facets now, one stage later, two stages later, and so
# on. Each round adds the facets of one more stage, and an LP says which of them cut the set. With
# stable dynamics they soon stop doing so, and then it is complete.


# A set that needs more facets than this would make every QP slow.
MOST_FACETS = 600
# A facet that cuts off less than this fraction of its distance is within the LP's tolerance.
_LEAST_CUT = 1e-9
# Of the steepest facet: a state that meets none steeper than this counts as unbounded.
_UNBOUNDED = 1e-12
# A facet whose normal is this short beside its bound is too far away to matter.
_TOO_FAR = 1e-14
# A cone can be narrowed by 1 if it has an interior, and by 0 if not. This lies between the two.
_HAS_INTERIOR = -0.5


@cached_by_value
def _maximal_admissible_set(dynamics: Array, G: Array, h: Array, E: Array) -> tuple[Array, Array]:
    """The largest invariant subset of `Gx <= h`, with no redundant facet. Needs `h >= 0`.

    It is invariant under `x⁺ = dynamics · x + E w`, for any `|w| <= 1`.
    """
    units = _state_units(G, h)
    dynamics = dynamics * units / units[:, None]
    E = E / units[:, None]

    G, h = _with_later_facets(*_normalised(G * units, h), dynamics, E)
    _require_interior(G, h)
    needed = np.ones(len(h), dtype=bool)
    for facet in range(len(h)):
        needed[facet] = False  # Judge it against the others alone.
        needed[facet] = _cuts(G[facet], h[facet], G[needed], h[needed])
    G, h = _normalised(G[needed] / units, h[needed])
    return read_only(G), read_only(h)


def _with_later_facets(G: Array, h: Array, dynamics: Array, E: Array) -> tuple[Array, Array]:
    most = len(h) + MOST_FACETS
    normals, bounds = G, h
    while len(bounds):
        backoff = np.abs(normals @ E).sum(axis=1)
        normals, bounds = _normalised(normals @ dynamics, bounds - backoff)
        # A facet that no longer cuts the set cannot cut it at any later stage.
        cuts = [_cuts(normal, bound, G, h) for normal, bound in zip(normals, bounds, strict=True)]
        normals, bounds = normals[cuts], bounds[cuts]
        G, h = np.vstack([G, normals]), np.concatenate([h, bounds])
        if len(h) > most:
            raise ModelError(
                f"it is still growing after {MOST_FACETS} facets, with a closed-loop spectral "
                f"radius of {spectral_radius(dynamics):.6g} (slower sampling would lower that)"
            )
    return G, h


def _require_interior(G: Array, h: Array) -> None:
    """Only the facets through the origin can squeeze the set flat."""
    touching = h == 0
    if not touching.any():
        return
    if least_widening(G[touching], h[touching], np.ones(touching.sum())) > _HAS_INTERIOR:
        raise ModelError(
            "the setpoint lies on a bound, and from almost every state near it the LQR law "
            "would cross that bound, so the set has no interior"
        )


def _cuts(normal: Array, bound: float, G: Array, h: Array) -> bool:
    return largest(normal, G, h) > bound + _LEAST_CUT * (bound or 1.0)


def _state_units(G: Array, h: Array) -> Array:
    """How far each state can go alone, so that the LPs see numbers near 1."""
    steepest = (np.abs(G[h > 0]) / h[h > 0, None]).max(axis=0, initial=0.0)
    is_bounded = steepest > _UNBOUNDED * steepest.max()
    return 1 / np.where(is_bounded, steepest, steepest.max() or 1.0)


def _normalised(G: Array, h: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(G, axis=1)
    matters = lengths > _TOO_FAR * h
    return G[matters] / lengths[matters, None], h[matters] / lengths[matters]
