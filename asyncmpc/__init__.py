"""Distributed model predictive control on asyncio, with a certificate for every step."""

from asyncmpc.control.agent import Agent
from asyncmpc.control.central import CentralController
from asyncmpc.control.controller import Controller
from asyncmpc.control.host import Host
from asyncmpc.errors import (
    AsyncMPCError,
    ConvergenceError,
    DeadlineError,
    InfeasibleError,
    ModelError,
)
from asyncmpc.files.scenario import load_scenario
from asyncmpc.local.fleet import Fleet
from asyncmpc.local.terminal import terminal_ingredients
from asyncmpc.model.coupling import split_system
from asyncmpc.model.endpoints import Endpoints, Tls
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.network import Fault, Network
from asyncmpc.model.problem import Problem
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.settings import Settings
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.results.step_result import StepResult
from asyncmpc.results.trace import Trace
from asyncmpc.results.trajectory import Trajectory
from asyncmpc.simulation import simulate

__all__ = [
    "Agent",
    "AsyncMPCError",
    "CentralController",
    "Controller",
    "ConvergenceError",
    "DeadlineError",
    "Endpoints",
    "Fault",
    "Fleet",
    "Forecast",
    "Host",
    "InfeasibleError",
    "ModelError",
    "Network",
    "Problem",
    "Scenario",
    "Settings",
    "Shared",
    "StepResult",
    "Subsystem",
    "Tls",
    "Trace",
    "Trajectory",
    "load_scenario",
    "simulate",
    "split_system",
    "terminal_ingredients",
]
