"""What a user's type checker sees, and that it agrees with what happens at run time."""

import dataclasses
import runpy
import subprocess
import sys
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

from asyncmpc.local.fleet import Fleet, FleetKeys, FleetOptions
from asyncmpc.model.endpoints import Endpoints, EndpointsKeys, Tls, TlsKeys
from asyncmpc.model.forecast import Forecast, ForecastKeys, Outlook, SharedOutlook
from asyncmpc.model.network import Fault, FaultKeys, Network, NetworkKeys
from asyncmpc.model.problem import Problem, ProblemKeys
from asyncmpc.model.scenario import Scenario, ScenarioKeys, ScenarioOptions
from asyncmpc.model.settings import Settings, SettingsKeys
from asyncmpc.model.shared import SHARED_SIGNALS, Shared, SharedKeys
from asyncmpc.model.subsystem import Schedule, Subsystem, SubsystemKeys

HERE = Path(__file__).parent
KEYS = {
    Subsystem: SubsystemKeys,
    Shared: SharedKeys,
    Problem: ProblemKeys,
    Settings: SettingsKeys,
    Network: NetworkKeys,
    Fault: FaultKeys,
    Scenario: ScenarioKeys,
    Forecast: ForecastKeys,
    Fleet: FleetKeys,
    Endpoints: EndpointsKeys,
    Tls: TlsKeys,
}
OPTIONS = {Subsystem: SubsystemKeys, Scenario: ScenarioOptions, Fleet: FleetOptions}
# Their constructors put a default in place of None before the fields see it.
NONE_MEANS_DEFAULT = {Scenario: {"initial_states"}, Forecast: {"subsystems", "every", "shared"}}


def by_name(kind):
    return kind.__name__


def admitting_none(types):
    return {key for key, kind in types.items() if type(None) in get_args(kind)}


@pytest.mark.parametrize("description", KEYS, ids=by_name)
def test_the_typed_keys_are_the_fields(description):
    accepted = get_type_hints(KEYS[description])
    stored = {key: field.annotation for key, field in description.model_fields.items()}
    assert accepted.keys() == stored.keys()
    takes_none = admitting_none(stored) | NONE_MEANS_DEFAULT.get(description, set())
    assert admitting_none(accepted) == takes_none


@pytest.mark.parametrize("description", OPTIONS, ids=by_name)
def test_the_typed_options_are_the_fields_with_a_default(description):
    optional = {key for key, field in description.model_fields.items() if not field.is_required()}
    assert OPTIONS[description].__optional_keys__ == optional


def test_the_outlooks_hold_the_keys_that_may_be_scheduled():
    def names(kind):
        return [field.name for field in dataclasses.fields(kind)]

    assert names(Outlook) == list(Schedule.model_fields)
    assert names(SharedOutlook) == [*SHARED_SIGNALS, "facets"]


def test_the_accepted_calls_run():
    runpy.run_path(str(HERE / "accepted_calls.py"))


@pytest.mark.slow
def test_mypy_accepts_and_rejects_the_right_calls(tmp_path):
    files = [HERE / "accepted_calls.py", HERE / "rejected_calls.py"]
    # A user has none of our configuration, and sees no errors from inside an installed package.
    options = ["--config-file=", "--strict", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    command = [sys.executable, "-m", "mypy", *options, *files]
    done = subprocess.run(command, cwd=HERE.parents[1], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
