"""`asyncmpc charge`: read sessions and a site from tables, replay them, and report the bill."""

import asyncio
import json
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from asyncmpc.cli import terminal
from asyncmpc.cli.charge_report import ChargeReport
from asyncmpc.energy import example
from asyncmpc.energy.circuits import Station
from asyncmpc.energy.replay import on_arrival, replay, step_starts
from asyncmpc.energy.site import ChargingSite, elapsed
from asyncmpc.errors import ModelError
from asyncmpc.files.charging import read_sessions, read_site
from asyncmpc.files.series import step_means
from asyncmpc.files.table import Table
from asyncmpc.model.settings import Settings
from asyncmpc.results.saving import writable_folder
from asyncmpc.text import counted

# An error about one of these arguments of the library names the flag that gave it instead.
_FLAGS = {
    "limit_kw": "--limit",
    "max_kw": "--max-power",
    "step_minutes": "--step",
    "demand_charge": "--demand-charge",
}


def charge(
    sessions: Annotated[Path | None, Argument(metavar="SESSIONS", hidden=True)] = None,
    tariff: Annotated[
        Path | None,
        Option(
            metavar="CSV",
            help="Columns time and price, per kWh. A price holds until the next row, and the rows "
            "must cover the sessions. Required with SESSIONS.",
        ),
    ] = None,
    limit: Annotated[
        float | None, Option(min=0, metavar="KW", help="The most power for the whole site.")
    ] = None,
    max_power: Annotated[
        float | None,
        Option(
            min=0,
            metavar="KW",
            help="Of each station that states none. Required with SESSIONS and no --stations.",
        ),
    ] = None,
    demand_charge: Annotated[
        float | None,
        Option(min=0, metavar="PER_KW", help="The price per kW of the peak of this replay."),
    ] = None,
    stations: Annotated[
        Path | None,
        Option(
            metavar="CSV",
            help="Columns station, max_kw, and with circuits also circuit and phases.",
        ),
    ] = None,
    circuits: Annotated[
        Path | None,
        Option(
            metavar="CSV",
            help="Columns circuit, parent, and max_kw or max_amps with volts, or both.",
        ),
    ] = None,
    step: Annotated[
        float, Option(min=1, max=1440, metavar="MINUTES", help="A step's length.")
    ] = 15,
    zone: Annotated[
        str | None,
        Option(metavar="NAME", help="The time zone of times with no offset, such as Europe/Oslo."),
    ] = None,
    as_json: Annotated[
        bool,
        Option(
            "--json",
            help="Print only JSON: times (each step's start), power (kW by station), energy_cost, "
            "demand_cost, peak_kw, requested_kwh and delivered_kwh.",
        ),
    ] = False,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Write schedule.csv here, and load.png with the limit and the tariff. "
            "circuits.png shows up to 8 circuits that feed only a part of the site.",
        ),
    ] = None,
) -> None:
    """Replay charging sessions for the least bill, with every limit kept.

    SESSIONS is a CSV file with the columns station, arrival, departure and kwh. Without it, a
    made-up day is played. A car is unknown until the step in which it arrives, and then tells its
    departure and its energy. The bill, the peak and the energy delivered are printed beside those
    of charging on arrival with no limits.
    """
    if circuits and not stations:
        raise ModelError("is needed to say which station is on which circuit", "--stations")
    chargers, wiring = read_site(stations, circuits, max_power) if stations else ([], [])
    try:
        if sessions is None:
            if not stations:
                chargers, wiring = example.example_site()
                chargers = [replace(each, max_kw=max_power or each.max_kw) for each in chargers]
            stays = example.example_sessions(chargers)
            demand_charge = example.DEMAND_CHARGE if demand_charge is None else demand_charge
        elif tariff is None:
            raise ModelError("is required; give a CSV with the columns time and price", "--tariff")
        else:
            stays = read_sessions(sessions, zone, chargers if stations else None)
        if not chargers:
            if max_power is None:
                raise ModelError(
                    "say what a station can give, or list them in --stations", "--max-power"
                )
            chargers = [Station(name, max_power) for name in sorted({car.station for car in stays})]
        longest = max(elapsed(car.arrival, car.departure) for car in stays)
        site = ChargingSite(
            chargers,
            wiring,
            limit_kw=limit,
            demand_charge=demand_charge or 0.0,
            step_minutes=step,
            longest_stay_hours=longest / timedelta(hours=1),
            settings=Settings(clock="virtual"),
        )
    except ModelError as error:
        raise ModelError(error.reason, _FLAGS.get(error.field, error.field)) from None

    length = timedelta(minutes=step)
    starts = step_starts(stays, length)
    if tariff is None:
        prices = np.array(list(map(example.example_price, starts)))
    else:
        table = Table.read(tariff, expected=["time", "price"])
        prices = step_means(table, "price", starts[0], step, len(starts), zone)
    if out is not None:
        writable_folder(out)
    with terminal.progress(len(starts), quiet=as_json) as advance:
        power = asyncio.run(replay(site, stays, starts, length, prices, advance))

    report = ChargeReport(
        stations=chargers,
        circuits=wiring,
        limit=limit,
        demand_charge=demand_charge or 0.0,
        starts=starts,
        step=length,
        prices=prices[: len(starts)],
        requested_kwh=sum(car.kwh for car in stays),
        power=power,
        on_arrival=on_arrival(chargers, stays, starts, length),
    )
    written = [] if out is None else report.save(out)
    if as_json:
        print(json.dumps(report.to_dict()))
        return
    source = counted(len(stays), "session")
    if sessions is None:
        source = f"A made-up day: {source}"
    span = f"{counted(len(starts), 'step')} of {step:g} minutes"
    terminal.say(f"{source} at {counted(len(chargers), 'station')}, in {span}.")
    report.print()
    if written:
        terminal.say(f"Wrote {', '.join(path.name for path in written)} to {out}.")
