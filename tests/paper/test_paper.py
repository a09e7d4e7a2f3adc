"""Each difference from the paper, and the baselines."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest

from asyncmpc import ModelError, paper, simulate
from asyncmpc.paper import findings
from asyncmpc.paper.findings import tanks
from tests.helpers.examples import STATES, controller_of
from tests.helpers.reference import Reference


@pytest.mark.slow
async def test_the_papers_limit_never_binds():
    alone, together = [await simulate(tanks(1.5), coordination=c) for c in ("none", "central")]
    assert not np.any([result.prices for result in together.results])
    assert np.abs(alone.shared_use).max() == pytest.approx(1.482, abs=5e-4)
    np.testing.assert_allclose(together.inputs, alone.inputs, atol=1e-6)


async def test_the_printed_rule_breaks_a_limit_that_binds_and_the_certificate_keeps_it():
    printed = await paper.as_printed(tanks(1.0))
    assert (printed.status, printed.ending, printed.iterations) == (
        "uncertified",
        "stopped",
        (2,) * 4,
    )
    assert sum(printed.inputs) == pytest.approx(1.482, abs=5e-4)
    assert printed.violation == pytest.approx(0.482, abs=5e-4)
    assert printed.gap == pytest.approx(137.345810 - 137.563320, abs=1e-5)
    assert printed.time_to_accuracy == math.inf
    assert sum((await controller_of(tanks(1.0)).step(STATES)).inputs) <= 1


async def test_the_second_condition_vanishes_only_in_the_sum():
    limits = await findings.second_condition_at_the_optimum(tanks(1.0))
    np.testing.assert_allclose(limits, [-0.67, 1.12, -0.28, -0.17], atol=5e-3)
    assert limits.sum() == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
async def test_the_printed_counter_makes_the_step_grow_without_bound():
    unequal = tanks(1.0, findings.SLOW_SPEEDS)
    early, late = [
        await paper.as_printed(unequal, stopping_rule=False, time_limit=t) for t in (10, 40)
    ]
    assert late.largest_step > 3.5 * early.largest_step > 30
    assert late.time_to_accuracy == math.inf
    mended = await paper.as_printed(
        unequal, stopping_rule=False, repaired_counter=True, time_limit=130
    )
    assert mended.ending == "accurate"
    assert mended.largest_step < 0.5


async def test_updating_without_pause_drains_the_weight():
    restless = await paper.as_printed(tanks(1.0, [0.001] * 4), stopping_rule=False)
    assert restless.ending == "diverged"
    assert restless.solve_time < 0.04
    assert restless.least_weight < 1e-8


async def test_a_stopped_neighbours_message_is_counted_again():
    assert (await paper.as_printed(tanks(1.0))).reused_weight == 0
    late = await paper.as_printed(tanks(1.0, findings.LEFT_BEHIND), time_limit=20)
    assert late.reused_weight > 4


def test_theorem_1_does_not_cover_a_two_sided_limit():
    found = paper.theorem_constants(tanks(1.5))
    assert (found.eta, found.vartheta, found.log10_beta_2) == (98, 0, None)
    assert "does not apply" in found.statement


def test_the_log_space_constants_match_the_printed_formulas_in_long_arithmetic():
    found = paper.theorem_constants(findings.one_sided(tanks(1.5)))
    with localcontext(prec=800):
        M, eta, p, theta, L = 4, 98, Decimal(8), Decimal(found.vartheta), Decimal(found.L)
        hat, c9, b = M * (eta + 1), theta / 2, 3 * 11 + M * Decimal("1.0661")
        power = (1 / Decimal(3)) ** b
        xi, c = (1 - power) ** (1 / b), 2 * (1 + 1 / power) / (1 - power)
        pi1, c3 = 2 * M ** (M * eta) * c * hat, c / xi * (hat * p).sqrt()
        c10, c11 = (3 * pi1 * M + Decimal(2) / hat) * (M * eta + 1) / c9, pi1 * M * (M * eta + 1)
        c12, c13 = c3 * (1 / xi + xi**-2) * p.sqrt() * M, M * (c3 * (1 + 1 / xi) + p.sqrt())
        big = (c11 + c10 * L) * (c12 + c13)
        beta1 = (((big + 4 * c9 * (1 - xi)).sqrt() - big.sqrt()) / (2 * c9)) ** 2
        expected = [
            float(each.log10()) for each in (1 - xi, beta1, (1 - xi) ** 2 / big, c9 * beta1)
        ]
    logs = (
        found.log10_one_minus_xi,
        found.log10_beta_1,
        found.log10_beta_2,
        found.log10_one_minus_delta,
    )
    np.testing.assert_allclose(logs, expected, atol=1e-9)
    assert "too small to use" in found.statement


@pytest.mark.parametrize(
    "run", [paper.asynchronous, paper.lockstep, lambda each: paper.psdg(each, gain=8)]
)
@pytest.mark.slow
async def test_every_method_is_stopped_at_the_same_true_accuracy(run):
    chosen = tanks(1.0)
    result, reference = await run(chosen), Reference(chosen.problem, chosen.settings)
    cost, local, use = reference.evaluate(STATES, result.plans)
    assert (result.status, result.ending, result.violation) == ("uncertified", "accurate", 0)
    assert result.gap == pytest.approx(cost - 137.563320, abs=1e-6)
    assert result.gap <= 5e-4
    assert max(local, np.abs(use).max() - 1) <= 1e-9


async def test_lockstep_takes_loss_on_reliable_links():
    chosen = tanks(1.0)
    chosen = chosen.replace(network=chosen.network.replace(loss=0.1, reliable=True))
    assert (await paper.lockstep(chosen)).ending == "accurate"


async def test_lockstep_waits_for_the_slowest():
    result = await paper.lockstep(tanks(1.0, findings.ONE_SLOW_AGENT))
    assert max(result.iterations) - min(result.iterations) <= 2
    with pytest.raises(ModelError, match="network.loss"):
        await paper.lockstep(tanks(1.0).replace(network=tanks(1.0).network.replace(loss=0.1)))
