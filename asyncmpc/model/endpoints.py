"""Where a process listens and connects, and the TLS certificates that keep strangers out."""

import ipaddress
import re
import ssl
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self, TypedDict, Unpack

from pydantic import BeforeValidator

from asyncmpc.errors import ModelError
from asyncmpc.model.base import Model, PathLike, one_or_many

_ENDPOINT = re.compile(
    r"(?P<scheme>tcp|tls)/(?P<host>\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9.-]+):(?P<port>[0-9]{1,5})"
)
_LARGEST_PORT = 65535
# A TLS handshake is over, or has failed, once each end has had this many turns.
_HANDSHAKE_TURNS = 3

_OneOrMany = Annotated[tuple[str, ...], BeforeValidator(one_or_many)]


class TlsKeys(TypedDict, total=False):
    """What each key of `Tls` accepts."""

    authority: PathLike
    certificate: PathLike
    key: PathLike


class Tls(Model):
    """The PEM files for mutual TLS between agents.

    Parameters
    ----------
    authority : str or Path
        The path of the certificate of the fleet's authority. Give each fleet its own.
    certificate : str or Path
        The path of this agent's certificate. It must be signed by the authority, be valid for both
        client and server use, and list the host name or IP address that peers connect to.
    key : str or Path
        The path of that certificate's private key, stored without a password.

    Raises
    ------
    ModelError
        If a file is missing, swapped with another or not PEM, or if the key is encrypted or belongs
        to another certificate. A certificate that is out of date, from another authority or not for
        its end of the link is refused later, when the process is entered with `async with`.

    Examples
    --------
    The files are read at once, so a mistake shows before anything connects.

    >>> from asyncmpc import ModelError, Tls
    >>> try:
    ...     Tls(authority="depot-ca.pem", certificate="van.pem", key="van.key")
    ... except ModelError as error:
    ...     print(error)
    authority: depot-ca.pem is not a file; give the path of a PEM file
    """

    authority: Path
    certificate: Path
    key: Path

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(
            self, *, authority: PathLike, certificate: PathLike, key: PathLike
        ) -> None: ...

        def replace(self, **changes: Unpack[TlsKeys]) -> Self: ...  # type: ignore[override]

    def model_post_init(self, context: object) -> None:
        for field, path in self:
            if not path.is_file():
                raise ModelError(f"{path} is not a file; give the path of a PEM file", field)
        self._context(ssl.PROTOCOL_TLS_CLIENT)

    def _context(self, protocol: int) -> ssl.SSLContext:
        """One end of a mutual handshake. It names a bad file, where Zenoh would retry silently."""

        def no_password() -> str:
            raise ModelError(f"{self.key} is encrypted; store it without a password", "key")

        context = ssl.SSLContext(protocol)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # Zenoh's authority need be no root.
        # The agent's own certificate goes into a spare context, only to see that it can be read.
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


class EndpointsKeys(TypedDict, total=False):
    """What each key of `Endpoints` accepts."""

    listen: str | Iterable[str]
    connect: str | Iterable[str]
    tls: Tls | Mapping[str, object] | None
    trusted_network: bool


class Endpoints(Model):
    """Where a process listens and connects. Nothing is discovered, and nothing else is opened.

    Peers do not relay, so each pair of neighbours needs one connection, made by either of them.
    An address is `tcp/HOST:PORT`, or `tls/HOST:PORT` if `tls` is given.

    Parameters
    ----------
    listen : str or list of str
        One address or several, at which this agent accepts connections. By default none.
    connect : str or list of str
        One address or several, at which its neighbours listen. By default none. With TLS use a host
        name or an IPv4 address, since Zenoh cannot check a certificate against an IPv6 address.
    tls : Tls
        The certificates for mutual TLS. An address beyond this machine needs them, unless the
        network is trusted.
    trusted_network : bool
        Allows such an address without TLS, and is False by default. Set it only if something else,
        such as a VPN, keeps strangers out.

    Examples
    --------
    >>> from asyncmpc import Endpoints
    >>> Endpoints(listen="tcp/127.0.0.1:7450", connect=["tcp/127.0.0.1:7451"]).listen
    ('tcp/127.0.0.1:7450',)
    """

    listen: _OneOrMany = ()
    connect: _OneOrMany = ()
    tls: Tls | None = None
    trusted_network: bool = False

    if TYPE_CHECKING:  # Fields accept more types than they store.

        def __init__(self, **keys: Unpack[EndpointsKeys]) -> None: ...

        def replace(self, **changes: Unpack[EndpointsKeys]) -> Self: ...  # type: ignore[override]

    def model_post_init(self, context: object) -> None:
        wanted = "tls" if self.tls else "tcp"
        for field, endpoints in (("listen", self.listen), ("connect", self.connect)):
            for endpoint in endpoints:
                parts = _ENDPOINT.fullmatch(endpoint)
                if parts is None or not 0 < int(parts["port"]) <= _LARGEST_PORT:
                    raise ModelError(f"expected {wanted}/HOST:PORT, got {endpoint!r}", field)
                if parts["scheme"] != wanted:
                    have = "with" if self.tls else "without"
                    reason = f"{have} TLS certificates every address must start with {wanted}/"
                    raise ModelError(f"{reason}, got {endpoint!r}", field)
                if self.tls and field == "connect" and parts["host"].startswith("["):
                    raise ModelError(
                        f"Zenoh cannot check a certificate against the IPv6 address in "
                        f"{endpoint!r}; use a host name or an IPv4 address",
                        field,
                    )
                if not (self.tls or self.trusted_network or _is_loopback(parts["host"])):
                    raise ModelError(
                        f"{endpoint!r} reaches beyond this machine, where anyone could pose as "
                        "an agent; add TLS certificates, or declare the network trusted",
                        field,
                    )


def require_acceptable(endpoints: Endpoints) -> None:
    """Refuse a certificate that the peers would refuse.

    The agent shakes hands with itself in memory. A peer has the same authority, and judges alike.
    """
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
        for end in ends * _HANDSHAKE_TURNS:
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
