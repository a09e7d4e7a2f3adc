import dataclasses
import json
import re
from importlib import metadata

import pytest

from asyncmpc import StepResult
from asyncmpc.files.scenario import shipped

# With the default pace, which gives the same answers sooner.
TANKS = re.sub(
    r"(?m)^(reuse_active_set|rest) = .*", "", shipped()["tanks_tight"].read_text("utf-8")
)


@pytest.fixture
def edited(tmp_path):
    def write(*pairs):
        text = TANKS
        for old, new in pairs:
            assert old in text
            text = text.replace(old, new)
        (path := tmp_path / "edited.toml").write_text(text, "utf-8")
        return path

    return write


def test_run_prints_a_summary(asyncmpc):
    status, out, err = asyncmpc("run", "tanks_tight", "--steps", 2)
    assert (status, err) == (0, "")
    assert "2 of 2 steps certified by apdg among 4 agents" in out
    assert "limits kept" in out


@pytest.mark.slow
def test_json_is_all_that_is_printed_even_with_out(asyncmpc, tmp_path):
    flags = ["--steps=2", "--method=newton", "--qp-solver=daqp", "--json", "--out", tmp_path]
    status, out, err = asyncmpc("run", "tanks_tight", *flags)
    steps = json.loads(out)["steps"]
    assert (status, err, len(steps)) == (0, "", 2)
    every = {field.name for field in dataclasses.fields(StepResult)}
    assert set(steps[0]) == every - {"trace", "row_names", "allowances"}  # It has none of these.
    assert steps[0]["solve_time"] < 10 * 0.0661
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "inputs.png", "shared.png", "solve_time.png", "states.png", "trajectory.csv",
    ]  # fmt: skip


@pytest.mark.parametrize("name", shipped())
def test_check_describes_each_shipped_scenario(asyncmpc, name):
    status, out, _ = asyncmpc("check", name)
    assert status == 0
    assert f"{name} is valid" in out


def test_a_limit_that_nobody_uses_draws_a_warning(asyncmpc, edited):
    status, _, err = asyncmpc("check", edited(("D = 1", "")))
    assert (status, err.split(",")[0]) == (0, "warning: no subsystem uses shared row 0")


def test_version(asyncmpc):
    assert asyncmpc("--version")[:2] == (0, metadata.version("asyncmpc") + "\n")


def test_names_are_not_read_as_markup(asyncmpc, edited):
    _, out, _ = asyncmpc("check", edited(("tank1", "[/b]:smile:")))
    assert "[/b]:smile:" in out


@pytest.mark.parametrize(
    ("edits", "flags", "status", "message"),
    [
        ([("Q = 5", "Q = -5")], [], 2, "edited.toml: subsystems[0].Q: has the eigenvalue"),
        ([("u_min = -1", "u_min = 0.5")], [], 2, "edited.toml: subsystems[0].u_min: in 'tank1'"),
        ([], ["--method", "admm"], 2, "--method: should be 'apdg', 'newton' or 'interior'"),
        ([], ["--transport", "zenoh", "--clock", "virtual"], 2, "--clock"),
        ([], ["--out", __file__], 2, "cannot be used as a folder"),
        ([("[2, -0.8]", "[2, 3]")], [], 3, "'tank2' has no feasible plan"),
        (
            [("1.0\n", "0.25\n"), ("[2, -0.8]", "[-1, -1]"), ("[-1, 1]", "[-1, -1]")],
            [],
            3,
            "the shared limits cannot be met",
        ),
        ([("relative_gap = 0", "max_updates = 3")], [], 4, "no certificate"),
        ([], ["--deadline", "0.1"], 4, "the deadline of 0.1 s passed"),
    ],
)
def test_each_failure_has_its_status_and_one_clear_line(
    asyncmpc, edited, edits, flags, status, message
):
    code, out, err = asyncmpc("run", edited(*edits), *flags)
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert message in err


@pytest.mark.slow
def test_a_run_that_fails_midway_keeps_its_steps(asyncmpc, edited, tmp_path):
    dying = edited(
        ("delay = 0.0661", 'delay = 0.0661\nfaults = [{ agent = "tank2", steps = [2] }]')
    )
    status, _, err = asyncmpc("run", dying, "--out", tmp_path / "out")
    assert status == 4
    assert "Stopped after 2 steps" in err
    assert "Not heard: tank2" in err
    assert len((tmp_path / "out" / "trajectory.csv").read_text().splitlines()) == 3
    status, out, _ = asyncmpc("run", dying, "--deadline", 5, "--steps", 4, "--json")
    statuses = [step["status"] for step in json.loads(out)["steps"]]
    assert (status, statuses) == (0, ["certified", "certified", "fallback", "certified"])


def test_a_degraded_run_names_its_groups_and_shortfalls_and_exits_0(asyncmpc, edited):
    dying = edited(
        ("delay = 0.0661", 'delay = 0.0661\nfaults = [{ agent = "tank2" }]'),
        ("[2, -0.8]", "[2, 3]"),
    )
    status, out, err = asyncmpc("run", dying, "--on-failure=continue", "--noise=0.01", "--steps=2")
    assert (status, err) == (0, "")
    assert "split into" in out
    assert "bounds missed for tank2 by" in out


@pytest.mark.slow
def test_paper_writes_four_figures_per_limit_and_a_table(asyncmpc, tmp_path):
    status, out, progress = asyncmpc("paper", "--out", tmp_path, "--seeds", 1)
    kinds = ("activation", "solve_time", "constraint", "states")
    figures = {f"{kind}_{limit}.png" for kind in kinds for limit in (1.5, 1.0)}
    assert (status, {path.name for path in tmp_path.iterdir()}) == (
        0,
        figures | {"measurements.csv", "race.png", "race.csv"},
    )
    assert "Σu as printed: 1.482" in out
    assert "0 of 47 runs" in progress
    assert "47 of 47 runs" in progress
    assert '10 × slower",APDG in lockstep' in (tmp_path / "measurements.csv").read_text("utf-8")


@pytest.mark.parametrize(("name", "dearer"), [("ev_overnight", True), ("depot", False)])
@pytest.mark.slow
def test_a_coordinated_bill_that_is_higher_says_why(asyncmpc, name, dearer):
    status, out, _ = asyncmpc("run", name, "--steps", 1)
    assert status == 0
    assert "uncoordinated" in out
    assert ("the bill covers only the 1 step that ran" in out) == dearer
