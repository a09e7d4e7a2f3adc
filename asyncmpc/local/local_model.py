"""One subsystem's part of the problem, as it is from step to step."""

import math
import warnings
from dataclasses import replace
from functools import cached_property

from asyncmpc.errors import ModelError
from asyncmpc.local.design.fleet import Fleet
from asyncmpc.local.design.kalman import Kalman
from asyncmpc.local.design.regulator import echoes
from asyncmpc.local.design.riccati import spectral_radius
from asyncmpc.local.design.terminal import ingredients, require_same_setpoint, with_ending
from asyncmpc.local.design.tube import with_tube
from asyncmpc.local.qp.condensed import Condensed
from asyncmpc.local.qp.constraints import Constraints
from asyncmpc.local.statement.formulation import lifted_terms
from asyncmpc.local.statement.targets import with_targets
from asyncmpc.local.statement.terms import Terms
from asyncmpc.model.arrays import Array
from asyncmpc.model.forecast import Overrides
from asyncmpc.model.lifting import at_rest, padded, remembered_inputs
from asyncmpc.model.outlook import Outlook, outlook
from asyncmpc.model.subsystem import Subsystem, has_scheduled_matrices

# An open-loop plan multiplies round-off by ρ(A)^horizon. Up to here that stays below 1e-7.
_MOST_GROWTH = 1e9


class LocalModel:
    def __init__(self, subsystem: Subsystem, fleet: Fleet) -> None:
        self.subsystem = subsystem
        self.fleet = fleet
        radius = spectral_radius(subsystem.A)
        _require_conditioning(radius, fleet.horizon)
        self._unstable = radius > 1 + 1e-6
        self.terminal = ingredients(subsystem, fleet)
        self.kalman = None if subsystem.estimator is None else Kalman(subsystem)
        self.has_memory = bool(self.kalman or remembered_inputs(subsystem))
        self._echoes: Array | None = None
        if subsystem.w_max is not None:
            self._echoes = echoes(subsystem, self.terminal.K, fleet.horizon)
            # A box that is too large shows now. But a schedule may leave no room only for a while,
            # and a fleet that is to keep going gets through that.
            may_pass = subsystem.schedule is not None and fleet.settings.on_failure == "continue"
            if (misfit := self._at(0, {})[1].misfit) and not may_pass:
                raise misfit
        shortest = subsystem.dead_time + 2
        if subsystem.C is not None and fleet.terminal != "set" and fleet.horizon < shortest:
            reason = "no input reaches the shared use through C within the horizon"
            warnings.warn(f"{reason}; use a horizon of {shortest} or more", stacklevel=2)
        if subsystem.dead_time and subsystem.C is not None and fleet.settings.on_failure != "stop":
            reason = "hides a use through C from the allowances"
            raise ModelError(f'{reason}; use D alone, or on_failure="stop"', "dead_time")

    def at(
        self, time: int, forecast: Overrides, disturbance: Array | None = None
    ) -> tuple[Outlook, Terms]:
        """`disturbance` is the estimator's, if it has any."""
        if self.kalman is not None and disturbance is not None and len(disturbance):
            return self._at(time, forecast, self.kalman.entry @ disturbance)
        if self.subsystem.schedule is None and not forecast:
            return self._steady
        return self._at(time, forecast)

    @cached_property
    def condensed(self) -> Condensed:
        """For the methods that respond to prices."""
        return Condensed(self._at(0, {})[1], self.terminal.K)

    def condensed_for(self, terms: Terms) -> Condensed:
        changes = has_scheduled_matrices(self.subsystem)
        return Condensed(terms, self.terminal.K) if changes else self.condensed

    def constraints_for(self, model: Condensed, terms: Terms) -> Constraints:
        if self.subsystem.schedule is None and terms is self._steady[1]:
            return self._steady_constraints
        return Constraints(model, terms)

    @cached_property
    def _steady_constraints(self) -> Constraints:
        return Constraints(self.condensed, self._steady[1])

    @cached_property
    def _steady(self) -> tuple[Outlook, Terms]:
        return self._at(0, {})

    def _at(
        self, time: int, forecast: Overrides, bias: Array | None = None
    ) -> tuple[Outlook, Terms]:
        subsystem, fleet = self.subsystem, self.fleet
        ahead = outlook(subsystem, time, fleet.horizon, forecast)
        if fleet.terminal == "set":
            require_same_setpoint(subsystem, ahead, forecast)
        if bias is not None:
            ahead = with_targets(subsystem, ahead, bias)
        terms = lifted_terms(subsystem, ahead, fleet.shared.rows)
        if bias is not None:
            drift = terms.dynamics.drift + padded(subsystem, bias)
            terms = replace(terms, dynamics=replace(terms.dynamics, drift=drift))
        if self._unstable:
            terms = replace(terms, dynamics=replace(terms.dynamics, gain=self.terminal.K))
        if self._echoes is not None:
            terms = with_tube(terms, self.terminal.K, self._echoes)
        rest = at_rest(subsystem, ahead.x_ref[-1], ahead.u_ref[-1])
        return ahead, with_ending(terms, rest, self.terminal)


def _require_conditioning(radius: float, horizon: int) -> None:
    if radius > 1 and horizon > (longest := math.log(_MOST_GROWTH) / math.log(radius)):
        raise ModelError(
            f"with spectral radius {radius:.4g}, round-off would swamp a plan of {horizon} "
            f"stages (bad conditioning); use a horizon of at most {int(longest)}",
            "A",
        )
