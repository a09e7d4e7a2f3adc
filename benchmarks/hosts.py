"""A fleet of batteries in two processes over Zenoh, beside the same fleet in one"""

import asyncio
import multiprocessing
import time
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import NamedTuple

import psutil

from asyncmpc import Controller, Endpoints, Fleet, Host, Settings
from asyncmpc.cli.processes import free_ports
from asyncmpc.model.names import block
from benchmarks.common import table
from benchmarks.stores import Stores

STEPS = 2
COLD = Settings(warm_start=False)


class Measured(NamedTuple):
    seconds: float  # Of the quickest step.
    cost: float
    megabytes: float
    threads: int
    bytes_sent: float  # In one step.


async def measured(driver: Controller | Host, states: list[float], barrier: Barrier) -> Measured:
    seconds = []
    async with driver:
        if isinstance(driver, Host):
            await driver.connected()
        for _ in range(STEPS):
            await asyncio.to_thread(barrier.wait, 600)
            started = time.perf_counter()
            result = await driver.step(states)
            seconds.append(time.perf_counter() - started)
            assert result.status == "certified"
        process, sent = psutil.Process(), getattr(driver, "bytes_sent", 0) / STEPS
        megabytes = process.memory_info().rss / 2**20
        return Measured(min(seconds), result.cost, megabytes, process.num_threads(), sent)


def one_process(count: int, place: int, ports: list[int], barrier: Barrier) -> Measured:
    stores = Stores.of("batteries", count, 24)
    problem, part = stores.problem(), block(place, len(ports), count)
    if len(ports) == 1:
        driver = Controller(problem, settings=COLD)
    else:
        addresses = [f"tcp/127.0.0.1:{port}" for port in ports]
        driver = Host(
            [problem.subsystems[each].replace(name=problem.names[each]) for each in part],
            Fleet.from_problem(problem, COLD),
            endpoints=Endpoints(listen=addresses[place], connect=addresses[:place]),
        )
    del problem
    return asyncio.run(measured(driver, list(stores.first[part]), barrier))


def in_processes(count: int, processes: int) -> list[Measured]:
    context, ports = multiprocessing.get_context("spawn"), free_ports(processes)
    with context.Manager() as manager, context.Pool(processes) as pool:
        barrier = manager.Barrier(processes)
        jobs = [(count, place, ports, barrier) for place in range(processes)]
        return pool.starmap(one_process, jobs, chunksize=1)


def line(count: int) -> list[str]:
    (whole,), halves = in_processes(count, 1), in_processes(count, 2)
    seconds = max(each.seconds for each in halves)
    return [
        f"{count:,}",
        f"{whole.seconds:.1f}",
        f"{seconds:.1f}",
        f"{seconds / whole.seconds:.2f}",
        f"{abs(sum(each.cost for each in halves) / whole.cost - 1):.0e}",
        f"{whole.megabytes:.0f}, {max(each.megabytes for each in halves):.0f}",
        str(max(each.threads for each in halves)),
        f"{sum(each.bytes_sent for each in halves) / 1e3:,.0f}",
    ]


def run(out: Path) -> None:
    headings = ["Batteries", "One process (s)", "Two (s)", "Ratio", "Costs differ by"]
    headings += ["MB: one, each of two", "Threads of each", "kB between them"]
    table(headings, map(line, (200, 2000)))
