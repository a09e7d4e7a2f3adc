"""A message between processes, as bytes. docs/reference/wire-format.md lays the format out.

It begins with a header of fixed size, which is the same in every version. So an agent can always
tell who is speaking, and say so if their versions differ. The rest is MessagePack, which msgspec
writes and reads straight from the protocols' own types. It holds only data, and nothing in it is
ever run.

The protocols trust what they are given. Within one process that is safe, but bytes from a link may
be damaged or stale. So a message must pass three tests. The decoder checks its types, `Shapes`
checks that its arrays and positions fit the fleet, and `incarnations.py` that it does not mix two
runs of one agent.
"""

import struct
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from msgspec import msgpack
from msgspec.structs import asdict

from asyncmpc.local.ipm.kkt import SchurBlock
from asyncmpc.model.arrays import Indices
from asyncmpc.model.sizes import MOST_AGENTS
from asyncmpc.protocol.anytime import Incumbent, Offers
from asyncmpc.protocol.apdg import Push
from asyncmpc.protocol.certificate import Certificate, FarkasCertificate, Miss, Verdict, Withdrawal
from asyncmpc.protocol.delivery import Letters
from asyncmpc.protocol.dual import MOST_DIRECTIONS, FarkasSearch, Gossip
from asyncmpc.protocol.groups import Envelope
from asyncmpc.protocol.interior.messages import (
    AddedUp,
    Build,
    ByRow,
    Checked,
    FindOptimalityCut,
    OptimalityCut,
    Poll,
    Polled,
    Predicted,
    Verify,
)
from asyncmpc.protocol.interior.rows import SKETCH_SIZE
from asyncmpc.protocol.interior.sweeps import Relay
from asyncmpc.protocol.negotiation import Message
from asyncmpc.protocol.newton import Posting, entry_shapes
from asyncmpc.protocol.payload import MOST_NATURAL, AgentSet, Natural, Payload
from asyncmpc.protocol.push_sum import FIRST_SLACK, WEIGHT
from asyncmpc.protocol.views import Declarations
from asyncmpc.transport.bodies import NotPlain, decode_body
from asyncmpc.transport.incarnations import Table

# --- Encoding and decoding

MAGIC = b"AMPC"
VERSION = 8
MOST_BYTES = 64 * 2**20
# The magic, the version, three words (the fleet, the sender and the time), and short digests.
DIGESTS = 10
_HEADER = struct.Struct(f"<4sH3Q{DIGESTS}I")
HEADER_BYTES = _HEADER.size
# An array is a MessagePack extension, whose code is the position of its type here.
_ARRAY_TYPES = (np.dtype("<f8"), np.dtype("<i8"))
_ARRAY_CODES = {dtype.kind: code for code, dtype in enumerate(_ARRAY_TYPES)}
_RAW_DEFLATE = -12  # With no header, and a window that holds a bit for each agent of any fleet.

MethodBody = Gossip[Push | Posting] | Relay | Letters | Offers | Incumbent | None


class Refused(Exception):
    """A message that must be dropped. Its argument is the reason under which it is counted."""


@dataclass(frozen=True, slots=True)
class Header:
    fleet: int  # The digest of its name.
    sender: int  # Likewise.
    time: int
    digests: tuple[int, ...]  # One for each topic on which the gateway requires agreement.
    version: int = VERSION


class EarlierStep(Payload, frozen=True):
    """How the sender's last step ended, for a neighbour that is still in it."""

    time: Natural
    incarnations: Table
    verdict: Verdict


class Parcel(Payload, frozen=True):
    """All that follows the header."""

    receiver: Natural
    is_over: bool  # The sender's process has ended the step of the header.
    earlier: EarlierStep | None
    incarnations: Table
    message: Message[MethodBody | Envelope[MethodBody]]


def encode(header: Header, parcel: Parcel) -> bytes:
    head = _HEADER.pack(MAGIC, VERSION, header.fleet, header.sender, header.time, *header.digests)
    return head + _ENCODER.encode(parcel)


def header_of(data: bytes) -> Header:
    if len(data) > MOST_BYTES:
        raise Refused("oversized")
    if len(data) < _HEADER.size:
        raise Refused("malformed")
    magic, version, fleet, sender, time, *digests = _HEADER.unpack_from(data)
    if magic != MAGIC or time >= MOST_NATURAL:
        raise Refused("malformed")
    return Header(fleet, sender, time, tuple(digests), version)


def parcel_of(data: bytes) -> Parcel:
    """Every field has its declared type. Whether it fits the fleet is for `Shapes` to say."""
    packed = memoryview(data)[_HEADER.size :]
    try:
        # Skim it first, so that a list which claims to be huge is refused before room is made.
        _SKIMMER.decode(packed)
        return _DECODER.decode(packed)
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError, zlib.error):
        raise Refused("malformed") from None


def _packed(value: object) -> object:
    """For the types that MessagePack lacks."""
    if isinstance(value, AgentSet):
        return _deflated(value.bits)
    if isinstance(value, np.generic):
        return value.item()
    assert isinstance(value, np.ndarray)
    if value.dtype == object:  # An array of arrays.
        return value.tolist()
    code = _ARRAY_CODES[value.dtype.kind]
    shape = struct.pack(f"<B{value.ndim}I", value.ndim, *value.shape)
    return msgpack.Ext(code, shape + value.astype(_ARRAY_TYPES[code], copy=False).tobytes())


@lru_cache(maxsize=256)
def _deflated(bits: int) -> bytes:
    """Most sets of agents are a few long runs, which then take a few bytes in any fleet."""
    return zlib.compress(bits.to_bytes((bits.bit_length() + 7) // 8, "little"), wbits=_RAW_DEFLATE)


def _inflated(packed: bytes) -> int:
    inflated = zlib.decompressobj(_RAW_DEFLATE).decompress(packed, max_length=MOST_AGENTS)
    return int.from_bytes(inflated, "little")


def _unpacked_array(code: int, packed: memoryview) -> Any:
    try:
        dimensions = struct.Struct(f"<x{packed[0]}I")
        shape, dtype = dimensions.unpack_from(packed), _ARRAY_TYPES[code]
    except (IndexError, struct.error):
        raise Refused("malformed") from None
    # The copy is aligned, and keeps no hold on the rest of the message.
    return np.frombuffer(packed, dtype, offset=dimensions.size).reshape(shape).copy()


def _unpacked(kind: type, value: object) -> object:
    """The reverse of `_packed`. msgspec then checks that the result is of the `kind` it wanted."""
    if kind is AgentSet and isinstance(value, bytes):
        return AgentSet(_inflated(value))
    if isinstance(value, list):
        return np.fromiter(value, dtype=object, count=len(value))
    return value


_ENCODER = msgpack.Encoder(enc_hook=_packed)
_SKIMMER = msgpack.Decoder(msgspec.Raw)
_DECODER = msgpack.Decoder(Parcel, dec_hook=_unpacked, ext_hook=_unpacked_array)


class Sizes:
    """How many bytes the messages of a fleet in one process would have between processes.

    The incarnations are left out, as they depend on how many processes there would be.
    """

    def __init__(self) -> None:
        blank = Message(0)
        parcel = Parcel(0, False, None, (), blank)
        self._around = HEADER_BYTES + len(_ENCODER.encode(parcel)) - len(_ENCODER.encode(blank))
        self._last: Message | None = None  # One message often goes to several receivers in turn.
        self._size = 0

    def of(self, message: Message) -> int:
        if message is not self._last:
            self._last, self._size = message, self._around + len(_SIZER.encode(message))
        return self._size


def _stand_in(value: object) -> object:
    """As large as `_packed` makes it. Arrays take most of the time, and only their shapes count."""
    if type(value) is np.ndarray and value.dtype.kind in _ARRAY_CODES:
        return _packed_zeros(value.shape)
    return _packed(value)


@lru_cache(maxsize=32)
def _packed_zeros(shape: tuple[int, ...]) -> object:
    return _packed(np.zeros(shape))


_SIZER = msgpack.Encoder(enc_hook=_stand_in)


# --- Whether a message fits the receiver's own fleet

# The arrays in requests and replies that are by shared row. All others are by stage and row.
_BY_ROW = ("row_sizes", "peak_floor")


@dataclass(frozen=True, slots=True)
class Shapes:
    """The sizes that the receiver knows. Each method raises `Refused` unless its argument fits."""

    agents: int
    horizon: int
    rows: int
    facets: int
    constraints: int = 0  # The p of the present step.

    def incarnations(self, table: Table) -> None:
        _require(len(table) > 0)
        for row in table:
            self._agent_set(row.agents)

    def verdict(self, verdict: Verdict) -> None:
        cells = self.horizon, self.rows
        match verdict:
            case Certificate():
                _require(verdict.check >= 1)
                _finite(np.array([verdict.gap_bound, verdict.fleet_cost]), (2,))
                _finite(verdict.prices, cells)
                if verdict.totals is not None:
                    _finite(verdict.totals, cells)
            case FarkasCertificate():
                _finite(np.array(verdict.room), ())
                _finite(verdict.direction, cells)
                self._miss(verdict.miss)
            case Withdrawal():
                _require(verdict.agent < self.agents)

    def message(self, message: Message) -> None:
        _require(message.sender < self.agents)
        _require((message.body is None) != (message.verdict is None))
        if message.verdict is not None:
            self.verdict(message.verdict)
        match body := message.body:
            case Envelope():
                self._envelope(body)
            case Relay():
                _require(body.rows <= self.rows)
                self._of_all_rows(body)
                replace(self, rows=body.rows)._relay(body)
            case Offers():
                self._offers(body)
            case Incumbent():
                _require(body.certificate.totals is not None)
                self.verdict(body.certificate)
            case Letters():
                for letter in body.letters:
                    _plain(letter.body)
            case Gossip():
                if body.farkas_search is not None:
                    self._inquiry(body.farkas_search)
                if isinstance(body.content, Push):
                    self._push(body.content)
                else:
                    self._posting(body.content)

    def _envelope(self, envelope: Envelope) -> None:
        _require(1 <= envelope.group_size <= self.agents)
        _require(envelope.constraint_count <= 2 * self.horizon * self.rows)
        self._agent_set(envelope.releasers)
        if envelope.view is not None:
            self._view(envelope.view)
        if envelope.content is not None:
            group = replace(self, agents=envelope.group_size, constraints=envelope.constraint_count)
            group.message(envelope.content)

    def _offers(self, offers: Offers) -> None:
        _array(offers.peak_floor, (self.rows,))
        for offer in offers.by_key.values():
            _finite(np.array([offer.cost, offer.least]), (2,))
            for values in (offer.use, offer.use_magnitude, offer.prices):
                _finite(values, (self.horizon, self.rows))

    def _view(self, view: Declarations) -> None:
        for agent, declaration in view.items():
            self._positions((agent, *declaration.hears, *dict(declaration.differing)))
            _finite(declaration.shares, (self.rows,))
            if declaration.released is not None:
                _finite(declaration.released, (2 * self.rows + self.facets,))

    def _inquiry(self, farkas_search: FarkasSearch) -> None:
        _require(
            farkas_search.directions.ndim == 2 and len(farkas_search.directions) <= MOST_DIRECTIONS
        )
        _finite(farkas_search.directions, (len(farkas_search.directions), self.constraints))
        _require(bool((farkas_search.directions >= 0).all()))
        _finite(farkas_search.answers, (self.agents, len(farkas_search.directions)))
        self._agent_set(farkas_search.answered)

    def _push(self, push: Push) -> None:
        p, control = self.constraints, push.control
        _require(push.sequence >= 1 and push.check >= 1)
        _finite(push.total, (FIRST_SLACK + 3 * p,))
        _finite(push.frozen_total, (FIRST_SLACK + p,))
        _require(0 <= push.frozen_total[WEIGHT] <= push.total[WEIGHT])
        _finite(control.signed_residual, (p,))
        _finite(np.array([control.size, control.ceiling, control.error]), (3,))
        if push.curvature is not None:
            _finite(push.curvature, (p, p))
        if push.min_max is not None:
            self._agent_set(push.min_max.contributors)
            _finite(push.min_max.extremes, (2 * (2 * p + 1),))
            _finite(np.array(push.min_max.lipschitz), ())

    def _posting(self, posting: Posting) -> None:
        shapes, count = entry_shapes(self.constraints), (posting.slots.size,)
        _array(posting.slots, count, np.int64)
        _array(posting.versions, count, np.int64)
        _array(posting.entries, count, np.object_)
        gaps = np.diff(posting.slots, prepend=-1, append=len(shapes) * self.agents)
        _require(posting.sequence >= 1 and bool((gaps > 0).all() and (posting.versions > 0).all()))
        for slot, entry in zip(posting.slots.tolist(), posting.entries, strict=True):
            _require(slot // self.agents in shapes)
            _finite(entry, shapes[slot // self.agents])

    def _relay(self, relay: Relay) -> None:
        """Its numbers may be NaN, which is how a breakdown reaches the root."""
        if isinstance(relay.reply, OptimalityCut):
            self._optimality_cut(relay.reply)
        if isinstance(relay.reply, Checked):
            self._checked(relay.reply)
        if isinstance(relay.request, FindOptimalityCut):
            _require(1 <= relay.request.stages <= self.horizon)
        if isinstance(relay.request, Poll):
            _finite(np.array(relay.request.backoff), ())
        for payload in filter(None, (relay.request, relay.reply)):
            for field, value in asdict(payload).items():
                if isinstance(value, np.ndarray) and isinstance(payload, Polled | Verify):
                    _array(value, (value.size,))  # The agent knows how many prices there are.
                elif isinstance(value, np.ndarray):
                    _array(value, (self.rows if field in _BY_ROW else self.horizon * self.rows,))
                elif field == "schur_blocks":
                    for block in value:
                        self._schur_block(block)
                elif field == "frontal_matrices":
                    for frontal in value:
                        _array(frontal.matrix, (len(frontal.trajectories) * self.horizon,) * 2)
                elif field == "interface":
                    columns = (2,) if isinstance(payload, Predicted) else ()
                    for trajectory in value.values():
                        _array(trajectory, (self.horizon, *columns))
        for agent, senders in (relay.senders or {}).items():
            self._positions((agent, *senders))

    def _of_all_rows(self, relay: Relay) -> None:
        """The other arrays of a relay are by the rows of the present solve."""
        if isinstance(relay.request, Build) and (choice := relay.request.rows) is not None:
            self._some_rows(choice.shared)
            self._some_rows(choice.own)
            _require(len(choice.shared) == relay.rows)
        for value in asdict(relay.reply).values() if relay.reply else ():
            if isinstance(value, ByRow):
                self._some_rows(value.rows)
                width = self.horizon if isinstance(relay.reply, AddedUp) else 1 + 2 * SKETCH_SIZE
                _array(value.values, (len(value.rows), width))

    def _some_rows(self, rows: Indices) -> None:
        _array(rows, (rows.size,), np.int64)
        _require(bool((np.diff(rows, prepend=-1, append=self.rows) > 0).all()))

    def _checked(self, checked: Checked) -> None:
        self._miss(checked.largest_miss)
        for side in (*checked.originals, *checked.copies):
            for value in asdict(side).values():
                if isinstance(value, np.ndarray):
                    _array(value, (self.horizon,))

    def _miss(self, miss: Miss | None) -> None:
        _require(miss is None or miss.agent < self.agents)

    def _optimality_cut(self, cut: OptimalityCut) -> None:
        _require(cut.of_others.least.ndim == 2)
        stages = len(cut.of_others.least)
        _require(1 <= stages <= self.horizon)
        for use in (cut.of_others, *(each.use for _, own in cut.columns for each in own)):
            _finite(use.likely, (self.rows,))
            _finite(use.least, (stages, self.rows))
            _finite(use.most, (stages, self.rows))

    def _schur_block(self, block: SchurBlock) -> None:
        _require(len(block.rows) > 0 and all(0 <= row < self.rows for row in block.rows))
        _require(block.matrix.ndim == 2)
        _require(block.stages >= 1 and 0 <= block.first <= self.horizon - block.stages)
        _array(block.matrix, (block.stages * len(block.rows),) * 2)

    def _positions(self, agents: tuple[int, ...]) -> None:
        _require(all(agent < self.agents for agent in agents))

    def _agent_set(self, agents: AgentSet) -> None:
        _require(agents.bits.bit_length() <= self.agents)


def _require(condition: bool) -> None:
    if not condition:
        raise Refused("malformed")


def _plain(body: bytes) -> None:
    try:
        decode_body(body)
    except NotPlain:
        raise Refused("malformed") from None


def _array(values: object, shape: tuple[int, ...], dtype: type = np.float64) -> None:
    _require(isinstance(values, np.ndarray) and values.shape == shape and values.dtype == dtype)


def _finite(values: np.ndarray, shape: tuple[int, ...]) -> None:
    _array(values, shape)
    if not np.isfinite(values).all():
        raise Refused("not finite")
