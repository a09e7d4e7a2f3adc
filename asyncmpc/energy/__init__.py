"""Chargers, batteries, heat pumps and charging sites, in kW, kWh, °C and hours.

Prices are per kWh. Power is always a mean over the step, and limits hold for these means. So a car
that is there for half of a step gets at most half of its station's power in it.
"""

from asyncmpc.energy.circuits import Circuit, Station
from asyncmpc.energy.devices import battery, charger, heat_pump
from asyncmpc.energy.site import ChargingSite

__all__ = ["ChargingSite", "Circuit", "Station", "battery", "charger", "heat_pump"]
