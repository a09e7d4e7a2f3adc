"""An opt-in record of everything that happened in one step."""

from dataclasses import astuple
from typing import TYPE_CHECKING

from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Judgement
from asyncmpc.results.events import Check, Events, Transmission, Update
from asyncmpc.text import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Trace(Events):
    """Updates, messages and checks in order of time, in seconds from the start of the step."""

    def plot_timeline(self, ax: "Axes | None" = None) -> "Axes":
        """When each agent was computing, and when its checks ended."""
        from asyncmpc.results.trace_plots import timeline

        return timeline(self, ax)

    def plot_price_error(self, optimum: Array | None = None, ax: "Axes | None" = None) -> "Axes":
        """Each agent's distance from `optimum` (by default the mean last price), on a log axis."""
        from asyncmpc.results.trace_plots import price_error

        return price_error(self, optimum, ax)

    def plot_graph(self, ax: "Axes | None" = None) -> "Axes":
        """The links, drawn heavier the more messages they delivered."""
        from asyncmpc.results.trace_plots import graph

        return graph(self, ax)

    def __repr__(self) -> str:
        checks = max((check.number for check in self.checks), default=0)
        sizes = (len(self.names), len(self.updates), len(self.messages), checks)
        nouns = ("agent", "update", "message", "check")
        return f"Trace({', '.join(map(counted, sizes, nouns))})"


class Recorder:
    """Write-only for the agents, so it tells none of them anything about another."""

    def __init__(self) -> None:
        self._updates: list[Update] = []
        self._messages: list[Transmission] = []
        self._checks: list[Check] = []

    def update(self, agent: str, start: float, end: float, prices: Array, solved: bool) -> None:
        self._updates.append(Update(agent, start, end, prices, solved))

    def message(self, ends: tuple[str, str], sent: float, delays: list[float]) -> None:
        arrivals: list[float | None] = [sent + delay for delay in delays]
        self._messages += [Transmission(*ends, sent, arrival) for arrival in arrivals or [None]]

    def check(self, agent: str, time: float, judgement: Judgement) -> None:
        self._checks.append(Check(agent, time, *astuple(judgement)))

    def trace(self, names: tuple[str, ...], links: list[tuple[str, str]]) -> Trace:
        records = tuple(self._updates), tuple(self._messages), tuple(self._checks)
        return Trace(names, tuple(links), *records)
