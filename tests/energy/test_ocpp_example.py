"""The example central system against mock chargers on 127.0.0.1."""

import asyncio
import contextlib
import importlib.util
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

import pytest
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

SOURCE = Path(__file__).parents[2] / "docs/examples/ocpp_central_system.py"
spec = importlib.util.spec_from_file_location("ocpp_central_system", SOURCE)
example = importlib.util.module_from_spec(spec)
spec.loader.exec_module(example)
MOST_AMPS = 1000 * example.LIMIT_KW / example.VOLTS


class Hardware:
    """A charger, which keeps its profile and its car whether or not it is connected."""

    def __init__(self, name, garage):
        self.name, self.garage = name, garage
        self.limit, self.car_amps, self.wh = 32, 0, 0.0
        self.behaviour = "accepts"
        self.orders = []

    @property
    def amps(self):
        return min(self.limit, self.car_amps)

    async def connect(self, port, *, greets=True, path=None):
        address = f"ws://127.0.0.1:{port}/{path or quote(self.name)}"
        self.socket = await connect(address, subprotocols=["ocpp1.6"], proxy=None)
        self.link = Link(self.name, self.socket)
        self.link.hardware = self
        self.task = asyncio.create_task(self.link.start())
        if greets:
            await self.link.call(call.Heartbeat())

    async def boot(self, limit):
        self.limit = limit
        await self.link.call(call.BootNotification("model", "vendor"))
        await self.link.call(call.Authorize("tag"))  # By its answer, the boot has been dealt with.

    async def disconnect(self):
        await self.socket.close()
        with contextlib.suppress(ConnectionClosed):
            await self.task

    async def plug_in(self, car_amps=32):
        self.car_amps = car_amps
        self.garage.note()
        request = call.StartTransaction(1, "tag", round(self.wh), self.garage.now.isoformat())
        self.transaction = (await self.link.call(request)).transaction_id

    async def unplug(self):
        self.car_amps = 0
        now = self.garage.now.isoformat()
        await self.link.call(call.StopTransaction(round(self.wh), now, self.transaction))

    async def report(self):
        sample = {
            "timestamp": self.garage.now.isoformat(),
            "sampled_value": [{"value": str(self.wh)}],
        }
        if not self.task.done():
            await self.link.call(call.MeterValues(1, [sample]))


class Link(ChargePoint):
    async def route_message(self, raw):
        kind, number, *_ = json.loads(raw)
        behaviour = self.hardware.behaviour
        if kind == 2:
            self.hardware.orders.append(raw)
            if isinstance(behaviour, list):  # An answer of its own, without the number.
                await self.hardware.socket.send(json.dumps([behaviour[0], number, *behaviour[1:]]))
            if isinstance(behaviour, list) or behaviour == "hears nothing":
                return
        await super().route_message(raw)

    @on("SetChargingProfile")
    async def on_profile(self, cs_charging_profiles, **_):
        hardware = self.hardware
        if hardware.behaviour == "refuses":
            return call_result.SetChargingProfile("Rejected")
        (period,) = cs_charging_profiles["charging_schedule"]["charging_schedule_period"]
        if period["limit"] < hardware.limit:  # A slow fall would let a hasty rise overtake it.
            await asyncio.sleep(0.02)
        hardware.limit = float(period["limit"])
        hardware.garage.note()
        if hardware.behaviour == "applies in silence":
            await asyncio.sleep(2 * example.ANSWER_SECONDS)
        return call_result.SetChargingProfile("Accepted")


class Garage:
    def __init__(self, state_file):
        self.state_file, self.now = state_file, datetime(2026, 3, 2, 8, tzinfo=UTC)
        self.chargers = [Hardware(name, self) for name in example.NAMES]
        self.totals = []

    def note(self):
        self.totals.append(sum(charger.amps for charger in self.chargers))

    @contextlib.asynccontextmanager
    async def served(self, *chargers):
        self.system = example.CentralSystem(self.state_file, lambda: self.now)
        async with asyncio.timeout(60), self.system.listening(port=0) as server:
            host, self.port = next(iter(server.sockets)).getsockname()
            assert host == "127.0.0.1"
            for charger in chargers:
                await charger.connect(self.port)
            yield self.system
            for charger in self.chargers:
                await charger.disconnect()

    async def step(self):
        """Plan, and then let five minutes pass. Returns what each charger drew."""
        await self.system.rebalance()
        for minutes in (0, 5):
            self.now += timedelta(minutes=minutes)
            for charger in self.chargers:
                charger.wh += charger.amps * example.VOLTS * minutes / 60
                await charger.report()
        return [charger.amps for charger in self.chargers]


@pytest.fixture
def garage(tmp_path):
    garage = Garage(tmp_path / "state.json")
    yield garage
    assert 32 <= max(garage.totals) <= MOST_AMPS


@pytest.mark.slow
async def test_the_limit_holds_through_an_outage_a_refusal_and_a_restart(garage):
    one, two, three = garage.chargers
    async with garage.served(one, two, three):
        await garage.step()
        await one.plug_in()
        assert await garage.step() == [32, 0, 0]

        await one.disconnect()
        await two.plug_in()
        assert await garage.step() == [32, 15, 0]

        two.behaviour = "refuses"
        await three.plug_in()
        garage.system.site.update("CP3", priority=1)
        assert await garage.step() == [32, 15, 0]

    async with garage.served(two, three) as system:
        assert system.site.remaining_kwh.keys() == {"CP1", "CP2", "CP3"}
        assert await garage.step() == [32, 15, 0]
        two.behaviour = "accepts"
        assert await garage.step() == [32, 0, 15]

        await one.connect(garage.port)
        assert (await garage.step())[2] == 32
        await three.unplug()
        assert sum((await garage.step())[:2]) == 47


@pytest.mark.slow
async def test_an_order_that_gets_no_answer_may_still_be_in_force(garage, monkeypatch):
    monkeypatch.setattr(example, "ANSWER_SECONDS", 0.5)
    one, two, three = garage.chargers
    async with garage.served(one, two, three) as system:
        await garage.step()
        one.behaviour = "applies in silence"
        await one.plug_in()
        await garage.step()
        await two.plug_in()
        system.site.update("CP2", priority=1)
        await garage.step()
        assert system.in_force["CP1"] == 32
        assert two.amps == 15


async def test_meter_values_free_what_a_slow_car_does_not_draw(garage):
    one, two, three = garage.chargers
    async with garage.served(one, two, three) as system:
        await garage.step()
        await one.plug_in(car_amps=10)
        await two.plug_in()
        system.site.update("CP1", priority=1)
        assert await garage.step() == [10, 15, 0]
        assert await garage.step() == [10, 32, 0]


@pytest.mark.parametrize(
    "behaviour",
    [
        [4, "VendorError", "no such code", {}],
        pytest.param([4, "InternalError", "", {}], marks=pytest.mark.slow),
        pytest.param([3, {"status": "Perhaps"}], marks=pytest.mark.slow),
        pytest.param([3, None], marks=pytest.mark.slow),
        pytest.param("hears nothing", marks=pytest.mark.slow),
    ],
    ids=str,
)
async def test_an_order_that_was_not_confirmed_is_sent_again(garage, monkeypatch, behaviour):
    monkeypatch.setattr(example, "ANSWER_SECONDS", 1)
    one, two, three = garage.chargers
    async with garage.served(one, two, three) as system:
        await garage.step()
        one.behaviour = behaviour
        await one.plug_in()
        assert await garage.step() == [0, 0, 0]
        assert await garage.step() == [0, 0, 0]
        assert system.in_force["CP1"] == 32
        one.behaviour = "accepts"
        assert await garage.step() == [32, 0, 0]
        sent = len(one.orders)
        assert await garage.step() == [32, 0, 0]
        assert len(one.orders) == sent


@pytest.mark.slow
async def test_a_charger_that_boots_with_a_lower_profile_is_raised_in_its_turn(garage):
    one, two, three = garage.chargers
    async with garage.served(one, two, three) as system:
        await garage.step()
        await one.plug_in()
        await garage.step()
        await one.boot(limit=0)
        assert await garage.step() == [32, 0, 0]

        # Both are told less than is reserved for them, but for the second that is a rise.
        await two.boot(limit=0)
        await two.plug_in()
        system.site.update("CP2", priority=1, max_kw=30 * example.VOLTS / 1000)
        assert await garage.step() == [17, 30, 0]


async def test_a_charger_gets_no_order_until_it_is_known_to_have_booted(garage):
    one, two, three = garage.chargers
    async with garage.served(two, three) as system:
        await one.connect(garage.port, greets=False)
        await system.rebalance()
        assert "CP1" in system.chargers
        assert not one.orders
        await one.boot(limit=32)
        await system.rebalance()
        assert one.limit == 0
        await one.plug_in()

    async with garage.served(two, three) as system:
        await one.connect(garage.port, greets=False)
        await system.rebalance()
        assert one.amps == 32


async def test_a_name_may_be_percent_encoded(tmp_path, monkeypatch):
    monkeypatch.setattr(example, "NAMES", ("Bay 1", "Süd/2", "CP3"))
    garage = Garage(tmp_path / "state.json")
    async with garage.served() as system:
        paths = ("Bay%201", "ocpp/S%C3%BCd%2F2", "CP3/?token=a/b")
        for charger, path in zip(garage.chargers, paths, strict=True):
            await charger.connect(garage.port, path=path)
        assert system.chargers.keys() == set(example.NAMES)


def sampled(first_wh, last_wh, connector=1, **tags):
    """Two samples of one register, four minutes apart."""
    return [(1, connector, first_wh, tags), (5, connector, last_wh, tags)]


CAR = sampled(900, 1000)  # 1.5 kW.


@pytest.mark.parametrize(
    ("samples", "kw"),
    [
        ([(0, 1, 62.5, {"context": "Transaction.Begin"}), *CAR], 1.5),
        ([*CAR, (6, 1, 1500, {"context": "Transaction.End"})], 1.5),
        ([(0, 1, 500, {"context": "Sample.Clock"}), *CAR], 1.5),
        (sampled(900, 1000, context="Sample.Clock"), 1.5),
        (sampled(900, 1000, phase="L1"), 1.5),
        (sampled(0.9, 1.0, phase="L2-N", unit="kWh"), 1.5),
        (sampled(0, 60, phase="L1") + sampled(0, 40, phase="L2") + sampled(0, 9, phase="N"), 1.5),
        (sampled(0, 60, phase="L1") + CAR, 1.5),
        (sampled(1200, 1400, connector=0) + CAR, 1.5),
        (sampled(900, 1000, connector=0), 1.5),
        (sampled(1200, 1400, location="Inlet") + CAR, 1.5),
        ([(0, 1, "", {}), *CAR], 1.5),
        (sampled(900, 1000, connector=0, location="Inlet"), None),
        (sampled(900, 1000, connector=2), None),
        (sampled(1000, 0), None),
    ],
)
def test_a_power_comes_from_the_samples_of_one_meter(tmp_path, samples, kw):
    start = datetime(2026, 3, 2, 8, tzinfo=UTC)
    system = example.CentralSystem(tmp_path / "state.json", lambda: start)
    charger = example.Charger("CP1", None, system)
    for minutes, connector, value, tags in samples:
        time = (start + timedelta(minutes=minutes)).isoformat()
        values = {"timestamp": time, "sampled_value": [{"value": str(value), **tags}]}
        charger.on_meter_values(connector_id=connector, meter_value=[values])
    assert system.readings_since(start).get("CP1") == pytest.approx(kw)
