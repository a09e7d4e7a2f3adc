"""Any method, run among whoever can be reached, with a release before every gain.

Only a receiver can notice a dead link. A stalled agent greets all its receivers again and again, so
a member that stays silent through a stall is cut off, and that news is flooded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.certificate import Certificate, Released, Verdict
from asyncmpc.protocol.groups.allowance import Allowance
from asyncmpc.protocol.groups.split import Split
from asyncmpc.protocol.groups.view import Record, View
from asyncmpc.protocol.interior.trees import Trees
from asyncmpc.protocol.negotiation import Log, Message, Negotiation, Peer, Solution, Work, Wrapper

# Link delays between the greetings of an agent that is waiting.
BEAT = 2.0


@dataclass(frozen=True, slots=True, eq=False)
class Envelope:
    """`size` and `constraints` are the M and p of the group, by which `content` is read."""

    tag: int
    waiting: bool
    view: View | None
    released: int
    size: int
    constraints: int
    content: Message | None


class Grouping(Wrapper):
    def __init__(
        self,
        peer: Peer,
        log: Log,
        split: Split,
        view: View,
        method: Callable[[Peer, StepData, Trees], Negotiation],
        *,
        time: int,
        tries: int,
        has_news: bool,
        silences: dict[int, int],
    ) -> None:
        """`tries` greetings in a row are not all lost. With `has_news`, others may lack `view`."""
        super().__init__(peer, log)
        self.view = self._first_view = self._joined_view = view
        self._split, self._method, self._time, self._tries = split, method, time, tries
        self._nominal = split.allowance(self._record.shares)
        self.allowance = Allowance(peer.index, self._nominal)
        self._verdict: Verdict | None = None
        self._solution: Solution | None = None
        self._tags: set[int] = set()
        self._revived: set[int] = set()
        self._unheard: dict[int, int] = {}  # Per sender, the greetings sent since it was heard.
        self._silences = dict(silences)
        self._stalled_in: tuple[int, int] | None = None  # The tag and the progress at the time.
        self._greetings = 0
        self._join()
        heard_by = (view.records[each] for each in peer.receivers)
        self._greet = has_news or not all(each and peer.index in each.hears for each in heard_by)
        self._greet |= len(self.group.members) < peer.size

    @property
    def verdict(self) -> Verdict | None:
        return self._verdict

    @property
    def due(self) -> bool:
        return self._verdict is None and self.inner.due

    @property
    def has_urgent_mail(self) -> bool:
        return self._verdict is None and (
            self._greet or self._announce or self.inner.has_urgent_mail
        )

    @property
    def silence(self) -> float:
        stalled = self._stalled_in == (self.group.tag, self.log.progress)
        waiting = self._verdict is None and (stalled or self.inner.verdict is not None)
        return min(BEAT, self.inner.silence) if waiting else self.inner.silence

    def update(self) -> Work:
        yield from self.inner.update()
        self._conclude()

    def receive(self, message: Message) -> None:
        sender, envelope = message.sender, message.body
        if self._verdict is not None:
            return
        if not isinstance(envelope, Envelope):
            if message.verdict == Released(self.group.tag):
                self.allowance.hear(self.group.everyone)
            elif sender in self.group.positions and not self.allowance.acquired:
                self._drop({sender})  # It has finished without us.
            return
        self._unheard.pop(sender, None)
        self._silences.pop(sender, None)
        if envelope.view is not None:
            self.view = self.view.merged(envelope.view, self.peer.index)
        # Once per step, so that a link that comes and goes cannot restart the group for ever.
        if sender not in self._record.hears and sender not in self._revived:
            self._revived.add(sender)
            self._publish(hears=tuple(sorted({*self._record.hears, sender})))
        self._regroup()
        if envelope.tag != self.group.tag:
            self._greet |= envelope.waiting
            return
        if envelope.content is not None and sender in self._record.hears:
            self.inner.receive(envelope.content)
        if envelope.released & ~self.allowance.heard:
            self.allowance.hear(envelope.released)
            self._announce = True
            self.log.progress += 1

    def review(self) -> None:
        if self.inner.verdict is None:
            self.inner.review()
        self._conclude()

    def outgoing(self, *, repeat: bool = False) -> list[Message | None]:
        if repeat and self._verdict is None:
            self._wait()
        if self._verdict is not None:
            return [Message(self.peer.index, verdict=self._verdict)] * len(self.peer.receivers)
        members, inner = self.group.members, self.inner
        receivers = (members[each] for each in inner.peer.receivers)
        contents = dict(zip(receivers, inner.outgoing(repeat=repeat), strict=True))
        greet, announce = self._greet or repeat, self._announce
        self._greet = self._announce = False
        return [
            self._wrapped(content, greet, repeat)
            if greet or content or (announce and each in contents)
            else None
            for each in self.peer.receivers
            for content in [contents.get(each)]
        ]

    def sign_of_life(self) -> Message:
        return self._wrapped(None, greet=False, waiting=False)

    def solution(self) -> Solution:
        assert self._solution is not None
        return self._solution

    def give_up(self) -> None:
        """The agent will plan alone, within what is left of its allowance."""
        self.allowance.give_up()
        self._verdict = Released(0)

    @property
    def released(self) -> Array | None:
        lowered = self.allowance.amount < self._nominal
        if not lowered.any():
            return None
        return np.subtract(
            self._nominal, self.allowance.amount, np.zeros(len(lowered)), where=lowered
        )

    @property
    def is_over_allowance(self) -> bool:
        """Whether the first inputs of the group's plans take more than its members may."""
        split, certificate, room = self._split, self.solution().certificate, self._room()
        if certificate.exceeds and certificate.totals is not None:  # Perhaps only later on.
            use = certificate.totals - self.part.shared.base
            if not split.is_within(use, room):
                return True
        upper, lower = room[: 2 * len(self.part.constraints.scales)].reshape(2, -1)
        crossed = bool((upper + lower < -1e-9 * self.part.constraints.scales).any())
        return crossed or (split.has_unshared_duty and not self.is_whole)

    @property
    def silences(self) -> dict[int, int]:
        """Per sender, the greetings it has not answered, in this step and those cut short."""
        if self.allowance.acquired:
            return {}
        return {each: n + self._silences.get(each, 0) for each, n in self._unheard.items()}

    def _room(self) -> Array:
        """The sum of the members' allowances."""
        room = self._split.room if self.is_whole else self._split.allowance(self.group.shares)
        return room if self.group.released is None else room - self.group.released

    @property
    def _record(self) -> Record:
        record = self.view.records[self.peer.index]
        assert record is not None
        return record

    def _wrapped(self, content: Message | None, greet: bool, waiting: bool) -> Message:
        view = self.view if greet or self.view is not self._first_view else None
        sizes = len(self.group.members), len(self.part.constraints)
        envelope = Envelope(self.group.tag, waiting, view, self.allowance.heard, *sizes, content)
        return Message(self.peer.index, envelope)

    def _publish(self, **changes: object) -> None:
        record = self._record
        stamp = self._time, record.stamp[1] + 1
        self.view = self.view.with_record(self.peer.index, replace(record, stamp=stamp, **changes))  # type: ignore[arg-type]

    def _drop(self, senders: set[int]) -> None:
        if senders & set(self._record.hears):
            self._publish(hears=tuple(each for each in self._record.hears if each not in senders))
            self._regroup()

    def _regroup(self) -> None:
        if self.view is self._joined_view or self.allowance.acquired:
            return
        self._greet, self._joined_view = True, self.view
        if self.view.group_of(self.peer.index).tag != self.group.tag:
            if self.allowance.is_pending:
                self._publish(released=self.released)
            self.allowance.give_up()
            self._join()

    def _join(self) -> None:
        index = self.peer.index
        # Others may never have left a group that this agent comes back to, so make it a new one.
        if self.view.group_of(index).tag in self._tags:
            self._publish(attempt=self._record.attempt + 1)
        self.group = group = self.view.group_of(index)
        self._tags.add(group.tag)
        self._joined_view, self._solution, self._announce = self.view, None, False
        self.is_whole = len(group.members) == self.peer.size
        self.part = self._split.part_for(None if self.is_whole else group.shares, group.released)
        own, at = group.positions[index], group.positions
        receivers = (at[each] for each in self.peer.receivers if each in at)
        links = group.senders[own], tuple(each for each in receivers if own in group.senders[each])
        peer = Peer(own, len(group.members), *links, self.peer.tolerance)
        self.inner = self._method(peer, self.part, group.trees)
        self.log.progress += 1

    def _wait(self) -> None:
        """Count one more greeting with nothing else to do, and drop the links that stay silent."""
        group, stall = self.group, (self.group.tag, self.log.progress)
        if self._stalled_in and self._stalled_in[0] == group.tag and self._stalled_in != stall:
            self._unheard.clear()  # The group has moved on, so its members were there.
        self._stalled_in, self._greetings = stall, self._greetings + 1
        hears = [each for each in self._record.hears if each in group.positions]
        self._unheard = {each: self._unheard.get(each, 0) + 1 for each in hears}
        # Another member may stall a sweep later than this one, and notice a silence after that.
        patience = (3 + 3 * group.trees.hops) / min(BEAT, self.inner.silence) + self._tries
        self._drop({each for each, count in self.silences.items() if count > patience})
        self._conclude()

    def _conclude(self) -> None:
        certificate, allowance = self.inner.verdict, self.allowance
        if self._verdict is not None or certificate is None:
            return
        if not isinstance(certificate, Certificate):
            self.give_up()
            return
        if self._solution is None and not self._expects_others():
            self._solution = solution = self.inner.solution()
            allowance.release(self.group.everyone, self._own_part(solution))
            self._announce = True
            self.log.progress += 1
        if allowance.acquired:
            self._verdict = Released(self.group.tag)

    def _expects_others(self) -> bool:
        """Those who were absent get the time to answer, and their answer to get round."""
        if self.is_whole:
            return False
        first_step = (
            None in self._first_view.records
            and self._first_view.records.count(None) == self.peer.size - 1
        )
        time_to_answer = min(2 * self.peer.size, 40) + self._tries * (1 + 4 * first_step)
        return self.log.hops < time_to_answer or (
            len(self.group.members) == 1 and self._greetings < 3
        )

    def _own_part(self, solution: Solution) -> Array:
        """Its use, and its fraction of what the group is known to leave unused."""
        split, totals = self._split, solution.certificate.totals
        part = split.taken_by(self.part.terms.use.of(solution.plan))
        limited = np.isfinite(split.room)
        if totals is not None:
            spare = np.where(limited, self._room(), 0) - split.taken_by(
                totals - self.part.shared.base
            )
            part += np.maximum(spare, 0) / len(self.group.members)
        return np.where(limited, part, np.inf)
