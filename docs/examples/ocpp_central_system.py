"""A central system for OCPP 1.6 that keeps a site's limit. Copy it, and make it your own.

    pip install ocpp websockets
    python ocpp_central_system.py

Each charger has one connector, and connects to ws://127.0.0.1:9000/NAME.

The limit holds because of one record, `in_force`: the highest current that each charger may be
applying. It is raised and saved before an order goes out, and lowered only once the charger has
accepted. A charger that cannot be lowered keeps that current reserved, and the others make do.

The cars get their energy because of another, `confirmed`: the current that each charger is known to
have accepted. Until that is its pilot, the order is sent again with every plan.
"""

import argparse
import asyncio
import contextlib
import json
import logging
import os
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import unquote, urlsplit

from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from asyncmpc.energy import ChargingSite, Station

VOLTS, MOST_AMPS = 230, 32
MOST_KW = VOLTS * MOST_AMPS / 1000
NAMES = ("CP1", "CP2", "CP3")
LIMIT_KW = 11
STEP = timedelta(minutes=5)
SHORTEST_SPAN = timedelta(seconds=30)  # Between two samples that are to give a power.
ANSWER_SECONDS = 10  # A charger that takes longer counts as offline for this step.
PLANNING_SECONDS = 30
HEARTBEAT_SECONDS = 60
ENERGY = "Energy.Active.Import.Register"
CONTEXTS = ("Sample.Periodic", "Sample.Clock", "Trigger")  # Of the samples to use, the best first.

log = logging.getLogger("central system")


def new_site():
    # OCPP 1.6 takes tenths of an amp at most, and many chargers only whole ones.
    amps = range(6, MOST_AMPS + 1)
    stations = [Station(name, MOST_KW, volts=VOLTS, allowed_amps=amps) for name in NAMES]
    return ChargingSite(stations, limit_kw=LIMIT_KW, step_minutes=STEP / timedelta(minutes=1))


def prices_from(start):
    """Per kWh: one number, or one for each step from `start`."""
    return 0.25


def register_of(connector, sample):
    """The meter and the phase that an energy sample is of, or None if it is of no use.

    Samples that differ in these may count from different zeros. The best meter sorts first.
    """
    context, place = sample.get("context", CONTEXTS[0]), sample.get("location", "Outlet")
    phase = sample.get("phase", "all").removesuffix("-N")
    is_energy = sample.get("measurand", ENERGY) == ENERGY and sample.get("format", "Raw") == "Raw"
    # Connector 0 is the charger as a whole, whose inlet may be the meter of the building.
    is_the_cars = connector == 1 or (connector == 0 and place == "Outlet")
    if is_energy and is_the_cars and context in CONTEXTS and phase in ("all", "L1", "L2", "L3"):
        return (connector == 0, place != "Outlet", CONTEXTS.index(context), place), phase
    return None


def mean_kw(registers, since):
    """By the best meter that gives a power: its total, or else the sum of its phases."""
    meters = defaultdict(dict)
    for (meter, phase), samples in registers.items():
        # A charger may send old samples late, or two at nearly the same time.
        recent = sorted(sample for sample in samples if sample[0] >= since)
        if recent and (span := recent[-1][0] - recent[0][0]) >= SHORTEST_SPAN:
            kw = (recent[-1][1] - recent[0][1]) / (span / timedelta(hours=1))
            if 0 <= kw <= 2 * MOST_KW:  # Otherwise the meter was reset or replaced.
                meters[meter][phase] = kw
    if not meters:
        return None
    by_phase = meters[min(meters)]
    return by_phase.get("all", sum(by_phase.values()))


class CentralSystem:
    def __init__(self, state_file, clock=lambda: datetime.now(UTC)):
        self.site = new_site()
        self.state_file = Path(state_file)
        self.clock = clock
        self.chargers = {}  # Those that are connected, by name.
        self.in_force = dict.fromkeys(NAMES, MOST_AMPS)  # Until told otherwise, it gives its all.
        self.confirmed = {}  # A charger is missing while its current is in doubt.
        self.booted = set()  # Only these may be sent orders.
        self.boots = dict.fromkeys(NAMES, 0)
        self.transactions = {}  # By name: the number of the one that is running.
        self.transactions_so_far = 0
        self.samples = {name: defaultdict(list) for name in NAMES}  # (time, kWh), by register.
        self.last_start = self.clock()
        self.has_news = asyncio.Event()
        if self.state_file.exists():
            self.load()

    def save(self):
        state = {
            "site": self.site.state(),
            "in_force": self.in_force,
            "booted": sorted(self.booted),
            "transactions": self.transactions,
            "transactions_so_far": self.transactions_so_far,
            "last_start": self.last_start.isoformat(),
        }
        # Write it beside the old one first, so that a crash leaves one of the two whole.
        draft = self.state_file.with_suffix(".draft")
        with draft.open("w", encoding="utf-8") as file:
            json.dump(state, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.state_file)

    def load(self):
        state = json.loads(self.state_file.read_text(encoding="utf-8"))
        self.site.restore(state["site"])
        self.in_force = state["in_force"]
        self.booted = set(state.get("booted", ()))
        self.transactions = state["transactions"]
        self.transactions_so_far = state["transactions_so_far"]
        self.last_start = datetime.fromisoformat(state["last_start"])

    def listening(self, host="127.0.0.1", port=9000):
        """For `async with`."""
        return serve(self.attend, host, port, subprotocols=["ocpp1.6"])

    async def attend(self, connection):
        name = unquote(urlsplit(connection.request.path).path.rstrip("/").rsplit("/", 1)[-1])
        if name not in NAMES:
            await connection.close(reason="unknown charger")
            return
        self.chargers[name] = charger = Charger(name, connection, self)
        self.confirmed.pop(name, None)
        self.has_news.set()
        try:
            with contextlib.suppress(ConnectionClosed):
                await charger.start()
        finally:
            if self.chargers.get(name) is charger:  # It may have connected again by now.
                del self.chargers[name]

    async def run(self):
        """Plan once per step, and at once when a car or a charger comes or goes."""
        while True:
            self.has_news.clear()
            await self.rebalance()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.has_news.wait(), STEP.total_seconds())

    async def rebalance(self):
        """Plan, and put the plan into force. If a charger does not follow, plan around it."""
        drawn_kw = self.readings_since(self.last_start)
        start = self.last_start = max(self.clock(), self.last_start)  # A clock may be set back.
        stuck = set(NAMES) - (self.chargers.keys() & self.booted)
        while True:
            for name in NAMES:
                if name in stuck:
                    self.site.offline(name, amps=self.in_force[name])
                else:
                    self.site.online(name)
            prices = prices_from(start)
            await self.site.step(start, prices, drawn_kw=drawn_kw, deadline=PLANNING_SECONDS)
            pilots = {name: amps for name, amps in self.site.amps.items() if name not in stuck}

            # Raise nobody until all who must fall have done so. Where the current is in doubt,
            # any order but 0 might be a rise.
            falling = [name for name in pilots if pilots[name] < self.in_force[name]]
            failed = await self.send({n: pilots[n] if n in self.confirmed else 0 for n in falling})
            if not failed:
                failed = await self.send(
                    {n: a for n, a in pilots.items() if a != self.confirmed.get(n)}
                )
            self.save()
            if not failed:
                for samples in self.samples.values():
                    samples.clear()  # These were taken under the old pilots.
                return
            log.warning("planning around %s", ", ".join(sorted(failed)))
            stuck |= failed

    async def send(self, pilots):
        """Returns the names of the chargers that did not accept."""
        accepted = await asyncio.gather(*map(self.send_one, pilots, pilots.values()))
        return {name for name, has in zip(pilots, accepted, strict=True) if not has}

    async def send_one(self, name, amps):
        if name not in self.booted:
            return False
        before, boots = self.in_force[name], self.boots[name]
        self.in_force[name] = max(before, amps)
        self.confirmed.pop(name, None)
        self.save()
        try:
            is_accepted = await self.chargers[name].limit_to(amps)
        except Exception as error:  # Whatever one charger does, the others must be served.
            log.warning("%s gave no proper answer: %r", name, error)
            return False  # It may or may not have heard, so the higher of the two stays reserved.
        if self.boots[name] != boots:  # It has restarted meanwhile, so its answer says nothing.
            return False
        self.in_force[name] = amps if is_accepted else before
        if is_accepted:
            self.confirmed[name] = amps
        return is_accepted

    def readings_since(self, since):
        """Each car's mean power, from the samples that were taken under its present pilot."""
        drawn_kw = {name: mean_kw(registers, since) for name, registers in self.samples.items()}
        return {name: kw for name, kw in drawn_kw.items() if kw is not None}

    def begin_boot(self, name):
        self.booted.discard(name)
        self.boots[name] += 1
        self.in_force[name] = MOST_AMPS  # It may have forgotten its profile.
        self.confirmed.pop(name, None)
        self.save()

    def note_booted(self, name):
        """Other requests show this too, as a charger may send none until its boot is accepted."""
        if name not in self.booted:
            self.booted.add(name)
            self.save()
            self.has_news.set()

    def begin_transaction(self, name):
        self.site.unplug(name)  # The end of the last one may never have been reported.
        self.site.plug_in(name)  # OCPP 1.6 tells neither the energy nor the departure.
        self.samples[name].clear()
        self.transactions_so_far += 1
        self.transactions[name] = self.transactions_so_far
        self.save()
        self.has_news.set()
        return self.transactions[name]

    def end_transaction(self, name, number):
        if self.transactions.get(name) == number:
            del self.transactions[name]
            self.site.unplug(name)
            self.save()
            self.has_news.set()


class Charger(ChargePoint):
    """The central system's end of one connection."""

    def __init__(self, name, connection, system):
        super().__init__(name, connection, response_timeout=ANSWER_SECONDS)
        self.system = system

    async def limit_to(self, amps):
        """A default profile also holds for a car that has yet to come, and while offline."""
        schedule = {
            "charging_rate_unit": "A",
            "charging_schedule_period": [{"start_period": 0, "limit": amps}],
        }
        profile = {
            "charging_profile_id": 1,
            "stack_level": 0,
            "charging_profile_purpose": "TxDefaultProfile",
            "charging_profile_kind": "Relative",
            "charging_schedule": schedule,
        }
        request = call.SetChargingProfile(connector_id=0, cs_charging_profiles=profile)
        return (await self.call(request, suppress=False)).status == "Accepted"

    @on("BootNotification")
    def on_boot(self, **_):
        self.system.begin_boot(self.id)
        now = self.system.clock().isoformat()
        return call_result.BootNotification(now, HEARTBEAT_SECONDS, "Accepted")

    @after("BootNotification")
    def after_boot(self, **_):
        self.system.note_booted(self.id)

    @on("Heartbeat")
    def on_heartbeat(self):
        self.system.note_booted(self.id)
        return call_result.Heartbeat(self.system.clock().isoformat())

    @on("StatusNotification")
    def on_status(self, **_):
        self.system.note_booted(self.id)
        return call_result.StatusNotification()

    @on("Authorize")
    def on_authorize(self, **_):
        return call_result.Authorize({"status": "Accepted"})

    @on("StartTransaction")
    def on_start(self, connector_id, **_):
        self.system.note_booted(self.id)
        if connector_id != 1:  # The site has no station for it.
            return call_result.StartTransaction(0, {"status": "Invalid"})
        number = self.system.begin_transaction(self.id)
        return call_result.StartTransaction(number, {"status": "Accepted"})

    @on("StopTransaction")
    def on_stop(self, transaction_id, **_):
        self.system.end_transaction(self.id, transaction_id)
        return call_result.StopTransaction()

    @on("MeterValues")
    def on_meter_values(self, connector_id, meter_value, **_):
        self.system.note_booted(self.id)
        for values in meter_value:
            time = datetime.fromisoformat(values["timestamp"])
            time = time if time.tzinfo else time.replace(tzinfo=UTC)
            for sample in values["sampled_value"]:
                if register := register_of(connector_id, sample):
                    with contextlib.suppress(ValueError):  # The value is text, and may be empty.
                        kwh = float(sample["value"]) / (1 if sample.get("unit") == "kWh" else 1000)
                        self.system.samples[self.id][register].append((time, kwh))
        return call_result.MeterValues()


async def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=9000)
    parser.add_argument("--state", default="central_system.json", help="where to keep the state")
    arguments = parser.parse_args()
    system = CentralSystem(arguments.state)
    async with system.listening(arguments.host, arguments.port):
        await system.run()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(main())
