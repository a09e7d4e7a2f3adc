"""Mistakes that mypy must find, with no plugin. This file is never run.

Each line ignores the one error that it expects. Under `--strict`, an `ignore` that is not needed
is an error itself, so the file passes only if every line is rejected for the stated reason.
"""

from scipy import signal

from asyncmpc import (
    Controller,
    Endpoints,
    Fault,
    Fleet,
    Forecast,
    Network,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    Tls,
)
from asyncmpc.energy import charger

car = Subsystem(A=1, B=1)
shared = Shared(max=1)
problem = Problem(subsystems=[car], horizon=8, shared=shared)
system = signal.StateSpace([[0]], [[1]], [[1]], [[0]])

# Keys that do not exist.
Subsystem(A=1, B=1, umax=1)  # type: ignore[call-arg]
Subsystem.from_system(system, 0.5, umax=1)  # type: ignore[call-arg]
Subsystem.from_system(system, 0.5, A=1)  # type: ignore[call-arg]
Shared(maximum=1)  # type: ignore[call-arg]
Problem(subsystems=[car], horizon=8, shared=shared, termnal="cost")  # type: ignore[call-arg]
Settings(solver="daqp")  # type: ignore[call-arg]
Network(dealy=1)  # type: ignore[call-arg]
Network.ring(4, dealy=1)  # type: ignore[call-arg]
Network.complete(4, dealy=1)  # type: ignore[call-arg]
Network.star(4, dealy=1)  # type: ignore[call-arg]
Network.exponential(4, dealy=1)  # type: ignore[call-arg]
Network.random(4, graph="ring")  # type: ignore[call-arg]
Fault(agent=0, step=[1])  # type: ignore[call-arg]
Scenario(problem=problem, solver=Settings())  # type: ignore[call-arg]
Forecast(u_max=1)  # type: ignore[arg-type]
Fleet(names=["van"], horizon=8, shared=shared, least=0)  # type: ignore[call-arg]
Endpoints(bind="tcp/127.0.0.1:7450")  # type: ignore[call-arg]
car.replace(umax=1)  # type: ignore[call-arg]
shared.replace(maximum=1)  # type: ignore[call-arg]
problem.replace(steps=1)  # type: ignore[call-arg]
Settings().replace(solver="daqp")  # type: ignore[call-arg]
Network().replace(dealy=1)  # type: ignore[call-arg]
Fault(agent=0).replace(step=[1])  # type: ignore[call-arg]
Scenario(problem=problem).replace(horizon=8)  # type: ignore[call-arg]
Forecast().replace(u_max=1)  # type: ignore[call-arg]
Fleet.from_problem(problem).replace(least=0)  # type: ignore[call-arg]
Endpoints().replace(bind="tcp/127.0.0.1:7450")  # type: ignore[call-arg]
Tls(authority="a", certificate="c", key="k").replace(password="p")  # type: ignore[call-arg]
print(car.umax)  # type: ignore[attr-defined]

# Keys that are missing.
Problem(subsystems=[car])  # type: ignore[call-arg]
Scenario(steps=3)  # type: ignore[call-arg]
Fleet(horizon=8, shared=shared)  # type: ignore[call-arg]
Tls(authority="a", certificate="c")  # type: ignore[call-arg]

# Values of the wrong type.
Problem(subsystems=[car], horizon="8", shared=shared)  # type: ignore[arg-type]
Problem(subsystems=[car], horizon=8, shared=10)  # type: ignore[arg-type]
problem.replace(terminal="costs")  # type: ignore[arg-type]
Subsystem(A="1", B=1)  # type: ignore[arg-type]
Subsystem(A=None, B=1)  # type: ignore[arg-type]
Subsystem.from_system([[1]], 0.5)  # type: ignore[arg-type]
car.replace(dead_time=0.5)  # type: ignore[arg-type]
car.replace(schedule=[1, 2])  # type: ignore[arg-type]
Shared(max={"feeder": 1})  # type: ignore[arg-type]
Settings(method="admm")  # type: ignore[arg-type]
Network.ring("4")  # type: ignore[arg-type]
Network.from_graph([(0, 1)])  # type: ignore[arg-type]
Network(loss=[0.1])  # type: ignore[arg-type]
Fault(agent=0, steps=3)  # type: ignore[arg-type]
Forecast(every=[1, 2])  # type: ignore[arg-type]
Endpoints(listen=7450)  # type: ignore[arg-type]

# Devices and steps.
charger(umax=1)  # type: ignore[call-arg]
charger(max_kw="11")  # type: ignore[arg-type]
Controller(problem).step_sync([1], deadline="soon")  # type: ignore[arg-type]
Controller(problem).step_sync(car)  # type: ignore[arg-type]
