"""`asyncmpc agent`: be one agent of a scenario's fleet, and reach the others over Zenoh.

A user may start it by hand. `processes.py` starts it with the hidden flag `--supervised`, and then
reads a line of JSON from it for each step.
"""

import asyncio
import json
import os
import sys
import threading
from pathlib import Path
from typing import Annotated, Any

import anyio.to_thread
import numpy as np
from typer import Option

from asyncmpc.cli import options, terminal
from asyncmpc.control.agent import Agent
from asyncmpc.control.closed_loop import ModelPlant
from asyncmpc.errors import AsyncMPCError, ConvergenceError, DeadlineError
from asyncmpc.local.fleet import Fleet
from asyncmpc.model.endpoints import Endpoints, Tls
from asyncmpc.model.names import naming_subsystem, position_of, positions_by_name
from asyncmpc.model.problem import who_reads
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.wiring import Wiring
from asyncmpc.text import listing

Addresses = list[str] | None
# Seconds for which an agent that is to keep going waits for neighbours, who may be dead.
_MOST_WAIT = 5.0


def agent(
    scenario: options.ScenarioName,
    name: Annotated[
        str, Option("--name", metavar="NAME", help="Which of the scenario's subsystems to be.")
    ],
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
            metavar="PORT", help="With no addresses, agent i listens on 127.0.0.1 at this port + i."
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
    deadline: options.DeadlineOption = None,
    on_failure: options.OnFailureOption = None,
    noise: options.NoiseOption = 0,
    period: Annotated[
        float, Option(min=0, metavar="SECONDS", help="The least time from step to step.")
    ] = 0,
    as_json: Annotated[bool, Option("--json", help="Print a line of JSON per step.")] = False,
    supervised: Annotated[bool, Option("--supervised", hidden=True)] = False,
) -> None:
    """Run one agent of a fleet in this process, with its own model as its plant.

    SCENARIO is a TOML or JSON file, or a shipped name: tanks_tight, tanks_paper, ev_overnight,
    heat_pump_street, on_off_pumps, depot, solar_street, platoon or power_network. An agent always
    uses the real clock. Its plant takes any neighbours to do as they planned.
    """
    go = _follow_supervisor() if supervised else None
    chosen = options.configured(
        scenario, steps, method=method, qp_solver=qp_solver, clock="real", on_failure=on_failure
    )
    names = chosen.problem.names
    index = position_of(name, positions_by_name(names), "--name")
    wiring = Wiring(chosen.network, names, who_reads(chosen.problem))
    if not listen and not connect:
        address = f"{'tls' if tls else 'tcp'}/127.0.0.1:"
        listen = [f"{address}{base_port + index}"]
        connect = [f"{address}{base_port + each}" for each in wiring.receivers[index]]
    endpoints = Endpoints(
        listen=listen or (),
        connect=connect or (),
        tls=tls and Tls(**dict(zip(Tls.model_fields, tls, strict=True))),
        trusted_network=trusted_network,
    )
    with options.blaming_file(scenario), naming_subsystem(index, names[index]):
        running = Agent(
            chosen.problem.subsystems[index].replace(name=names[index]),
            Fleet.from_problem(chosen.problem, chosen.settings),
            hears_from=[names[each] for each in wiring.senders[index]],
            sends_to=[names[each] for each in wiring.receivers[index]],
            endpoints=endpoints,
            network=chosen.network,
            algorithm=options.imported_algorithm(algorithm),
        )
    asyncio.run(_control(running, chosen, index, deadline, period, noise, as_json, go))


async def _control(
    running: Agent,
    scenario: Scenario,
    index: int,
    deadline: float | None,
    period: float,
    noise: float,
    as_json: bool,
    go: threading.Event | None,
) -> None:
    """A missed step is reported and leaves the plant as it is; only the last sets the status."""

    def report(line: str, **record: Any) -> None:
        print(json.dumps(record) if as_json else line, flush=True)

    state = scenario.initial_states[index]
    missed: AsyncMPCError | None = None
    chance = np.random.default_rng(index)
    plant = ModelPlant(scenario.problem.subsystems[index], scenario.problem.names[index])
    has_neighbours = scenario.problem.subsystems[index].neighbours is not None
    async with running:
        if not as_json:
            terminal.say("Waiting for the agents that this one sends to.")
        keeps_going = scenario.settings.on_failure == "continue" and go is None
        with anyio.move_on_after(_MOST_WAIT if keeps_going else None):
            await running.connected()
        if go is not None:
            report("", ready=True)
            await anyio.to_thread.run_sync(go.wait, abandon_on_cancel=True)
        while (time := running.next_time) < scenario.steps:
            next_step_at = asyncio.get_running_loop().time() + period
            try:
                result = await running.step(
                    measurements=plant.measured(state), time=time, deadline=deadline
                )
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
                plant.apply(result.inputs[0])
                # The neighbours' plants are in other processes, so their part is as it was planned.
                next_state = (
                    result.predicted_states[0][1]
                    if has_neighbours
                    else plant.next_state(state, time, {})
                )
                state = chance.normal(next_state, noise)
                missed = None
                move = terminal.short_vector(result.inputs[0])
                line = f"step {time}: {result.status} in {result.solve_time:.3g} s, input {move}"
                if result.status == "degraded":
                    line += f", with {listing(result.groups[0])}"
                line = "; ".join([line, *result.notes])
                report(line, **result.to_dict(), bytes_sent=running.bytes_sent)
            await asyncio.sleep(next_step_at - asyncio.get_running_loop().time())
    if missed is not None:
        raise missed


def _follow_supervisor() -> threading.Event:
    """A line on standard input says go. Its end means that the supervisor is gone."""
    go = threading.Event()

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 64):
            go.set()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    return go
