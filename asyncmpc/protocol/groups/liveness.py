"""Tell a dead link from a slow one.

Links are one-way, so only the receiver can notice. An agent whose group has come to a halt *greets*
all its receivers at a steady beat. So a live sender is soon heard, and one that stays silent
through many of the receiver's own greetings is taken for dead.
"""

from collections.abc import Iterable, Mapping

# Link delays between the greetings of an agent that is waiting.
BEAT = 2.0
# Another member may come to a halt a sweep later than this one, and notice it a sweep or two after
# that. So a sender gets this many sweeps, and as many link delays, before its greetings are due.
_SWEEPS_OF_GRACE = 3


class Liveness:
    def __init__(self, tries: int, from_earlier_steps: Mapping[int, int]) -> None:
        """Of any `tries` greetings in a row, one is assumed to arrive.

        Steps with short deadlines could each end before a silence counts. So the counts carry over.
        """
        self.greetings = 0  # Sent in this step.
        self._tries = tries
        # Per sender, the greetings that this agent has sent since it last heard from that one.
        self._unanswered: dict[int, int] = {}
        self._earlier = dict(from_earlier_steps)
        # The group and its progress at the last greeting.
        self._tag: int | None = None
        self._progress = 0

    @property
    def unanswered(self) -> dict[int, int]:
        return {
            each: count + self._earlier.get(each, 0) for each, count in self._unanswered.items()
        }

    def hear(self, sender: int) -> None:
        self._unanswered.pop(sender, None)
        self._earlier.pop(sender, None)

    def is_at_a_halt(self, tag: int, progress: int) -> bool:
        """Whether nothing has happened in the group since the last greeting."""
        return tag == self._tag and progress == self._progress

    def note_greeting(self, tag: int, progress: int, senders: Iterable[int]) -> None:
        """`senders` are the members that this agent should be hearing."""
        if tag == self._tag and progress != self._progress:
            self._unanswered.clear()  # The group has moved on, so its members were there.
        self._tag, self._progress = tag, progress
        self.greetings += 1
        self._unanswered = {each: self._unanswered.get(each, 0) + 1 for each in senders}

    def dead(self, hops_per_sweep: int, hops_per_greeting: float) -> set[int]:
        grace = _SWEEPS_OF_GRACE * (hops_per_sweep + 1) / hops_per_greeting
        return {each for each, count in self.unanswered.items() if count > grace + self._tries}
