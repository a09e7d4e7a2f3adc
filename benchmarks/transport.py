"""Time and bytes of a cold step of `tanks_tight`: queues against Zenoh on loopback"""

import asyncio
import multiprocessing
from multiprocessing.synchronize import Barrier
from pathlib import Path
from statistics import median

from asyncmpc import Agent, Endpoints, Fleet, Scenario, StepResult, load_scenario
from asyncmpc.cli.processes import free_ports, joined
from asyncmpc.model.wiring import Wiring
from benchmarks.common import CentralTanks, controller_of, table, timed_step, unhindered

STEPS = 30


def one_process(
    scenario: Scenario, index: int, ports: list[int], barrier: Barrier
) -> tuple[list[dict[str, object]], int]:
    names = scenario.problem.names
    wiring = Wiring(scenario.network, names)
    agent = Agent(
        scenario.problem.subsystems[index],
        Fleet.from_problem(scenario.problem, scenario.settings),
        hears_from=[names[each] for each in wiring.senders[index]],
        sends_to=[names[each] for each in wiring.receivers[index]],
        endpoints=Endpoints(
            listen=f"tcp/127.0.0.1:{ports[index]}",
            connect=[f"tcp/127.0.0.1:{ports[each]}" for each in wiring.receivers[index]],
        ),
    )

    async def steps() -> tuple[list[dict[str, object]], int]:
        records = []
        async with agent:
            await asyncio.wait_for(agent.connected(), 60)
            await asyncio.to_thread(barrier.wait, 60)
            for time in range(STEPS):
                result = await agent.step(scenario.initial_states[index], time=time, deadline=20)
                records.append({"time": time, **result.to_dict()})
            return records, agent.bytes_sent

    return asyncio.run(steps())


def over_zenoh(scenario: Scenario) -> tuple[list[StepResult], float]:
    names = scenario.problem.names
    context, ports = multiprocessing.get_context("spawn"), free_ports(len(names))
    with context.Manager() as manager, context.Pool(len(names)) as pool:
        barrier = manager.Barrier(len(names))
        jobs = [(scenario, index, ports, barrier) for index in range(len(names))]
        records, sent = zip(*pool.starmap(one_process, jobs, chunksize=1), strict=True)
    by_step = enumerate(zip(*records, strict=True))
    return [joined(list(step), names, time) for time, step in by_step], sum(sent) / STEPS


def run(out: Path) -> None:
    lines = []
    for method in ("apdg", "newton"):
        scenario = unhindered(load_scenario("tanks_tight"), method=method, qp_solver="daqp")
        central, controller = CentralTanks(scenario), controller_of(scenario)
        queued = [timed_step(controller, scenario)[0] for _ in range(STEPS)]
        apart, sent = over_zenoh(scenario)
        base = median(result.solve_time for result in queued)
        for name, results, size in (("queue", queued, "0"), ("zenoh", apart, f"{sent / 1e3:.0f}")):
            for result in results:
                central.verify(result)
            seconds = median(result.solve_time for result in results)
            messages = f"{median(result.messages for result in results):.0f}"
            lines.append(
                [
                    f"`{method}`",
                    name,
                    f"{1e3 * seconds:.1f}",
                    f"{seconds / base:.1f}",
                    messages,
                    size,
                ]
            )
    table(["Method", "Transport", "ms", "× queue", "Messages", "kB"], lines)
