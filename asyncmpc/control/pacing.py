"""When an agent next updates, repeats itself, or gives up waiting.

The protocols count waits in link delays, since they know no clock. Here those become seconds.
"""

from collections.abc import Sequence

from asyncmpc.control.node import Node
from asyncmpc.model.wiring import Wiring
from asyncmpc.transport.channel import Channel
from asyncmpc.transport.clock import Clock

# The rest between updates, in link delays. Mail gathers meanwhile, so each update takes in more.
# An update that serves more links costs more, so it rests longer.
_REST_PER_LINK = 0.08
_LEAST_REST = 0.4
_MOST_REST = 0.8
# In seconds, chosen so that the usual silence of three hops is at least 1 ms, which timers can
# resolve, and is 10 ms on links whose delay is 0 or unknown.
_LEAST_HOP = 0.001 / 3
_UNKNOWN_HOP = 0.01 / 3
# In a long standstill, repeats are this part of its length apart, so a dead fleet costs little.
_PART_OF_STANDSTILL = 1 / 8
# A sender counts as unheard after this many of its repeats, or of the agent's own updates, or this
# part of the standstill: whichever is longest.
_UNHEARD_REPEATS = 2
_UNHEARD_UPDATES = 3
_UNHEARD_PART_OF_STANDSTILL = 0.5


class Pacing:
    """One agent's, for one step. All its numbers are seconds on the step's clock."""

    def __init__(
        self, clock: Clock, outbound: Sequence[Channel], rest: float | None, patience: float
    ) -> None:
        """`rest` is the user's, in link delays. `patience` is the longest standstill to bear."""
        self.patience = patience
        self._clock = clock
        self._outbound = outbound
        if rest is None:
            rest = min(max(_REST_PER_LINK * len(outbound), _LEAST_REST), _MOST_REST)
        self._rest_in_delays = rest
        self._least_hop: float | None = None
        self._delay_varies = any(callable(channel.conditions.delay) for channel in outbound)
        self._measure_delay()
        self._sent_at = 0.0
        self._progress = 0
        self._progress_at = 0.0

    def _measure_delay(self) -> None:
        delays = [channel.conditions.typical_delay for channel in self._outbound]
        delay = sum(delays) / (len(delays) or 1)
        # From the start of one update to the start of the next.
        self.rest = self._rest_in_delays * delay
        # What a link delay counts as, when it is a silence that is measured.
        if self._least_hop is not None:
            self.hop = max(delay, self._least_hop)
        else:
            self.hop = max(delay, _LEAST_HOP) if delay else _UNKNOWN_HOP

    def count_a_hop_as_at_least(self, seconds: float) -> None:
        self._least_hop = seconds
        self._measure_delay()

    @property
    def standstill(self) -> float:
        """How long ago the step last came nearer its end."""
        return self._clock.now() - self._progress_at

    def note_sent(self) -> None:
        self._sent_at = self._clock.now()
        if self._delay_varies:
            self._measure_delay()

    def note_progress(self, progress: int) -> None:
        if progress != self._progress:
            self._progress, self._progress_at = progress, self._clock.now()

    def excuse_until(self, at: float) -> None:
        """The agent was paused, which is no standstill of the fleet's."""
        self._progress_at = at

    def repeat_at(self, silence: float, *, backs_off: bool = True) -> float:
        """When to send again, if nothing is sent before. `silence` is in link delays."""
        standstill = self._sent_at - self._progress_at if backs_off else 0.0
        return self._sent_at + max(silence * self.hop, _PART_OF_STANDSTILL * standstill)

    def longest_live_silence(self, silence: float, updates: int) -> float:
        per_update = self._progress_at / max(updates, 1)
        return max(
            _UNHEARD_REPEATS * silence * self.hop,
            _UNHEARD_UPDATES * per_update,
            _UNHEARD_PART_OF_STANDSTILL * self.standstill,
        )


def longest_first_update(wiring: Wiring, nodes: Sequence[Node]) -> float:
    """The longest compute time, with each function asked for it at the start of a step."""
    paces = (
        wiring.injected_times(node.peer.index, node.subsystem.compute_time, 0) for node in nodes
    )
    return max(pace.update_takes(0.0) for pace in paces)
