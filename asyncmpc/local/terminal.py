"""Terminal cost, gain and set, around the subsystem's setpoint."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.local.invariant import invariant_set
from asyncmpc.local.riccati import lqr
from asyncmpc.model.arrays import Array, read_only
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.forecast import Overrides
from asyncmpc.model.outlook import Outlook, advance
from asyncmpc.model.problem import Problem, naming_subsystem
from asyncmpc.model.settings import Settings, margins
from asyncmpc.model.shared import limit
from asyncmpc.model.subsystem import Subsystem, signal, usage_matrices

_SETPOINT_KEYS = ("x_ref", "u_ref", "d", "u_price")


@dataclass(frozen=True, eq=False)
class TerminalIngredients:
    """The cost `‖x − x_ref‖²_P`, the law `u = u_ref + K(x − x_ref)` and the set `Gx <= h`.

    With `terminal="cost"`, `G` and `h` have no rows.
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
    P, K = lqr(subsystem)
    if fleet.terminal == "cost":
        return TerminalIngredients(P, K, np.zeros((0, len(P))), np.zeros(0))
    try:
        x_ref, u_ref = _setpoint(subsystem)
        parts = [*_local_room(subsystem, K, x_ref, u_ref), *_shared_room(subsystem, K, fleet)]
        G, room = (np.concatenate(column) for column in zip(*parts, strict=True))
        finite = np.isfinite(room)
        G, room = invariant_set(subsystem.A + subsystem.B @ K, G[finite], room[finite])
    except ModelError as error:
        raise _cannot_serve(error.reason, error.field) from None
    return TerminalIngredients(P, K, G, read_only(room + G @ x_ref))


def require_same_setpoint(subsystem: Subsystem, ahead: Outlook, forecast: Overrides) -> None:
    """A terminal set is built around one setpoint, so a forecast may not move it."""
    for key in _SETPOINT_KEYS:
        if key in forecast and (getattr(ahead, key) != signal(subsystem, key)[0]).any():
            raise _cannot_serve("the forecast moves the setpoint", forecast[key][1])


def _cannot_serve(reason: str, field: str) -> ModelError:
    return ModelError(f'no terminal set can serve: {reason}; use terminal="cost"', field)


def _setpoint(subsystem: Subsystem) -> tuple[Array, Array]:
    for key in _SETPOINT_KEYS:
        if np.ptp(signal(subsystem, key), axis=0).any():
            raise ModelError("it changes over time, so there is no setpoint to rest at", key)
    x_ref, u_ref, d, u_price = (signal(subsystem, key)[0] for key in _SETPOINT_KEYS)
    if u_price.any():
        raise ModelError("a price draws the cheapest resting point off the setpoint", "u_price")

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
    return x_ref, u_ref


def _local_room(
    subsystem: Subsystem, K: Array, x_ref: Array, u_ref: Array
) -> Iterator[tuple[Array, Array]]:
    """Facets on `x − x_ref` that keep the LQR law within the local constraints of time 0."""
    for of, gain, rest in (("x", np.eye(len(x_ref)), x_ref), ("u", K, u_ref)):
        box = np.eye(len(rest))
        limits = {
            f"{of}_max": (box, signal(subsystem, f"{of}_max")),
            f"{of}_min": (-box, -signal(subsystem, f"{of}_min")),
        }
        if polytope := getattr(subsystem, f"{of}_polytope"):
            limits[f"{of}_polytope"] = (polytope.G, polytope.h[None])
        for key, (G, h) in limits.items():
            room = h - G @ rest
            room[np.abs(room) <= 1e-12 * (np.abs(G) @ np.abs(rest))] = 0
            if (room < 0).any():
                raise ModelError("the setpoint (by default the origin) breaks this bound", key)
            yield G @ gain, room[0]


def _shared_room(subsystem: Subsystem, K: Array, fleet: Fleet) -> Iterator[tuple[Array, Array]]:
    """Facets that keep the LQR law within an equal share of what the setpoints leave free."""
    C, D = usage_matrices(subsystem, fleet.shared.rows)
    inset = (fleet.horizon + 1) * margins(fleet.settings, fleet.horizon)[1] * fleet.scales
    for key, sign, reach in (("max", 1, fleet.most_use), ("min", -1, fleet.least_use)):
        side = sign * limit(fleet.shared, key)[0]
        headroom = side - inset - sign * fleet.setpoint_use
        implied = (sign * reach <= side + 1e-12 * fleet.scales).all(axis=0)
        headroom[implied & (headroom <= 0)] = np.inf
        if (headroom <= 0).any():
            row = int(np.argmin(headroom))
            raise ModelError(
                f"at rest the fleet uses {fleet.setpoint_use[row]:g} of shared row {row}, which "
                f"is not inside its {key} of {sign * side[row]:g} by the {inset[row]:g} that "
                "terminal_margin sets aside"
            )
        yield sign * (C + D @ K), headroom / fleet.size
