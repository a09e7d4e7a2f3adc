"""Run your own distributed algorithm on the library's agents, links and clocks.

An algorithm is a plain `async def algorithm(agent)`, of which every agent runs a copy. An observer
who knows the optimum judges the agents' plans, so nothing here is certified. `Controller` runs the
same function with a certificate.
"""

from asyncmpc.control.algorithm.agent import StudyAgent
from asyncmpc.control.algorithm.mailbox import Message
from asyncmpc.control.algorithm.responses import QuadraticProgram, Response
from asyncmpc.errors import DeadlockError
from asyncmpc.experiments.comparison import compare
from asyncmpc.experiments.plots import plot_comparison, plot_convergence
from asyncmpc.experiments.result import StudyResult
from asyncmpc.experiments.running import run
from asyncmpc.local.prices import PriceLabel

__all__ = [
    "DeadlockError",
    "Message",
    "PriceLabel",
    "QuadraticProgram",
    "Response",
    "StudyAgent",
    "StudyResult",
    "compare",
    "plot_comparison",
    "plot_convergence",
    "run",
]
