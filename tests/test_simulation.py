import csv

import numpy as np
import pytest
from matplotlib import pyplot

from asyncmpc import Forecast, ModelError, Problem, Scenario, Settings, Shared, Subsystem, simulate
from asyncmpc.writing import write_whole
from tests.helpers.examples import STATES, chargers, controller_of, scenario, tank


def short(**settings):
    return scenario(steps=3, method="newton", **settings)


def assert_labelled(ax):
    assert "(" in ax.get_ylabel() or ax.get_ylabel() == "agent"
    assert ax.get_legend().get_texts()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


async def test_the_default_plant_is_the_model():
    run = await simulate(short())
    x, u = run.states["tank2"], run.inputs["tank2"]
    np.testing.assert_allclose(x[1:], x[:-1] @ tank().A.T + u @ tank().B.T)
    np.testing.assert_allclose(run.shared_use, np.sum(run.inputs, axis=0))
    assert repr(run).startswith("Trajectory(4 subsystems, 3 steps, 3 certified")


@pytest.mark.parametrize("is_async", [False, True])
async def test_the_users_plant_replaces_it_and_cannot_rewrite_the_record(is_async):
    def halving(states, inputs, time):
        for state in states:
            state *= 0.5
        return dict(states.items())

    async def awaited(*arguments):
        return halving(*arguments)

    run = await simulate(short(), plant=awaited if is_async else halving)
    np.testing.assert_allclose(run.states["tank1"], np.outer([1, 0.5, 0.25, 0.125], STATES[0]))


async def test_a_plant_that_returns_nonsense_is_named():
    with pytest.raises(ModelError, match=r"plant\(\.\.\.\)\['tank1'\]: contains NaN"):
        await simulate(short(), plant=lambda states, *_: np.full((4, 2), np.nan))


async def test_noise_is_seeded_and_goes_where_it_is_sent():
    calm = await simulate(short(), steps=1)
    one, same, other = [
        await simulate(short(), steps=1, noise={"tank3": [0.01, 0]}, seed=seed)
        for seed in (1, 1, 2)
    ]
    np.testing.assert_array_equal(one.states, same.states)
    assert one.states["tank3"][1, 0] != other.states["tank3"][1, 0]
    assert np.argwhere(np.array(one.states) != calm.states).tolist() == [[2, 1, 0]]


async def test_forecasts_reach_the_controller_and_the_record():
    night = Scenario(
        problem=chargers(), initial_states=[5, 10, 15], steps=3, settings=Settings(clock="virtual")
    )

    def forecast(time):
        return Forecast(shared={"max": 8 - time})

    run = await simulate(night, forecast=forecast)
    assert run.shared_max.ravel().tolist() == [8, 7, 6]
    np.testing.assert_allclose(run.shared_use, run.shared_max, atol=0.03)
    assert (await simulate(night, forecast=forecast, coordination="none")).shared_use.min() > 15


def store(shared=None, **changes):
    subsystem = Subsystem(**{"A": 1, "B": 1, "Q": 1, "R": 1, "D": 1, "x0": 0} | changes)
    problem = Problem(
        subsystems=[subsystem], horizon=2, shared=shared or Shared(max=9), terminal="none"
    )
    return Scenario(problem=problem, steps=2, settings=Settings(clock="virtual"))


@pytest.mark.parametrize(
    ("chosen", "violation"),
    [
        (store(), 0),
        (store(Shared(max=1.5)), 0.5),
        (store(Shared(max=1.5, soft_price=1)), 0),
        (store(Shared(max=9, polytope={"G": [[2]], "h": [3]})), 1),
        (store(Shared(max=0.25), C=1, D=0), 0.75),
        (store(u_max=1.75), 0.25),
        (store(du_max=0.75), 0.25),
        (store(x_max=2.5), 0.5),
        (store(x_max=2.5, soft_price=1), 0),
        (store(x_min=0.5), 0),
        (store(Cy=2, y_max=5), 1),
    ],
)
async def test_the_violation_is_the_worst_miss_of_anything_hard(chosen, violation):
    async def scripted(agent):
        await agent.propose([1 + agent.time, 0])

    run = await simulate(chosen, algorithm=scripted)
    assert run.states[0].ravel().tolist() == [0, 1, 3]
    assert run.violation == pytest.approx(violation)
    assert run.cost == pytest.approx(
        1 + 1 + 4 + run.bill.get("soft limits", 0) + run.bill.get("soft bounds", 0)
    )


async def test_the_violation_is_of_the_true_states_and_of_what_was_forecast():
    pushed = await simulate(store(x_max=1), steps=1, plant=lambda *_: [3], coordination="central")
    assert pushed.violation == 2
    lowered = await simulate(
        store(x0=-4), forecast=lambda _: Forecast(shared={"max": 0.5}), coordination="none"
    )
    assert lowered.violation == pytest.approx(0.6 * 4 - 0.5, abs=1e-3)  # Alone, u = -0.6 x.


async def test_the_central_closed_loop_agrees_with_the_distributed_one():
    apart, central = await simulate(short()), await simulate(short(), coordination="central")
    np.testing.assert_allclose(apart.inputs, central.inputs, atol=5e-3)


@pytest.mark.slow
async def test_saving_keeps_odd_names_as_plain_text(tmp_path):
    names = ["=1+1", r"$\frac{", '_Ærø, "x"', "水箱"]
    plain = short()
    subsystems = [
        s.replace(name=name) for s, name in zip(plain.problem.subsystems, names, strict=True)
    ]
    run = await simulate(
        Scenario(
            problem=plain.problem.replace(subsystems=subsystems), steps=2, settings=plain.settings
        )
    )
    written = run.save(tmp_path / "new" / "folder")
    assert sorted(written) == sorted((tmp_path / "new" / "folder").iterdir())
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in written[1:])
    with written[0].open(encoding="utf-8", newline="") as file:
        lines = list(csv.DictReader(file))
    assert all(column[0].isalpha() for column in lines[0])
    for name in names:
        assert [float(line[f"u[{name}][0]"]) for line in lines] == run.inputs[name].ravel().tolist()
    assert len(run.plot().axes[0].get_legend().get_texts()) == len([*names, "bounds", "setpoint"])


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    target = write_whole(tmp_path / "a.csv", b"old")

    def disk_fills_up(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", disk_fills_up)
    with pytest.raises(ModelError, match="No space left"):
        write_whole(target, b"half of it", durable=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.slow
async def test_every_plot_has_units_and_a_legend():
    run = await simulate(short())
    panels = run.plot(await simulate(short(), coordination="none")).axes
    trace = (await controller_of(scenario()).step(STATES, trace=True)).trace
    errors = trace.plot_price_error()
    for ax in (*panels, errors, trace.plot_timeline()):
        assert_labelled(ax)
    assert (len(panels), panels[-1].get_xlabel(), errors.get_yscale()) == (5, "time (steps)", "log")
    assert len(trace.plot_graph().patches) == 7
