"""Carry bytes between agents over Eclipse Zenoh in peer mode: no broker, and no scouting."""

import asyncio
import json
from collections import deque
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import anyio.to_thread

from asyncmpc.errors import ModelError
from asyncmpc.model.endpoints import Endpoints
from asyncmpc.protocol.negotiation import Message
from asyncmpc.runtime.channel import Channel, Conditions
from asyncmpc.runtime.clock import Clock
from asyncmpc.runtime.remote.agreement import digest
from asyncmpc.runtime.remote.wire import MOST_BYTES

# What may wait for a busy event loop. Beyond it the oldest are lost, as on any link.
_BACKLOG = 1024


def require_zenoh() -> None:
    if find_spec("zenoh") is None:
        raise ModelError('eclipse-zenoh is not installed; install the extra "zenoh"', "transport")


def inbox_key(name: str) -> str:
    """A digest, since a name may hold characters that mean something in a Zenoh key."""
    return f"asyncmpc/{digest(name):016x}"


def zenoh_config(endpoints: Endpoints) -> dict[str, Any]:
    link: dict[str, Any] = {
        "protocols": ["tls" if endpoints.tls else "tcp"],
        "tx": {"queue": {"size": {"data": 16}}},  # With the default of 2, bursts are dropped.
        "rx": {"max_message_size": 2 * MOST_BYTES},
    }
    if tls := endpoints.tls:
        link["tls"] = {"enable_mtls": True, "root_ca_certificate": str(tls.authority)}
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


class ZenohTransport:
    """One agent's session: its inbox, and a publisher to each receiver's."""

    def __init__(self, name: str, receivers: Sequence[str], endpoints: Endpoints) -> None:
        self.bytes_sent = 0
        self._name = name
        self._receivers = receivers
        self._endpoints = endpoints
        self._session: Any = None
        self._subscriber: Any = None
        self._publishers: dict[str, Any] = {}

    @property
    def is_open(self) -> bool:
        return self._session is not None

    async def open(self, deliver: Callable[[bytes], None]) -> None:
        """`deliver` is called on the event loop."""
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

        await anyio.to_thread.run_sync(self._open, on_sample)

    def _open(self, on_sample: Callable[[Any], None]) -> None:
        import zenoh

        try:
            session = zenoh.open(zenoh.Config.from_json5(json.dumps(zenoh_config(self._endpoints))))
        except zenoh.ZError as error:
            cause = str(error).split(" at /")[0]
            reason = (
                f"cannot be opened ({cause}); check that the port is free and any TLS files fit"
            )
            raise ModelError(reason, "endpoints") from None
        self._session = session
        self._subscriber = session.declare_subscriber(inbox_key(self._name), on_sample)
        for name in self._receivers:
            # A publisher that blocked on a slow peer would stall the event loop.
            self._publishers[name] = session.declare_publisher(
                inbox_key(name), congestion_control=zenoh.CongestionControl.DROP
            )

    def unreached(self) -> list[str]:
        """The receivers that are not connected now."""
        return [
            name for name, each in self._publishers.items() if not each.matching_status.matching
        ]

    def publish(self, receiver: str, data: bytes) -> None:
        self.bytes_sent += len(data)
        self._publishers[receiver].put(data)

    async def close(self) -> None:
        session, self._session, self._publishers = self._session, None, {}
        if session is not None:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(session.close)


class ZenohChannel(Channel):
    """The sending end of a link. The receiving end is a plain `Channel` that the mailroom fills."""

    def __init__(
        self,
        clock: Clock,
        conditions: Conditions,
        transport: ZenohTransport,
        seal: Callable[[Message], bytes],
    ) -> None:
        super().__init__(clock, conditions)
        self._transport = transport
        self._seal = seal

    def carry(self, message: Message) -> None:
        self._transport.publish(self.conditions.ends[1], self._seal(message))
