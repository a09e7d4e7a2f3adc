"""Split a scenario's agents over processes on 127.0.0.1, and gather what they print.

Each child is `asyncmpc agent --supervised`. It prints a line once it is connected, waits for a line
on its standard input, and then prints a line of JSON for each step. It ends when that input closes,
so no child outlives this process.
"""

import asyncio
import json
import math
import os
import socket
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import IO, Any

import numpy as np

from asyncmpc import errors
from asyncmpc.cli.options import imported_algorithm
from asyncmpc.control.host import wiring_between_hosts
from asyncmpc.control.preparation import build_nodes, read_deadline
from asyncmpc.files.scenario import locate
from asyncmpc.model.arrays import Array
from asyncmpc.model.names import block
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.sizes import MOST_PROCESSES, require_at_most
from asyncmpc.results.step_result import PerAgent, Status, StepResult, UseRange
from asyncmpc.results.trajectory import Trajectory
from asyncmpc.text import counted, listing
from asyncmpc.transport.zenoh import require_zenoh

# Seconds for the processes to connect. It is generous, as they may have to share one busy core.
_START_UP_SECONDS = 30.0
# Seconds more for each process, since each has to import the library and build its matrices.
_START_UP_SECONDS_EACH = 5.0
_START_UP_SECONDS_PER_AGENT = 0.01  # Each reads the whole scenario.
# A child's line holds whole plans, which can be far longer than the 64 KiB that asyncio allows.
_LONGEST_LINE_BYTES = 2**28
# The kinds of error that a child may report, from the likeliest cause to the likeliest consequence.
_CAUSES_FIRST = [
    "AsyncMPCError",
    "ModelError",
    "InfeasibleError",
    "ConvergenceError",
    "DeadlineError",
]


async def run_in_processes(
    source: str,
    scenario: Scenario,
    deadline: float | None,
    noise: float,
    on_step: Callable[[StepResult], object],
    algorithm: str | None = None,
    processes: int | None = None,
) -> Trajectory:
    """This process only starts the agents and reads their output; no message passes through it."""
    names = scenario.problem.names
    settings = scenario.settings
    require_zenoh()
    count = processes or len(names)
    if count > len(names):
        reason = f"the fleet has only {counted(len(names), 'agent')}; use no more than that"
        raise errors.ModelError(reason, "--processes")
    require_at_most(count, MOST_PROCESSES, "processes", "--processes", "give a smaller number")
    read_deadline(deadline)
    # Bad input fails here, once, and not in every child.
    function = imported_algorithm(algorithm)
    _, nodes = build_nodes(scenario.problem, scenario.network, settings, algorithm=function)
    wiring = wiring_between_hosts(nodes[0].fleet, scenario.network, function)
    parts = [block(place, count, len(names)) for place in range(count)]
    place_of = [place for place, part in enumerate(parts) for _ in part]
    addresses = [f"tcp/127.0.0.1:{port}" for port in free_ports(count)]
    common = [str(locate(source).resolve()), "--json", "--supervised", f"--steps={scenario.steps}"]
    common += [f"--method={settings.method}", f"--qp-solver={settings.qp_solver}"]
    common += [f"--on-failure={settings.on_failure}", f"--noise={noise}"]
    common += ["--compiled"] if settings.compiled else []
    common += [] if deadline is None else [f"--deadline={deadline}"]
    common += [] if algorithm is None else [f"--algorithm={algorithm}"]

    children: list[_Child] = []
    results = []
    try:
        for place, part in enumerate(parts):
            peers = {place_of[each] for agent in part for each in wiring.receivers[agent]} - {place}
            own = [f"--part={place + 1}/{count}", f"--listen={addresses[place]}"]
            own += [f"--connect={addresses[each]}" for each in sorted(peers)]
            children.append(await _Child.start(names[part.start : part.stop], [*common, *own]))
        try:
            each = _START_UP_SECONDS_EACH + _START_UP_SECONDS_PER_AGENT * len(names)
            async with asyncio.timeout(_START_UP_SECONDS + count * each):
                await _a_line_from_each(children)
        except TimeoutError:
            raise errors.ConvergenceError("the agents' processes did not connect in time") from None
        for child in children:
            child.go()
        for time in range(scenario.steps):
            results.append(joined(await _a_line_from_each(children), names, time))
            on_step(results[-1])
    finally:
        for child in children:
            child.kill()
        await asyncio.gather(*(child.ended() for child in children))
    return Trajectory(scenario, results)


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        sockets = [held.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


class _Child:
    def __init__(
        self, names: Sequence[str], process: asyncio.subprocess.Process, log: IO[bytes]
    ) -> None:
        self._names = names
        self._process = process
        self._log = log

    @classmethod
    async def start(cls, names: Sequence[str], arguments: list[str]) -> "_Child":
        log = tempfile.TemporaryFile()  # noqa: SIM115
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "asyncmpc", "agent", *arguments),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=log,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C reaches only this process, which then ends them all.
            limit=_LONGEST_LINE_BYTES,
        )
        return cls(names, process, log)

    def go(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.write(b"go\n")

    async def record(self) -> dict[str, Any]:
        assert self._process.stdout is not None
        line = await self._process.stdout.readline()
        if not line.endswith(b"\n"):  # The child has ended.
            status = await self._process.wait()
            self._log.seek(0)
            last_words = self._log.read().decode(errors="replace").strip().rsplit("\n", 1)[-1]
            ending = f"the process of {listing(self._names, 4, repr)} ended with status {status}"
            raise errors.ConvergenceError(f"{ending}. {last_words}".strip(), unheard=self._names)
        record: dict[str, Any] = json.loads(line)
        return record

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()

    async def ended(self) -> None:
        await self._process.communicate()
        self._log.close()


async def _a_line_from_each(children: list[_Child]) -> list[dict[str, Any]]:
    readers = [asyncio.ensure_future(child.record()) for child in children]
    try:
        return await asyncio.gather(*readers)
    finally:
        for reader in readers:
            reader.cancel()
        await asyncio.gather(*readers, return_exceptions=True)


def joined(records: list[dict[str, Any]], names: tuple[str, ...], time: int) -> StepResult:
    """The fleet's result for one step, from the line that each process printed for it."""
    if faults := [record for record in records if "error" in record]:
        # The agent that caused a failure says the most about it. The others only name that agent.
        cause = min(
            faults, key=lambda each: (_CAUSES_FIRST.index(each["error"]), -len(each["message"]))
        )
        raise getattr(errors, cause["error"])(cause["message"])
    owners = (record for record in records for _ in record["inputs"])
    if behind := [name for name, each in zip(names, owners, strict=True) if each["time"] != time]:
        raise errors.DeadlineError(f"{behind[0]!r} missed step {time} altogether", unheard=behind)

    def per_agent(key: str, convert: Callable[[Any], Any] = np.array) -> PerAgent[Any]:
        return PerAgent((convert(each) for record in records for each in record[key]), names)

    status = _joint_status({record["status"] for record in records})
    bounds = [record["gap_bound"] for record in records]
    return StepResult(
        status=status,
        cost=sum(record["cost"] for record in records),
        gap_bound=math.inf if None in bounds or status == "uncertified" else max(bounds),
        prices=np.array(records[0]["prices"]),
        solve_time=max(record["solve_time"] for record in records),
        messages=sum(record["messages"] for record in records),
        states=per_agent("states"),
        inputs=per_agent("inputs"),
        plans=per_agent("plans"),
        predicted_states=per_agent("predicted_states"),
        iterations=per_agent("iterations", int),
        qp_solves=per_agent("qp_solves", int),
        method=records[0]["method"],
        groups=tuple(dict.fromkeys(tuple(each) for record in records for each in record["groups"])),
        shortfalls=per_agent("shortfalls", float),
        over_allowance=tuple(name for record in records for name in record["over_allowance"]),
        model_errors=per_agent("model_errors", float),
        allowances=PerAgent(
            map(_allowance, (a for r in records for a in r.get("allowances", ()))), names
        ),
        time=time,
        notes=tuple(dict.fromkeys(note for record in records for note in record["notes"])),
        row_names=tuple(records[0].get("row_names", ())),
    )


def _allowance(sides: dict[str, list[float | None]]) -> UseRange:
    def side(key: str, none: float) -> Array:
        return np.array([none if each is None else each for each in sides[key]])

    return UseRange(side("min", -math.inf), side("max", math.inf))


def _joint_status(statuses: set[Status]) -> Status:
    if "degraded" in statuses:
        return "degraded"
    if len(statuses) == 1:
        return statuses.pop()
    # A mix of certified and fallback plans is covered by neither's guarantee.
    return "uncertified"
