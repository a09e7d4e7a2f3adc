"""What a lone agent can verify about the shared limits without seeing anyone else."""

import numpy as np

from asyncmpc.control.node import Node, NoFallback
from asyncmpc.errors import ModelError
from asyncmpc.local.design.fleet import BOUND_KEYS, resting_use
from asyncmpc.local.design.regulator import use_spread
from asyncmpc.local.limits.constraints import SIDES
from asyncmpc.local.statement.terms import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.forecast import split
from asyncmpc.model.outlook import usage_range
from asyncmpc.model.subsystem import usage_matrices


def require_declared_rows(node: Node) -> None:
    fleet = node.fleet
    matrices = usage_matrices(node.subsystem, fleet.shared.rows)
    by_state, by_input = (np.flatnonzero(matrix.any(axis=1)) for matrix in matrices)
    if missing := set(by_input.tolist()) - set(fleet.input_rows or ()):
        reason = f"{node.name!r} uses row {min(missing)} through D; list it"
        raise ModelError(reason, "fleet.input_rows")
    bounded = np.flatnonzero(np.isfinite([*fleet.least_use, *fleet.most_use]).any(axis=0))
    if missing := set(np.intersect1d(by_state, bounded).tolist()) - set(fleet.state_rows):
        reason = f"{node.name!r} uses row {min(missing)} through C; list it"
        raise ModelError(reason, "fleet.state_rows")
    if node.subsystem.share != 1 and fleet.total_shares is None:
        reason = f"{node.name!r} has a share other than 1; give the sum of the shares in each row"
        raise ModelError(reason, "fleet.total_shares")
    own_spread = use_spread(node.subsystem, fleet.terminal, fleet.horizon, fleet.shared.rows)
    if (own_spread > fleet.use_spread * (1 + 1e-9)).any():
        reason = f"is less than the w_max of {node.name!r} needs; use Fleet.from_problem"
        raise ModelError(reason, "fleet.use_spread")
    rests_on_something = resting_use(node.subsystem, fleet.shared.rows).any()
    if (
        fleet.terminal == "set"
        and rests_on_something
        and "setpoint_use" not in fleet.model_fields_set
    ):
        reason = f"{node.name!r} uses the resource at its setpoint; give the fleet's total"
        raise ModelError(reason, "fleet.setpoint_use")


def require_declared_range(node: Node, data: StepData, forecast: object) -> None:
    """The others rely on this agent's declared bounds wherever a limit was dropped or pinned."""
    own = split(forecast, node.fleet.names)[0][node.peer.index]
    if not (fields := [own[key][1] for key in BOUND_KEYS if key in own]):
        return
    ceiling, declared = (
        SIDES * np.array(usage_range(node.subsystem, ahead, len(data.constraints.scales))[::-1])
        for ahead in (data.ahead, node.model.at(data.time, {})[0])
    )
    wider = (ceiling > declared) & data.constraints.implied
    higher_floor = (ceiling < declared)[::-1] & data.constraints.pinned
    if (wider | higher_floor).any():
        _, stage, row = np.argwhere(wider | higher_floor)[0]
        raise ModelError(
            f"the fleet counts on this agent's declared bounds to keep shared row {row} at stage "
            f"{stage}; declare bounds that cover every forecast",
            fields[0],
        )


def require_certified_use(node: Node, data: StepData, plan: Plan, stages: int) -> None:
    """If every agent passes this for the same certificate, their sum keeps the limits."""
    last, fleet = node.certified, node.fleet
    assert last is not None
    shift = data.time - last.time
    kept = max(fleet.horizon - shift, 0)
    # Beyond the certified stages, the terminal set's equal share applies.
    resting = resting_use(node.subsystem, len(fleet.scales)) - fleet.setpoint_use / fleet.size
    allowed = data.constraints.limits / fleet.size + SIDES * resting / fleet.scales
    before, use = (data.terms.use.of(each) / fleet.scales for each in (last.plan, plan))
    allowed[:, :kept] = SIDES * before[shift:]
    within = SIDES * use <= allowed + 1e-9 / fleet.size
    within[:, :kept] &= data.constraints.limits[:, :kept] >= last.limits[:, shift:]
    within |= data.constraints.implied | np.isinf(data.constraints.limits)
    if fleet.shared.polytope is not None:  # Any change in a total may cross one of its facets.
        within[:, :kept] &= np.isclose(use[:kept], before[shift:], rtol=1e-9, atol=1e-9)
        within[:, :kept] &= data.shared.base[:kept] == last.base[shift:]
    if not within[:, :stages].all():
        _, stage, row = np.argwhere(~within[:, :stages])[0]
        raise NoFallback(f"its use of shared row {row} at stage {stage} is no longer certified")
