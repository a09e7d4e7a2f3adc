"""One subsystem's part of the problem, as it is from step to step."""

import math
from dataclasses import replace
from functools import cached_property

from asyncmpc.errors import ModelError
from asyncmpc.local.formulation import subsystem_terms
from asyncmpc.local.qp.condensed import Condensed
from asyncmpc.local.riccati import spectral_radius
from asyncmpc.local.terminal import ingredients, require_same_setpoint, with_ending
from asyncmpc.local.terms import Terms
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.forecast import Overrides
from asyncmpc.model.outlook import Outlook, outlook
from asyncmpc.model.subsystem import Subsystem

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

    def at(self, time: int, forecast: Overrides) -> tuple[Outlook, Terms]:
        if self.subsystem.schedule is None and not forecast:
            return self._steady
        return self._at(time, forecast)

    @cached_property
    def condensed(self) -> Condensed:
        """For the methods that respond to prices."""
        return Condensed(self._at(0, {})[1], self.terminal.K)

    @cached_property
    def _steady(self) -> tuple[Outlook, Terms]:
        return self._at(0, {})

    def _at(self, time: int, forecast: Overrides) -> tuple[Outlook, Terms]:
        subsystem, fleet = self.subsystem, self.fleet
        ahead = outlook(subsystem, time, fleet.horizon, forecast)
        if fleet.terminal == "set":
            require_same_setpoint(subsystem, ahead, forecast)
        terms = subsystem_terms(subsystem, ahead, fleet.shared.rows)
        if self._unstable:
            terms = replace(terms, dynamics=replace(terms.dynamics, gain=self.terminal.K))
        return ahead, with_ending(terms, ahead, self.terminal)


def _require_conditioning(radius: float, horizon: int) -> None:
    if radius > 1 and horizon > (longest := math.log(_MOST_GROWTH) / math.log(radius)):
        raise ModelError(
            f"with spectral radius {radius:.4g}, round-off would swamp a plan of {horizon} "
            f"stages (bad conditioning); use a horizon of at most {int(longest)}",
            "A",
        )
