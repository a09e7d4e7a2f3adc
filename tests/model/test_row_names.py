"""`Shared(names=...)`: the key itself, and all that then calls a shared row by its name."""

import json

import pytest

from asyncmpc import Fleet, ModelError, Shared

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
