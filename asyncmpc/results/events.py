"""The events that a `Trace` holds. All moments are in seconds from the start of the step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from asyncmpc.model.arrays import Array


@dataclass(frozen=True, slots=True, eq=False)
class Update:
    """One update of one agent, as listed in `Trace.updates`.

    Attributes
    ----------
    agent
        The agent's name.
    start
        When the update began, in seconds into the step.
    end
        When it was finished, in seconds into the step.
    prices
        The prices (dual variables) that the agent held, in cost per unit of resource:
        (horizon, shared rows).
    solved
        True if the update called the QP solver, and False if the last active set still held.
    """

    agent: str
    start: float
    end: float
    prices: Array
    solved: bool


@dataclass(frozen=True, slots=True)
class Transmission:
    """One copy of a message, as listed in `Trace.messages`. A duplicated message has two.

    A reliable link has one for each attempt.

    Attributes
    ----------
    sender
        The name of the agent that sent it.
    receiver
        The name of the agent that it was sent to.
    sent
        When it was sent, in seconds into the step. On a busy link it then waits for its turn.
    arrival
        When it was due, in seconds into the step, or None if it was lost.
    bytes
        Its size on the wire, with the header.
    """

    sender: str
    receiver: str
    sent: float
    arrival: float | None
    bytes: int = 0


@dataclass(frozen=True, slots=True)
class Check:
    """One agent's evaluation of a finished check, as listed in `Trace.checks`.

    A check is one attempt to prove that the present plans are good enough to stop. An agent that
    first hears its outcome from a neighbour evaluates nothing. So under `interior` only the root,
    the agent that leads the step, has such entries.

    Attributes
    ----------
    agent
        The agent's name.
    time
        When the agent evaluated the check, in seconds into the step.
    number
        Which attempt to certify this was. All agents use the same numbers.
    passed
        Whether the check certified the plans.
    violation
        An upper bound on how far the checked plans exceed a shared constraint.
    gap_bound
        An upper bound on how far their cost is above the optimum.
    """

    agent: str
    time: float
    number: int
    passed: bool
    violation: float
    gap_bound: float


@dataclass(frozen=True, slots=True, eq=False)
class RecordedValues:
    """Some of an algorithm's own variables at one moment, as listed in `Trace.records`.

    `apdg` records after each update `w`, `y`, `lambda`, `alpha`, `z` and `d`, as the paper names
    them, and with a fixed step size also its counter `s`. `newton` records `lambda`. The vectors
    have one entry per shared constraint, in units of its row's scale. An algorithm of your own
    records whatever it passes to `StudyAgent.record`.

    Attributes
    ----------
    agent
        The name of the agent that held the values.
    time
        When it held them, in seconds into the step.
    values
        The variables, by name.
    """

    agent: str
    time: float
    values: Mapping[str, Any]
