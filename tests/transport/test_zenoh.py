"""Opening, closing, large messages and TLS on the Zenoh transport, all on loopback."""

import asyncio
import datetime
import ipaddress
import signal
import socket
import subprocess
import sys
import threading
from contextlib import AsyncExitStack, asynccontextmanager

import anyio
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from asyncmpc import AsyncMPCError, Endpoints, ModelError, Network, Tls
from asyncmpc.cli.processes import free_ports
from asyncmpc.transport import zenoh
from asyncmpc.transport.channel import CAPACITY
from asyncmpc.transport.wire import MOST_BYTES
from asyncmpc.transport.zenoh import Mail, Outbox, ZenohTransport
from tests.helpers.agents import Ring, issue, roster, step
from tests.helpers.examples import STATES, tanks


def address(scheme="tcp"):
    return f"{scheme}/127.0.0.1:{free_ports(1)[0]}"


def is_listening(endpoint):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(endpoint.rpartition(":")[2]))) == 0


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


@asynccontextmanager
async def opened(name, receivers=(), **endpoints):
    transport, mail = ZenohTransport(roster(name, receivers), Endpoints(**endpoints)), []
    await transport.open(mail.append)
    try:
        await until(lambda: not transport.unreached())
        yield transport, mail
    finally:
        await transport.close()


@pytest.mark.parametrize("seconds", [0, 0.001, 0.004, 0.02])
@pytest.mark.parametrize("timeout", [asyncio.timeout, anyio.fail_after])
async def test_a_timeout_leaves_nothing_open(timeout, seconds):
    ring, before = Ring(tanks()), set(threading.enumerate())
    agent = ring.agent(0)
    async with AsyncExitStack() as stack:
        stack.enter_context(pytest.raises(TimeoutError))
        scope = timeout(seconds)
        if timeout is asyncio.timeout:
            await stack.enter_async_context(scope)
        else:
            stack.enter_context(scope)
        async with agent:
            await asyncio.sleep(30)
    assert not is_listening(ring.addresses[0])
    await until(lambda: set(threading.enumerate()) <= before)
    async with agent:
        assert is_listening(ring.addresses[0])


@pytest.mark.parametrize("moment", ["opening", "closing"])
async def test_repeated_cancellation_leaves_nothing_open(moment):
    ring, entered = Ring(tanks()), asyncio.Event()

    async def use():
        async with ring.agent(0):
            entered.set()

    task = asyncio.create_task(use())
    await (asyncio.sleep(0) if moment == "opening" else entered.wait())
    while task.cancel():
        await asyncio.sleep(0)
    assert task.cancelled()
    assert not is_listening(ring.addresses[0])


async def test_a_failure_halfway_through_opening_leaves_nothing_open(monkeypatch):
    monkeypatch.setattr(zenoh, "_renewed", lambda *_: 1 / 0)
    ring = Ring(tanks())
    with pytest.raises(ZeroDivisionError):
        await ring.agent(0).__aenter__()
    assert not is_listening(ring.addresses[0])


async def test_entering_twice_at_once_opens_one_session():
    agent = Ring(tanks()).agent(0)
    first, second = await asyncio.gather(
        agent.__aenter__(), agent.__aenter__(), return_exceptions=True
    )
    await agent.__aexit__()
    assert first is agent
    assert "open already" in str(second)


@pytest.mark.parametrize("size", [2**24, pytest.param(MOST_BYTES, marks=pytest.mark.slow)])
@pytest.mark.slow
async def test_large_messages_arrive(size):
    here, sent = address(), [bytes([each]) * size for each in range(2)]
    async with opened("b", listen=here) as (_, mail), opened("a", ["b"], connect=here) as (a, _):
        for data in sent:
            a.publish(("a", "b"), data)
        await until(lambda: len(mail) == 2)
    assert [got == data for got, data in zip(mail, sent, strict=True)] == [True, True]


def sent_past_a_stall(first, others):
    sent, stalled, free = [], threading.Event(), threading.Event()
    outbox = Outbox(lambda batch: (stalled.set(), free.wait(30), sent.extend(batch)))
    outbox.add(Mail("b", first), CAPACITY)
    stalled.wait(30)
    for data in others:
        outbox.add(Mail("b", data), CAPACITY)
    free.set()
    outbox.close()
    outbox.thread.join(30)
    return [mail.payload for mail in sent]


def test_repeats_do_not_pile_up():
    one, other = b"1" * 2**17, b"2" * 2**17
    assert sent_past_a_stall(one, [one, other, b"small"] * 9) == [one, other, b"small", b"small"]


def test_a_stalled_link_keeps_the_newest_messages(monkeypatch):
    many = [b"%03d" % each for each in range(100)]
    assert sent_past_a_stall(b"", many) == [b"", *many[-CAPACITY:]]
    monkeypatch.setattr(zenoh, "MOST_BYTES", 3)
    assert sent_past_a_stall(b"", many) == [b"", *many[-2:]]


PEER = """
import asyncio, sys
from asyncmpc import Endpoints
from asyncmpc.transport.zenoh import Roster, ZenohTransport

async def main():
    roster = Roster("fleet", ["frozen"], [])
    await ZenohTransport(roster, Endpoints(listen=sys.argv[1])).open(len)
    await asyncio.sleep(120)

asyncio.run(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
async def test_a_frozen_peer_holds_up_neither_the_others_nor_closing():
    far, near, own = address(), address(), address()
    with subprocess.Popen([sys.executable, "-c", PEER, far]) as peer:
        try:
            async with (
                opened("b", listen=near) as (_, mail),
                opened("a", ["frozen", "b"], listen=own, connect=[far, near]) as (a, _),
            ):
                peer.send_signal(signal.SIGSTOP)
                for each in range(3):
                    a.publish(("a", "frozen"), bytes([each]) * 2**25)
                    await asyncio.sleep(0.1)
                    a.publish(("a", "b"), bytes([each]))
                await until(lambda: len(mail) == 3)
                assert a.unreached() == []  # So the mail did not wait for that link to time out.
            assert not is_listening(own)
        finally:
            peer.kill()


@pytest.mark.parametrize("delay", [0, 0.002])
async def test_an_oversized_message_is_an_error(monkeypatch, delay):
    monkeypatch.setattr(zenoh, "MOST_BYTES", 400)
    async with Ring(tanks(), network=Network(delay=delay)).running(0) as agents:
        (error,) = await step(agents, STATES[:1], deadline=20)
    assert type(error) is AsyncMPCError
    assert "the most is 400; shorten the horizon" in str(error)


CLIENT, SERVER = x509.ExtendedKeyUsageOID.CLIENT_AUTH, x509.ExtendedKeyUsageOID.SERVER_AUTH


@pytest.fixture
def certify(tmp_path):
    fleet = issue(tmp_path, "fleet")

    def make(name, seconds=1000, uses=(CLIENT, SERVER), authority=fleet, password=None):
        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        dates = now - datetime.timedelta(1), now + datetime.timedelta(seconds=seconds)
        here = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
        certificate = (
            x509.CertificateBuilder(authority[0], subject, key.public_key(), 2, *dates)
            .add_extension(x509.SubjectAlternativeName([here]), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .sign(authority[1], hashes.SHA256())
        )
        files = {"certificate": tmp_path / f"{name}.pem", "key": tmp_path / f"{name}.key"}
        pem, lock = serialization.Encoding.PEM, serialization.NoEncryption()
        if password:
            lock = serialization.BestAvailableEncryption(password)
        files["certificate"].write_bytes(certificate.public_bytes(pem))
        files["key"].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock))
        return Tls(authority=tmp_path / "fleet.pem", **files)

    return make


def test_files_that_do_not_fit_are_refused_at_once(certify):
    tls, other = certify("a"), certify("b")
    for changes, message in [
        ({"certificate": tls.key, "key": tls.certificate}, "certificate: .*in the order"),
        ({"authority": tls.key}, "authority: .*no readable PEM certificate"),
        ({"key": tls.certificate}, "key: .*not a readable PEM private key"),
        ({"key": other.key}, "key: .*it was issued for"),
    ]:
        with pytest.raises(ModelError, match=f"^{message}"):
            tls.replace(**changes)
    with pytest.raises(ModelError, match="^key: .*without a password"):
        certify("c", password=b"secret")


@pytest.mark.parametrize(("end", "wrong_use"), [("listen", CLIENT), ("connect", SERVER)])
async def test_a_certificate_that_peers_would_refuse_is_named(certify, tmp_path, end, wrong_use):
    for tls, cause in [
        (certify("old", seconds=-60), "expired"),
        (certify("alien", authority=issue(tmp_path, "elsewhere")), "issuer"),
        (certify("narrow", uses=[wrong_use]), "purpose"),
    ]:
        with pytest.raises(ModelError, match=f"^endpoints.tls.certificate: .*{cause}"):
            await ZenohTransport(roster("a"), Endpoints(tls=tls, **{end: address("tls")})).open(len)


def test_tls_to_an_ipv6_address_is_refused(certify):
    with pytest.raises(ModelError, match="connect: .*use a host name"):
        Endpoints(connect="tls/[::1]:7450", tls=certify("a"))
    assert Endpoints(listen="tls/[::1]:7450", tls=certify("a")).listen  # A name can reach it.
    assert Endpoints(connect="tcp/[::1]:7450").connect


@pytest.mark.slow
@pytest.mark.parametrize("lives", [(4, 1000), (1000, 4)])
async def test_a_link_ends_with_either_certificate(certify, lives):
    here = address("tls")
    async with (
        opened("b", listen=here, tls=certify("b", lives[0], [SERVER])),
        opened("a", ["b"], connect=here, tls=certify("a", lives[1], [CLIENT])) as (a, _),
    ):
        # Zenoh may reconnect within the last second, too quickly for polling to see the gap.
        changes = []
        a._session.publishers["b"].declare_matching_listener(lambda s: changes.append(s.matching))
        await until(lambda: False in changes)
