"""Where a lone agent listens and connects, and the certificates that keep strangers out."""

import ipaddress
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator

from asyncmpc.errors import ModelError
from asyncmpc.model.base import Model

_ENDPOINT = re.compile(r"(tcp|tls)/(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9.-]+):([0-9]{1,5})")
_OneOrMany = Annotated[
    tuple[str, ...], BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)
]


class Tls(Model):
    """PEM files for mutual TLS: the fleet's authority, and this agent's certificate and key."""

    authority: Path
    certificate: Path
    key: Path

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    def model_post_init(self, context: object) -> None:
        for field, path in self:
            if not path.is_file():
                raise ModelError(f"{path} is not a file; give the path of a PEM file", field)


class Endpoints(Model):
    """Addresses such as `tcp/127.0.0.1:7450`. Nothing is discovered, and nothing else is opened.

    Each pair of neighbours needs one connection, made by either of them. Addresses beyond this
    machine need `tls`, or `trusted_network=True` if something else keeps strangers out.
    """

    listen: _OneOrMany = ()
    connect: _OneOrMany = ()
    tls: Tls | None = None
    trusted_network: bool = False

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **fields: Any) -> None: ...

    def model_post_init(self, context: object) -> None:
        wanted = "tls" if self.tls else "tcp"
        for field, endpoints in (("listen", self.listen), ("connect", self.connect)):
            for endpoint in endpoints:
                parts = _ENDPOINT.fullmatch(endpoint)
                if parts is None or not 0 < int(parts[3]) < 65536:
                    raise ModelError(f"expected {wanted}/HOST:PORT, got {endpoint!r}", field)
                if parts[1] != wanted:
                    have = "with" if self.tls else "without"
                    reason = f"{have} TLS certificates every address must start with {wanted}/"
                    raise ModelError(f"{reason}, got {endpoint!r}", field)
                if not (self.tls or self.trusted_network or _is_loopback(parts[2])):
                    raise ModelError(
                        f"{endpoint!r} reaches beyond this machine, where anyone could pose as "
                        "an agent; add TLS certificates, or declare the network trusted",
                        field,
                    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
