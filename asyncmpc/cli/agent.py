"""`asyncmpc agent`: host some agents of a scenario's fleet, and reach the others over Zenoh.

A user may start it by hand. `processes.py` starts it with the hidden flag `--supervised`, and then
reads a line of JSON from it for each step.
"""

import asyncio
import json
import os
import re
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import anyio.to_thread
import numpy as np
from typer import Option

from asyncmpc.cli import options, terminal
from asyncmpc.control.closed_loop import ModelPlant
from asyncmpc.control.host import Host, wiring_between_hosts
from asyncmpc.errors import AsyncMPCError, ConvergenceError, DeadlineError, ModelError
from asyncmpc.local.fleet import Fleet
from asyncmpc.model.arrays import Array
from asyncmpc.model.endpoints import Endpoints, Tls
from asyncmpc.model.names import block, position_of, positions_by_name
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.sizes import MOST_PROCESSES, require_at_most
from asyncmpc.model.wiring import Wiring
from asyncmpc.results.step_result import StepResult
from asyncmpc.text import counted, listing

Addresses = list[str] | None
# Seconds for which an agent that is to keep going waits for neighbours, who may be dead.
_MOST_WAIT = 5.0
# A line names so many agents, and so stays a line.
_MOST_NAMED = 4


def agent(
    scenario: options.ScenarioName,
    name: Annotated[
        list[str] | None,
        Option("--name", metavar="NAME", help="A subsystem to run here. Repeatable."),
    ] = None,
    part: Annotated[
        str | None,
        Option(metavar="I/N", help="In place of names: the I-th of N equal parts, such as 1/2."),
    ] = None,
    listen: Annotated[
        Addresses,
        Option(metavar="ADDRESS", help="Where to listen, such as tcp/127.0.0.1:7450. Repeatable."),
    ] = None,
    connect: Annotated[
        Addresses, Option(metavar="ADDRESS", help="A neighbour's address. Repeatable.")
    ] = None,
    base_port: Annotated[
        int,
        Option(
            metavar="PORT", help="With no addresses, the processes use 127.0.0.1 from this port up."
        ),
    ] = 7450,
    tls: Annotated[
        tuple[Path, Path, Path] | None,
        Option(metavar="AUTHORITY CERTIFICATE KEY", help="PEM files for mutual TLS."),
    ] = None,
    trusted_network: Annotated[
        bool, Option("--trusted-network", help="Allow other machines without TLS.")
    ] = False,
    steps: options.StepsOption = None,
    method: options.MethodOption = None,
    algorithm: options.AlgorithmOption = None,
    qp_solver: options.QpSolverOption = None,
    compiled: options.CompiledOption = False,
    deadline: options.DeadlineOption = None,
    on_failure: options.OnFailureOption = None,
    noise: options.NoiseOption = 0,
    period: Annotated[
        float, Option(min=0, metavar="SECONDS", help="The least time from step to step.")
    ] = 0,
    as_json: Annotated[bool, Option("--json", help="Print a line of JSON per step.")] = False,
    supervised: Annotated[bool, Option("--supervised", hidden=True)] = False,
) -> None:
    """Run some agents of a fleet in this process, each with its own model as its plant.

    SCENARIO is a TOML or JSON file, or a shipped name: tanks_tight, tanks_paper, ev_overnight,
    heat_pump_street, on_off_pumps, depot, solar_street, platoon or power_network. An agent always
    uses the real clock. Its plant takes any neighbours to do as they planned.
    """
    go = _follow_supervisor() if supervised else None
    chosen = options.configured(
        scenario,
        steps,
        method=method,
        qp_solver=qp_solver,
        compiled=compiled or None,
        clock="real",
        on_failure=on_failure,
    )
    names, function = chosen.problem.names, options.imported_algorithm(algorithm)
    with options.blaming_file(scenario):
        fleet = Fleet.from_problem(chosen.problem, chosen.settings)
        wiring = wiring_between_hosts(fleet, chosen.network, function)
    if (name is None) == (part is None):
        raise ModelError("say which agents run here, with either --name or --part", "--name")
    if part is not None:
        place, count = _read_part(part, len(names))
        here: Sequence[int] = block(place, count, len(names))
    else:
        positions = positions_by_name(names)
        here = list(dict.fromkeys(position_of(each, positions, "--name") for each in name or ()))
    if uses_base_port := not listen and not connect:
        own, others = (place, set(range(count)) - {place}) if part else _ports(here, wiring)
        address = f"{'tls' if tls else 'tcp'}/127.0.0.1:"
        listen = [f"{address}{base_port + own}"]
        connect = [f"{address}{base_port + each}" for each in sorted(others)]
    endpoints = Endpoints(
        listen=listen or (),
        connect=connect or (),
        tls=tls and Tls(**dict(zip(Tls.model_fields, tls, strict=True))),
        trusted_network=trusted_network,
    )
    subsystems = [chosen.problem.subsystems[index].replace(name=names[index]) for index in here]
    with options.blaming_file(scenario):
        try:
            host = Host(
                subsystems, fleet, endpoints=endpoints, network=chosen.network, algorithm=function
            )
        except ModelError as error:  # The file numbers its subsystems over the whole fleet.
            field = re.sub(r"(?<=^subsystems\[)\d+", lambda at: str(here[int(at[0])]), error.field)
            raise ModelError(error.reason, field) from None
    plants = [_Plant(chosen, index, noise) for index in here]
    try:
        asyncio.run(_control(host, plants, chosen, deadline, period, as_json, go))
    except ModelError as error:
        if error.field != "endpoints" or not uses_base_port:
            raise
        fix = "if another process runs these agents already, change --part or --name"
        raise ModelError(f"{error.reason}, and {fix}", "--base-port") from None


def _read_part(part: str, agents: int) -> tuple[int, int]:
    """Its place from 0, and how many there are."""
    numbers = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", part)
    if not numbers or not 1 <= int(numbers[1]) <= int(numbers[2]):
        raise ModelError(f"expected I/N with I from 1 to N, such as 1/2, got {part!r}", "--part")
    if int(numbers[2]) > agents:
        reason = f"the fleet has only {counted(agents, 'agent')}; use no more parts than that"
        raise ModelError(reason, "--part")
    return int(numbers[1]) - 1, int(numbers[2])


def _ports(here: Sequence[int], wiring: Wiring) -> tuple[int, set[int]]:
    """Where to listen and to connect, above the base. A process listens at its first agent's."""
    if len(here) == 1:
        return here[0], set(wiring.receivers[here[0]])
    others = set(range(len(wiring.names))) - set(here)  # Any may be the first of its process.
    fix = "use --part, or give --listen and --connect"
    require_at_most(len(others), MOST_PROCESSES, "ports to try", "--name", fix)
    return min(here), others


class _Plant:
    """A subsystem's own model, with its present state."""

    def __init__(self, scenario: Scenario, index: int, noise: float) -> None:
        subsystem = scenario.problem.subsystems[index]
        self._model = ModelPlant(subsystem, scenario.problem.names[index])
        self._has_neighbours = subsystem.neighbours is not None
        self._state = scenario.initial_states[index]
        self._chance = np.random.default_rng(index)
        self._noise = noise

    def measured(self) -> Array:
        return self._model.measured(self._state)

    def move_on(self, time: int, move: Array, predicted_states: Array) -> None:
        self._model.apply(move)
        # The neighbours' plants may be in other processes, so their part is as it was planned.
        next_state = (
            predicted_states[1]
            if self._has_neighbours
            else self._model.next_state(self._state, time, {})
        )
        self._state = self._chance.normal(next_state, self._noise)


async def _control(
    running: Host,
    plants: Sequence[_Plant],
    scenario: Scenario,
    deadline: float | None,
    period: float,
    as_json: bool,
    go: threading.Event | None,
) -> None:
    """A missed step is reported, and leaves the plants as they are. The last sets the status."""

    def report(line: str, **record: Any) -> None:
        print(json.dumps(record) if as_json else line, flush=True)

    missed: AsyncMPCError | None = None
    async with running:
        if not as_json:
            terminal.say("Waiting for the agents in other processes.")
        keeps_going = scenario.settings.on_failure == "continue" and go is None
        with anyio.move_on_after(_MOST_WAIT if keeps_going else None):
            await running.connected()
        if go is not None:
            report("", ready=True)
            await anyio.to_thread.run_sync(go.wait, abandon_on_cancel=True)
        while (time := running.next_time) < scenario.steps:
            next_step_at = asyncio.get_running_loop().time() + period
            try:
                readings = [plant.measured() for plant in plants]
                result = await running.step(measurements=readings, time=time, deadline=deadline)
            except Exception as error:
                kind, message = type(error).__name__, str(error)
                notes = getattr(error, "__notes__", ())
                if notes or not isinstance(error, AsyncMPCError):  # As from the user's algorithm.
                    kind, message = "AsyncMPCError", " ".join([f"{kind}: {message}.", *notes])
                report(f"step {time}: missed: {message}", time=time, error=kind, message=message)
                if not isinstance(error, DeadlineError | ConvergenceError):
                    raise
                missed = error
            else:
                for plant, *own in zip(plants, result.inputs, result.predicted_states, strict=True):
                    plant.move_on(time, *own)
                missed = None
                report(_in_words(result), **result.to_dict(), bytes_sent=running.bytes_sent)
            await asyncio.sleep(next_step_at - asyncio.get_running_loop().time())
    if missed is not None:
        raise missed


def _in_words(result: StepResult) -> str:
    moves = [f"{name} {terminal.short_vector(move)}" for name, move in result.inputs.items()]
    inputs = f"inputs {listing(moves, _MOST_NAMED)}"
    if len(moves) == 1:
        inputs = f"input {terminal.short_vector(result.inputs[0])}"
    line = f"step {result.time}: {result.status} in {result.solve_time:.3g} s, {inputs}"
    if result.status == "degraded":
        line += ", with " + " | ".join(map(listing, result.groups[:_MOST_NAMED]))
    return "; ".join([line, *result.notes])


def _follow_supervisor() -> threading.Event:
    """A line on standard input says go. Its end means that the supervisor is gone."""
    go = threading.Event()

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 64):
            go.set()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    return go
