"""Lone agents and hosts on 127.0.0.1, and their certificates."""

import asyncio
import datetime
import ipaddress
from contextlib import AsyncExitStack, asynccontextmanager
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from asyncmpc import (
    Agent,
    Endpoints,
    Fleet,
    Host,
    Settings,
)
from asyncmpc.cli.processes import free_ports
from asyncmpc.model.names import block
from asyncmpc.transport.zenoh import Roster


def roster(name, receivers=()):
    return Roster("fleet", [name], receivers)


class Ring:
    def __init__(self, problem, tls=None, network=None, **settings):
        self.problem, self.tls, self.network = problem, tls, network
        self.fleet = Fleet.from_problem(problem, Settings(**settings))
        scheme = "tls" if tls else "tcp"
        self.addresses = [f"{scheme}/127.0.0.1:{port}" for port in free_ports(len(problem.names))]

    def agent(self, index, **changes):
        names, after = self.fleet.names, (index + 1) % self.fleet.size
        endpoints = Endpoints(
            listen=self.addresses[index], connect=self.addresses[after], tls=self.tls
        )
        fields = {"fleet": self.fleet, "hears_from": [names[index - 1]], "sends_to": [names[after]]}
        subsystem = self.problem.subsystems[index]
        return Agent(subsystem, **fields | changes, endpoints=endpoints, network=self.network)

    @asynccontextmanager
    async def running(self, *indices, changed=None):
        async with asyncio.timeout(60), AsyncExitStack() as stack:
            agents = [
                self.agent(i, **(changed or {}).get(i, {}))
                for i in indices or range(self.fleet.size)
            ]
            yield [await stack.enter_async_context(agent) for agent in agents]


class Hosts:
    """A fleet in nearly equal blocks, or in `parts`, of which each pair is connected."""

    def __init__(self, problem, count=2, parts=None, tls=None, network=None, **settings):
        self.problem, self.tls, self.network = problem, tls, network
        self.fleet = Fleet.from_problem(problem, Settings(**settings))
        self.parts = parts or [block(each, count, self.fleet.size) for each in range(count)]
        scheme = "tls" if tls else "tcp"
        self.addresses = [f"{scheme}/127.0.0.1:{port}" for port in free_ports(len(self.parts))]

    def subsystems(self, place):
        problem = self.problem
        return [problem.subsystems[i].replace(name=problem.names[i]) for i in self.parts[place]]

    def endpoints(self, place):
        return Endpoints(listen=self.addresses[place], connect=self.addresses[:place], tls=self.tls)

    def host(self, place, **changes):
        keys = {"fleet": self.fleet, "network": self.network, "endpoints": self.endpoints(place)}
        return Host(self.subsystems(place), **keys | changes)

    def split(self, states):
        return [[states[each] for each in part] for part in self.parts]

    @asynccontextmanager
    async def running(self, *places, **changes):
        async with asyncio.timeout(90), AsyncExitStack() as stack:
            hosts = [self.host(place, **changes) for place in places or range(len(self.parts))]
            yield [await stack.enter_async_context(host) for host in hosts]


async def step(agents, states, **options):
    steps = (agent.step(state, **options) for agent, state in zip(agents, states, strict=True))
    return await asyncio.gather(*steps, return_exceptions=True)


def joined(results):
    assert [getattr(result, "status", result) for result in results] == ["certified"] * len(results)
    assert len({result.gap_bound for result in results}) == 1
    return SimpleNamespace(
        status="certified",
        cost=sum(result.cost for result in results),
        gap_bound=results[0].gap_bound,
        states=[each for result in results for each in result.states],
        plans=[each for result in results for each in result.plans],
    )


def issue(folder, name, authority=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signer = authority or (subject, key)
    day, here = datetime.timedelta(1), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.BasicConstraints(authority is None, None), critical=True)
        .add_extension(x509.SubjectAlternativeName([here]), critical=False)
        .sign(signer, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    return subject, key
