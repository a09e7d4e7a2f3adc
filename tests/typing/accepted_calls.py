"""A user's file that mypy must accept, with no plugin, and that must run."""

from collections.abc import Callable
from pathlib import Path
from typing import assert_type

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import signal, sparse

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
    algorithms,
    load_scenario,
    simulate,
)
from asyncmpc.energy import battery, charger, heat_pump
from asyncmpc.experiments import compare

Array = NDArray[np.float64]

# Matrices and vectors: scalars, lists, tuples, arrays, sparse matrices and pandas.
car = Subsystem(name="van", A=1, B=0.46, Q=np.float32(1), R=np.int64(1), D=1, x0=10)
Subsystem(A=[[1, 0], [0.5, 1]], B=(0, 1), Q=[1, 0.5], x_ref=range(2))
Subsystem(A=np.eye(2), B=[np.ones(1), [2]], Q=sparse.csr_array(np.eye(2)))
Subsystem(A=pd.DataFrame(np.eye(2)), B=pd.Series([0.0, 1.0]))
mixed_rows = [[1, 0], [0.5, 1]]
tank = Subsystem(A=mixed_rows, B=[0, 1], x_min=[None, 0], x_max=np.inf, u_max=None)
tank.replace(soft_price=[None, 2], laws="x_min", dead_time=np.int64(1), P=None)
tank.replace(laws=["x_min[1]"], B=np.eye(2), opposed_inputs=[0, 1])
tank.replace(compute_time=lambda name, time: 0.01)
Subsystem.from_system(signal.StateSpace([[0]], [[1]], [[1]], [[0]]), 0.5, outputs=True, y_max=2)

# Nested tables: dicts, pandas, and what another description has stored.
plan = {"u_max": [11, None, 0], "u_price": np.array([0.3, 0.1])}
scheduled = car.replace(schedule=plan, u_polytope={"G": 1, "h": 5})
car.replace(schedule=scheduled.schedule, u_polytope=scheduled.u_polytope, Q=scheduled.Q)
car.replace(schedule=pd.DataFrame({"u_max": [11, 0]}))
car.replace(schedule=pd.Series([11, 0], name="u_max"))
car.replace(estimator={"process_noise": 0.1, "measurement_noise": [0.1]})
shared = Shared(max=15)
Shared(min=[None, 0], max=np.ones(2), schedule={"base": [[0, 1], [0.5, 0]]}).replace(max=2)

cars = [car, car.replace(name="taxi")]
problem = Problem(subsystems=cars, horizon=8, shared=shared, terminal="cost")
problem.replace(subsystems=(each for each in cars), horizon=np.int64(4), shared={"max": 9})
problem.replace(subsystems=[{"A": 1, "B": 1}, car], terminal="none")
settings = Settings(method="newton", clock="virtual", patience=3, max_updates=np.int64(50))
settings.replace(margin=None, relative_gap=np.float64(1e-3))

Network.ring(4, delay=0.1, loss=0.2, faults=Fault(agent=0, steps=range(3)))
Network.random(np.int64(5), degree=2, seed=1, faults=[{"agent": 1}, Fault(link=[0, 1])])
Network.star(3, delay=lambda sender, receiver, time, rng: rng.exponential(0.01))
Network.complete(2, delay=[[0, 1, 0.2]])
Network(edges=np.array([[0, 1], [1, 0]]), delay={(0, 1): 0.1})
delays = {("van", "taxi"): 0.2, ("taxi", "van"): lambda sender, receiver, time: 0.1}
network = Network(edges=[("van", "taxi"), ["taxi", "van"]], delay=delays)
network.replace(edges=None, graph="ring", delay=network.delay, faults=network.faults)
Fault(link=("van", 1), start=1, duration=2.5).replace(steps=np.arange(2))

scenario = Scenario(problem=problem, network=network, settings={"clock": "virtual"}, steps=3)
scenario.replace(initial_states=[10, [12.5]], labels={"time": "hours"})
scenario.replace(initial_states={"van": 10, 1: np.ones(1)})
scenario.replace(initial_states=pd.Series({"van": 10.0, "taxi": 12.0}))
mixed_states = {"van": 10, "taxi": [12.5]}
scenario.replace(initial_states=mixed_states)

forecast = Forecast({"van": plan, 1: {"u_max": 7}}, every=pd.DataFrame({"u_price": [1, 2]}))
forecast.replace(shared={"max": [40, 25]}, every=forecast.every, subsystems=forecast.subsystems)

fleet = Fleet(names=["van", "taxi"], horizon=6, shared=shared, least_use=0, input_rows=[0])
fleet.replace(name="depot", most_use=[22, None], settings=settings)
Endpoints(listen="tcp/127.0.0.1:7450").replace(connect=["tcp/127.0.0.1:7451"])


def needs_files() -> Endpoints:
    tls = Tls(authority="ca.pem", certificate=Path("van.pem"), key="van.key")
    return Endpoints(tls=tls.replace(key=Path("new.key")))


# What is read back has the type that is stored.
assert_type(car.A, Array)
assert_type(car.u_max, Array | None)
assert_type(car.replace(Q=2), Subsystem)
assert_type(car.compute_time, float | Callable[..., float])
assert_type(shared.max, Array | None)
assert_type(forecast.every.u_price, Array | None)
assert_type(problem.subsystems, tuple[Subsystem, ...])
assert_type(problem.horizon, int)
assert_type(settings.relative_gap, float)


# Devices take series of every kind, and any key of a subsystem.
hourly = pd.Series([1.0, 2.0])
charger(max_kw=11, kwh=np.float32(3), departure=np.int64(4), price=hourly, name="van", D=[1, 0])
battery(capacity_kwh=1, max_kw=1, load_kw=np.ones(3), solar_kw=(1, 2), import_price=range(3))
heat_pump(
    max_kw=1, loss_kw_per_degree=0.3, capacity_kwh_per_degree=6, cop=hourly, outdoor_c=[5, 6.5]
)


async def runs_that_take_too_long_to_make_here() -> None:
    tanks = load_scenario("tanks_tight")
    controller = Controller(tanks.problem)
    await controller.step(np.zeros((4, 2)), time=np.int64(1), deadline=2)
    await controller.step({"tank1": [0, 1.5], "tank2": None}, previous_inputs={0: 1})
    await controller.step(measurements=[[0, None], (1, 2), np.ones(2), pd.Series([1.0, 2.0])])
    await simulate(tanks, steps=np.int64(3), noise={"tank1": 0.1, "tank2": [1, 2]})
    rivals = {"ADMM": algorithms.admm, "APDG": "apdg"}
    await compare(rivals, tanks, np.arange(3), {"network.loss": np.linspace(0, 0.2, 3)})
