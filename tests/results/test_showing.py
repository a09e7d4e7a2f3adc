"""What a user can see of a step: recorded variables, tables, HTML and the log."""

import asyncio
import logging
from xml.etree import ElementTree

import numpy as np
import pytest

from asyncmpc import Controller, ModelError, Network, Scenario, Settings, simulate
from tests.helpers.examples import STATES, controller_of, scenario, tank, tanks, virtual


@pytest.mark.slow
async def test_apdg_records_the_papers_variables_and_they_obey_its_equations():
    result = await controller_of(scenario(step_size=0.08, rest=None)).step(STATES, trace=True)
    frame = result.trace.to_dataframe()
    assert list(frame) == ["agent", "time", "w", "y", "lambda", "alpha", "z", "d", "s"]
    for name, own in frame.groupby("agent"):
        assert len(own) == result.iterations[name]
        w, price, z, d = (np.stack(own[key]) for key in ("w", "lambda", "z", "d"))
        y, alpha = (own[[key]].to_numpy() for key in ("y", "alpha"))
        np.testing.assert_allclose(price, np.maximum(w, 0) / y, atol=1e-12)
        np.testing.assert_allclose(z[1:], w[1:] - alpha[1:] * d[:-1], atol=1e-12)
        np.testing.assert_allclose(alpha[1:, 0], 0.08 * np.diff(own["s"]))
        assert price.any()


async def test_the_automatic_step_is_recorded_as_it_changes():
    result = await virtual(tanks(), on_failure="continue").step(STATES, trace=True)
    steps = result.trace.to_dataframe().query("agent == 'tank1'")["alpha"]
    assert list(steps[:2]) == [0, 0.6]
    assert steps.nunique() > 3


async def test_every_kind_of_event_makes_a_table():
    result = await virtual(tanks(), method="interior").step(STATES, trace=True)
    trace = result.trace
    assert list(trace.to_dataframe()) == ["agent", "time"]
    assert len(trace.to_dataframe("messages")) == result.messages
    assert trace.to_dataframe("updates")["solved"].sum() == sum(result.qp_solves)
    assert trace.to_dataframe("checks")["passed"].iloc[-1]
    with pytest.raises(ModelError, match="^events: .*did you mean 'updates'"):
        trace.to_dataframe("update")


def cells_of(thing):
    page = ElementTree.fromstring(thing._repr_html_().replace("<br>", "<br/>"))
    return [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]


async def test_html_shows_the_figures_and_escapes_the_names():
    name = "<b>R&D $1 $2"
    problem = tanks().replace(subsystems=[tank(name=name), *tanks().subsystems[1:]])
    chosen = Scenario(
        problem=problem, initial_states=STATES, steps=30, settings=Settings(clock="virtual")
    )
    run = await simulate(chosen)
    first = run.results[0]
    assert cells_of(chosen)[1] == [name, "2", "1", "-1.8, 2", "0"]
    assert cells_of(first)[1][:3] == [name, "-1.8, 2", f"{first.inputs[0][0]:.4g}"]
    assert cells_of(run)[1][:3] == ["0", "certified", f"{first.cost:.6g}"]
    assert cells_of(run)[-1] == ["and 6 more"]


async def test_html_shows_who_is_absent():
    result = await virtual(tanks(), on_failure="continue").step([*STATES[:3], None])
    assert "degraded" in result._repr_html_()
    assert cells_of(result)[4][:3] == ["tank4", "–", "–"]


async def test_a_long_step_logs_its_progress_and_then_stops(caplog, monkeypatch):
    monkeypatch.setattr("asyncmpc.control.diagnostics._PERIOD", 0.001)
    with caplog.at_level(logging.DEBUG, "asyncmpc"):
        result = await Controller(tanks(), Network(delay=0.002)).step(STATES)
        await asyncio.sleep(0.01)
    first, *middle, last = caplog.messages
    assert first.startswith("step 0 begins")
    assert any("is running" in line and "failed (violation" in line for line in middle)
    assert f"{sum(result.iterations)} updates, {result.messages} messages; check" in last
    assert "passed" in last
    assert {record.levelname for record in caplog.records} == {"DEBUG"}
