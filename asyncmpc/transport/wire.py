"""The binary format of a message between processes. docs/deployment.md lays it out.

Everything is little-endian, and there are only numbers: no names, and nothing executable. Almost
every length follows from the receiver's own M and p, so a message cannot ask for more memory.
"""

import math
import struct
from dataclasses import dataclass

import numpy as np

from asyncmpc.local.block.kkt import Patch
from asyncmpc.model.arrays import Array, Indices
from asyncmpc.protocol.apdg.negotiation import Share
from asyncmpc.protocol.apdg.step_control import StepControl
from asyncmpc.protocol.apdg.tally import Tally
from asyncmpc.protocol.certificate import (
    Certificate,
    Refutation,
    Released,
    Stall,
    Verdict,
    Withdrawal,
)
from asyncmpc.protocol.dual.inquiry import Inquiry
from asyncmpc.protocol.dual.negotiation import Gossip
from asyncmpc.protocol.groups.negotiation import Envelope
from asyncmpc.protocol.groups.view import Record, View
from asyncmpc.protocol.interior.negotiation import Relay
from asyncmpc.protocol.interior.sweep import Order, Report, Task
from asyncmpc.protocol.negotiation import Message
from asyncmpc.protocol.newton.flood_table import TableUpdate
from asyncmpc.transport.incarnations import Words

MAGIC = b"AMPC"
VERSION = 2
MOST_BYTES = 64 * 2**20
_HEADER = struct.Struct("<4sH8Q")
_NOTHING, _CERTIFICATE, _REFUTATION, _WITHDRAWAL, _STALL, _RELEASED = range(6)
_SHARE, _POSTING, _RELAY, _ENVELOPE = range(4)
_MOST_DIRECTIONS = 4


class Refused(Exception):
    """A message that must be dropped. Its argument is the reason under which it is counted."""


@dataclass(frozen=True, slots=True)
class Header:
    fleet: int
    sender: int
    step: int
    digests: tuple[int, ...]
    version: int = VERSION


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """How an earlier step ended, for a neighbour that is still in it."""

    step: int
    incarnations: Words
    verdict: Verdict


def encode(header: Header, earlier: Outcome | None, incarnations: Words, message: Message) -> bytes:
    out = _Writer(len(incarnations))
    out.parts.append(
        _HEADER.pack(MAGIC, VERSION, header.fleet, header.sender, header.step, *header.digests)
    )
    if out.flag(earlier is not None) and earlier:
        out.counts(earlier.step)
        out.words(earlier.incarnations)
        out.verdict(earlier.verdict)
    out.words(incarnations)
    out.message(message)
    return b"".join(out.parts)


class _Writer:
    def __init__(self, agents: int) -> None:
        self.parts: list[bytes] = []
        self._agents = agents

    def flag(self, present: bool) -> bool:
        self.parts.append(bytes([present]))
        return present

    def counts(self, *values: int) -> None:
        self.parts.append(struct.pack(f"<{len(values)}Q", *values))

    def words(self, table: Words | Indices) -> None:
        self.parts.append(table.astype("<u8").tobytes())

    def reals(self, *values: Array | float) -> None:
        self.parts += [np.asarray(value, dtype="<f8").tobytes() for value in values]

    def bits(self, value: int) -> None:
        self.parts.append(value.to_bytes((self._agents + 7) // 8, "little"))

    def message(self, message: Message) -> None:
        self.verdict(message.verdict)
        if isinstance(body := message.body, Envelope):
            self.counts(_ENVELOPE)
            self.envelope(body)
        elif isinstance(body, Relay):
            self.counts(_RELAY)
            self.relay(body)
        elif isinstance(body, Gossip):
            self.counts(_SHARE if isinstance(body.content, Share) else _POSTING)
            self.inquiry(body.inquiry)
            (self.share if isinstance(body.content, Share) else self.posting)(body.content)

    def envelope(self, envelope: Envelope) -> None:
        self.counts(envelope.tag, envelope.size, envelope.constraints)
        self.flag(envelope.waiting)
        self.bits(envelope.released)
        if self.flag(envelope.view is not None) and envelope.view:
            for record in envelope.view.records:
                if self.flag(record is not None) and record:
                    self.counts(*record.stamp, record.attempt, len(record.hears), *record.hears)
                    self.reals(record.shares)
                    if self.flag(record.released is not None) and record.released is not None:
                        self.reals(record.released)
        if self.flag(envelope.content is not None) and envelope.content:
            self._agents = envelope.size
            self.counts(envelope.content.sender)
            self.message(envelope.content)

    def verdict(self, verdict: Verdict | None) -> None:
        if isinstance(verdict, Certificate):
            self.counts(_CERTIFICATE, verdict.check)
            self.flag(verdict.gave_way)
            self.flag(verdict.exceeds)
            self.reals(verdict.gap_bound, verdict.fleet_cost, verdict.prices)
            if self.flag(verdict.totals is not None) and verdict.totals is not None:
                self.reals(verdict.totals)
        elif isinstance(verdict, Refutation):
            self.counts(_REFUTATION)
            self.reals(verdict.direction)
        elif isinstance(verdict, Released):
            self.counts(_RELEASED, verdict.tag)
        elif isinstance(verdict, Withdrawal):
            self.counts(_WITHDRAWAL, verdict.agent, verdict.cause)
        else:
            self.counts(*((_STALL, verdict.blames_margins) if verdict else (_NOTHING,)))

    def inquiry(self, inquiry: Inquiry | None) -> None:
        if self.flag(inquiry is not None) and inquiry:
            self.counts(inquiry.check, len(inquiry.directions))
            self.reals(inquiry.directions, inquiry.answers)
            self.bits(inquiry.answered)

    def share(self, share: Share) -> None:
        self.counts(share.sequence, share.counter, share.check)
        self.reals(share.total, share.frozen_total, share.control.as_vector())
        if self.flag(share.tally is not None) and share.tally:
            self.bits(share.tally.contributors)
            self.reals(share.tally.lows)
        if self.flag(share.curvature is not None) and share.curvature is not None:
            self.reals(share.curvature)

    def posting(self, posting: TableUpdate) -> None:
        self.counts(posting.sequence, len(posting.slots))
        self.flag(posting.lossy)
        self.words(np.concatenate([posting.slots, posting.versions]))
        self.reals(*posting.entries)

    def vectors(self, *vectors: Array) -> None:
        self.counts(*(vector.size for vector in vectors))
        self.reals(*vectors)

    def relay(self, relay: Relay) -> None:
        self.counts(relay.sweep)
        self.flag(relay.repeat)
        self.flag(relay.lossy)
        self.flag(relay.blames_margins)
        if self.flag(relay.order is not None) and (order := relay.order):
            self.counts(order.task)
            self.vectors(np.array(order.numbers), order.cells)
        if self.flag(relay.report is not None) and (report := relay.report):
            self.vectors(report.cells, report.sums, report.lows)
            self.counts(len(report.curvature))
            for patch in report.curvature:
                self.counts(patch.first, patch.stages, len(patch.rows), *patch.rows)
                self.reals(patch.matrix)
        if self.flag(relay.links is not None) and relay.links is not None:
            self.counts(len(relay.links))
            for agent, senders in relay.links.items():
                self.counts(agent, len(senders), *senders)


class Reader:
    """Reads in the order `header`, `earlier`, `incarnations`, `message`; raises only `Refused`."""

    def __init__(self, data: bytes, agents: int, cells: tuple[int, int], facets: int) -> None:
        self._data = memoryview(data)
        self._cells, self._facets = cells, facets
        self._agents = agents

    def header(self) -> Header:
        if len(self._data) > MOST_BYTES:
            raise Refused("oversized")
        magic, version, fleet, sender, step, *digests = _HEADER.unpack(self._take(_HEADER.size))
        if magic != MAGIC or step >= 2**62:
            raise Refused("malformed")
        return Header(fleet, sender, step, tuple(digests), version)

    def earlier(self) -> Outcome | None:
        if not self._flag():
            return None
        step, incarnations, verdict = self._count(), self.incarnations(), self._verdict()
        if verdict is None:
            raise Refused("malformed")
        return Outcome(step, incarnations, verdict)

    def incarnations(self) -> Words:
        return np.frombuffer(self._take(16 * self._agents), "<u8").astype(np.uint64).reshape(-1, 2)

    def message(self, sender: int, p: int, *, enclosed: bool = False) -> Message:
        if (verdict := self._verdict()) is not None:
            message = Message(sender, verdict=verdict)
        elif (kind := self._count(most=_RELAY if enclosed else _ENVELOPE)) == _ENVELOPE:
            message = Message(sender, self._envelope())
        elif kind == _RELAY:
            message = Message(sender, self._relay())
        else:
            inquiry, content = (
                self._inquiry(p),
                (self._share if kind == _SHARE else self._posting)(p),
            )
            message = Message(sender, Gossip(content, inquiry))
        if len(self._data):
            raise Refused("malformed")
        return message

    def _take(self, size: int) -> memoryview:
        if size > len(self._data):
            raise Refused("malformed")
        taken, self._data = self._data[:size], self._data[size:]
        return taken

    def _flag(self) -> bool:
        if (value := self._take(1)[0]) > 1:
            raise Refused("malformed")
        return bool(value)

    def _count(self, least: int = 0, most: int = 2**62) -> int:
        if not least <= (value := int.from_bytes(self._take(8), "little")) <= most:
            raise Refused("malformed")
        return value

    def _reals(self, *shape: int, finite: bool = True) -> Array:
        values = np.frombuffer(self._take(8 * math.prod(shape)), "<f8").astype(np.float64)
        if finite and not np.isfinite(values).all():
            raise Refused("not finite")
        return values.reshape(shape)

    def _bits(self) -> int:
        value = int.from_bytes(self._take((self._agents + 7) // 8), "little")
        if value >> self._agents:
            raise Refused("malformed")
        return value

    def _verdict(self) -> Verdict | None:
        kind = self._count(most=_RELEASED)
        if kind == _RELEASED:
            return Released(self._count())
        if kind == _CERTIFICATE:
            check, flags = self._count(least=1), (self._flag(), self._flag())
            gap_bound, fleet_cost = self._reals(2).tolist()
            prices, totals = (
                self._reals(*self._cells),
                self._reals(*self._cells) if self._flag() else None,
            )
            return Certificate(check, gap_bound, prices, totals, fleet_cost, *flags)
        if kind == _REFUTATION:
            return Refutation(self._reals(*self._cells))
        if kind == _WITHDRAWAL:
            return Withdrawal(self._count(most=self._agents - 1), self._count())
        return Stall(bool(self._count())) if kind == _STALL else None

    def _inquiry(self, p: int) -> Inquiry | None:
        if not self._flag():
            return None
        check, count = self._count(), self._count(most=_MOST_DIRECTIONS)
        directions, answers = self._reals(count, p), self._reals(self._agents, count)
        if (directions < 0).any():
            raise Refused("malformed")
        return Inquiry(check, directions, answers, self._bits())

    def _share(self, p: int) -> Share:
        sequence, counter, check = self._count(least=1), self._count(), self._count(least=1)
        total, frozen_total = self._reals(3 * p + 2), self._reals(p + 2)
        control = StepControl.from_vector(self._reals(StepControl.SCALARS + p))
        tally = Tally(self._bits(), self._reals(4 * p + 3)) if self._flag() else None
        curvature = self._reals(p, p) if self._flag() else None
        if not 0 <= frozen_total[0] <= total[0]:
            raise Refused("malformed")
        return Share(sequence, counter, total, check, frozen_total, control, tally, curvature)

    def _posting(self, p: int) -> TableUpdate:
        shapes = ((p + 1, p), (2 * p + 1,), (p, p))
        limit = len(shapes) * self._agents
        sequence, count, lossy = self._count(least=1), self._count(most=limit), self._flag()
        numbers = np.frombuffer(self._take(16 * count), "<i8").astype(np.intp)
        slots, versions = numbers.reshape(2, count)
        if (np.diff(slots, prepend=-1, append=limit) <= 0).any() or (versions < 1).any():
            raise Refused("malformed")
        entries = np.empty(count, dtype=object)
        for place, slot in enumerate(slots):
            entries[place] = self._reals(*shapes[slot // self._agents])
        return TableUpdate(sequence, lossy, slots, versions, entries)

    def _envelope(self) -> Envelope:
        tag, size = self._count(), self._count(least=1, most=self._agents)
        p, waiting, released = (
            self._count(most=2 * math.prod(self._cells)),
            self._flag(),
            self._bits(),
        )
        view = View([self._record() for _ in range(self._agents)]) if self._flag() else None
        self._agents = size
        content = (
            self.message(self._count(most=size - 1), p, enclosed=True) if self._flag() else None
        )
        return Envelope(tag, waiting, view, released, size, p, content)

    def _record(self) -> Record | None:
        if not self._flag():
            return None
        stamp, attempt, rows = (self._count(), self._count()), self._count(), self._cells[1]
        hears, shares = self._list(self._agents), self._reals(rows)
        released = self._reals(2 * rows + self._facets) if self._flag() else None
        return Record(stamp, hears, shares, released, attempt)

    def _vectors(self, count: int) -> list[Array]:
        """They may hold NaN, which is how a breakdown reaches the root."""
        sizes = [self._count() for _ in range(count)]
        return [self._reals(size, finite=False) for size in sizes]

    def _relay(self) -> Relay:
        sweep, flags = self._count(), (self._flag(), self._flag(), self._flag())
        order = report = links = None
        if self._flag():
            task, (numbers, cells) = Task(self._count(most=max(Task))), self._vectors(2)
            order = Order(task, tuple(numbers.tolist()), cells)
        if self._flag():
            cells, sums, lows = self._vectors(3)
            if len(cells) % (count := math.prod(self._cells)):
                raise Refused("malformed")
            patches = tuple(self._patch() for _ in range(self._count()))
            report = Report(cells.reshape(-1, count) if len(cells) else cells, sums, lows, patches)
        if self._flag():
            count = self._count(most=self._agents)
            links = {
                self._count(most=self._agents - 1): self._list(self._agents) for _ in range(count)
            }
        return Relay(sweep, *flags, order, report, links)

    def _list(self, below: int) -> tuple[int, ...]:
        return tuple(self._count(most=below - 1) for _ in range(self._count(most=below)))

    def _patch(self) -> Patch:
        horizon, width = self._cells
        first = self._count(most=horizon - 1)
        stages, rows = self._count(least=1, most=horizon - first), self._list(width)
        if not rows:
            raise Refused("malformed")
        return Patch(rows, first, self._reals(*[stages * len(rows)] * 2, finite=False))
