"""Carry bytes between processes over Eclipse Zenoh in peer mode: no broker, and no scouting.

A process has one session. Each of its agents has a Zenoh key, its inbox:

    ZenohChannel ──▶ ZenohTransport.publish ──▶ Outbox ── network ──▶ _Arrivals ──▶ deliver
    (the sender's event loop)                   (a thread each)       (Zenoh's thread, then
                                                                      the receiver's event loop)

There is an `Outbox` for each other process, which `claims.py` tells apart. All that waits in one
leaves as a single *batch*, since a thread must wait for the GIL at each call into Zenoh. A batch
goes to the inbox of its first receiver, and its attachment says where each message ends.

Zenoh's calls can block, and the event loop must never wait for a peer. So opening, sending and
closing all happen in threads. Where bytes pass between a thread and the loop they wait in a queue
of fixed size, which drops its oldest when full. To the protocols that is loss, which they survive.
"""

import asyncio
import json
import math
import struct
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from itertools import accumulate, pairwise
from queue import SimpleQueue
from typing import Any, NamedTuple

import anyio

from asyncmpc.errors import AsyncMPCError, ModelError
from asyncmpc.model.endpoints import Endpoints, require_acceptable
from asyncmpc.protocol.negotiation import Message
from asyncmpc.transport.channel import CAPACITY, Channel, Conditions
from asyncmpc.transport.claims import NOTICES, TOKENS, Claims, claim_on
from asyncmpc.transport.clock import Clock
from asyncmpc.transport.digests import digest
from asyncmpc.transport.wire import MOST_BYTES

# So many batches may wait for a busy event loop. Beyond that the oldest are lost, as on any link.
_MOST_ARRIVALS = 1024
# A message of up to this size may be in an outbox twice, so that injected duplication has its
# effect. A second copy of a larger one would only hold up what follows it.
_SMALL_MESSAGE_BYTES = 2**16
# An outbox has room for so many messages of the largest size, which caps a stalled link's memory.
_LARGEST_MESSAGES_WAITING = 2

# A batch's attachment is the process that sent it, and then the length of each message.
_PROCESS_BYTES = 8
_LENGTH = struct.Struct("<I")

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


class Roster(NamedTuple):
    """The names that one process's transport serves."""

    fleet: str
    own: Sequence[str]  # Its agents.
    receivers: Sequence[str]  # For each link that leaves the process, the agent at its end.


class Mail(NamedTuple):
    receiver: str
    payload: bytes


class Outbox:
    """What waits for one process, and a thread to send it: a slow peer holds up only its own."""

    def __init__(self, put: Callable[[list[Mail]], object]) -> None:
        """`put` sends one batch, and may block."""
        self._put = put
        self._waiting: deque[Mail] = deque()
        self._bytes = 0  # Of those.
        self._copies: Counter[Mail] = Counter()  # Of those, and of the batch that is leaving.
        self._closed = False
        self._changed = threading.Condition()  # It guards the four fields above.
        self.thread = threading.Thread(target=self._send, name="asyncmpc-send", daemon=True)
        self.thread.start()

    def add(self, mail: Mail, capacity: int) -> bool:
        """Queue a message, and never wait for the peer. Beyond `capacity` the oldest is lost.

        Returns False, and queues nothing, if enough copies of it are on their way already. An agent
        retransmits while a link is stalled, and those copies must not pile up.
        """
        most_copies = 2 if len(mail.payload) <= _SMALL_MESSAGE_BYTES else 1
        most_bytes = _LARGEST_MESSAGES_WAITING * MOST_BYTES
        with self._changed:
            if self._copies[mail] >= most_copies:
                return False
            self._waiting.append(mail)
            self._bytes += len(mail.payload)
            self._copies[mail] += 1
            while len(self._waiting) > capacity or self._bytes > most_bytes:
                self._forget(self._take())
            self._changed.notify()
        return True

    def close(self) -> None:
        """Let the thread end, once it has sent all that waits."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _take(self) -> Mail:
        mail = self._waiting.popleft()
        self._bytes -= len(mail.payload)
        return mail

    def _forget(self, mail: Mail) -> None:
        self._copies[mail] -= 1
        if not self._copies[mail]:
            del self._copies[mail]

    def _send(self) -> None:
        batch: list[Mail] = []
        while True:
            with self._changed:
                while batch:
                    self._forget(batch.pop())
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                room = MOST_BYTES
                while self._waiting and len(self._waiting[0].payload) <= room:
                    batch.append(self._take())
                    room -= len(batch[-1].payload)
            self._put(batch)  # Outside the lock, so that `add` never waits for it.


class _Arrivals:
    """Hands what arrives on Zenoh's thread over to the event loop.

    Waking the loop from a thread is slow, so a burst of batches wakes it only once.
    """

    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[list[bytes]] = deque(maxlen=_MOST_ARRIVALS)
        self._drain_is_due = False

    def add(self, batch: list[bytes]) -> None:
        self._waiting.append(batch)
        if not self._drain_is_due and not self._loop.is_closed():
            self._drain_is_due = True
            self._loop.call_soon_threadsafe(self._drain)

    def _drain(self) -> None:
        # Clear the flag first, so that a batch that is too late for this call asks for another.
        self._drain_is_due = False
        for _ in range(len(self._waiting)):
            for message in self._waiting.popleft():
                self._deliver(message)


class _Session:
    """One thread opens a Zenoh session and closes it, so no cancellation can come between.

    The thread completes `opened`, with the error if opening failed. It then does its `jobs` until
    one is None, closes the session, and completes `closed` whatever has happened.
    """

    def __init__(self, roster: Roster, endpoints: Endpoints, arrivals: _Arrivals) -> None:
        self.claims = Claims()
        self.publishers: dict[str, Any] = {}  # By receiver.
        self.opened: Future[None] = Future()
        self.closed: Future[None] = Future()
        self.jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._endpoints = endpoints
        self._arrivals = arrivals
        self._inboxes: dict[str, Any] = {}  # By agent.
        self._tokens: dict[str, Any] = {}  # By claim.
        self._outboxes: dict[str | None, Outbox] = {}  # By process. Only the event loop adds any.
        self.opened.set_running_or_notify_cancel()  # A waiter that gives up must not cancel it.
        threading.Thread(
            target=self._run, args=[roster], name="asyncmpc-zenoh", daemon=True
        ).start()

    def _run(self, roster: Roster) -> None:
        try:
            with _open_zenoh(self._endpoints) as self._zenoh:
                self._serve(roster)
        except Exception as error:
            if not self.opened.done():  # A failure to close leaves nothing to be done.
                self.opened.set_exception(error)
        finally:
            self.closed.set_result(None)

    def _serve(self, roster: Roster) -> None:
        import zenoh

        liveliness = self._zenoh.liveliness()
        with (
            liveliness.declare_subscriber(
                f"{TOKENS}/*/*", _on_zenohs_thread(self._note_token), history=True
            ),
            self._zenoh.declare_subscriber(f"{NOTICES}/*/*", _on_zenohs_thread(self._note_notice)),
        ):
            try:
                self.declare(roster)
                self.opened.set_result(None)
                for job in iter(self.jobs.get, None):
                    with suppress(zenoh.ZError):  # To the protocols, what is left undone is loss.
                        job()
            finally:
                self._flush()

    def declare(self, roster: Roster) -> None:
        """Inboxes come before tokens, so that whoever sees a claim can send to it."""
        import zenoh

        def inbox(name: str) -> Any:
            return self._zenoh.declare_subscriber(inbox_key(name), _on_zenohs_thread(self._receive))

        def publisher(name: str) -> Any:
            # If told to drop instead, Zenoh loses every message that takes over 50 ms to send.
            block = zenoh.CongestionControl.BLOCK
            return self._zenoh.declare_publisher(inbox_key(name), congestion_control=block)

        def token(claim: str) -> Any:
            return self._zenoh.liveliness().declare_token(self.claims.token(claim))

        # Zenoh takes back what is no longer referred to.
        self._inboxes = _renewed(self._inboxes, roster.own, inbox)
        self.publishers = _renewed(self.publishers, roster.receivers, publisher)
        claims = [claim_on(roster.fleet, name) for name in roster.own]
        self._tokens = _renewed(self._tokens, claims, token)

    def _note_token(self, sample: Any) -> None:
        import zenoh

        self.claims.note_token(str(sample.key_expr), is_alive=sample.kind == zenoh.SampleKind.PUT)

    def _note_notice(self, sample: Any) -> None:
        self.claims.note_notice(str(sample.key_expr))

    def _receive(self, sample: Any) -> None:
        payload = sample.payload.to_bytes()
        attachment = b"" if sample.attachment is None else sample.attachment.to_bytes()
        process, lengths = attachment[:_PROCESS_BYTES], attachment[_PROCESS_BYTES:]
        if not lengths or len(lengths) % _LENGTH.size:  # As from another release.
            return self._arrivals.add([payload])
        ends = accumulate((length for (length,) in _LENGTH.iter_unpack(lengths)), initial=0)
        self._arrivals.add([payload[start:end] for start, end in pairwise(ends)])
        if notice := self.claims.notice_about(process.hex()):
            self.jobs.put(partial(self._zenoh.put, notice, b""))

    def outbox_for(self, claim: str) -> Outbox:
        """Mail for an agent that nobody claims is not batched. It may be of another release."""
        process = self.claims.holder(claim)
        if process not in self._outboxes:
            self._close_needless_outboxes()
            self._outboxes[process] = Outbox(self._put if process else self._put_each)
        return self._outboxes[process]

    def _close_needless_outboxes(self) -> None:
        """A process that restarts is a new one, and must not cost a thread each time."""
        for process in self._outboxes.keys() - {None, *self.claims.processes()}:
            self._outboxes.pop(process).close()

    def _put(self, batch: list[Mail]) -> None:
        import zenoh

        lengths = (_LENGTH.pack(len(mail.payload)) for mail in batch)
        attachment = b"".join([bytes.fromhex(self.claims.process), *lengths])
        payload = b"".join(mail.payload for mail in batch)
        # With no link, session or publisher any longer, this is just loss.
        with suppress(zenoh.ZError, KeyError):
            self.publishers[batch[0].receiver].put(payload, attachment=attachment)

    def _put_each(self, batch: list[Mail]) -> None:
        for mail in batch:
            self._put([mail])

    def _flush(self) -> None:
        """Close the outboxes, and give them a moment to send what they hold."""
        give_up_at = time.monotonic() + _FLUSH_SECONDS
        for outbox in self._outboxes.values():
            outbox.close()
        for outbox in self._outboxes.values():
            outbox.thread.join(max(0.0, give_up_at - time.monotonic()))


def _on_zenohs_thread(callback: Callable[[Any], None]) -> Any:
    """By default, each subscriber would get a thread of its own."""
    import zenoh

    return zenoh.handlers.Callback(callback, indirect=False)


def _renewed(old: dict[str, Any], keys: Sequence[str], new: Callable[[str], Any]) -> dict[str, Any]:
    return {key: old[key] if key in old else new(key) for key in dict.fromkeys(keys)}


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
    """One process's session, which may be opened again after it was closed."""

    def __init__(self, roster: Roster, endpoints: Endpoints) -> None:
        self.bytes_sent = 0
        self.endpoints = endpoints  # Those of the next opening.
        self._session: _Session | None = None
        self.serve(roster)

    def serve(self, roster: Roster) -> None:
        """From now on. An open session takes a moment to follow."""
        self._roster = roster
        self._own_claims = [claim_on(roster.fleet, name) for name in roster.own]
        self._claims = {name: claim_on(roster.fleet, name) for name in roster.receivers}
        if self._session is not None:
            self._session.jobs.put(partial(self._session.declare, roster))

    @property
    def is_open(self) -> bool:
        return self._session is not None and self._session.opened.done()

    async def open(self, deliver: Callable[[bytes], None]) -> None:
        """`deliver` is called on the event loop. If this fails or is cancelled, nothing is open."""
        if self._session is not None:
            raise AsyncMPCError("it is open already; enter `async with` once")
        self._session = _Session(self._roster, self.endpoints, _Arrivals(deliver))
        try:
            await asyncio.wrap_future(self._session.opened)
        except BaseException:
            await self.close()
            raise

    def unreached(self) -> list[str]:
        """The receivers that are not connected at the moment."""
        publishers = self._session.publishers if self._session else {}
        return [
            name
            for name in self._claims
            if name not in publishers or not publishers[name].matching_status.matching
        ]

    def duplicate(self) -> str | None:
        """The name of one of its agents that another process claims too."""
        if self._session is None:
            return None
        position = self._session.claims.first_duplicate(self._own_claims)
        return None if position is None else self._roster.own[position]

    def publish(self, ends: tuple[str, str], payload: bytes) -> None:
        """Returns at once. What a slow peer cannot take is lost, oldest first."""
        sender, receiver = ends
        if len(payload) > MOST_BYTES:
            raise AsyncMPCError(
                f"a message from {sender!r} to {receiver!r} has {len(payload):,} bytes, and "
                f"the most is {MOST_BYTES:,}; shorten the horizon or use fewer shared rows"
            )
        if self._session is not None:
            outbox = self._session.outbox_for(self._claims[receiver])
            if outbox.add(Mail(receiver, payload), CAPACITY * len(self._roster.receivers)):
                self.bytes_sent += len(payload)

    async def close(self) -> None:
        """Close the session, if there is one. A cancellation does not cut this short."""
        session = self._session
        self._session = None
        if session is not None:
            session.jobs.put(None)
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
        try:
            self._transport.publish(self.conditions.ends, self._encode(message))
        except AsyncMPCError as error:
            # The clock carries a delayed message, and has nobody to raise to. So `send` raises it.
            self._refusal = error
