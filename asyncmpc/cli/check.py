"""`asyncmpc check`: find the faults of a scenario that show without a run, and describe it."""

from asyncmpc.cli import options, terminal
from asyncmpc.control.diagnostics import explaining_infeasibility
from asyncmpc.control.preparation import build_nodes, prepare
from asyncmpc.errors import InfeasibleError
from asyncmpc.files.scenario import locate, read_scenario
from asyncmpc.local.ipm.diagnosis import diagnose
from asyncmpc.local.lqr import spectral_radius
from asyncmpc.model.shared import row_label, shared_signal
from asyncmpc.text import counted


def check(scenario: options.ScenarioName) -> None:
    """Validate and describe a scenario, and solve each subsystem's first QP on its own.

    SCENARIO is a TOML or JSON file, or a shipped name: tanks_tight, tanks_paper, ev_overnight,
    heat_pump_street, on_off_pumps, depot, solar_street, platoon or power_network.
    """
    chosen, notes = read_scenario(locate(scenario))
    problem = chosen.problem
    settings = chosen.settings
    with options.blaming_file(scenario):
        wiring, nodes = build_nodes(problem, chosen.network, settings)
        step_data = prepare(nodes, chosen.initial_states)
    with explaining_infeasibility(nodes, step_data):
        for node, data in zip(nodes, step_data, strict=True):
            if node.subsystem.neighbours:  # Whether it has a plan depends on theirs.
                continue
            error = diagnose(data.ocp, data.state, node.name)
            if isinstance(error, InfeasibleError):
                raise error

    terminal.say(
        f"{scenario} is valid: {counted(len(nodes), 'subsystem')}, horizon {problem.horizon}, "
        f"{counted(chosen.steps, 'step')}, terminal {problem.terminal}."
    )
    for note in notes:
        terminal.say(note)
    terminal.print_table(
        ["subsystem", "states", "inputs", "spectral radius", "terminal facets", "links out"],
        (
            [
                node.name,
                node.subsystem.state_size,
                node.subsystem.input_size,
                f"{spectral_radius(node.subsystem.A):.4g}" if node.subsystem.state_size else "-",
                len(node.model.terminal.h) if problem.terminal == "set" else "-",
                len(node.peer.receivers),
            ]
            for node in nodes
        ),
    )
    for row in range(problem.shared.rows):
        sides = []
        for key in ("min", "max"):
            values = shared_signal(problem.shared, key)[:, row]
            low, high = values.min(), values.max()
            sides.append(f"{key} {low:g}" + (f" to {high:g} by schedule" if low < high else ""))
        terminal.say(f"Shared row {row_label(problem.shared, row)}: {', '.join(sides)}.")
    terminal.say(f"{chosen.network}: strongly connected, {counted(len(wiring.delays), 'link')}.")
    solver: str = settings.method
    if settings.method != "interior":  # That one calls no QP solver.
        solver += f" with {settings.qp_solver}"
    terminal.say(
        f"Solver: {solver} on the {settings.clock} clock; "
        f"margin {nodes[0].fleet.margin:.3g}, gap {settings.absolute_gap:g} + "
        f"{settings.relative_gap:g} of the cost."
    )
    if readers := len(nodes[0].fleet.reads):
        terminal.say(
            f"Neighbours act on {counted(readers, 'subsystem')}, so only a run shows plans."
        )
    else:
        terminal.say("Each subsystem has a first plan. Only a run shows whether they fit together.")
