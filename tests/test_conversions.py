"""What passes between the library and its host: warnings, others' objects, JSON and CSV."""

from pathlib import Path

import numpy as np
import pytest

import asyncmpc
from asyncmpc import ModelError
from asyncmpc.local.riccati import lqr
from asyncmpc.plotting import new_figure, save_png


def test_only_the_command_line_touches_the_warning_filters():
    """They belong to the process, so two threads that save and restore them corrupt them."""
    root, words = (
        Path(asyncmpc.__file__).parent,
        ("catch_warnings", "filterwarnings", "simplefilter"),
    )
    found = [p for p in root.rglob("*.py") if any(w in p.read_text("utf-8") for w in words)]
    assert found == [root / "cli" / "__init__.py"]


@pytest.mark.filterwarnings("error")
def test_a_hopeless_riccati_equation_is_refused_without_warnings():
    with pytest.raises(ModelError, match="badly conditioned"):
        lqr(*(np.array([[each]]) for each in (1e200, 1e-200, 1.0, 1.0)))


@pytest.mark.filterwarnings("error")
def test_letters_that_the_font_lacks_are_saved_without_warnings(tmp_path):
    figure = new_figure(2, 2, shown=False)
    label = figure.text(0, 0, "Süd 水槽\nλ")
    save_png(figure, tmp_path / "plot.png")
    assert label.get_text() == "Süd □□\nλ"
