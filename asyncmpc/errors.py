"""Every error that asyncmpc raises on purpose."""

from collections.abc import Mapping, Sequence


class AsyncMPCError(Exception):
    """Root of the library's errors. Never wrapped in an `ExceptionGroup`."""


class ModelError(AsyncMPCError, ValueError):
    """The input is wrong. `field` says where, `reason` says what and how to mend it."""

    def __init__(self, reason: str, field: str = "") -> None:
        super().__init__(f"{field}: {reason}" if field else reason)
        self.reason = reason
        self.field = field

    def within(self, parent: str) -> "ModelError":
        """The same error, seen from the table that holds the field."""
        joint = "." if parent and self.field and not self.field.startswith("[") else ""
        return ModelError(self.reason, f"{parent}{joint}{self.field}")


class InfeasibleError(AsyncMPCError):
    """No plan exists, and that is proved.

    A local cause sets `subsystem` and `constraint`; a shared one sets `rows`. Both set `stages`.
    """

    def __init__(
        self,
        message: str,
        *,
        subsystem: str | None = None,
        constraint: str | None = None,
        rows: Sequence[int] = (),
        stages: Sequence[int] = (),
    ) -> None:
        super().__init__(message)
        self.subsystem = subsystem
        self.constraint = constraint
        self.rows = tuple(rows)
        self.stages = tuple(stages)


class ConvergenceError(AsyncMPCError):
    """The step ended without a certificate. This does not mean that no plan exists.

    `violation` (a fraction of the limit's scale) and `gap_bound` are those of the last finished
    check, or infinite if there was none. `unheard` names the agents that had fallen silent.
    """

    def __init__(
        self,
        message: str,
        *,
        updates: int = 0,
        violation: float = float("inf"),
        gap_bound: float = float("inf"),
        unheard: Sequence[str] = (),
    ) -> None:
        super().__init__(message)
        self.updates = updates
        self.violation = violation
        self.gap_bound = gap_bound
        self.unheard = tuple(unheard)


class DeadlineError(AsyncMPCError):
    """Time ran out and there is no safe fallback. `unheard` names the silent agents."""

    def __init__(self, message: str, *, unheard: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.unheard = tuple(unheard)


class DeadlockError(AsyncMPCError):
    """The agents of an experiment wait for mail that will never come.

    `waits` maps the name of each agent that waits to the names of those it waits for.
    """

    def __init__(self, message: str, *, waits: Mapping[str, Sequence[str]] | None = None) -> None:
        super().__init__(message)
        self.waits = {name: tuple(others) for name, others in (waits or {}).items()}
