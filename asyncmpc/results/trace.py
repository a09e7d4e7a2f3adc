"""An opt-in record of everything that happened in one step."""

from collections.abc import Mapping
from dataclasses import astuple, fields
from typing import TYPE_CHECKING, Any, Literal

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Judgement
from asyncmpc.results.events import Check, Events, Record, Transmission, Update
from asyncmpc.text import counted, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_ROW_TYPES = {"records": Record, "updates": Update, "messages": Transmission, "checks": Check}


class Trace(Events):
    """Updates, messages, checks and records in order of time, in seconds into the step."""

    def to_dataframe(
        self, events: Literal["records", "updates", "messages", "checks"] = "records"
    ) -> "DataFrame":
        """One row per event of that kind.

        The records have the columns `agent` and `time`, and one for each name that was recorded.
        A vector stays whole in its cell, so `numpy.stack(frame["z"])` makes a matrix of a column.
        """
        from pandas import DataFrame

        if events not in _ROW_TYPES:
            raise ModelError(f"got {events!r}; {suggestion(events, list(_ROW_TYPES))}", "events")
        if events == "records":
            rows = [
                {"agent": each.agent, "time": each.time, **each.values} for each in self.records
            ]
            return DataFrame(rows) if rows else DataFrame(columns=["agent", "time"])
        columns = [field.name for field in fields(_ROW_TYPES[events])]
        cells = [[getattr(each, column) for column in columns] for each in getattr(self, events)]
        return DataFrame(cells, columns=columns)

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
        self._records: list[Record] = []
        self.last_arrival = 0.0  # When the last message so far is due.
        self.sent = self.lost = 0

    def update(self, agent: str, start: float, end: float, prices: Array, solved: bool) -> None:
        self._updates.append(Update(agent, start, end, prices, solved))

    def message(self, ends: tuple[str, str], sent: float, delays: list[float]) -> None:
        arrivals: list[float | None] = [sent + delay for delay in delays]
        self._messages += [Transmission(*ends, sent, arrival) for arrival in arrivals or [None]]
        self.last_arrival = max([self.last_arrival, *filter(None, arrivals)])
        self.sent += 1
        self.lost += not arrivals

    def check(self, agent: str, time: float, judgement: Judgement) -> None:
        self._checks.append(Check(agent, time, *astuple(judgement)))

    def record(self, agent: str, time: float, values: Mapping[str, Any]) -> None:
        """`values` are kept as they are, so they must not change afterwards."""
        self._records.append(Record(agent, time, values))

    def trace(self, names: tuple[str, ...], links: list[tuple[str, str]]) -> Trace:
        return Trace(
            names=names,
            links=tuple(links),
            updates=tuple(self._updates),
            messages=tuple(self._messages),
            checks=tuple(self._checks),
            records=tuple(self._records),
        )
