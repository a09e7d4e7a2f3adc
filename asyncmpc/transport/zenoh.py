"""Carry bytes between agents over Eclipse Zenoh in peer mode: no broker, and no scouting.

Each agent subscribes to one Zenoh key, its inbox, and publishes to the keys of its receivers:

    ZenohChannel ──▶ ZenohTransport.publish ──▶ Outbox ── network ──▶ _Arrivals ──▶ deliver
    (the sender's event loop)                   (a thread each)       (Zenoh's thread, then
                                                                      the receiver's event loop)

Zenoh's calls can block, and the event loop must never wait for a peer. So opening, sending and
closing all happen in threads. Where bytes pass between a thread and the loop they wait in a queue
of fixed size, which drops its oldest when full. To the protocols that is loss, which they survive.
"""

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
from asyncmpc.transport.channel import CAPACITY, Channel, Conditions
from asyncmpc.transport.clock import Clock
from asyncmpc.transport.gateway import digest
from asyncmpc.transport.wire import MOST_BYTES

# So many messages may wait for a busy event loop. Beyond that the oldest are lost, as on any link.
_MOST_ARRIVALS = 1024
# A message of up to this size may be in an outbox twice, so that injected duplication has its
# effect. A second copy of a larger one would only hold up what follows it.
_SMALL_MESSAGE_BYTES = 2**16
# An outbox has room for so many messages of the largest size, which caps a stalled link's memory.
_LARGEST_MESSAGES_WAITING = 2

# How long closing waits for unsent messages, such as a last verdict. Only a stalled peer needs it.
_FLUSH_SECONDS = 0.25
# How long closing may take in all. After that the session's thread is left to finish by itself.
_CLOSING_SECONDS = 2.0

# The batches in Zenoh's own sending queue. With its default of 2, a burst of messages must wait.
_SEND_QUEUE_BATCHES = 16
# The largest message that Zenoh accepts. Twice our own largest leaves room for its headers.
_MOST_RECEIVED_BYTES = 2 * MOST_BYTES
# Agents start in any order, so a peer that is not there yet is tried again soon, and then at least
# twice a second.
_RECONNECTING = {"period_init_ms": 50, "period_max_ms": 500, "period_increase_factor": 1.5}


def require_zenoh() -> None:
    """Raise a `ModelError` that names the extra, unless Zenoh is installed."""
    if find_spec("zenoh") is None:
        raise ModelError('eclipse-zenoh is not installed; install the extra "zenoh"', "transport")


def inbox_key(name: str) -> str:
    """An agent's key. It holds a digest, since some characters of a name are special to Zenoh."""
    return f"asyncmpc/{digest(name):016x}"


def zenoh_config(endpoints: Endpoints) -> dict[str, Any]:
    """Zenoh's configuration for a peer that uses these endpoints, and looks for no others."""
    link: dict[str, Any] = {
        "protocols": ["tls" if endpoints.tls else "tcp"],
        "tx": {"queue": {"size": {"data": _SEND_QUEUE_BATCHES}}},
        "rx": {"max_message_size": _MOST_RECEIVED_BYTES},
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
    return {
        "mode": "peer",
        "listen": {"endpoints": list(endpoints.listen)},
        "connect": {"endpoints": list(endpoints.connect), "retry": dict(_RECONNECTING)},
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
        "open": {"return_conditions": {"connect_scouted": False, "declares": False}},
        "transport": {"shared_memory": {"enabled": False}, "link": link},
    }


async def see_through(work: "asyncio.Future[Any]", seconds: float = math.inf) -> None:
    """Wait up to `seconds` for `work`. Only then pass on any cancellation that came meanwhile."""
    give_up_at = time.monotonic() + seconds
    cancellation = None
    with anyio.CancelScope(shield=True):  # This holds off anyio's cancellation, not asyncio's.
        while not work.done():
            left = give_up_at - time.monotonic()
            if left <= 0:
                break
            try:
                await asyncio.wait([work], timeout=None if left == math.inf else left)
            except asyncio.CancelledError as error:
                cancellation = error
    if cancellation is not None:
        raise cancellation


class Outbox:
    """What waits for one receiver, and a thread to send it: a slow peer holds up only its own."""

    def __init__(self, put: Callable[[bytes], object]) -> None:
        """`put` sends one message, and may block."""
        self._put = put
        self._waiting: deque[bytes] = deque()
        self._sending: bytes | None = None
        self._closed = False
        self._changed = threading.Condition()  # It guards the three fields above.
        self.thread = threading.Thread(target=self._send, name="asyncmpc-send", daemon=True)
        self.thread.start()

    def add(self, payload: bytes) -> bool:
        """Queue a message, and never wait for the peer.

        Returns False, and queues nothing, if enough copies of it are on their way already. An agent
        retransmits while a link is stalled, and those copies must not pile up.
        """
        most_copies = 2 if len(payload) <= _SMALL_MESSAGE_BYTES else 1
        most_bytes = _LARGEST_MESSAGES_WAITING * MOST_BYTES
        with self._changed:
            copies = self._waiting.count(payload)
            if payload == self._sending:
                copies += 1
            if copies >= most_copies:
                return False
            self._waiting.append(payload)
            while len(self._waiting) > CAPACITY or sum(map(len, self._waiting)) > most_bytes:
                self._waiting.popleft()
            self._changed.notify()
        return True

    def close(self) -> None:
        """Let the thread end, once it has sent all that waits."""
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
            self._put(self._sending)  # Outside the lock, so that `add` never waits for it.


class _Arrivals:
    """Hands what arrives on Zenoh's thread over to the event loop.

    Waking the loop from a thread is slow, so a burst of messages wakes it only once.
    """

    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[bytes] = deque(maxlen=_MOST_ARRIVALS)
        self._drain_is_due = False

    def add(self, sample: Any) -> None:
        """Zenoh calls this with each message, on its own thread."""
        self._waiting.append(sample.payload.to_bytes())
        if not self._drain_is_due and not self._loop.is_closed():
            self._drain_is_due = True
            self._loop.call_soon_threadsafe(self._drain)

    def _drain(self) -> None:
        # Clear the flag first, so that a message that is too late for this call asks for another.
        self._drain_is_due = False
        for _ in range(len(self._waiting)):
            self._deliver(self._waiting.popleft())


class _Session:
    """One thread opens a Zenoh session and closes it, so no cancellation can come between.

    The thread completes `opened`, with the error if opening failed. It then waits until the owner
    sets `unwanted`, closes the session, and completes `closed` whatever has happened.
    """

    def __init__(
        self, name: str, receivers: Sequence[str], endpoints: Endpoints, arrivals: _Arrivals
    ) -> None:
        self.publishers: dict[str, Any] = {}  # By receiver, as are the outboxes.
        self.outboxes: dict[str, Outbox] = {}
        self.opened: Future[None] = Future()
        self.closed: Future[None] = Future()
        self.unwanted = threading.Event()
        self._name = name
        self._receivers = receivers
        self._endpoints = endpoints
        self._arrivals = arrivals
        self.opened.set_running_or_notify_cancel()  # A waiter that gives up must not cancel it.
        threading.Thread(target=self._run, name="asyncmpc-zenoh", daemon=True).start()

    def _run(self) -> None:
        try:
            self._serve()
        except Exception as error:
            if not self.opened.done():  # A failure to close leaves nothing to be done.
                self.opened.set_exception(error)
        finally:
            self.closed.set_result(None)

    def _serve(self) -> None:
        session = _open_zenoh(self._endpoints)
        with session, session.declare_subscriber(inbox_key(self._name), self._arrivals.add):
            try:
                for receiver in self._receivers:
                    self._add_outbox(session, receiver)
                self.opened.set_result(None)
                self.unwanted.wait()
            finally:
                self._flush()

    def _add_outbox(self, session: Any, receiver: str) -> None:
        import zenoh

        # If told to drop instead of block, Zenoh loses every message that takes over 50 ms to send.
        publisher = session.declare_publisher(
            inbox_key(receiver), congestion_control=zenoh.CongestionControl.BLOCK
        )

        def put(payload: bytes) -> None:
            with suppress(zenoh.ZError):  # The link or session closed, which is just loss.
                publisher.put(payload)

        self.publishers[receiver] = publisher
        self.outboxes[receiver] = Outbox(put)

    def _flush(self) -> None:
        """Close the outboxes, and give them a moment to send what they hold."""
        give_up_at = time.monotonic() + _FLUSH_SECONDS
        for outbox in self.outboxes.values():
            outbox.close()
        for outbox in self.outboxes.values():
            outbox.thread.join(max(0.0, give_up_at - time.monotonic()))


def _open_zenoh(endpoints: Endpoints) -> Any:
    """A new Zenoh session. This blocks."""
    import zenoh

    require_acceptable(endpoints)
    try:
        return zenoh.open(zenoh.Config.from_json5(json.dumps(zenoh_config(endpoints))))
    except zenoh.ZError as error:
        cause, _, _ = str(error).partition(" at /")  # What follows is a place in Zenoh's source.
        reason = f"cannot be opened ({cause}); check that the port is free and any TLS files fit"
        raise ModelError(reason, "endpoints") from None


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
        self._session = _Session(self._name, self._receivers, self._endpoints, _Arrivals(deliver))
        try:
            await asyncio.wrap_future(self._session.opened)
        except BaseException:
            await self.close()
            raise

    def unreached(self) -> list[str]:
        """The receivers that are not connected at the moment."""
        publishers = self._session.publishers if self._session else {}
        return [name for name, each in publishers.items() if not each.matching_status.matching]

    def publish(self, receiver: str, payload: bytes) -> None:
        """Returns at once. What a slow peer cannot take is lost, oldest first."""
        if len(payload) > MOST_BYTES:
            raise AsyncMPCError(
                f"a message from {self._name!r} to {receiver!r} has {len(payload):,} bytes, and "
                f"the most is {MOST_BYTES:,}; shorten the horizon or use fewer shared rows"
            )
        if self._session is not None and self._session.outboxes[receiver].add(payload):
            self.bytes_sent += len(payload)

    async def close(self) -> None:
        """Close the session, if there is one. A cancellation does not cut this short."""
        session = self._session
        self._session = None
        if session is not None:
            session.unwanted.set()
            await see_through(asyncio.wrap_future(session.closed), _CLOSING_SECONDS)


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
        if conditions.bandwidth is not None:
            self.size_of = lambda message: len(encode(message))

    def send(self, message: Message) -> None:
        """Raises if this message or an earlier one could not be carried."""
        super().send(message)
        if self._refusal is not None:
            raise self._refusal

    def carry(self, message: Message) -> None:
        _, receiver = self.conditions.ends
        try:
            self._transport.publish(receiver, self._encode(message))
        except AsyncMPCError as error:
            # The clock carries a delayed message, and has nobody to raise to. So `send` raises it.
            self._refusal = error
