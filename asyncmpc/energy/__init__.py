"""Chargers, batteries, heat pumps and charging sites, in kW, kWh, °C and hours."""

from asyncmpc.energy.circuits import Circuit, Station
from asyncmpc.energy.devices import battery, charger, heat_pump
from asyncmpc.energy.site import ChargingSite

__all__ = ["ChargingSite", "Circuit", "Station", "battery", "charger", "heat_pump"]
