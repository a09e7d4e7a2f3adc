"""What the contents of messages are made of."""

from collections.abc import Iterable
from typing import Annotated, Self

import msgspec

# It keeps a sum of two within 64 bits.
MOST_NATURAL = 2**62
# A count, a position or the number of a step.
Natural = Annotated[int, msgspec.Meta(ge=0, le=MOST_NATURAL)]


class Payload(msgspec.Struct, frozen=True, eq=False, tag=True, array_like=True):
    """The base of all that travels in a message. It is never changed, so one can go to many.

    Between processes, one is sent as the name of its class and then its fields in order. So to
    change either is to change the wire format.
    """


class AgentSet:
    """Some agents, by position. It is one bit each, so that it stays small in a large fleet."""

    __slots__ = ("bits",)

    def __init__(self, bits: int = 0) -> None:
        self.bits = bits

    @classmethod
    def of(cls, agents: Iterable[int]) -> Self:
        return cls(sum(1 << agent for agent in agents))

    def __contains__(self, agent: int) -> bool:
        return bool(self.bits >> agent & 1)

    def __len__(self) -> int:
        return self.bits.bit_count()

    def __or__(self, other: "AgentSet") -> "AgentSet":
        return AgentSet(self.bits | other.bits)

    def __and__(self, other: "AgentSet") -> "AgentSet":
        return AgentSet(self.bits & other.bits)

    def __le__(self, other: "AgentSet") -> bool:
        return not self.bits & ~other.bits

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AgentSet) and self.bits == other.bits


NOBODY = AgentSet()
