"""The constants of Lemma 1 and Theorem 1. They overflow any float, so most are logarithms."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from asyncmpc.control.node import Node
from asyncmpc.control.preparation import build_nodes, prepare
from asyncmpc.errors import ModelError
from asyncmpc.local.limits.constraints import SharedConstraints
from asyncmpc.model.base import require_kind
from asyncmpc.model.scenario import Scenario
from asyncmpc.model.subsystem import usage_matrices

_LN10 = math.log(10)


@dataclass(frozen=True)
class TheoremConstants:
    """η, ξ, ϑ, L, and the step bounds β₁ and β₂ with the best rate δ, reached at β₁.

    The last three are None where the theorem's hypothesis ϑ > 0 fails. The paper's free constants
    are taken as c₉ = ϑ/2 and π₄ → 1, and its τ in b as a number of seconds.
    """

    eta: int
    log10_one_minus_xi: float
    vartheta: float
    L: float
    log10_beta_1: float | None
    log10_beta_2: float | None
    log10_one_minus_delta: float | None

    @property
    def statement(self) -> str:
        """In plain words, what the theorem gives for this scenario."""
        if self.log10_beta_2 is None:
            return (
                "Theorem 1 does not apply: it needs ϑ > 0, but the shared rows are dependent (as "
                "the two sides of one limit always are), so ϑ = 0 and no step size is covered."
            )
        bound = (
            f"Theorem 1 covers steps below 10^{self.log10_beta_2:.0f}, at a rate no better than "
            f"1 − 10^{self.log10_one_minus_delta:.0f} per update"
        )
        return f"{bound}, which is too small to use." if self.log10_beta_2 < -8 else f"{bound}."

    def __str__(self) -> str:
        xi = f"ξ = 1 − 10^{self.log10_one_minus_xi:.1f}"
        return f"η = {self.eta}, {xi}, ϑ = {self.vartheta:.3g}, L = {self.L:.3g}. {self.statement}"


def theorem_constants(scenario: Scenario) -> TheoremConstants:
    """For agents that update without pause, so that `compute_time` sets their activation times."""
    require_kind(scenario, Scenario, "scenario")
    wiring, nodes = build_nodes(scenario.problem, scenario.network, scenario.settings)
    rows = prepare(nodes, scenario.initial_states)[0].constraints
    periods = []
    for index, node in enumerate(nodes):
        if callable(period := node.subsystem.compute_time) or not period:
            reason = "Lemma 1 needs bounds on the time between updates; give a positive number"
            raise ModelError(reason, f"subsystems[{index}].compute_time")
        periods.append(period)
    if any(map(callable, wiring.delays.values())):
        raise ModelError("Lemma 1 needs a bound on the delay; give numbers", "network.delay")
    if len(nodes) < 2 or not len(rows):
        raise ModelError("the theorem is about two or more agents that share a limit", "scenario")

    M, tau = len(nodes), wiring.longest_fixed_delay
    eta_1 = (M - 1) * math.floor(max(periods) / min(periods) + 1e-9) + 1
    eta = eta_1 + M * math.floor(tau / min(periods) + 1e-9)
    b = (M - 1) * (eta_1 + 1) + M * (tau + 1)
    ln_a_b = -b * math.log(max(map(len, wiring.receivers)) + 1)
    ln_xi = math.log1p(-math.exp(ln_a_b)) / b
    ln_gap = math.log(-math.expm1(ln_xi)) if ln_a_b > -30 else ln_a_b - math.log(b)  # 1 − ξ

    lows, highs = zip(*(_dual_moduli(node, rows) for node in nodes), strict=True)
    vartheta, L = min(lows), max(highs)
    if not vartheta:
        return TheoremConstants(eta, ln_gap / _LN10, vartheta, L, None, None, None)

    ln, c_9, M_hat, p = math.log, vartheta / 2, M * (eta + 1), len(rows)
    ln_c = ln(2) + _ln_sum(0, -ln_a_b) - math.log1p(-math.exp(ln_a_b))
    ln_pi_1 = ln(2) + M * eta * ln(M) + ln_c + ln(M_hat)
    ln_c_3 = ln_c - ln_xi + ln(M_hat * p) / 2
    ln_c_10 = _ln_sum(ln(3 * M) + ln_pi_1, ln(M**0.5 / M_hat)) + ln((M * eta + 1) / c_9)
    ln_c_11 = ln_pi_1 + ln(M * (M * eta + 1))
    ln_c_12 = ln_c_3 + _ln_sum(-ln_xi, -2 * ln_xi) + ln(p**0.5 * M)
    ln_c_13 = ln(M) + _ln_sum(ln_c_3 + _ln_sum(0, -ln_xi), ln(p) / 2)
    ln_script_L = _ln_sum(ln_c_11, ln_c_10 + ln(L)) + _ln_sum(ln_c_12, ln_c_13)
    # β₁'s difference of roots would cancel to nothing, so use its conjugate form.
    ln_root = _ln_sum(ln_script_L, ln(4 * (vartheta - c_9)) + ln_gap) / 2
    ln_beta_1 = 2 * (ln(2) + ln_gap - _ln_sum(ln_root, ln_script_L / 2))
    logs = (ln_beta_1, 2 * ln_gap - ln_script_L, ln(vartheta - c_9) + ln_beta_1)
    return TheoremConstants(eta, ln_gap / _LN10, vartheta, L, *(each / _LN10 for each in logs))


def _ln_sum(*logarithms: float) -> float:
    return float(logsumexp(logarithms))


def _dual_moduli(node: Node, rows: SharedConstraints) -> tuple[float, float]:
    """The paper's ϑⁱ and Lⁱ, which it defines on the plain inputs."""
    subsystem, model = node.subsystem, node.model.condensed
    C, D = (each / rows.scales[:, None] for each in usage_matrices(subsystem, len(rows.scales)))
    inputs = np.eye(model.size).reshape(model.horizon, subsystem.input_size, -1)
    states = np.zeros((model.horizon + 1, subsystem.state_size, model.size))
    for k, move in enumerate(inputs):
        states[k + 1] = subsystem.A @ states[k] + subsystem.B @ move
    forced = states.reshape(-1, model.size)
    weights = block_diag(*[subsystem.Q] * model.horizon, node.model.terminal.P)
    hessian = 2 * (forced.T @ weights @ forced + np.kron(np.eye(model.horizon), subsystem.R))
    H = (C @ states[:-1] + D @ inputs).reshape(-1, model.size)[rows.cell]
    cost, use = np.linalg.eigvalsh(hessian), np.linalg.eigvalsh(H @ H.T)
    return float(use[0] / cost[-1]) if use[0] > 1e-12 * use[-1] else 0.0, float(use[-1] / cost[0])
