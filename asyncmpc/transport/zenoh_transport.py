"""Carry bytes between agents over Eclipse Zenoh in peer mode: no broker, and no scouting."""

import asyncio
import json
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import anyio

from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.model.endpoints import Endpoints, require_acceptable
from asyncmpc.protocol.negotiation import Message
from asyncmpc.transport.agreement import digest
from asyncmpc.transport.channel import CAPACITY, Channel, Conditions
from asyncmpc.transport.clock import Clock
from asyncmpc.transport.wire import MOST_BYTES

# What may wait for a busy event loop. Beyond it the oldest are lost, as on any link.
_BACKLOG = 1024
# Up to this many bytes a second copy may wait, so that injected duplication has its effect.
_SMALL = 2**16
# Seconds that closing allows for unsent messages, and in all. Only a stalled peer uses them up.
_FLUSH, _CLOSING = 0.25, 2.0


def require_zenoh() -> None:
    if find_spec("zenoh") is None:
        raise ModelError('eclipse-zenoh is not installed; install the extra "zenoh"', "transport")


def inbox_key(name: str) -> str:
    """A digest, since a name may hold characters that mean something in a Zenoh key."""
    return f"asyncmpc/{digest(name):016x}"


def zenoh_config(endpoints: Endpoints) -> dict[str, Any]:
    link: dict[str, Any] = {
        "protocols": ["tls" if endpoints.tls else "tcp"],
        "tx": {"queue": {"size": {"data": 16}}},  # With the default of 2, bursts must wait.
        "rx": {"max_message_size": 2 * MOST_BYTES},
    }
    if tls := endpoints.tls:
        link["tls"] = {
            "enable_mtls": True,
            "root_ca_certificate": str(tls.authority),
            "close_link_on_expiration": True,
        }
        for end in ("listen", "connect"):
            link["tls"][f"{end}_certificate"] = str(tls.certificate)
            link["tls"][f"{end}_private_key"] = str(tls.key)
    retry = {"period_init_ms": 50, "period_max_ms": 500, "period_increase_factor": 1.5}
    return {
        "mode": "peer",
        "listen": {"endpoints": list(endpoints.listen)},
        "connect": {"endpoints": list(endpoints.connect), "retry": retry},
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
        "open": {"return_conditions": {"connect_scouted": False, "declares": False}},
        "transport": {"shared_memory": {"enabled": False}, "link": link},
    }


async def see_through(work: "asyncio.Future[Any]", seconds: float = math.inf) -> None:
    """Wait for `work`, and only then pass on any cancellation that came meanwhile."""
    end, cancellation = time.monotonic() + seconds, None
    with anyio.CancelScope(shield=True):  # This holds off anyio's cancellation, not asyncio's.
        while not work.done() and (left := end - time.monotonic()) > 0:
            try:
                await asyncio.wait([work], timeout=None if left == math.inf else left)
            except asyncio.CancelledError as error:
                cancellation = error
    if cancellation is not None:
        raise cancellation


class Outbox:
    """What waits for one receiver, and a thread to send it: a slow peer holds up only its own."""

    def __init__(self, put: Callable[[bytes], object]) -> None:
        self._put = put
        self._waiting: deque[bytes] = deque()
        self._sending: bytes | None = None
        self._closed = False
        self._changed = threading.Condition()
        self.thread = threading.Thread(target=self._send, name="asyncmpc-send", daemon=True)
        self.thread.start()

    def add(self, data: bytes) -> bool:
        """Never waits for the peer. False if the same bytes are on their way already."""
        with self._changed:
            if self._waiting.count(data) + (data == self._sending) > (len(data) <= _SMALL):
                return False
            self._waiting.append(data)
            while len(self._waiting) > CAPACITY or sum(map(len, self._waiting)) > 2 * MOST_BYTES:
                self._waiting.popleft()
            self._changed.notify()
        return True

    def close(self) -> None:
        """The thread ends once nothing waits."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _send(self) -> None:
        while True:
            with self._changed:
                self._sending = None
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                self._sending = self._waiting.popleft()
            self._put(self._sending)


class _Session:
    """One thread opens a Zenoh session and closes it, so no cancellation can come between."""

    def __init__(
        self,
        name: str,
        receivers: Sequence[str],
        endpoints: Endpoints,
        on_sample: Callable[[Any], None],
    ) -> None:
        self.publishers: dict[str, Any] = {}
        self.outboxes: dict[str, Outbox] = {}
        self.opened: Future[None] = Future()
        self.closed: Future[None] = Future()
        self.unwanted = threading.Event()
        self.opened.set_running_or_notify_cancel()  # A waiter that gives up must not cancel it.
        arguments = name, receivers, endpoints, on_sample
        threading.Thread(
            target=self._live, args=arguments, name="asyncmpc-zenoh", daemon=True
        ).start()

    def _live(self, *arguments: Any) -> None:
        try:
            self._serve(*arguments)
        except Exception as error:
            if not self.opened.done():  # A failure to close leaves nothing to be done.
                self.opened.set_exception(error)
        finally:
            self.closed.set_result(None)

    def _serve(
        self,
        name: str,
        receivers: Sequence[str],
        endpoints: Endpoints,
        on_sample: Callable[[Any], None],
    ) -> None:
        import zenoh

        def sender(publisher: Any) -> Callable[[bytes], None]:
            def put(data: bytes) -> None:
                with suppress(zenoh.ZError):  # The link or session closed, which is just loss.
                    publisher.put(data)

            return put

        require_acceptable(endpoints)
        try:
            session = zenoh.open(zenoh.Config.from_json5(json.dumps(zenoh_config(endpoints))))
        except zenoh.ZError as error:
            cause = str(error).split(" at /")[0]
            reason = (
                f"cannot be opened ({cause}); check that the port is free and any TLS files fit"
            )
            raise ModelError(reason, "endpoints") from None
        with session, session.declare_subscriber(inbox_key(name), on_sample):
            try:
                for receiver in receivers:
                    # Told to drop, Zenoh loses every message that takes over 50 ms to send.
                    publisher = self.publishers[receiver] = session.declare_publisher(
                        inbox_key(receiver), congestion_control=zenoh.CongestionControl.BLOCK
                    )
                    self.outboxes[receiver] = Outbox(sender(publisher))
                self.opened.set_result(None)
                self.unwanted.wait()
            finally:
                end = time.monotonic() + _FLUSH
                for outbox in self.outboxes.values():
                    outbox.close()
                for outbox in self.outboxes.values():
                    outbox.thread.join(max(0.0, end - time.monotonic()))


class ZenohTransport:
    """One agent's session: its inbox, and a publisher to each receiver's."""

    def __init__(self, name: str, receivers: Sequence[str], endpoints: Endpoints) -> None:
        self.bytes_sent = 0
        self._name = name
        self._receivers = receivers
        self._endpoints = endpoints
        self._session: _Session | None = None

    @property
    def is_open(self) -> bool:
        return self._session is not None and self._session.opened.done()

    async def open(self, deliver: Callable[[bytes], None]) -> None:
        """`deliver` is called on the event loop. If this fails or is cancelled, nothing is open."""
        if self._session is not None:
            raise AsyncMPCError("this agent is open already; enter `async with` once")
        loop = asyncio.get_running_loop()
        backlog: deque[bytes] = deque(maxlen=_BACKLOG)
        announced = False

        def drain() -> None:
            nonlocal announced
            announced = False
            for _ in range(len(backlog)):
                deliver(backlog.popleft())

        def on_sample(sample: Any) -> None:  # On Zenoh's own thread.
            nonlocal announced
            backlog.append(sample.payload.to_bytes())
            if not announced and not loop.is_closed():
                announced = True
                loop.call_soon_threadsafe(drain)

        self._session = _Session(self._name, self._receivers, self._endpoints, on_sample)
        try:
            await asyncio.wrap_future(self._session.opened)
        except BaseException:
            await self.close()
            raise

    def unreached(self) -> list[str]:
        """The receivers that are not connected now."""
        publishers = self._session.publishers if self._session else {}
        return [name for name, each in publishers.items() if not each.matching_status.matching]

    def publish(self, receiver: str, data: bytes) -> None:
        """Returns at once. What a slow peer cannot take is lost, oldest first."""
        if len(data) > MOST_BYTES:
            raise AsyncMPCError(
                f"a message from {self._name!r} to {receiver!r} has {len(data):,} bytes, and the "
                f"most is {MOST_BYTES:,}; shorten the horizon or use fewer shared rows"
            )
        if self._session is not None and self._session.outboxes[receiver].add(data):
            self.bytes_sent += len(data)

    async def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            session.unwanted.set()
            await see_through(asyncio.wrap_future(session.closed), _CLOSING)


class ZenohChannel(Channel):
    """The sending end of a link. The receiving end is a plain `Channel` that the gateway fills."""

    def __init__(
        self,
        clock: Clock,
        conditions: Conditions,
        transport: ZenohTransport,
        encode: Callable[[Message], bytes],
    ) -> None:
        super().__init__(clock, conditions)
        self._transport = transport
        self._encode = encode
        self._refusal: AsyncMPCError | None = None

    def send(self, message: Message) -> None:
        super().send(message)
        if self._refusal is not None:
            raise self._refusal

    def carry(self, message: Message) -> None:
        try:
            self._transport.publish(self.conditions.ends[1], self._encode(message))
        except AsyncMPCError as error:
            self._refusal = error  # A delayed message is carried by a timer, which has no caller.
