"""One agent of a fleet, alone in its process."""

import asyncio
import math
import random
import threading
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import anyio

from asyncmpc.errors import AsyncMPCError, ConvergenceError, InfeasibleError, ModelError
from asyncmpc.local.rows import shared_rows
from asyncmpc.local.situation import Situation
from asyncmpc.model.base import require_kind
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.model.fleet import Fleet
from asyncmpc.model.forecast import Forecast
from asyncmpc.model.methods import local_obstacles, require_none
from asyncmpc.model.network import Network
from asyncmpc.model.outlook import outlook, shared_outlook
from asyncmpc.model.problem import (
    matrix_entries,
    position_of,
    positions_by_name,
    read_state,
    require_fit,
)
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.model.wiring import Wiring
from asyncmpc.protocol.certificate import Refutation, Stall, Verdict, Withdrawal
from asyncmpc.protocol.interior.trees import Trees
from asyncmpc.protocol.negotiation import GaveUp, Message
from asyncmpc.runtime import failures
from asyncmpc.runtime.agent import AgentRun, OutOfTime
from asyncmpc.runtime.briefing import (
    PeakFloor,
    read_deadline,
    read_time,
    shared_ahead,
    split_for,
    warn_of_gaps,
)
from asyncmpc.runtime.channel import Channel, Conditions
from asyncmpc.runtime.clock import Clock, RealClock
from asyncmpc.runtime.controller import certified_outcome, one_at_a_time, patience
from asyncmpc.runtime.member import Member
from asyncmpc.runtime.remote import own_limits
from asyncmpc.runtime.remote.mailroom import Cause, Interrupted, Mailroom
from asyncmpc.runtime.remote.zenoh_transport import ZenohChannel, ZenohTransport, require_zenoh
from asyncmpc.runtime.result import StepResult, step_result
from asyncmpc.runtime.stage import TaskCrew
from asyncmpc.runtime.threads import SolverThreads

# Seconds between repeats of a step's verdict, at first and at most; and how long they go on
# after the agent is told to close.
_FIRST_REPEAT, _RAREST_REPEAT, _LINGER = 0.01, 0.5, 0.2


class Agent:
    """One subsystem's controller, which talks to its neighbours over Zenoh. Use `async with`.

    Parameters
    ----------
    subsystem
        Its own model, whose `name` is one of `fleet.names`. It needs no other.
    fleet
        The configuration that all agents share.
    hears_from, sends_to
        The names at the other ends of its links.
    endpoints
        Where it listens and connects.
    network
        For experiments: delay, loss and faults to inject into what this agent does and sends.
    """

    def __init__(
        self,
        subsystem: Subsystem,
        fleet: Fleet,
        *,
        hears_from: Sequence[str],
        sends_to: Sequence[str],
        endpoints: Endpoints,
        network: Network | None = None,
    ) -> None:
        require_kind(subsystem, Subsystem, "subsystem")
        require_kind(fleet, Fleet, "fleet")
        require_kind(endpoints, Endpoints, "endpoints")
        require_zenoh()
        if fleet.settings.clock == "virtual":
            reason = 'separate processes share no virtual clock; use "real"'
            raise ModelError(reason, "fleet.settings.clock")
        if subsystem.name is None:
            raise ModelError("an agent must know which one it is; name it", "subsystem.name")
        if fleet.size > 1 and not (endpoints.listen or endpoints.connect):
            raise ModelError("is empty; give an address to listen on or connect to", "endpoints")
        index = position_of(subsystem.name, positions_by_name(fleet.names), "subsystem.name")
        senders = _neighbours(hears_from, fleet, index, "hears_from")
        receivers = _neighbours(sends_to, fleet, index, "sends_to")
        require_fit(subsystem, fleet.shared.rows, fleet.terminal)
        require_none(local_obstacles(subsystem), fleet.settings.method)
        matrix_entries(
            subsystem, fleet.horizon, fleet.shared.rows, fleet.settings.method != "interior"
        )
        self._member = Member(subsystem, fleet, index, senders, receivers, alone=True)
        own_limits.require_declared_rows(self._member)

        network = Network() if network is None else network
        require_kind(network, Network, "network")
        self._wiring = Wiring(network, fleet.names)
        self._mailroom = Mailroom(fleet, self._member.seat)
        names = [fleet.names[each] for each in receivers]
        self._transport = ZenohTransport(subsystem.name, names, endpoints)
        self._threads = SolverThreads()
        self._busy = threading.Lock()
        self._next_time = 0
        self._peak = PeakFloor(fleet)
        self._running: TaskCrew | None = None
        self._afterwards: Clock | None = None

    @property
    def next_time(self) -> int:
        """The step to take next: after this agent's last, and not behind its neighbours'."""
        return max(self._next_time, self._mailroom.latest_step)

    @property
    def dropped(self) -> Counter[str]:
        """How many incoming messages were dropped, by reason."""
        return self._mailroom.dropped.copy()

    @property
    def bytes_sent(self) -> int:
        return self._transport.bytes_sent

    async def __aenter__(self) -> Self:
        await self._transport.open(self._mailroom.deliver)
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            if self._running is not None:
                self._running.finish(AsyncMPCError("the agent was closed during this step"))
            if self._afterwards is not None:  # A neighbour may still lack the last verdict.
                await asyncio.sleep(_LINGER + 4 * self._wiring.longest_fixed_delay)
        finally:
            self._stop_repeating()
            try:
                await self._transport.close()
            finally:
                with anyio.CancelScope(shield=True):
                    await self._threads.aclose()

    async def connected(self) -> None:
        """Wait until every agent in `sends_to` is up, so that no deadline is spent on that."""
        self._require_open()
        while self._transport.unreached():
            await asyncio.sleep(0.02)

    async def step(
        self,
        state: Any,
        *,
        time: int | None = None,
        forecast: Forecast | None = None,
        deadline: float | None = None,
    ) -> StepResult:
        """This agent's part of the fleet's step `time`, which is `next_time` by default.

        Otherwise as `Controller.step`. The result holds this one subsystem: its plan, its own cost
        with an equal part of the fleet's, and the fleet's `gap_bound`. All agents must be given
        the same shared forecast.
        """
        with one_at_a_time(self._busy):
            self._require_open()
            crew = TaskCrew(RealClock(self._threads))
            deadline = read_deadline(deadline)
            now = self._situation(state, read_time(time, self.next_time), forecast)
            self._next_time = now.time + 1
            self._peak.note(now)
            self._stop_repeating()
            run = self._prepare(crew, now, deadline)
            outcome = await self._negotiate(crew, run, deadline)
            return step_result(
                [self._member],
                [now],
                **outcome,
                solve_time=crew.finished_at or 0.0,
                messages=run.messages,
                iterations=[run.log.updates],
                qp_solves=[run.log.solver_calls],
            )

    def __repr__(self) -> str:
        return f"Agent({self._member.name!r} of {self._member.fleet})"

    def _require_open(self) -> None:
        if not self._transport.is_open:
            raise AsyncMPCError("this agent has no connections yet; use it in `async with agent:`")

    def _situation(self, state: Any, time: int, forecast: Forecast | None) -> Situation:
        member = self._member
        if time < self._next_time:
            reason = f"step {self._next_time - 1} was taken already, and the neighbours may still"
            raise ModelError(f"{reason} hold its messages; use a later one", "time")
        measured = read_state(member.subsystem, state, f"state[{member.name!r}]")
        each, common = split_for(member.fleet, forecast)
        own, shared = each[member.seat.index], shared_ahead(member.fleet, time, common, self._peak)
        span = time, member.fleet.horizon
        warn_of_gaps(forecast, own, partial(outlook, member.subsystem, *span))
        warn_of_gaps(forecast, common, partial(shared_outlook, member.fleet.shared, *span))
        rows = shared_rows(member.fleet, time, shared)
        now = Situation(time, measured, *member.model.at(time, own), shared, rows)
        own_limits.require_declared_range(member, now, own)
        return now

    def _prepare(self, crew: TaskCrew, now: Situation, deadline: float) -> AgentRun:
        member, seat = self._member, self._member.seat
        chance = random.Random(f"{self._wiring.network.seed} {now.time} {seat.index}")
        inbound = {
            sender: Channel(
                crew.clock, Conditions.of(self._wiring, (sender, seat.index), 0, chance)
            )
            for sender in seat.senders
        }
        self._mailroom.open(now, inbound, crew.finish)
        hop = self._wiring.longest_fixed_delay + member.subsystem.compute_time
        return AgentRun(
            member,
            now,
            crew.clock,
            list(inbound.values()),
            self._outbound(crew.clock, now.time, chance),
            patience=patience(member.fleet.settings, hop) if deadline == math.inf else math.inf,
            pauses=self._wiring.downtime(seat.index, now.time),
        )

    def _outbound(self, clock: Clock, time: int, chance: random.Random) -> list[Channel]:
        seat = self._member.seat
        conditions = (
            Conditions.of(self._wiring, (seat.index, receiver), time, chance)
            for receiver in seat.receivers
        )
        return [
            ZenohChannel(clock, each, self._transport, self._mailroom.seal) for each in conditions
        ]

    async def _negotiate(self, crew: TaskCrew, run: AgentRun, deadline: float) -> dict[str, Any]:
        cause, self._running = Cause.GAVE_UP, crew
        crew.clock.call_at(deadline, crew.finish, OutOfTime.after(deadline))
        try:
            await crew.run([partial(run.run, lambda verdict: crew.finish())])
            if isinstance(run.verdict, Refutation | Stall | Withdrawal):
                raise self._failure(run.verdict)
            self._member.keep(run.now, kept := run.solution())
        except ModelError:
            cause = Cause.UNBOUNDED
            raise
        except InfeasibleError:
            cause = Cause.INFEASIBLE
            raise
        except (GaveUp, ConvergenceError) as ending:
            self._member.trees = None  # The links may have changed.
            cause = ending.cause if isinstance(ending, Interrupted) else cause
            if cause == Cause.MISCONFIGURED:
                raise ModelError(
                    f"{ending}; give all agents the same release and fleet", "fleet"
                ) from None
            return failures.fall_back(ending, [run], deadline, self._fallback)
        finally:
            # However the step ended, the neighbours hear of it and need not wait.
            last_word = run.verdict or Withdrawal(self._member.seat.index, cause)
            self._running = None
            self._mailroom.close(last_word)
            self._keep_repeating(last_word, run.now.time)
        if isinstance(kept.warm_start, Trees):
            self._member.trees = kept.warm_start
        if (totals := kept.certificate.totals) is not None:
            self._peak.note(run.now, totals[0])
        share = kept.certificate.fleet_cost / self._member.fleet.size
        return certified_outcome([kept]) | {"fleet_cost": share}

    def _failure(self, verdict: Refutation | Stall | Withdrawal) -> Exception:
        if isinstance(verdict, Refutation):
            return failures.infeasible(verdict, self._member.fleet)
        if isinstance(verdict, Stall):
            return GaveUp(failures.stalled(verdict))
        name = self._member.fleet.names[verdict.agent]
        if verdict.cause == Cause.UNBOUNDED:
            return ModelError(f"the cost of {name!r} is unbounded below; its error names the input")
        if verdict.cause == Cause.INFEASIBLE:
            reason = f"{name!r} has no feasible plan; its own error names the constraint"
            return InfeasibleError(reason, subsystem=name)
        if verdict.cause == Cause.MISCONFIGURED:
            reason = f"{name!r} found that the agents are not configured alike"
            return Interrupted(Cause.MISCONFIGURED, reason)
        what = "restarted during" if verdict.cause == Cause.RESTARTED else "gave up on"
        return Interrupted(Cause.GAVE_UP, f"{name!r} {what} this step")

    def _fallback(self, runs: Sequence[AgentRun]) -> dict[str, Any]:
        plan, prices, stages = self._member.fallback(runs[0].now)
        own_limits.require_certified_use(self._member, runs[0].now, plan, stages)
        method = self._member.fleet.settings.method
        return {"status": "fallback", "plans": [plan], "prices": prices, "method": method}

    def _keep_repeating(self, verdict: Verdict, time: int) -> None:
        """Nobody announces the end of a step, so repeat its verdict until the next one begins."""
        clock = self._afterwards = RealClock(self._threads)
        channels = self._outbound(clock, time, random.Random(time))

        def repeat(pause: float) -> None:
            if not self._transport.is_open:
                return
            for channel in channels:
                channel.send(Message(self._member.seat.index, verdict=verdict))
            clock.call_at(clock.now() + pause, repeat, min(1.2 * pause, _RAREST_REPEAT))

        repeat(_FIRST_REPEAT)

    def _stop_repeating(self) -> None:
        if self._afterwards is not None:
            self._afterwards.stop()
            self._afterwards = None


def _neighbours(names: Sequence[str], fleet: Fleet, own: int, field: str) -> list[int]:
    if isinstance(names, str) or not isinstance(names, Sequence):
        raise ModelError(f"expected a list of names, got {names!r}", field)
    positions = positions_by_name(fleet.names)
    found = sorted({position_of(name, positions, field) for name in names} - {own})
    if fleet.size > 1 and not found:
        raise ModelError("every agent needs a link in and a link out; name a neighbour", field)
    return found
