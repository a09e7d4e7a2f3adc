"""Building the nodes of a `Host` or an `Agent`.

Such a process sees no other subsystem, and no other sees its own. So it checks those against the
fleet configuration, on which the others rely.
"""

import numpy as np

from asyncmpc.control.algorithm.agent import Algorithm
from asyncmpc.control.algorithm.function import (
    require_certifiable_fleet,
)
from asyncmpc.control.degraded import policy_for
from asyncmpc.control.node import Node, load_solvers
from asyncmpc.errors import ModelError
from asyncmpc.local.fleet import Fleet, resting_use
from asyncmpc.local.robust import use_spread
from asyncmpc.local.tolerances import RoundOff, is_within
from asyncmpc.model.base import require_kind
from asyncmpc.model.coupling import require_declared_reads
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.model.problem import matrix_entries, require_fit
from asyncmpc.model.settings import local_obstacles, require_none
from asyncmpc.model.shared import row_label
from asyncmpc.model.subsystem import Subsystem, usage_matrices
from asyncmpc.transport.zenoh import require_zenoh


def require_deployable(fleet: Fleet, endpoints: Endpoints, agents: int) -> None:
    """For a process with so many of the fleet's agents."""
    require_kind(fleet, Fleet, "fleet")
    require_kind(endpoints, Endpoints, "endpoints")
    require_zenoh()
    load_solvers(fleet.settings)
    if fleet.settings.clock == "virtual":
        reason = 'separate processes share no virtual clock; use "real"'
        raise ModelError(reason, "fleet.settings.clock")
    if fleet.size > agents and not (endpoints.listen or endpoints.connect):
        raise ModelError("is empty; give an address to listen on or connect to", "endpoints")


def remote_node(
    subsystem: Subsystem,
    fleet: Fleet,
    index: int,
    ends: tuple[list[int], list[int]],
    algorithm: Algorithm | None,
    *,
    knows_all_links: bool,
) -> Node:
    """`ends` are its senders and its receivers."""
    name = fleet.names[index]
    if algorithm is not None:
        require_certifiable_fleet(fleet)
    if subsystem.function is not None and not fleet.nonlinear:
        reason = f"{name!r} is nonlinear, which all agents must know; set it to True"
        raise ModelError(reason, "fleet.nonlinear")
    require_fit(subsystem, fleet.horizon, fleet.shared.rows, fleet.terminal)
    require_declared_reads(name, subsystem, fleet.reads)
    require_none(local_obstacles(subsystem), fleet.settings.method)
    node = Node(
        subsystem,
        fleet,
        index,
        *ends,
        has_remote_peers=True,
        knows_all_links=knows_all_links,
        algorithm=algorithm,
    )
    policy_for(node).require_fit(node.model)
    _require_declared_rows(node)
    return node


def entries_of(subsystem: Subsystem, fleet: Fleet) -> int:
    """In its matrices. It refuses a subsystem that has too many."""
    is_condensed = fleet.settings.method != "interior"
    return matrix_entries(subsystem, fleet.horizon, fleet.shared.rows, is_condensed)


def _require_declared_rows(node: Node) -> None:
    """A fleet configuration that was written by hand must cover what this subsystem does."""
    fleet = node.fleet
    matrices = usage_matrices(node.subsystem, fleet.shared.rows)
    by_state, by_input = (np.flatnonzero(matrix.any(axis=1)) for matrix in matrices)
    if missing := set(by_input.tolist()) - set(fleet.input_rows or ()):
        reason = (
            f"{node.name!r} uses row {row_label(fleet.shared, min(missing))} through D; list it"
        )
        raise ModelError(reason, "fleet.input_rows")
    bounded = np.flatnonzero(np.isfinite([*fleet.least_use, *fleet.most_use]).any(axis=0))
    if missing := set(np.intersect1d(by_state, bounded).tolist()) - set(fleet.state_rows):
        reason = (
            f"{node.name!r} uses row {row_label(fleet.shared, min(missing))} through C; list it"
        )
        raise ModelError(reason, "fleet.state_rows")
    if node.subsystem.share != 1 and fleet.total_shares is None:
        reason = f"{node.name!r} has a share other than 1; give the sum of the shares in each row"
        raise ModelError(reason, "fleet.total_shares")
    own_spread = use_spread(node.subsystem, fleet.terminal, fleet.horizon, fleet.shared.rows)
    if not is_within(own_spread - fleet.use_spread, fleet.use_spread, RoundOff.RECOMPUTED).all():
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
