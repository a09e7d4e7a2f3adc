"""How the agents solve a step, how good is good enough, and which method serves a problem.

`apdg` and `newton` work on the dual problem. They need each agent's response to a price to be
unique and smooth, and every shared row to be a plain limit with some room. `interior` needs
neither. Whatever in a problem only `interior` can take is an *obstacle*. It makes `interior` the
default, and is refused by name if the user has asked for another method.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Literal, Self, TypedDict, Unpack

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, always_meet, is_definite
from asyncmpc.model.base import (
    Count,
    Keyword,
    Model,
    NonNegative,
    Positive,
    RealLike,
    Whole,
    WholeLike,
    require_kind,
)
from asyncmpc.model.forecast import Outlook
from asyncmpc.model.problem import Problem, prefers_interior
from asyncmpc.model.shared import SHARED_SIGNALS, Shared, row_label, shared_signal
from asyncmpc.model.subsystem import SIGNALS, Subsystem, input_weight, signal, switches_of

Method = Literal["apdg", "newton", "interior"]
QpSolverName = Literal["cvxopt", "daqp"]
ClockName = Literal["real", "virtual"]
OnFailure = Literal["stop", "continue"]

# By default the margins of a whole horizon, and one more for the terminal set, take this fraction
# of a limit's scale. It leaves an iteration room to finish in, and costs the plans little.
_DEFAULT_TOTAL_MARGIN = 0.01
# By default, a prediction that nothing corrects is trusted for so many steps.
_DEFAULT_MISSED_READINGS = 10
# By default an agent waits without progress for so many seconds, plus so many link delays. Only a
# dead fleet stands still for that long.
LEAST_PATIENCE = 30
PATIENCE_IN_HOPS = 200


class SettingsKeys(TypedDict, total=False):
    """What each key of `Settings` accepts."""

    method: Method
    qp_solver: QpSolverName
    reuse_active_set: bool
    rest: RealLike | None
    clock: ClockName
    step_size: RealLike | None
    margin: RealLike | None
    terminal_margin: RealLike | None
    absolute_gap: RealLike
    relative_gap: RealLike
    max_updates: WholeLike
    patience: RealLike | None
    warm_start: bool
    handover: bool
    on_failure: OnFailure
    passes: WholeLike
    max_missed_readings: WholeLike | None
    compiled: bool


class Settings(Model):
    """How the agents solve a step, and when they may stop. In a file it is the table `solver`.

    Parameters
    ----------
    method : str
        How the agents agree on plans.

        - `"apdg"` is an asynchronous push-sum dual gradient method. It gossips short vectors.
        - `"newton"` is a dual Newton method. It floods quadratic models, and needs fewer link
          delays. It takes up to 2,000 agents.
        - `"interior"` is a primal-dual interior-point method, led in each step by an agent that is
          elected as the root and sees no other's model. It takes every key of `Subsystem` and
          `Shared`. Of many shared rows, it solves only with those that bind.

        By default it is `"apdg"`. It is `"interior"` under `terminal="none"`, with a `margin` of 0,
        if some key needs it, or with over 6 shared rows and over 400 of them in all stages. A
        method that you name is refused if it cannot take the problem.
    qp_solver : str
        What solves an agent's own QP: `"cvxopt"`, the default, or `"daqp"` from the extra `fast`.
        The method `"interior"` uses neither.
    reuse_active_set : bool
        By default an agent calls its QP solver only when the constraints that bind have changed.
        If False, every update of `apdg` and `newton` is a call to the solver, as in the paper.
    rest : float
        The least pause between two updates of `apdg` or `newton`, in link delays. With 0, an agent
        updates as soon as a message comes. By default it is from 0.4 to 0.8, and longer for an
        agent that serves more links.
    clock : str
        `"real"`, the default, or `"virtual"`. The virtual clock skips all waiting, and makes a run
        repeatable bit for bit on one machine.
    step_size : float
        A fixed step size β for `apdg`, as in the paper. By default it is chosen automatically.
    margin : float
        The back-off from the shared limits. Stage k of each is tightened by k + 1 margins, as a
        fraction of the limit's scale. By default it is `0.01 / (horizon + 1)`, or 0 for
        `"interior"` under `terminal="none"`.
    terminal_margin : float
        The same for the terminal sets. It is at least `margin`, and by default equal to it.
    absolute_gap, relative_gap : float
        Certified plans cost at most `absolute_gap + relative_gap * abs(cost)` more than the
        optimum. They are 1e-8 and 1e-4 by default, and may not both be 0.
    max_updates : int
        How many updates one agent may make in a step before `ConvergenceError`. By default 10,000.
    patience : float
        How many seconds an agent waits for progress towards a certificate, in a step with no
        deadline. The default starts from 30, or from 0.02 per agent in the process if that is more.
        To this it adds 200 times the sum of the longest delay and the longest compute time, or
        more in a network so long that a message takes over 25 hops to cross it.
    warm_start : bool
        Whether each step starts from the solution of the last certified one. By default it does.
    handover : bool
        Whether `apdg`, `newton` and an algorithm of your own hand a step that they cannot finish to
        `"interior"`. By default they do.
    on_failure : str
        With `"stop"`, the default, a step that can be neither certified nor replaced by a fallback
        raises an error. With `"continue"`, every agent that is present gets an input at every step,
        within the limits, whoever is cut off and whether or not a plan exists.
    passes : int
        The most SQP iterations in a step, by default 3. In each, every nonlinear plant is
        linearised and the fleet solves. A step ends sooner once its plans have settled to six
        digits.
    max_missed_readings : int
        For how many steps in a row an agent goes on from its own prediction, when its
        `measurements` have NaN. After that it is refused or absent, as if it had no state. With an
        `estimator`, a step counts only if no entry came. By default it is 10, and there is no limit
        with an `estimator`.
    compiled : bool
        Whether the iterations of `"interior"` run as numba kernels, from the extra `compiled`. They
        are compiled when the first controller is built, and then cached on disk. By default False.

    Examples
    --------
    >>> from asyncmpc import Settings
    >>> settings = Settings(method="newton", clock="virtual")
    >>> settings.replace(relative_gap=1e-6).method
    'newton'
    """

    method: Annotated[Method, Keyword] = "apdg"
    qp_solver: Annotated[QpSolverName, Keyword] = "cvxopt"
    reuse_active_set: bool = True
    rest: NonNegative | None = None
    clock: Annotated[ClockName, Keyword] = "real"
    step_size: Positive | None = None
    margin: NonNegative | None = None
    terminal_margin: NonNegative | None = None
    absolute_gap: NonNegative = 1e-8
    relative_gap: NonNegative = 1e-4
    max_updates: Count = 10_000
    patience: Positive | None = None
    warm_start: bool = True
    handover: bool = True
    on_failure: Annotated[OnFailure, Keyword] = "stop"
    passes: Count = 3
    max_missed_readings: Whole | None = None
    compiled: bool = False

    _later_keys = ("max_missed_readings", "compiled")

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **keys: Unpack[SettingsKeys]) -> None: ...

        def replace(self, **changes: Unpack[SettingsKeys]) -> Self: ...  # type: ignore[override]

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
        needs_none = settings.method == "interior" and terminal == "none"
        margin = 0.0 if needs_none else _DEFAULT_TOTAL_MARGIN / (horizon + 1)
    _require_terminal_margin(margin, settings.terminal_margin)
    if margin * horizon >= 1:
        reason = f"{horizon} stages of {margin:g} use up the whole limit; keep it far below"
        raise ModelError(f"{reason} {1 / horizon:.3g}", "margin")
    return margin, settings.terminal_margin or margin


def most_missed_readings(settings: Settings, subsystem: Subsystem) -> float:
    """`max_missed_readings` with its default filled in.

    An estimator has none, since it is how one runs a plant that is measured only now and then.
    """
    if settings.max_missed_readings is not None:
        return settings.max_missed_readings
    return _DEFAULT_MISSED_READINGS if subsystem.estimator is None else np.inf


def _require_terminal_margin(margin: float, terminal_margin: float | None) -> None:
    if terminal_margin is not None and terminal_margin < margin:
        raise ModelError(
            f"{terminal_margin:g} is below margin = {margin:g}, so a later step could be "
            "infeasible; raise it or leave it out",
            "terminal_margin",
        )


# --- Which method serves a problem

_LOCAL_KEYS = tuple(key for key, facts in SIGNALS.items() if facts.needs_interior)
_SHARED_KEYS = tuple(key for key, facts in SHARED_SIGNALS.items() if facts.needs_interior)

# A field, and what about it only `interior` can take.
Obstacle = tuple[str, str]


def settings_for(problem: Problem, settings: Settings) -> Settings:
    require_kind(settings, Settings, "settings")
    obstacles = problem_obstacles(problem.subsystems, problem.shared)
    if "method" not in settings.model_fields_set:
        # The other methods take opposed inputs if they are named, but cannot keep them apart.
        pairs = (each.opposed_inputs for each in problem.subsystems)
        obstacles = chain(obstacles, (("opposed_inputs", "them") for pair in pairs if pair))
    return with_method(settings, problem.terminal, obstacles, problem.horizon, problem.shared.rows)


def with_method(
    settings: Settings, terminal: str, obstacles: Iterable[Obstacle], horizon: int, rows: int
) -> Settings:
    """The settings with the method chosen, unless the user named one; that one must serve."""
    if settings.method == "interior":
        return settings
    if settings.margin == 0:
        obstacles = chain(obstacles, [("margin", "a margin of 0")])
    if "method" in settings.model_fields_set:
        require_none(obstacles, settings.method)
    elif prefers_interior(terminal, horizon, rows) or any(obstacles):
        return settings._by_default("interior")
    return settings


def require_none(obstacles: Iterable[Obstacle], method: str) -> None:
    """Refuse the first of the obstacles, unless the method is the one that takes them all."""
    if method == "interior":
        return
    for field, what in obstacles:
        raise ModelError(f'{method} cannot take {what}; use method="interior"', field)


def nonconvex_keys(subsystem: Subsystem, prefix: str = "") -> Iterator[Obstacle]:
    """Only a finished step honours them, and no iterate on the way to it.

    `min_on` and `min_off` are not listed, since they need `u_least` or `u_levels`.
    """
    if subsystem.function is not None:
        yield f"{prefix}function", "a nonlinear plant"
    switches = switches_of(subsystem)
    if switches.least.any():
        yield f"{prefix}u_least", "u_least"
    if any(switches.levels):
        yield f"{prefix}u_levels", "u_levels"


def local_obstacles(subsystem: Subsystem, prefix: str = "") -> Iterator[Obstacle]:
    if subsystem.neighbours:
        yield f"{prefix}neighbours", "neighbours"
    yield from nonconvex_keys(subsystem, prefix)
    if not is_definite(input_weight(subsystem)):
        yield f"{prefix}R", "an R that is not positive definite"
    for key in _LOCAL_KEYS:
        if signal(subsystem, key).any():
            yield f"{prefix}{key}", key


def has_local_obstacles(subsystem: Subsystem, ahead: Outlook) -> bool:
    """In one step, whose forecast may have added some."""
    return any(local_obstacles(subsystem)) or any(getattr(ahead, key).any() for key in _LOCAL_KEYS)


def shared_obstacles(shared: Shared) -> Iterator[Obstacle]:
    if not shared.rows:
        yield "shared", "a fleet that shares nothing"
    for key in _SHARED_KEYS:
        if shared_signal(shared, key).any():
            yield f"shared.{key}", key
    if shared.polytope is not None:
        yield "shared.polytope", "a shared polytope"
    is_balance = always_meet(shared_signal(shared, "min"), shared_signal(shared, "max"))
    if is_balance.any():
        row = row_label(shared, np.argmax(is_balance))
        yield "shared.min", f"a balance (min equals max in row {row})"


def problem_obstacles(subsystems: Sequence[Subsystem], shared: Shared) -> Iterator[Obstacle]:
    """The shared ones come first, unless nothing is shared: `neighbours` is better to name."""
    local = chain.from_iterable(
        local_obstacles(each, f"subsystems[{index}].") for index, each in enumerate(subsystems)
    )
    of_shared = shared_obstacles(shared)
    return chain(of_shared, local) if shared.rows else chain(local, of_shared)


def forecast_obstacles(forecast: Mapping[str, tuple[Array, str]]) -> Iterator[Obstacle]:
    for key, (values, field) in forecast.items():
        if key in _LOCAL_KEYS + _SHARED_KEYS and values.any():
            yield field, key
