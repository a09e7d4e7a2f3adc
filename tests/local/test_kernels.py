"""The compiled phases give what those in NumPy give, also when a number is not finite."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asyncmpc
from asyncmpc import ModelError, Shared
from asyncmpc.local.ipm import compiled
from asyncmpc.local.ipm.iterate import CoupledIterate, Iterate
from asyncmpc.local.ipm.kkt import BandedKkt, CoupledKkt
from asyncmpc.local.ipm.lagrangian import Point
from asyncmpc.protocol.interior.agent import AgentWorker
from tests.helpers import random_bills
from tests.helpers.examples import (
    STATES,
    depot,
    first_states,
    following,
    platoon,
    pump,
    rooms,
    street,
    tanks,
    virtual,
)
from tests.helpers.feeders import feeders
from tests.helpers.reference import Reference, verify_binding
from tests.protocol.test_hubs import around_halls

pytestmark = pytest.mark.slow  # The first to run compiles the kernels.


@cache
def subproblems():
    """Of bills with every kind of key, of coupled plants, and of a hall that has sums."""
    seen, iterate_of = [], AgentWorker._iterate_of

    def noting(worker, subproblem):
        seen.append(subproblem)
        return iterate_of(worker, subproblem)

    with patch.object(AgentWorker, "_iterate_of", noting):
        for seed in range(6):
            random_bills.outcome(random_bills.random_case(seed))
        for problem in (rooms(), platoon(), around_halls(12)):
            virtual(problem).step_sync(first_states(problem))
    return seen


def twins(subproblem):
    if not subproblem.interface.trajectories:
        return [
            kind(subproblem, BandedKkt(subproblem)) for kind in (Iterate, compiled.CompiledIterate)
        ]
    kinds = CoupledIterate, compiled.CompiledIterate
    return [kind(subproblem, CoupledKkt(subproblem, 0)) for kind in kinds]


def one_iteration(iterate, seed, barrier, poison):
    """All that its phases report, from a random point and for random changes in price."""
    chance = np.random.default_rng(seed)
    cells, interface = len(iterate.point.price), len(getattr(iterate.kkt, "interface", ()))
    unknowns, price = chance.normal(size=iterate.subproblem.size), chance.normal(size=cells)
    unknowns = unknowns.clip(iterate.subproblem.lower, iterate.subproblem.upper)  # As in a step.
    changes = chance.normal(size=(3, cells + interface))
    where, value = poison or (None, None)
    if where == "point":
        unknowns[chance.integers(len(unknowns))] = value
    elif where == "change":
        changes[:] = value
    scale = iterate.lagrangian.cost_scales().max(initial=1.0)
    barrier *= scale
    iterate.warm_start(Point(unknowns, price), barrier, scale, scale)
    at_point, bordered = iterate.factored(barrier, with_test=True)
    found = [*at_point, bordered, iterate.diagonal]
    found += iterate.predicted(changes[0])
    found += iterate.corrected(changes[1], 0.7, barrier / 10)
    found += iterate.refined(changes[2])
    iterate.advance(1e-9, 2e-9)  # So short that no slack turns negative.
    return [*found, *iterate.point, iterate.factored(barrier, with_test=False)[0].complementarity]


POISONS = st.tuples(st.sampled_from(["point", "change"]), st.sampled_from([np.nan, np.inf]))
DRAWS = {"which": st.integers(0), "seed": st.integers(0), "barrier": st.floats(1e-2, 1e2)}


def both(which, *arguments):
    subproblem = subproblems()[which % len(subproblems())]
    with np.errstate(all="ignore"):
        return [one_iteration(iterate, *arguments) for iterate in twins(subproblem)]


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(**DRAWS)
def test_each_phase_gives_what_numpy_gives(which, seed, barrier):
    for plain, quick in zip(*both(which, seed, barrier, None), strict=True):
        size = np.abs(plain).max(initial=1.0)
        np.testing.assert_allclose(quick, plain, rtol=0, atol=1e-6 * size)


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(**DRAWS, poison=POISONS)
def test_a_breakdown_shows_in_the_same_phase_and_is_never_lost(which, seed, barrier, poison):
    """NumPy also spreads NaN through the zeros of a band, so single entries may differ."""

    def broken(found):
        by_phase = found[:8], found[10:17], found[17:20], found[20:23], found[23:]
        return [not all(np.isfinite(each).all() for each in phase) for phase in by_phase]

    plain, quick = both(which, seed, barrier, poison)
    assert broken(quick).index(True) == broken(plain).index(True)
    assert (np.array(broken(quick)) >= broken(plain)).all()


@pytest.mark.parametrize("seed", range(24))
def test_random_bills_get_true_verdicts(seed, monkeypatch):
    monkeypatch.setattr("asyncmpc.protocol.interior.agent.Iterate", compiled.CompiledIterate)
    case = random_bills.random_case(seed)
    assert random_bills.outcome(case) == ("certified" if case.spare > 0 else "refuted")


def test_no_step_compiles_anything_and_all_are_certified():
    kernels = compiled.load_kernels()
    phases = [each for each in vars(kernels).values() if hasattr(each, "signatures")]
    before = [len(each.signatures) for each in phases]
    for problem in (rooms(), around_halls(12), feeders(6, horizon=5, branches=2), depot()):
        controller = virtual(problem, compiled=True)
        result = controller.step_sync([0 if s.x0 is None else s.x0 for s in problem.subsystems])
        Reference(problem).verify(result)
        assert controller.step_sync(following(result)).status == "certified"
    verify_binding(tanks(), virtual(tanks(), method="interior", compiled=True).step_sync(STATES))
    pumps = virtual(street([pump()] * 3, Shared(max=3)), compiled=True).step_sync([18] * 3)
    assert sorted(move[0] for move in pumps.inputs) == [0, 0, 2]
    assert [len(each.signatures) for each in phases] == before
    assert all(each.targetoptions["nogil"] for each in phases)


def test_too_few_prices_never_reach_a_kernel():
    _, iterate = twins(subproblems()[0])
    iterate.cold_start(1.0, 1.0, 1.0)
    iterate.factored(1.0, with_test=False)
    with pytest.raises(ValueError, match="a request has 1 prices"):
        iterate.predicted(np.zeros(1))


def test_without_numba_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setattr(compiled, "find_spec", lambda name: None)
    compiled.load_kernels.cache_clear()
    with pytest.raises(ModelError, match='^compiled: .*install the extra "compiled"'):
        virtual(depot(), compiled=True)


def test_the_kernels_are_cached_though_the_package_cannot_be_written(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(asyncmpc.__file__).parent, tmp_path / "asyncmpc", ignore=ignored)
    (tmp_path / "asyncmpc/local/ipm/__pycache__").touch()  # Even root cannot write into a file.
    code = "from asyncmpc.local.ipm import kernels as k; import numpy; k.largest(numpy.ones(1))\n"
    code += "print(sum(k.largest.stats.cache_hits.values()))"
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": ""}
    environment.pop("NUMBA_CACHE_DIR", None)

    def hits():
        command = [sys.executable, "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert [hits(), hits()] == ["0", "1"]
    assert list((tmp_path / "cache").rglob("*.nbi"))
