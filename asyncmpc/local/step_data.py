"""All that one agent is told at the start of a step."""

from dataclasses import dataclass

from asyncmpc.errors import ModelError
from asyncmpc.local.rows import SharedRows
from asyncmpc.local.terms import Terms
from asyncmpc.model.arrays import Array
from asyncmpc.model.outlook import Outlook, SharedOutlook


@dataclass(frozen=True, slots=True)
class StepData:
    """`shared` and `rows` are fleet configuration, and the same for every agent."""

    agent: int
    time: int
    state: Array
    ahead: Outlook
    terms: Terms
    shared: SharedOutlook
    rows: SharedRows
    shared_misfit: ModelError | None = None  # As `Terms.misfit`, for the shared limits.
