"""`Shared(names=...)`: the key itself, and all that then calls a shared row by its name."""

import json

import pytest

from asyncmpc import (
    CentralController,
    Fleet,
    Forecast,
    InfeasibleError,
    ModelError,
    Problem,
    Scenario,
    Settings,
    Shared,
    Subsystem,
    load_scenario,
    simulate,
)

NAMES = ("north", "south")


def test_names_say_how_many_rows_there_are():
    assert Shared(names=NAMES, max=5).max.tolist() == [5, 5]
    assert Shared(names=NAMES, schedule={"max": [5, 4, 3]}).schedule.max.shape == (3, 2)
    assert Shared(names=" feeder ", max=5).names == ("feeder",)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["a"], "has 1 name, and the other keys have 2 rows"),
        (["a", "b", "c"], "has 3 names"),
        (["a", "a "], "2 are named 'a'"),
        ([], "is empty"),
        (["a", 1], "expected text"),
        (["a", ""], "printable"),
        ({"a", "b"}, "no order"),
        (7, "expected a list"),
    ],
)
def test_bad_names_are_refused(names, words):
    with pytest.raises(ModelError, match=words) as caught:
        Shared(names=names, max=[1, 2])
    assert caught.value.field.startswith("names")


def test_a_fleet_stores_names_only_if_it_has_them():
    named = Fleet(names=["van"], horizon=2, shared=Shared(names=NAMES, max=5))
    assert Fleet.model_validate_json(named.model_dump_json()).shared.names == NAMES
    unnamed = named.replace(shared=Shared(max=[5, 5]))
    assert "names" not in json.loads(unnamed.model_dump_json())["shared"]


def street(names=NAMES, **keys):
    """Only the second row binds."""
    room = Subsystem(A=0.9, B=1, Q=1, R=1, D=[1, 1], x0=-5, **keys)
    shared = Shared(names=names, max=[9, 1])
    problem = Problem(subsystems=[room] * 2, horizon=2, shared=shared, terminal="none")
    return Scenario(problem=problem, settings=Settings(clock="virtual"), steps=1)


async def test_prices_and_tables_go_by_name():
    run, unnamed = await simulate(street()), await simulate(street(None))
    (result,) = run.results
    assert (result.prices == unnamed.results[0].prices).all()
    assert result.prices_by_name["south"].tolist() == result.prices[:, 1].tolist()
    assert result.prices_by_name["south"][0] > 1 > result.prices_by_name["north"][0]
    assert result.to_dict()["row_names"] == list(NAMES)
    assert "row_names" not in unnamed.results[0].to_dict()
    assert run.to_dataframe()["max[south]"][0] == unnamed.to_dataframe()["max[1]"][0] == 1
    assert "south: " in result._repr_html_()
    assert "south: " in run._repr_html_()


async def test_errors_go_by_name():
    controller = CentralController(street(u_min=1).problem)
    with pytest.raises(InfeasibleError, match="the max of row 'south'") as caught:
        await controller.step([0, 0])
    assert 1 in caught.value.rows
    with pytest.raises(ModelError, match="in shared row 'south'"):
        await controller.step([0, 0], forecast=Forecast(shared={"min": 2}))
    with pytest.raises(ModelError, match="in shared row 'south'; swap"):
        Shared(names=NAMES, min=2, max=[9, 1])
    with pytest.raises(ModelError, match="of shared row 'south', which is not inside"):
        CentralController(street(x_ref=10, u_ref=1).problem.replace(terminal="set"))


def test_a_file_keeps_the_names(tmp_path):
    assert load_scenario(street().save(tmp_path / "a.toml")).problem.shared.names == NAMES


@pytest.mark.slow
async def test_plots_go_by_name():
    from matplotlib.figure import Figure

    run, ax = await simulate(street()), Figure().add_subplot()
    assert run.plot_shared(row="south", ax=ax).get_ylabel() == "south"
    with pytest.raises(ModelError, match="did you mean 'south'"):
        run.plot_shared(row="sout", ax=ax)
