"""Distributed model predictive control with no coordinator, and a certificate for every step."""

from asyncmpc.errors import (
    AsyncMPCError,
    ConvergenceError,
    DeadlineError,
    InfeasibleError,
    ModelError,
)
from asyncmpc.local.terminal import terminal_ingredients
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.network import Fault, Network
from asyncmpc.model.problem import Problem
from asyncmpc.model.scenario import Scenario, load_scenario
from asyncmpc.model.settings import Settings
from asyncmpc.model.shared import Shared
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.runtime.controller import Controller
from asyncmpc.runtime.result import StepResult
