"""How the agents solve a step, and how good is good enough."""

from typing import Annotated, Literal, Self

from asyncmpc.errors import ModelError
from asyncmpc.model.base import Count, Keyword, Model, NonNegative, Positive

Method = Literal["apdg", "newton", "interior"]


class Settings(Model):
    """The `[solver]` table of a scenario.

    Attributes
    ----------
    method
        `"apdg"` gossips short vectors; `"newton"` floods quadratic models in fewer link delays;
        `"interior"` takes every key. Unless named, it is `"apdg"` where that can serve.
    qp_solver
        `"cvxopt"`, or `"daqp"` from the extra `fast`.
    reuse_active_set
        An agent asks its QP solver only when the constraints that bind have changed. If False,
        every update of `apdg` and `newton` is a call to the solver, as in the paper.
    rest
        The least time from one update of `apdg` or `newton` to the next, in link delays. With 0 an
        agent updates as soon as it has mail. By default 0.4 to 0.8, more the more links it serves.
    clock
        `"virtual"` skips all waiting, and makes a run repeatable bit for bit.
    step_size
        The paper's fixed β for `apdg`, in place of the automatic step.
    margin
        Stage k of each shared limit is tightened by k + 1 margins, as a fraction of the limit's
        scale. By default 0.01 / (horizon + 1), or 0 for `"interior"` with `terminal="none"`.
    terminal_margin
        The same for the terminal sets; at least `margin`, and by default equal to it.
    absolute_gap, relative_gap
        Certified plans cost at most `absolute_gap + relative_gap * |cost|` more than the optimum.
    max_updates
        Updates one agent may make in a step before `ConvergenceError`.
    patience
        Seconds an agent waits for a check to advance, in a step with no deadline. By default 30,
        or 0.02 per agent in the process if that is more, plus 200 link delays and compute times.
    warm_start
        Start each step from the solution of the last certified one.
    handover
        `apdg` and `newton` hand a step that they cannot finish to `"interior"`.
    on_failure
        With `"continue"` every agent that is present gets an input at every step, within the
        limits, whoever is cut off and whether or not a plan exists. See docs/outages.md.
    """

    method: Annotated[Method, Keyword] = "apdg"
    qp_solver: Annotated[Literal["cvxopt", "daqp"], Keyword] = "cvxopt"
    reuse_active_set: bool = True
    rest: NonNegative | None = None
    clock: Annotated[Literal["real", "virtual"], Keyword] = "real"
    step_size: Positive | None = None
    margin: NonNegative | None = None
    terminal_margin: NonNegative | None = None
    absolute_gap: NonNegative = 1e-8
    relative_gap: NonNegative = 1e-4
    max_updates: Count = 10_000
    patience: Positive | None = None
    warm_start: bool = True
    handover: bool = True
    on_failure: Annotated[Literal["stop", "continue"], Keyword] = "stop"

    def model_post_init(self, context: object) -> None:
        if self.absolute_gap == 0 and self.relative_gap == 0:
            reason = "it and relative_gap are both 0, which nothing can prove; make one positive"
            raise ModelError(reason, "absolute_gap")
        if self.margin is not None:
            _require_terminal_margin(self.margin, self.terminal_margin)

    def _by_default(self, method: Method) -> Self:
        """A copy that uses `method` without the user having named it."""
        copy = self.replace()
        copy._store("method", method)
        return copy


def margins(settings: Settings, horizon: int, terminal: str) -> tuple[float, float]:
    """`margin` and `terminal_margin` with their defaults filled in."""
    margin = settings.margin
    if margin is None:
        margin = (
            0.0 if (settings.method, terminal) == ("interior", "none") else 0.01 / (horizon + 1)
        )
    _require_terminal_margin(margin, settings.terminal_margin)
    if margin * horizon >= 1:
        reason = f"{horizon} stages of {margin:g} use up the whole limit; keep it far below"
        raise ModelError(f"{reason} {1 / horizon:.3g}", "margin")
    return margin, settings.terminal_margin or margin


def _require_terminal_margin(margin: float, terminal_margin: float | None) -> None:
    if terminal_margin is not None and terminal_margin < margin:
        raise ModelError(
            f"{terminal_margin:g} is below margin = {margin:g}, so a later step could be "
            "infeasible; raise it or leave it out",
            "terminal_margin",
        )
