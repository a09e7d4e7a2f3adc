"""The one object that an algorithm is written against.

A `StudyAgent` joins an agent's `OwnProblem`, its `Mailbox` and the clock. Its `Runtime` is an
experiment or a controller's step, and is shown each of its plans. Each of its calls is reported to
the `Watchdog`, so that it can tell when the run hangs. Each call that is awaited ends in `_resume`,
which is where injected pauses take effect and agents take turns.
"""

import inspect
import math
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Literal, NamedTuple, Protocol, TypeVar, TypeVarTuple, get_args

import numpy as np

from asyncmpc.control.algorithm.mailbox import Mailbox, Message, named, snapshot
from asyncmpc.control.algorithm.responses import Answer, OwnProblem, QuadraticProgram, Response
from asyncmpc.control.algorithm.watchdog import Halted, Trouble, Watchdog
from asyncmpc.control.node import Node
from asyncmpc.errors import ConvergenceError, ModelError
from asyncmpc.local.prices import Priced, PriceLabel
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array, Indices, Mask, read_only
from asyncmpc.model.base import NumbersLike, RealLike, as_positive, checked
from asyncmpc.model.base import as_seconds as read_seconds
from asyncmpc.model.wiring import InjectedTimes
from asyncmpc.protocol.negotiation import Log
from asyncmpc.results.trace import Recorder
from asyncmpc.transport.clock import Clock

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
Algorithm = Callable[["StudyAgent"], Awaitable[object]]
Mixing = Literal["metropolis", "column"]


class Place(NamedTuple):
    """All that is one agent's own in a step."""

    node: Node
    data: StepData
    log: Log
    pace: InjectedTimes
    mailbox: Mailbox
    problem: OwnProblem


class Runtime(Protocol):
    """Where copies of an algorithm run. An agent is a position among those that plan together."""

    @property
    def clock(self) -> Clock: ...
    @property
    def recorder(self) -> Recorder | None: ...
    @property
    def names(self) -> Sequence[str]: ...
    @property
    def priced(self) -> Priced: ...
    def place_of(self, agent: int) -> Place: ...
    def receiver_counts(self) -> dict[str, int]: ...
    def has_diverged(self, price: Array) -> bool: ...
    def report(self, agent: int, shown: Answer) -> None:
        """This is the agent's current plan from now on."""


class StudyAgent:
    """One subsystem with its links and its clock, as a copy of an algorithm gets it.

    Do not make one yourself: `run` and the controllers do. An agent does one thing at a time,
    so await each of its calls before you make the next. Every injected fault applies, and a paused
    agent stops at its next `await`.

    Parameters
    ----------
    study
        The run that it takes part in. This and the other arguments are the library's own.
    watchdog
        What notices when that run hangs.
    index
        Its position among the subsystems.

    Attributes
    ----------
    name : str
        Its subsystem's name.
    fleet_size : int
        How many agents plan together. In an outage that may be only some of the fleet.
    senders : tuple of str
        The names of the agents that it hears from.
    receivers : tuple of str
        The names of the agents that it can send to.
    time : int
        The number of the step, from 0.
    state : numpy.ndarray
        Its measured or estimated state in this step.
    memory : dict
        Its own, for whatever it wants to keep from one step of a closed loop to the next.
    price_size : int
        How many entries a price or a slack has. There is one for each side of each shared limit at
        each stage: first the `max` sides, and then the `min` sides. Sides that the agents' own
        bounds keep anyway are left out, so the size may change from step to step. Any prices for
        facets, costs on the total, and copies of neighbours come after those.
    price_labels : tuple of PriceLabel
        What each price is for, as its `row`, `side` and `stage`.
    price_floor : numpy.ndarray
        The least that each price can be: 0 for a side of a limit, and −inf for a balance.
    rng : numpy.random.Generator
        A generator of its own, which the network's `seed` fixes.

    Examples
    --------
    Dual gradient ascent, for a network in which everyone hears everyone:

    >>> import asyncio
    >>> import numpy as np
    >>> from asyncmpc import Problem, Scenario, Settings, Shared, Subsystem
    >>> from asyncmpc.experiments import run
    >>> async def gradient(agent):
    ...     price = np.zeros(agent.price_size)
    ...     while True:
    ...         response = await agent.respond(price)
    ...         agent.send(response.slack)
    ...         total = response.slack + sum(message.body for message in await agent.round())
    ...         price = np.maximum(price - total, 0)
    >>> tank = Subsystem(A=1, B=1, Q=1, R=1, D=1, x0=-3)
    >>> problem = Problem(subsystems=[tank, tank], horizon=2, shared=Shared(max=1), terminal="none")
    >>> scenario = Scenario(problem=problem, settings=Settings(clock="virtual"))
    >>> asyncio.run(run(gradient, scenario)).ending
    'accurate'
    """

    def __init__(self, study: Runtime, watchdog: Watchdog, index: int) -> None:
        self._host = study
        self._watchdog = watchdog
        self._index = index
        self._clock = study.clock
        place = study.place_of(index)
        self._node, self._data, self._log, self._pace, self._mailbox, self._problem = place
        self._past = self._node.memory.algorithm
        # After a proposal, the host is not shown the next response at once. It would spoil the
        # accuracy of a running mean for the moment until the next proposal replaces it.
        self._has_proposed = False  # Since its last response.
        self._held_back: Answer | None = None
        self._last_price: Array | None = None
        self.name = self._node.name
        self.fleet_size = len(study.names)
        self.senders = self._mailbox.senders
        self.receivers = self._mailbox.receivers
        self.time = self._data.time
        self.state = read_only(self._data.state[: self._node.subsystem.state_size])
        self.memory = self._past.memory
        self.price_size = len(study.priced)
        self.price_labels: tuple[PriceLabel, ...] = study.priced.labels
        self.price_floor = study.priced.floor
        self.rng = np.random.default_rng(self._pace.seed)

    @cached_property
    def qp(self) -> QuadraticProgram:
        """The matrices of the QP that `respond` solves, as a `QuadraticProgram`."""
        with self._named_in_errors():
            return self._problem.program()

    @cached_property
    def warm_price(self) -> Array:
        """The price of its last response in the step before, moved on by a stage. At first, 0.

        The prices are matched by their labels. The last stage repeats, and a new side gets 0.
        """
        return self._host.priced.moved_on(*self._past.prices_before(self.time))

    @cached_property
    def common_prices(self) -> dict[str, Indices]:
        """By each neighbour that it reads or that reads it, the positions of their copies' prices.

        Only those two feed such a balance. The slack is the original for its owner, and minus the
        copy for its reader, in the user's units. For everyone else it is 0.
        """
        found: dict[str, list[int]] = {}
        for variable, reader, prices in self._host.priced.copies:
            if self._index in (variable.owner, reader):
                other = reader if variable.owner == self._index else variable.owner
                found.setdefault(self._host.names[other], []).extend(prices.tolist())
        return {name: np.array(prices, dtype=np.intp) for name, prices in found.items()}

    def mixing_weights(self, kind: Mixing = "metropolis") -> dict[str, float]:
        """Give its row of a matrix that averages over the links.

        Parameters
        ----------
        kind
            `"metropolis"`, the default, is symmetric and doubly stochastic, and needs every link in
            both directions. With `"column"`, each agent gives equal weights to itself and to its
            receivers. That is column-stochastic on any graph, as push-sum needs.

        Returns
        -------
        dict
            By name, the weight for its own value and for that of each sender.

        Raises
        ------
        ModelError
            If `kind` is unknown, or `"metropolis"` meets a link that has none back.
        """
        degrees = self._host.receiver_counts()
        if kind == "column":
            return {name: 1 / (1 + degrees[name]) for name in (self.name, *self.senders)}
        with self._named_in_errors():
            if kind != "metropolis":
                raise ModelError(f"expected one of {get_args(Mixing)}, got {kind!r}", "kind")
            if one_way := set(self.senders) ^ set(self.receivers):
                reason = f"Metropolis weights need links both ways, and that with {min(one_way)!r} "
                fix = 'use graph="two_way_ring", "star" or "complete", or kind="column"'
                raise ModelError(f"{reason}has none back; {fix}", "network")
        weights = {each: 1 / (1 + max(degrees[self.name], degrees[each])) for each in self.senders}
        return {self.name: 1 - sum(weights.values())} | weights

    def now(self) -> float:
        """Read the run's clock, in seconds since the run began."""
        self._watchdog.count(self.name, "now")
        return self._clock.now()

    async def respond(self, price: NumbersLike, penalty: NumbersLike = 0) -> Response:
        """Solve the agent's own problem at a price. This takes the subsystem's `compute_time`.

        The last response is the agent's current plan, which is the one that is judged.

        Parameters
        ----------
        price
            A vector of `price_size` entries, or one number for all. The plan minimises
            `cost − price @ slack`. Where many plans do, as under a linear cost, it is any of them.
        penalty
            With a penalty ρ above the default of 0, the plan instead minimises
            `cost + ‖max(price − ρ·slack, price_floor)‖² / 2ρ`, as ADMM needs. The response's
            `price` is then `max(price − ρ·slack, price_floor)`. ρ may also be a vector.

        Returns
        -------
        Response
            The plan, with its slack and its cost.

        Raises
        ------
        ModelError
            If the price has another shape, or the penalty is negative. Also if the cost falls
            without end at this price, as it may for an input or a copy that nothing bounds. A price
            that is NaN or huge is no error. It ends an experiment as `"diverged"`, and in a
            controller it hands the step over.
        """
        with self._named_in_errors(penalty):
            price = self._per_price(price, "price")
            rho: Array | float = 0.0
            if np.ndim(np.array(penalty, dtype=object)):
                rho = self._per_price(penalty, "penalty")
                _require(np.isfinite(rho) & (rho > 0), rho, "a positive number", "penalty")
            elif not _is_zero(penalty):
                rho = checked(as_positive, penalty, "penalty")
        if self._host.has_diverged(price):
            self._watchdog.fail(Trouble.DIVERGED, f"the price of {self.name!r} diverged")
        return await self._update("respond", partial(self._problem.respond, price, rho))

    async def respond_within(
        self, least_slack: NumbersLike, max_price: NumbersLike = math.inf
    ) -> Response:
        """Find the agent's cheapest plan that leaves some slack, as primal decomposition needs.

        Like `respond`, it takes the subsystem's `compute_time` and gives the current plan.

        Parameters
        ----------
        least_slack
            A vector of `price_size` entries, or one number for all. The plan's slack is at least
            this, and for a balance exactly this.
        max_price
            What each unit costs by which the slack falls short, as one number or a vector. By
            default it may not fall short.

        Returns
        -------
        Response
            Its `price` is the multiplier: what one more unit of `least_slack` would cost. Its
            `cost` leaves out what falling short costs.

        Raises
        ------
        InfeasibleError
            If no plan has that slack, and there is no `max_price`.
        ModelError
            If an argument has another shape or is NaN, or `max_price` is not positive.
        """
        with self._named_in_errors(least_slack):
            least = self._per_price(least_slack, "least_slack")
            _require(np.isfinite(least), least, "a finite number", "least_slack")
            most = self._per_price(max_price, "max_price")
            _require(most > 0, most, "a positive number", "max_price")
        solve = partial(self._problem.respond_within, least, most)
        return await self._update("respond_within", solve)

    async def propose(self, plan: NumbersLike) -> Response:
        """Make some inputs the agent's current plan, such as a running mean of its responses.

        It takes no time, and is no update. The next response replaces a proposal only once the
        agent responds again or returns. So from then on, a loop that proposes in every iteration is
        judged by its proposals alone.

        Parameters
        ----------
        plan
            The inputs, (horizon, inputs). If they break the agent's own bounds, that counts as a
            violation.

        Returns
        -------
        Response
            That of these inputs. Any copies of neighbours, and any parts of a cost on the total,
            stay as they were in the last response.

        Raises
        ------
        ModelError
            If `plan` has another shape, or is not finite.
        """
        shape = self._data.ocp.input_box.lower.shape
        with self._named_in_errors(plan):
            shapes = [shape, shape[:1]] if shape[1] == 1 else [shape]
            inputs = _numbers(plan, shapes, f"(horizon, inputs) = {shape} numbers", "plan")
            _require(np.isfinite(inputs), inputs, "a finite number", "plan")
        with self._watchdog.awaiting(self.name, "propose"):
            proposed = self._problem.proposed(inputs.reshape(shape))
            self._has_proposed, self._held_back = True, None
            self._host.report(self._index, proposed)
            await self._resume()
        return self._problem.shown(proposed)

    async def compute(
        self,
        function: Callable[[*Arguments], T],
        /,
        *arguments: *Arguments,
        seconds: RealLike | None = None,
    ) -> T:
        """Run `function(*arguments)` in the executor.

        Parameters
        ----------
        function
            Heavy work, which would otherwise hold up the event loop.
        *arguments
            What to call it with.
        seconds
            What the work takes on the virtual clock. By default it takes no time there.

        Returns
        -------
        object
            Whatever the function returns.
        """
        with self._named_in_errors():
            takes = 0.0 if seconds is None else checked(read_seconds, seconds, "seconds")
        with self._watchdog.awaiting(self.name, "compute"):
            answer = await self._clock.offload(lambda: function(*arguments))
            if takes and self._node.fleet.settings.clock == "virtual":
                await self._watchdog.sleep_until(self._clock.now() + takes)
            await self._resume()
        return answer

    def send(self, body: object, to: str | Iterable[str] | None = None) -> None:
        """Send a copy of `body`, without waiting.

        Parameters
        ----------
        body
            Plain data: None, numbers, strings, bytes, NumPy arrays of numbers, and lists, tuples
            and dicts of them. An experiment also takes whatever `copy.deepcopy` can copy.
        to
            The name of one receiver, or the names of several. By default it goes to all of them.

        Raises
        ------
        ModelError
            If a name is not among `receivers`, or the body cannot be sent.
        """
        self._watchdog.count(self.name, "send")
        with self._named_in_errors():
            self._mailbox.send(body, named(to, self.receivers, "to"))

    def mail(self) -> list[Message]:
        """Take every message that has arrived, without waiting.

        Returns
        -------
        list of Message
            Those of one sender come in the order of their arrival. So in an experiment, loss,
            duplicates and reordering show as they are. A controller hides all three.
        """
        self._watchdog.count(self.name, "mail")
        return self._mailbox.take_all()

    async def wait(self, timeout: RealLike | None = None) -> bool:
        """Wait until there is mail. It takes none, so follow it with `mail`.

        Parameters
        ----------
        timeout
            The most seconds to wait. By default it waits for as long as it takes.

        Returns
        -------
        bool
            Whether there is mail.
        """
        with self._named_in_errors():
            patience = math.inf if timeout is None else _as_wait(timeout, "timeout")
        with self._watchdog.awaiting(self.name, "wait"):
            if not self._mailbox.has_mail():
                end = self._clock.now() + patience
                await self._watchdog.wait_for_mail(self.name, end, self.senders, needs_all=False)
            await self._resume()
        return self._mailbox.has_mail()

    async def round(
        self, senders: str | Iterable[str] | None = None, timeout: RealLike | None = None
    ) -> list[Message]:
        """Wait for the next message from each sender, and take those.

        The next is the one that was sent after the last that this agent read. So rounds stay
        aligned when messages overtake each other or come twice. In an experiment, a lost message
        holds up the round for ever, unless there is a `timeout` or the network is `reliable`.

        Parameters
        ----------
        senders
            The name of one sender, or the names of several. By default it waits for all of them.
            The mail of the others is kept.
        timeout
            The most seconds to wait. It then takes whatever has come. The next round catches up: it
            takes a message that was late, unless a newer one has come too.

        Returns
        -------
        list of Message
            One from each sender that was heard, in the order of `senders`.

        Raises
        ------
        ModelError
            If a name is not among the agent's `senders`.
        """
        with self._named_in_errors():
            awaited = tuple(dict.fromkeys(named(senders, self.senders, "senders")))
            patience = math.inf if timeout is None else _as_wait(timeout, "timeout")
        with self._watchdog.awaiting(self.name, "round"):
            end = self._clock.now() + patience
            while (
                missing := self._mailbox.missing_from_round(awaited)
            ) and self._clock.now() < end:
                await self._watchdog.wait_for_mail(self.name, end, missing, needs_all=True)
            await self._resume()
        return self._mailbox.take_round(awaited)

    async def sleep(self, seconds: RealLike) -> None:
        """Let time pass on the run's clock. Mail that arrives meanwhile is kept.

        Use this in place of `asyncio.sleep`, which the virtual clock cannot see.

        Parameters
        ----------
        seconds
            How long to sleep. It may be infinite, and a negative number counts as 0.
        """
        with self._named_in_errors():
            duration = _as_wait(seconds, "seconds")
        with self._watchdog.awaiting(self.name, "sleep"):
            await self._watchdog.sleep_until(self._clock.now() + duration)
            await self._resume()

    def record(self, /, **values: object) -> None:
        """Put copies of some values into the trace, as one row of `Trace.to_dataframe()`.

        Parameters
        ----------
        **values
            Each keyword names a column.

        Raises
        ------
        ModelError
            If a keyword is `agent` or `time`, which are columns already, or a value cannot be
            copied.
        """
        self._watchdog.count(self.name, "record")
        for taken in ("agent", "time"):
            if taken in values:
                raise ModelError("every record has that column already; use another name", taken)
        copies = {name: snapshot(value, name) for name, value in values.items()}
        if self._host.recorder is not None:
            self._host.recorder.record(self.name, self._clock.now(), copies)

    def __repr__(self) -> str:
        return f"StudyAgent({self.name!r} of {self.fleet_size})"

    async def _live(self, algorithm: Algorithm) -> None:
        """Run the agent's copy of the algorithm."""
        try:
            self._watchdog.enter(self.name)
            running = algorithm(self)
            if not inspect.isawaitable(running):
                raise ModelError("must be a coroutine; write it with `async def`", "algorithm")
            await running
            self._report_held_back()
        except Halted:
            return
        except Exception as error:
            if error is self._problem.failure and isinstance(error, ConvergenceError):
                # The prices have outgrown what the solver can resolve.
                return self._watchdog.end(Trouble.DIVERGED, f"the price of {self.name!r} diverged")
            error.add_note(f"Raised by the agent {self.name!r}, at {self._clock.now():.3g} s.")
            raise
        finally:
            self._remember()
        self._watchdog.leave(self.name, "has returned")

    async def _update(self, method: str, solve: Callable[[], Awaitable[bool]]) -> Response:
        host, problem, log = self._host, self._problem, self._log
        with self._watchdog.awaiting(self.name, method):
            self._report_held_back()
            if log.algorithm_updates >= (budget := self._node.fleet.settings.max_updates):
                reason = f"{self.name!r} used all of its {budget:,} updates"
                self._watchdog.fail(Trouble.OUT_OF_UPDATES, reason)
            started = self._clock.now()
            solved = await solve()
            answer = problem.last
            assert answer is not None
            await self._watchdog.sleep_until(started + self._pace.update_takes(started))

            log.algorithm_updates += 1
            log.solver_calls += solved
            self._last_price = problem.price
            if host.recorder is not None:
                prices = host.priced.in_user_units(problem.price)
                host.recorder.update(self.name, started, self._clock.now(), prices, solved)
            self._held_back = answer
            if not self._has_proposed:
                self._report_held_back()
            self._has_proposed = False
            await self._resume()
        return problem.shown(answer)

    def _report_held_back(self) -> None:
        if self._held_back is not None:
            self._host.report(self._index, self._held_back)
            self._held_back = None

    def _remember(self) -> None:
        """With no response in this step, the earlier price stays."""
        if self._last_price is not None:
            prices = dict(zip(self.price_labels, self._last_price.tolist(), strict=True))
            memory = self._node.memory
            memory.algorithm = memory.algorithm.with_prices(self.time, prices)

    def _per_price(self, value: object, field: str) -> Array:
        expected = f"a number or a vector of agent.price_size = {self.price_size} numbers"
        return np.full(self.price_size, _numbers(value, [(), (self.price_size,)], expected, field))

    @contextmanager
    def _named_in_errors(self, iterate: object = 0.0) -> Iterator[None]:
        """An `iterate` that is not finite has diverged, which a controller survives."""
        try:
            yield
        except ModelError as error:
            in_agent = ModelError(f"{error.reason} (in the agent {self.name!r})", error.field)
            with suppress(TypeError, ValueError):
                if not np.isfinite(np.asarray(iterate)).all():
                    self._problem.failure = in_agent
            raise in_agent from None

    async def _resume(self) -> None:
        """Before the algorithm's own code goes on, sit out any injected pause."""
        now = self._clock.now()
        end = self._pace.resumes_at(now)
        if end > now:
            if end == math.inf:
                self._watchdog.leave(self.name, "is dead")
            await self._watchdog.sleep_until(end)
        await self._watchdog.admit()


def _numbers(value: object, shapes: list[tuple[int, ...]], expected: str, field: str) -> Array:
    """A private copy, in one of the `shapes`."""
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu" or array.shape not in shapes:
        got = f"shape {array.shape}" if array.dtype.kind in "fiu" else type(value).__name__
        raise ModelError(f"expected {expected}, got {got}", field)
    return array.astype(np.float64, copy=False)


def _require(is_good: Mask, values: Array, expected: str, field: str) -> None:
    if not is_good.all():
        raise ModelError(f"expected {expected} in every entry, got {values[~is_good][0]}", field)


def _is_zero(penalty: object) -> bool:
    return isinstance(penalty, int | float | np.number) and penalty == 0


def _as_wait(value: object, field: str) -> float:
    """An endless wait is allowed, and a negative one counts as 0."""
    if isinstance(value, int | float | np.floating) and (value == math.inf or value < 0):
        return max(float(value), 0.0)
    return float(checked(read_seconds, value, field))
