"""Where a lone agent listens and connects, and the certificates that keep strangers out."""

import ipaddress
import re
import ssl
from contextlib import suppress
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
        self._context(ssl.PROTOCOL_TLS_CLIENT)

    def _context(self, protocol: Any) -> ssl.SSLContext:
        """One end of a mutual handshake. Zenoh retries in silence where this names the fault."""

        def no_password() -> str:
            raise ModelError(f"{self.key} is encrypted; store it without a password", "key")

        context = ssl.SSLContext(protocol)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # Zenoh's authority need be no root.
        for field, store in (("authority", context), ("certificate", ssl.SSLContext(protocol))):
            path = getattr(self, field)
            try:
                store.load_verify_locations(path)
            except OSError:
                reason = f"{path} holds no readable PEM certificate; give the files in the order"
                raise ModelError(f"{reason} authority, certificate, key", field) from None
        try:
            context.load_cert_chain(self.certificate, self.key, no_password)
        except OSError as error:
            if "TOO_" in str(error):  # OpenSSL's words are TOO_SMALL and TOO_WEAK.
                reason = f"{self.certificate} has a weak key or signature; issue a new one"
                raise ModelError(reason, "certificate") from None
            reason = f"{self.key} is not a readable PEM private key of {self.certificate}"
            raise ModelError(f"{reason}; give the key it was issued for", "key") from None
        return context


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
                if self.tls and field == "connect" and parts[2].startswith("["):
                    raise ModelError(
                        f"Zenoh cannot check a certificate against the IPv6 address in "
                        f"{endpoint!r}; use a host name or an IPv4 address",
                        field,
                    )
                if not (self.tls or self.trusted_network or _is_loopback(parts[2])):
                    raise ModelError(
                        f"{endpoint!r} reaches beyond this machine, where anyone could pose as "
                        "an agent; add TLS certificates, or declare the network trusted",
                        field,
                    )


def require_acceptable(endpoints: Endpoints) -> None:
    """Shake hands with ourselves in memory: a peer with our authority will judge us alike."""
    if (tls := endpoints.tls) is None:
        return
    try:
        client, server = map(tls._context, (ssl.PROTOCOL_TLS_CLIENT, ssl.PROTOCOL_TLS_SERVER))
    except ModelError as error:
        raise error.within("endpoints.tls") from None
    # A certificate need be fit only for the ends that this agent takes.
    client.verify_mode = ssl.CERT_REQUIRED if endpoints.listen else ssl.CERT_NONE
    server.verify_mode = ssl.CERT_REQUIRED if endpoints.connect else ssl.CERT_NONE
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    try:
        for end in ends * 3:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except ssl.SSLError as error:
        raise ModelError(
            f"peers would refuse {tls.certificate} ({getattr(error, 'verify_message', error)}); "
            f"give one that is in date, signed by {tls.authority}, and for client and server use",
            "endpoints.tls.certificate",
        ) from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
