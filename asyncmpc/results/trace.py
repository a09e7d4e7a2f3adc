"""An opt-in record of everything that happened in one step, with its tables and plots.

The agents and their links write to a `Recorder`, which makes the `Trace` when the step ends.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import NumbersLike
from asyncmpc.protocol.certificate import Judgement
from asyncmpc.results.events import Check, RecordedValues, Transmission, Update
from asyncmpc.results.plotting import agent_style, axes_or_new, finish, plain
from asyncmpc.text import counted, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# The names of more agents than this would overlap in a plot, so they are left out.
_MOST_LABELLED = 24
_ROW_TYPES = {
    "records": RecordedValues,
    "updates": Update,
    "messages": Transmission,
    "checks": Check,
}


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Everything that happened in one step, in the order in which it happened.

    `Controller.step` makes one if it is given `trace=True`, and otherwise records nothing. Every
    experiment makes one. All moments are in seconds from the start of the step.

    Attributes
    ----------
    names
        The agents' names.
    links
        Each link, as the names of its sender and its receiver.
    updates
        An `Update` for each update, with `agent`, `start`, `end`, `prices` and `solved`.
    messages
        A `Transmission` for each copy of a message, with `sender`, `receiver`, `sent`,
        `arrival` and `bytes`.
    checks
        A `Check` for each check that an agent evaluated, with `agent`, `time`, `number`,
        `passed`, `violation` and `gap_bound`.
    records
        A `RecordedValues` for each time that an agent recorded the method's own variables, with
        `agent`, `time` and `values`.

    Examples
    --------
    >>> from asyncmpc import Controller, Problem, Settings, Shared, Subsystem
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> controller = Controller(problem, settings=Settings(clock="virtual", method="newton"))
    >>> trace = controller.step_sync([-2, -3], trace=True).trace
    >>> trace.checks[-1].passed
    True
    >>> list(trace.to_dataframe("messages").columns)
    ['sender', 'receiver', 'sent', 'arrival', 'bytes']
    """

    names: tuple[str, ...]
    links: tuple[tuple[str, str], ...]
    updates: tuple[Update, ...]
    messages: tuple[Transmission, ...]
    checks: tuple[Check, ...]
    records: tuple[RecordedValues, ...] = ()

    def to_dataframe(
        self, events: Literal["records", "updates", "messages", "checks"] = "records"
    ) -> "DataFrame":
        """Make a table with one row for each event of one kind.

        Parameters
        ----------
        events
            Which events to list: `"records"` (the default), `"updates"`, `"messages"` or
            `"checks"`.

        Returns
        -------
        pandas.DataFrame
            Its columns are the fields of the events. The records have the columns `agent` and
            `time`, and one for each name that was recorded. A vector stays whole in one entry, so
            `numpy.stack(frame["z"])` makes a matrix of a column.

        Raises
        ------
        ModelError
            If `events` is none of the four.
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
        lines = [[getattr(each, column) for column in columns] for each in getattr(self, events)]
        return DataFrame(lines, columns=columns)

    def plot_timeline(self, ax: "Axes | None" = None) -> "Axes":
        """Draw when each agent was computing, and when its checks ended.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        ax = axes_or_new(ax, height=1.5 + 0.35 * min(len(self.names), _MOST_LABELLED))
        ax.use_sticky_edges = False  # Or the first update would hide on the frame.
        lanes = {name: lane for lane, name in enumerate(self.names)}
        kinds = (False, "C0", "update"), (True, "C1", "update with a QP solve")
        for solved, colour, label in kinds:
            if updates := [update for update in self.updates if update.solved == solved]:
                ax.barh(
                    [lanes[update.agent] for update in updates],
                    [update.end - update.start for update in updates],
                    left=[update.start for update in updates],
                    height=0.45,
                    color=colour,
                    edgecolor=colour,  # Keeps an update of no duration visible.
                    linewidth=0.6,
                    label=label,
                )
        for passed, style, label in ((False, "xk", "check failed"), (True, "*g", "check passed")):
            if checks := [check for check in self.checks if check.passed == passed]:
                heights = [lanes[check.agent] - 0.38 for check in checks]
                moments = [check.time for check in checks]
                ax.plot(moments, heights, style, markersize=9 if passed else 4, label=label)
        if len(lanes) <= _MOST_LABELLED:
            ax.set_yticks(range(len(lanes)), [plain(name) for name in lanes])
        ax.set_ylim(len(lanes) - 0.5, -0.7)
        return finish(ax, "time in the step (s)", "agent")

    def plot_price_error(
        self, optimum: NumbersLike | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw how far each agent's prices were from the optimal ones, on a logarithmic axis.

        Parameters
        ----------
        optimum
            The optimal prices, (horizon, shared rows), such as those of a `CentralController`. By
            default the mean of the agents' last prices stands in for them.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        ax = axes_or_new(ax)
        if optimum is None:
            last = {update.agent: update.prices for update in self.updates}
            optimum = np.mean(list(last.values()), axis=0) if last else np.zeros(())
        has_error = False
        for index, name in enumerate(self.names):
            updates = [update for update in self.updates if update.agent == name]
            errors = [float(np.linalg.norm(each.prices - np.asarray(optimum))) for each in updates]
            has_error |= any(errors)
            colour, label = agent_style(self.names, index)
            ax.plot([update.end for update in updates], errors, color=colour, label=label)
        if has_error:  # Where no limit binds every price is exact, and 0 has no logarithm.
            ax.set_yscale("log", nonpositive="mask")
        return finish(ax, "time in the step (s)", "price error (cost per unit)")

    def plot_graph(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the links, each the heavier the more messages it delivered.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from matplotlib.patches import FancyArrowPatch

        ax = axes_or_new(ax, 6, 4.5)
        angles = np.pi / 2 - np.linspace(0, 2 * np.pi, len(self.names), endpoint=False)
        points = np.column_stack([np.cos(angles), np.sin(angles)])
        places = {name: (x, y) for name, (x, y) in zip(self.names, points, strict=True)}
        delivered = Counter((m.sender, m.receiver) for m in self.messages if m.arrival is not None)
        busiest = max(delivered.values(), default=1)
        for sender, receiver in self.links:
            ax.add_patch(
                FancyArrowPatch(
                    places[sender],
                    places[receiver],
                    arrowstyle="-|>",
                    connectionstyle="arc3,rad=0.1",
                    mutation_scale=14,
                    shrinkA=10,
                    shrinkB=10,
                    color="0.4",
                    linewidth=0.3 + 1.7 * delivered[sender, receiver] / busiest,
                )
            )
        ax.plot(*points.T, "o", markersize=13, label="agent")
        ax.plot([], [], color="0.4", linewidth=2, label=f"link with {busiest} messages")
        if len(places) <= _MOST_LABELLED:
            for name, (x, y) in places.items():
                side = "left" if x > 0.1 else "right" if x < -0.1 else "center"
                ax.text(1.12 * x, 1.18 * y, plain(name), ha=side, va="center")
        ax.set(xlim=(-1.8, 1.8), ylim=(-1.35, 1.35), aspect="equal")
        ax.set_axis_off()
        return finish(ax, "", "")

    def __repr__(self) -> str:
        checks = max((check.number for check in self.checks), default=0)
        sizes = [
            counted(len(self.names), "agent"),
            counted(len(self.updates), "update"),
            counted(len(self.messages), "message"),
            counted(checks, "check"),
        ]
        return f"Trace({', '.join(sizes)})"


class Recorder:
    """Collects the events of one step, and makes a `Trace` of them at its end.

    The agents only write to it, so it tells none of them anything about another.
    """

    def __init__(self) -> None:
        self._updates: list[Update] = []
        self._messages: list[Transmission] = []
        self._checks: list[Check] = []
        self._records: list[RecordedValues] = []
        self.last_arrival = 0.0  # When the last message so far is due to arrive or be sent again.
        self.sent = 0  # How many messages so far, with lost ones and every further attempt.
        self.bytes = 0  # Of all those.
        self.lost = 0  # How many will never arrive.

    @property
    def updates(self) -> int:
        return len(self._updates)

    def update(self, agent: str, start: float, end: float, prices: Array, solved: bool) -> None:
        self._updates.append(Update(agent, start, end, prices, solved))

    def message(
        self, ends: tuple[str, str], sent: float, size: int, arrivals: list[float], again_at: float
    ) -> None:
        """`arrivals` has one for each copy. With none, the message is sent again at `again_at`."""
        sender, receiver = ends
        self.sent += 1
        self.bytes += size
        if not arrivals:
            self._messages.append(Transmission(sender, receiver, sent, None, size))
            if again_at == math.inf:
                self.lost += 1
            else:
                self.last_arrival = max(self.last_arrival, again_at)
        for arrival in arrivals:
            self._messages.append(Transmission(sender, receiver, sent, arrival, size))
            self.last_arrival = max(self.last_arrival, arrival)

    def check(self, agent: str, at: float, judgement: Judgement) -> None:
        check = Check(
            agent=agent,
            time=at,
            number=judgement.check,
            passed=judgement.passed,
            violation=judgement.violation,
            gap_bound=judgement.gap_bound,
        )
        self._checks.append(check)

    def record(self, agent: str, at: float, values: Mapping[str, Any]) -> None:
        """`values` are kept as they are, so they must not change afterwards."""
        self._records.append(RecordedValues(agent, at, values))

    def trace(self, names: tuple[str, ...], links: list[tuple[str, str]]) -> Trace:
        return Trace(
            names=names,
            links=tuple(links),
            updates=tuple(self._updates),
            messages=tuple(self._messages),
            checks=tuple(self._checks),
            records=tuple(self._records),
        )
