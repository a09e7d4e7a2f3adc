"""One subsystem's design, and the `OCP` that it gives at any step.

`LocalModel._stated` shows the order in which the other files add to that problem: offset-free
targets, the keys' own meaning, constraint tightening, and the terminal ingredients.
"""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from asyncmpc.errors import ModelError
from asyncmpc.local.estimation import Kalman, with_targets
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.formulation import augmented_ocp
from asyncmpc.local.lqr import is_unstable, spectral_radius
from asyncmpc.local.ocp import OCP
from asyncmpc.local.qp.condensed import Condensed, OwnConstraints
from asyncmpc.local.robust import impulse_response, with_tube
from asyncmpc.local.switching import with_trade_bounded
from asyncmpc.local.terminal import ingredients, require_same_setpoint, with_ending
from asyncmpc.model.arrays import Array
from asyncmpc.model.forecast import Outlook, Overrides, outlook
from asyncmpc.model.subsystem import (
    Subsystem,
    at_rest,
    has_scheduled_matrices,
    padded,
    remembered_inputs,
    switches_of,
)

# An open-loop plan multiplies round-off by ρ(A)^horizon. Up to here that stays below 1e-7.
_MOST_GROWTH = 1e9


class Statement(NamedTuple):
    ahead: Outlook  # The keys' values over the horizon.
    ocp: OCP  # What they mean.


class LocalModel:
    """It holds the design that serves every step, and states the problem of any one step."""

    def __init__(self, subsystem: Subsystem, fleet: Fleet) -> None:
        self.subsystem = subsystem
        self.fleet = fleet
        _require_conditioning(spectral_radius(subsystem.A), fleet.horizon)
        self._is_unstable = is_unstable(subsystem.A)
        self.terminal = ingredients(subsystem, fleet)
        self.kalman = None if subsystem.estimator is None else Kalman(subsystem)
        self.switches = switches_of(subsystem)
        # Whether a step needs more of the past than the measured state tells.
        self.needs_past = bool(self.kalman or remembered_inputs(subsystem) or self.has_dwell_times)
        # The last plan is only a help: to linearise along, or to guess at a silent neighbour.
        self.keeps_plan = bool(subsystem.neighbours or subsystem.function)
        # Any other step looks at the last one only if a reading is missing.
        self.has_memory = self.needs_past or self.keeps_plan
        self._impulses: Array | None = None
        if subsystem.w_max is not None:
            self._impulses = impulse_response(subsystem, self.terminal.K, fleet.horizon)
        # The first input moves the state one stage after the dead time, and that stage must count.
        shortest = subsystem.dead_time + 2
        if subsystem.C is not None and fleet.terminal != "set" and fleet.horizon < shortest:
            reason = "no input reaches the shared use through C within the horizon"
            warnings.warn(f"{reason}; use a horizon of {shortest} or more", stacklevel=2)

    @property
    def has_dwell_times(self) -> bool:
        return self.switches.longest_dwell > 1

    @property
    def has_choices(self) -> bool:
        """Whether its moves are made exact. Only `interior` does that."""
        return self.switches.has_choices and self.fleet.settings.method == "interior"

    def at(self, time: int, forecast: Overrides, disturbance: Array | None = None) -> Statement:
        """The problem of the step at `time`. `disturbance` is the estimator's, if it has any."""
        if self.kalman is not None and disturbance is not None and len(disturbance):
            return self._stated(time, forecast, self.kalman.entry @ disturbance)
        if self.subsystem.schedule is None and not forecast:
            return self._unchanging
        return self._stated(time, forecast)

    @cached_property
    def condensed(self) -> Condensed:
        """For the methods that respond to prices."""
        return Condensed(self._stated(0, {}).ocp, self.terminal.K)

    def condensed_for(self, ocp: OCP) -> Condensed:
        changes = has_scheduled_matrices(self.subsystem)
        return Condensed(ocp, self.terminal.K) if changes else self.condensed

    def constraints_for(self, model: Condensed, ocp: OCP) -> OwnConstraints:
        if self.subsystem.schedule is None and ocp is self._unchanging.ocp:
            return self._unchanging_constraints
        return OwnConstraints(model, ocp)

    @cached_property
    def _unchanging_constraints(self) -> OwnConstraints:
        return OwnConstraints(self.condensed, self._unchanging.ocp)

    @cached_property
    def _unchanging(self) -> Statement:
        """With no schedule and no forecast, every step has the same problem."""
        return self._stated(0, {})

    def _stated(self, time: int, forecast: Overrides, bias: Array | None = None) -> Statement:
        """`bias` is what the estimated disturbance adds to the state at each stage."""
        subsystem, fleet = self.subsystem, self.fleet
        ahead = outlook(subsystem, time, fleet.horizon, forecast)
        if fleet.terminal == "set":
            require_same_setpoint(subsystem, ahead, forecast)
        if bias is not None:
            ahead = with_targets(subsystem, ahead, bias)
        ocp = augmented_ocp(subsystem, ahead, fleet.shared.rows)
        if bias is not None:
            drift = ocp.dynamics.drift + padded(subsystem, bias)
            ocp = replace(ocp, dynamics=replace(ocp.dynamics, drift=drift))
        if self._is_unstable:
            ocp = replace(ocp, dynamics=replace(ocp.dynamics, gain=self.terminal.K))
        if self._impulses is not None:
            ocp = with_tube(ocp, self.terminal.K, self._impulses)
        if self.has_choices and self.switches.opposed:
            ocp = with_trade_bounded(ocp, self.switches.opposed, ahead.u_price)
        rest = at_rest(subsystem, ahead.x_ref[-1], ahead.u_ref[-1])
        return Statement(ahead, with_ending(ocp, rest, self.terminal))


def _require_conditioning(radius: float, horizon: int) -> None:
    if radius > 1 and horizon > (longest := math.log(_MOST_GROWTH) / math.log(radius)):
        raise ModelError(
            f"with spectral radius {radius:.4g}, round-off would swamp a plan of {horizon} "
            f"stages (bad conditioning); use a horizon of at most {int(longest)}",
            "A",
        )
