"""`asyncmpc check`."""

from asyncmpc.cli import options, terminal
from asyncmpc.errors import InfeasibleError
from asyncmpc.local.diagnosis import diagnose
from asyncmpc.local.riccati import spectral_radius
from asyncmpc.model.shared import shared_signal
from asyncmpc.runtime.briefing import brief, enlist
from asyncmpc.text import counted


def check(scenario: options.ScenarioName) -> None:
    """Validate a scenario and describe it."""
    chosen = options.configured(scenario)
    problem, settings = chosen.problem, chosen.settings
    with options.blaming_file(scenario):
        wiring, members = enlist(problem, chosen.network, settings)
        situations = brief(problem, members, chosen.initial_states, 0, None)
    for member, now in zip(members, situations, strict=True):
        if isinstance(error := diagnose(now.terms, now.state, member.name), InfeasibleError):
            raise error

    terminal.say(
        f"{scenario} is valid: {counted(len(members), 'subsystem')}, horizon {problem.horizon}, "
        f"{counted(chosen.steps, 'step')}, terminal {problem.terminal}."
    )
    terminal.print_table(
        ["subsystem", "states", "inputs", "spectral radius", "terminal facets", "links out"],
        (
            [
                member.name,
                member.subsystem.state_size,
                member.subsystem.input_size,
                f"{spectral_radius(member.subsystem.A):.4g}",
                len(member.model.terminal.h) if problem.terminal == "set" else "-",
                len(member.seat.receivers),
            ]
            for member in members
        ),
    )
    for row in range(problem.shared.rows):
        sides = []
        for key in ("min", "max"):
            values = shared_signal(problem.shared, key)[:, row]
            low, high = values.min(), values.max()
            sides.append(f"{key} {low:g}" + (f" to {high:g} by schedule" if low < high else ""))
        terminal.say(f"Shared row {row}: {', '.join(sides)}.")
    terminal.say(f"{chosen.network}: strongly connected, {counted(len(wiring.delays), 'link')}.")
    solver = settings.method + f" with {settings.qp_solver}" * (settings.method != "interior")
    terminal.say(
        f"Solver: {solver} on the {settings.clock} clock; "
        f"margin {members[0].fleet.margin:.3g}, gap {settings.absolute_gap:g} + "
        f"{settings.relative_gap:g} of the cost."
    )
    terminal.say("Each subsystem has a first plan. Only a run shows whether they fit together.")
