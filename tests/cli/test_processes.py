"""One process per agent, on 127.0.0.1."""

import json
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from asyncmpc import load_scenario
from asyncmpc.cli.processes import free_ports
from asyncmpc.files.scenario import shipped
from tests.helpers.examples import NAMES
from tests.helpers.reference import Reference, verify_binding

pytestmark = pytest.mark.slow


@pytest.fixture
def start():
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "asyncmpc", *map(str, arguments)]
        started.append(
            psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
        return started[-1]

    def kill_all():
        for process in started:
            if process.poll() is None:
                process.kill()

    # A run in a shell's background ignores Ctrl-C, and the children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    watchdog = threading.Timer(120, kill_all)
    watchdog.start()
    yield start
    watchdog.cancel()
    signal.signal(signal.SIGINT, inherited)
    kill_all()
    for process in started:
        process.communicate()


@pytest.fixture
def quick(tmp_path):
    """Injected waits add up over a step's hundred hops, and would use up a test's deadline."""
    text = shipped()["tanks_tight"].read_text("utf-8")
    text = re.sub(r"(?m)^(reuse_active_set|rest) = .*", "", text)  # Or a deadline would be tight.
    text, waits = re.subn(r"(?m)^(delay|compute_time) = .*", r"\1 = 0", text)
    assert waits == 5
    (path := tmp_path / "quick.toml").write_text(text, "utf-8")
    return path


def next_record(agent):
    line = agent.stdout.readline()
    assert line, f"the agent ended with status {agent.wait()}: {agent.stderr.read()}"
    return json.loads(line)


def agents_of(scenario):
    """Found by their command line, so that orphans count too."""
    wanted = {"agent", str(scenario.resolve())}
    return [
        each
        for each in psutil.process_iter(["cmdline"])
        if wanted <= {*(each.info["cmdline"] or ())}
    ]


def endless_run(start, quick, *flags):
    """A run that cannot finish while a test looks at it, and its agents once they have sockets."""
    parent = start("run", quick, "--transport=zenoh", "--steps=100000", *flags)
    while len(agents := agents_of(quick)) < 4 or not all(each.net_connections() for each in agents):
        assert parent.poll() is None
        time.sleep(0.05)
    return parent, agents


def test_run_gives_the_same_results_and_ends_its_agents(start, quick, method):
    parent = start("run", quick, "--transport=zenoh", "--json", "--steps=3", f"--method={method}")
    out, err = parent.communicate()
    assert (parent.returncode, err) == (0, "")
    assert not agents_of(quick)
    chosen = load_scenario(quick)
    first, *rest = (SimpleNamespace(**step) for step in json.loads(out)["steps"])
    verify_binding(chosen.problem, first, chosen.settings)
    assert [
        Reference(chosen.problem, chosen.settings).verify(each).cost < first.cost for each in rest
    ] == [True] * 2


def test_run_opens_only_loopback(start, quick, method):
    _, agents = endless_run(start, quick, f"--method={method}")
    assert {each.laddr.ip for agent in agents for each in agent.net_connections()} == {"127.0.0.1"}


@pytest.mark.parametrize("ending", ["ctrl-c", "parent killed", "agent killed"])
def test_no_process_is_left_behind(start, quick, ending):
    parent, agents = endless_run(start, quick)
    victim = agents[2] if ending == "agent killed" else parent
    victim.send_signal(signal.SIGINT if ending == "ctrl-c" else signal.SIGKILL)
    _, err = parent.communicate()
    assert parent.returncode == {"ctrl-c": 130, "parent killed": -9, "agent killed": 4}[ending]
    assert "Traceback" not in err
    # Only a killed parent leaves its agents to notice and end by themselves.
    patience = time.monotonic() + (5 if ending == "parent killed" else 0)
    while agents_of(quick) and time.monotonic() < patience:
        time.sleep(0.05)
    assert not agents_of(quick)


def test_an_infeasible_agent_sets_the_exit_status(start, quick):
    quick.write_text(quick.read_text("utf-8").replace("[2, -0.8]", "[2, 3]"), "utf-8")
    parent = start("run", quick, "--transport=zenoh")
    assert "'tank2' has no feasible plan: it cannot meet x_max[1]" in parent.communicate()[1]
    assert parent.returncode == 3


def test_a_killed_agent_costs_fallbacks_until_it_is_restarted(start, quick, method):
    addresses = [f"tcp/127.0.0.1:{port}" for port in free_ports(4)]

    def agent(index):
        peers = [f"--connect={each}" for each in addresses if each != addresses[index]]
        flags = ["--json", "--deadline=2", "--steps=100000", f"--method={method}"]
        return start(
            "agent", quick, f"--name={NAMES[index]}", f"--listen={addresses[index]}", *peers, *flags
        )

    def until(process, wanted):
        while (record := next_record(process)).get("status") != wanted:
            pass
        return record

    agents = [agent(index) for index in range(4)]
    for each in agents:
        until(each, "certified")
    agents[1].kill()  # With no pause between steps, it is in the middle of one.
    missed = [until(agents[index], "fallback") for index in (0, 2, 3)]
    assert all(record["solve_time"] < 4 for record in missed)
    agents[1] = agent(1)
    rejoined = until(agents[1], "certified")["time"]
    records = []
    for each in agents:
        while (record := until(each, "certified"))["time"] <= rejoined:
            pass
        records.append(record)
    assert {record["time"] for record in records} == {rejoined + 1}
    chosen = load_scenario(quick)
    whole = {key: [record[key][0] for record in records] for key in ("states", "plans")}
    cost, gap = sum(record["cost"] for record in records), records[0]["gap_bound"]
    result = SimpleNamespace(status="certified", cost=cost, gap_bound=gap, **whole)
    Reference(chosen.problem, chosen.settings).verify(result)


@pytest.mark.parametrize(("method", "victim"), [("apdg", 1), ("newton", 2), ("interior", 0)])
def test_the_others_keep_charging_while_one_is_killed_and_restarted(
    start, tmp_path, method, victim
):
    """In a complete graph agent 0 is the root of `interior`."""
    car = {"A": 0.5, "B": 1, "Q": 1, "R": 0.1, "D": 1, "x_ref": 30, "u_min": 0, "u_max": 7, "x0": 0}
    table = {"horizon": 3, "terminal": "cost", "shared": {"max": 12}, "defaults": car}
    table |= {
        "subsystems": [{"name": n} for n in "abc"],
        "network": {"graph": "complete", "delay": 0.005},
    }
    (path := tmp_path / "cars.json").write_text(json.dumps(table))
    addresses, seen = [f"tcp/127.0.0.1:{port}" for port in free_ports(3)], {}

    def agent(index):
        peers = [f"--connect={each}" for each in addresses if each != addresses[index]]
        flags = ["--json", "--on-failure=continue", "--deadline=20", "--steps=100000"]
        own = [f"--name={'abc'[index]}", f"--listen={addresses[index]}", f"--method={method}"]
        return start("agent", path, *own, *peers, *flags)

    def until(index, size, after=-1):
        while True:
            record = next_record(agents[index])
            seen.setdefault(record["time"], {})[index] = record.get("inputs", [[0]])[0][0]
            if record["time"] > after and len(record.get("groups", [[]])[0]) == size:
                return record["time"]

    agents, others = [agent(index) for index in range(3)], {0, 1, 2} - {victim}
    together = max(until(index, 3) for index in range(3))
    agents[victim].kill()  # With no pause between steps, it is in the middle of one.
    apart = max(until(index, 2, together) for index in others)
    later = max(until(index, 2, apart) for index in others)
    assert 7.8 < sum(seen[later].values()) <= 8 + 1e-6
    agents[victim] = agent(victim)
    rejoined = until(victim, 3, later)
    for index in others:
        until(index, 3, rejoined - 1)
    assert sum(seen[rejoined].values()) > 11.8
    assert max(sum(inputs.values()) for inputs in seen.values()) <= 12 + 1e-6


MINE = """
from tests.helpers.random_algorithms import tracking

async def fails(agent):
    if agent.name == "tank2":
        raise KeyError("mine")
    await tracking(agent)
"""


@pytest.mark.parametrize("transport", ["queue", "zenoh"])
def test_the_users_algorithm_runs_from_the_working_directory(
    start, quick, tmp_path, monkeypatch, transport
):
    (tmp_path / "mine.py").write_text(MINE, "utf-8")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    monkeypatch.chdir(tmp_path)
    flags = quick, "--steps=1", f"--transport={transport}", "--json"
    (found,) = json.loads(start("run", *flags, "--algorithm=mine:tracking").communicate()[0])[
        "steps"
    ]
    assert (found["method"], found["notes"]) == ("tracking", [])
    chosen = load_scenario(quick)
    verify_binding(chosen.problem, SimpleNamespace(**found), chosen.settings)
    _, error = start("run", *flags, "--algorithm=mine:fails").communicate()
    assert re.search(r"KeyError: 'mine'.*agent\s+'tank2'", error, re.S)


def street(tmp_path, count):
    car = {"A": 0.5, "B": 1, "Q": 1, "R": 0.1, "D": 1, "x_ref": 30, "u_min": 0, "u_max": 7, "x0": 0}
    table = {"horizon": 3, "terminal": "none", "shared": {"max": 4 * count}, "defaults": car}
    table["subsystems"] = [{"name": f"car{k}"} for k in range(count)]
    (path := tmp_path / "street.json").write_text(json.dumps(table))
    return path


def test_run_splits_a_fleet_over_a_few_processes(start, tmp_path):
    path = street(tmp_path, 70)
    flags = "--transport=zenoh", "--json", "--steps=1"
    assert "--processes: 70 processes is over" in start("run", path, *flags).communicate()[1]
    (found,) = json.loads(start("run", path, *flags, "--processes=3").communicate()[0])["steps"]
    verify_binding(load_scenario(path).problem, SimpleNamespace(**found))


def test_agent_takes_several_names_and_finds_the_others_by_itself(start, quick):
    (base,) = free_ports(1)
    flags = quick, "--steps=1", f"--base-port={base}"
    several = start("agent", *flags, *(f"--name={NAMES[each]}" for each in (0, 1, 3)))
    one = start("agent", *flags, f"--name={NAMES[2]}")
    assert re.search(r"certified in .*inputs tank1 .*tank4 ", several.communicate()[0])
    assert re.search(r"certified in .*input ", one.communicate()[0])


def test_two_hosts_carry_on_while_the_third_is_killed_and_restarted(start, tmp_path):
    path, seen = street(tmp_path, 30), {}
    addresses = [f"tcp/127.0.0.1:{port}" for port in free_ports(3)]

    def host(place):
        peers = [f"--connect={each}" for each in addresses if each != addresses[place]]
        flags = ["--json", "--on-failure=continue", "--deadline=10", "--steps=100000"]
        own = [f"--part={place + 1}/3", f"--listen={addresses[place]}"]
        return start("agent", path, *own, *peers, *flags)

    def until(place, size, after=-1):
        while True:
            record = next_record(hosts[place])
            assert place == 0 or record["solve_time"] <= 10
            seen.setdefault(record["time"], {})[place] = sum(u for (u,) in record.get("inputs", ()))
            if record["time"] > after and len(record.get("groups", [[]])[0]) == size:
                return record["time"]

    hosts = [host(place) for place in range(3)]
    together = max(until(place, 30) for place in range(3))
    hosts[0].kill()  # It has the root, and with no pause between steps is in the middle of one.
    apart = max(until(place, 20, together) for place in (1, 2))
    later = max(until(place, 20, apart) for place in (1, 2))
    assert sum(seen[later].values()) == pytest.approx(80)
    hosts[0] = host(0)
    rejoined = until(0, 30, later)
    for place in (1, 2):
        until(place, 30, rejoined - 1)
    assert sum(seen[rejoined].values()) == pytest.approx(120)
    assert max(sum(inputs.values()) for inputs in seen.values()) <= 120 + 1e-6
