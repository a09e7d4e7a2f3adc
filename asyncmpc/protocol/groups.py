"""Group membership: run any method among whoever can be reached, and keep the limits regardless.

An agent cannot know whether a silent neighbour is dead, or alive and drawing power. So each step
deals out the hard limits as *allowances* (see `allowances.py`), and nobody ever counts on
another's. Agents that can all reach each other form a *group*, pool their allowances, and solve the
fleet's problem within that pool. If all can be reached, the pool is the whole limit and nothing is
lost. Three parts make that work.

1. A heartbeat **failure detector** says which incoming links seem dead. It may be wrong, as in
   Chandra and Toueg, *Unreliable Failure Detectors for Reliable Distributed Systems*.
2. Each agent floods which links it hears, as `views.py` describes. What it has learned is its
   **view**, and its group is its strongly connected component there. Whenever the view gives it
   another group, it starts the method afresh. Each message is marked with its group's *tag*, and
   its content counts only under that tag.
3. A group's plans move allowance between members, and a link may die half way through. So they
   **commit in two phases**. With the certificate in hand, each member *releases* what its new plan
   does not need, and then says so. Once it has heard that from every member, it *acquires* the rest
   of its part, and applies its plan. Unlike in two-phase commit, nobody coordinates and nobody
   blocks: a member that never gets that far plans alone, within what it has left.

The invariant: **the allowances never sum to more than the limit, and an agent applies only an input
that is within its own.** It needs no agreement on who is alive. A wrong guess about that makes a
group smaller than it could be, or keeps it from finishing, and that is all.

If the deadline comes before a certificate, they commit in the same way to the incumbent of
`anytime.py`. Releases for the one never count for the other.

There is one exception. Hard constraints may leave no plan within the pool, as when a load cannot be
turned down. The agents then come as close as they can, and `is_over_allowance` says so.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, NamedTuple

import numpy as np
from msgspec.structs import replace

from asyncmpc.local.ocp import Plan
from asyncmpc.local.step_data import StepData
from asyncmpc.model.arrays import Array
from asyncmpc.protocol.allowances import Allocation, Allowance
from asyncmpc.protocol.anytime import Anytime, Escrow
from asyncmpc.protocol.certificate import PLANS_ALONE, Certificate, Released, Verdict
from asyncmpc.protocol.negotiation import (
    Body,
    Log,
    Message,
    Negotiation,
    Peer,
    Solution,
    Work,
    Wrapper,
)
from asyncmpc.protocol.payload import AgentSet, Natural, Payload
from asyncmpc.protocol.trees import Trees
from asyncmpc.protocol.views import FIRST_CHANGE, Declaration, Declarations, Group, View

# --- The failure detector
#
# Links are one-way, so only the receiver can tell a dead one from a slow one. An agent sends
# heartbeats only while its group makes no progress, and then to all its receivers. So a live sender
# is soon heard, and one that stays silent through many of the receiver's own heartbeats is taken
# for dead. A *sweep* is the time for a message to go down the group's spanning trees and back.


# Link delays between the heartbeats of an agent that is waiting.
HEARTBEAT_HOPS = 2.0
# Another member may stop progressing a sweep later than this one, and notice it a sweep or two
# after that. So a sender gets this many sweeps, and as many link delays, before its heartbeats are
# due.
_SWEEPS_OF_GRACE = 3


class _FailureDetector:
    def __init__(self, sends_per_delivery: int, from_earlier_steps: Mapping[int, int]) -> None:
        """Of any `sends_per_delivery` heartbeats in a row, one is assumed to arrive.

        Steps with short deadlines could each end before a timeout. So the counts carry over.
        """
        self.heartbeats = 0  # Sent in this step.
        self._sends_per_delivery = sends_per_delivery
        # Per sender, the heartbeats that this agent has sent since it last heard from that one.
        self._unanswered: dict[int, int] = {}
        self._earlier = dict(from_earlier_steps)
        # The group and its progress at the last heartbeat.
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

    def sees_no_progress(self, tag: int, progress: int) -> bool:
        """Whether nothing has happened in the group since the last heartbeat."""
        return tag == self._tag and progress == self._progress

    def note_heartbeat(self, tag: int, progress: int, senders: Iterable[int]) -> None:
        """`senders` are the members that this agent should be hearing."""
        if tag == self._tag and progress != self._progress:
            self._unanswered.clear()  # The group has moved on, so its members were there.
        self._tag, self._progress = tag, progress
        self.heartbeats += 1
        self._unanswered = {each: self._unanswered.get(each, 0) + 1 for each in senders}

    def suspected(self, hops_per_sweep: int, hops_per_heartbeat: float) -> set[int]:
        grace = _SWEEPS_OF_GRACE * (hops_per_sweep + 1) / hops_per_heartbeat
        return {
            each
            for each, count in self.unanswered.items()
            if count > grace + self._sends_per_delivery
        }


# --- One agent's step within its group


# A group that lacks some agents does not release at once, but gives them time to answer its
# heartbeats. It waits for a round trip through the fleet, which is 2 M hops but at most this many,
# and for `sends_per_delivery` more hops, as messages may be lost. A missed answer costs only that
# step.
_MOST_HOPS_FOR_AN_ANSWER = 40
# An agent that has never heard of anyone waits this many hops per send instead, as others may start
# late.
_HOPS_PER_SEND_AT_FIRST = 5
# A group of one has its certificate at once. It sends at least so many heartbeats, to be found.
_LEAST_HEARTBEATS_ALONE = 3


class Envelope(Payload, Generic[Body], frozen=True):
    """The body of every message, with the method's own message as its `content`."""

    tag: Natural  # Of the sender's group.
    group_size: Natural  # The M and the p of that group, by which the content is read.
    constraint_count: Natural
    content: Message[Body] | None
    releasers: AgentSet  # The members that the sender knows to have released.
    is_for_incumbent: bool  # They have done so for that, and not for a certificate.
    view: Declarations | None  # The sender's, in a heartbeat or if it has news.
    is_retransmission: bool  # The sender has had nothing to do, and asks for a heartbeat back.


class Difference(Payload, frozen=True):
    """What a gateway hands on in place of a message from a sender that is configured otherwise."""

    topic: str


class GroupMemory(NamedTuple):
    """What an agent carries from step to step. Each step assumes the group of the last."""

    view: View
    has_news: bool = False  # Others may lack that view.
    unanswered: Mapping[int, int] = {}


class Grouping(Wrapper):
    """`inner` is the method's negotiation within the present group."""

    verdict: Verdict | None = None  # Its own, which is not that of `inner`.

    def __init__(
        self,
        peer: Peer,
        log: Log,
        split: Allocation,
        shares: Array,
        memory: GroupMemory,
        method: Callable[[Peer, StepData, Trees, Escrow], Negotiation],
        sends_per_delivery: int,
    ) -> None:
        """`shares` are this agent's own. `sends_per_delivery` is as in `_FailureDetector`."""
        super().__init__(peer, log)
        self._split = split
        self._method = method
        self._sends_per_delivery = sends_per_delivery
        self._detector = _FailureDetector(sends_per_delivery, memory.unanswered)
        self._dealt = split.allowance(shares)
        self.allowance = Allowance(peer.index, self._dealt)

        self.view, has_news = memory.view.for_next_step, memory.has_news
        if self.view.of(peer.index) is None:  # It has just started, and assumes nothing.
            stamp = max((split.time, 1), FIRST_CHANGE)
            own = Declaration(stamp, peer.senders, shares, knows_all_links=False)
            self.view, has_news = self.view.with_declaration(peer.index, own), True
        self._first_view = self.view
        self._tags_joined: set[int] = set()
        self._revived: set[int] = set()  # Senders that were taken for dead, and then heard.
        # `_join` sets these anew for each group.
        self.is_whole: bool
        self._owes_releasers: bool
        self._is_for_incumbent: bool
        self._has_released_early: bool
        self._view_acted_on: View
        self._join()
        # A healthy fleet needs no heartbeats. Otherwise they are how lost agents find each other.
        self._owes_heartbeat = has_news or not self.is_whole or not self._is_heard_by_all()

    @property
    def due(self) -> bool:
        return self.verdict is None and self.inner.due

    @property
    def has_urgent_mail(self) -> bool:
        return self.verdict is None and (
            self._owes_heartbeat or self._owes_releasers or self.inner.has_urgent_mail
        )

    @property
    def alarm(self) -> float:
        return self.inner.alarm if self.verdict is None else -math.inf

    @property
    def timeout_hops(self) -> float:
        is_idle = self._detector.sees_no_progress(self.group.tag, self.log.progress)
        is_waiting = self.verdict is None and (is_idle or self.inner.verdict is not None)
        return self._heartbeat_hops if is_waiting else self.inner.timeout_hops

    @property
    def _heartbeat_hops(self) -> float:
        return min(HEARTBEAT_HOPS, self.inner.timeout_hops)

    def update(self) -> Work:
        yield from self.inner.update()
        self._commit()

    def review(self) -> None:
        if self.inner.verdict is None:
            self.inner.review()
        self._commit()

    # ----- Mail -----

    def receive(self, message: Message) -> None:
        if self.verdict is not None:
            return
        sender = message.sender
        if isinstance(message.body, Envelope):
            self._open(sender, message.body)
        elif isinstance(message.body, Difference):
            self._note_difference(sender, message.body.topic)
        elif message.verdict == self._released_by_all:
            self.allowance.hear(self.group.everyone)
        elif message.verdict == Released(self.group.tag + 1):
            pass  # It has acquired the incumbent, which is yet to come here.
        elif sender in self.group.positions and not self.allowance.acquired:
            self._stop_hearing({sender})  # It has finished this step without this group.

    def _open(self, sender: int, envelope: Envelope) -> None:
        self._detector.hear(sender)
        self._note_difference(sender, None)
        if envelope.view is not None:
            self._merge(envelope.view)
        # Once per step, so that a link that comes and goes cannot restart the group for ever.
        if sender not in self._own.hears and sender not in self._revived:
            self._revived.add(sender)
            self._declare(hears=tuple(sorted({*self._own.hears, sender})))
        self._regroup()

        if envelope.tag != self.group.tag:
            # One of the two lacks the other's news.
            self._owes_heartbeat |= envelope.is_retransmission
            return
        if envelope.content is not None and sender in self._own.hears:
            self.inner.receive(envelope.content)
            self._turn_to_incumbent()
        if envelope.is_for_incumbent != self._is_for_incumbent:
            return
        if not envelope.releasers <= self.allowance.releasers:
            self.allowance.hear(envelope.releasers)
            self._note_releasers()

    def outgoing(self, *, retransmit: bool = False) -> list[Message | None]:
        """A retransmission is also a heartbeat. It goes to every receiver, in the group or not."""
        if retransmit and self.verdict is None:
            self._count_heartbeat()
        if self.verdict is not None:
            return [Message(self.peer.index, verdict=self.verdict)] * len(self.peer.receivers)

        in_group = (self.group.members[each] for each in self.inner.peer.receivers)
        contents = dict(zip(in_group, self.inner.outgoing(retransmit=retransmit), strict=True))
        to_all = self._owes_heartbeat or retransmit
        messages: list[Message | None] = []
        for receiver in self.peer.receivers:
            content = contents.get(receiver)
            if to_all or content or (self._owes_releasers and receiver in contents):
                messages.append(self._enveloped(content, with_view=to_all, retransmit=retransmit))
            else:
                messages.append(None)
        self._owes_heartbeat = self._owes_releasers = False
        return messages

    def side_messages(self, *, retransmit: bool = False) -> list[tuple[int, Message]]:
        if self.verdict == PLANS_ALONE:
            return []
        return [
            (self.group.members[to], self._enveloped(content, with_view=False, retransmit=False))
            for to, content in self.inner.side_messages(retransmit=retransmit)
        ]

    def sign_of_life(self) -> Message:
        """To send during a long update, which would otherwise pass for death."""
        return self._enveloped(None, with_view=False, retransmit=False)

    def _enveloped(self, content: Message | None, *, with_view: bool, retransmit: bool) -> Message:
        envelope = Envelope(
            tag=self.group.tag,
            group_size=len(self.group.members),
            constraint_count=len(self.data.constraints),
            content=content,
            releasers=self.allowance.releasers,
            is_for_incumbent=self._is_for_incumbent,
            view=self.view.to_send if with_view or self.view is not self._first_view else None,
            is_retransmission=retransmit,
        )
        return Message(self.peer.index, envelope)

    # ----- Who is in the group -----

    @property
    def _own(self) -> Declaration:
        declaration = self.view.of(self.peer.index)
        assert declaration is not None
        return declaration

    def _declare(self, **changes: Any) -> None:
        self._supersede(replace(self._own, **changes))

    def _supersede(self, own: Declaration) -> None:
        """Declare this, with a newer stamp than the view has."""
        time, count = self._own.stamp
        stamp = max((max(time, self._split.time), count + 1), FIRST_CHANGE)
        self.view = self.view.with_declaration(self.peer.index, replace(own, stamp=stamp))

    def _merge(self, sent: Declarations) -> None:
        own = self._own
        self.view = self.view.merged(sent)
        # The others may remember what it said before it was restarted or reconfigured.
        if (theirs := sent.get(self.peer.index)) is not None:
            differs = theirs.stamp == own.stamp and (theirs.shares != own.shares).any()
            if theirs.stamp > own.stamp or differs:
                self._supersede(own)

    def _note_difference(self, sender: int, topic: str | None) -> None:
        """Such a sender counts as dead, and everyone learns why. None says that it agrees."""
        known = dict(self._own.differing)
        if known.get(sender) != topic:
            differing = {**known, sender: topic}.items()
            self._declare(differing=tuple((each, why) for each, why in differing if why))
        if topic is not None and not self.allowance.acquired:
            self._stop_hearing({sender})
            self._regroup()

    @property
    def differences(self) -> list[tuple[int, int, str]]:
        """Each agent outside the group that differs from one that heard it, and in what."""
        return [
            (other, agent, topic)
            for agent, declaration in sorted(self.view.declared.items())
            for other, topic in declaration.differing
            if other not in self.group.positions
        ]

    def _is_heard_by_all(self) -> bool:
        receivers = map(self.view.of, self.peer.receivers)
        return all(theirs and self.peer.index in theirs.hears for theirs in receivers)

    def _count_heartbeat(self) -> None:
        members_heard = (each for each in self._own.hears if each in self.group.positions)
        self._detector.note_heartbeat(self.group.tag, self.log.progress, members_heard)
        self._stop_hearing(self._detector.suspected(self.group.trees.hops, self._heartbeat_hops))
        self._commit()

    def _stop_hearing(self, senders: set[int]) -> None:
        if senders & set(self._own.hears):
            self._declare(hears=tuple(each for each in self._own.hears if each not in senders))
            self._regroup()

    def _regroup(self) -> None:
        """If the view has changed, pass it on, and move to the group that it gives."""
        if self.view is self._view_acted_on or self.allowance.acquired:
            return
        self._view_acted_on = self.view
        self._owes_heartbeat = True
        if self.view.group_of(self.peer.index).tag != self.group.tag:
            # The next group must not count on what it has released.
            if self.allowance.is_pending or self._has_released_early:
                self._declare(released=self.released)
            self.allowance.give_up()
            self._join()

    def _join(self) -> None:
        """Start the method afresh, on the problem of the group that the view gives."""
        # If the agent has been in this very group before, others may still be in the middle of that
        # negotiation. A new attempt gives a new tag, so that they start afresh too.
        if self.view.group_of(self.peer.index).tag in self._tags_joined:
            self._declare(attempt=self._own.attempt + 1)
        self.group = group = self.view.group_of(self.peer.index)
        self._tags_joined.add(group.tag)
        self._view_acted_on = self.view
        self._solution: Solution | None = None
        self._is_for_incumbent = False
        self._has_released_early = False
        self._owes_releasers = False

        self.is_whole = group.is_whole
        self.data = self._split.data_for(None if self.is_whole else group.shares, group.released)
        if not self.is_whole:
            self.data = self.data.among(group.positions)
        self.inner = self._method(self._place_in(group), self.data, group.trees, self)
        self.log.progress += 1

    def _place_in(self, group: Group) -> Peer:
        """The method sees the group as a whole fleet, with only the links that are alive."""
        own = group.positions[self.peer.index]
        linked = (group.positions[each] for each in self.peer.receivers if each in group.positions)
        receivers = tuple(each for each in linked if own in group.senders[each])
        return Peer(own, len(group.members), group.senders[own], receivers, self.peer.tolerance)

    # ----- The two phases: release, and then acquire -----

    def _commit(self) -> None:
        """Once the method has a verdict, go as far towards the group's own as can be."""
        if self.verdict is not None:
            return
        self._turn_to_incumbent()
        if self._solution is None and self.inner.verdict is not None:
            if not isinstance(self.inner.verdict, Certificate):
                return self.give_up()
            if not self._expects_others():
                self._release(self.inner.solution())
        # The allowance acquires by itself, on hearing of the last member's release.
        if self.allowance.acquired:
            self.verdict = self._released_by_all

    def _turn_to_incumbent(self) -> None:
        """Once there is one, the root will never release for a certificate."""
        inner = self.inner
        if self._is_for_incumbent or not isinstance(inner, Anytime) or inner.incumbent is None:
            return
        self._is_for_incumbent = True
        self.allowance.give_up()
        self._release(inner.cut_short())
        if inner.incumbent.have_released:
            self.allowance.hear(self.group.everyone)

    def _release(self, solution: Solution) -> None:
        self._solution = solution
        self.allowance.release(self.group.everyone, self._own_part(solution))
        self._note_releasers()

    @property
    def _released_by_all(self) -> Released:
        return Released(self.group.tag + self._is_for_incumbent)

    @property
    def has_released(self) -> bool:
        return self._solution is not None

    def release_early(self, plan: Plan) -> bool:
        """With several sides, only a plan that fits is sure to be left if no answer comes."""
        split, use = self._split, self.data.ocp.use.of(plan)
        if split.has_one_side or split.fits(use, self.allowance.amount):
            self._has_released_early = True
            self.allowance.lower(np.where(np.isfinite(split.room), split.taken_by(use), np.inf))
        return self._has_released_early

    def _note_releasers(self) -> None:
        self._owes_releasers = True
        self.log.progress += 1

    def _expects_others(self) -> bool:
        """Whether those who are missing may yet answer, so that it is too soon to release."""
        if self.is_whole:
            return False
        knew_nobody = self._first_view.declarations.count(None) == self.peer.size - 1
        for_losses = self._sends_per_delivery * (_HOPS_PER_SEND_AT_FIRST if knew_nobody else 1)
        if self.log.elapsed_hops < min(2 * self.peer.size, _MOST_HOPS_FOR_AN_ANSWER) + for_losses:
            return True
        return len(self.group.members) == 1 and self._detector.heartbeats < _LEAST_HEARTBEATS_ALONE

    def _own_part(self, solution: Solution) -> Array:
        """What its plan takes, and an equal part of what the group is known to leave unused."""
        split, totals = self._split, solution.certificate.totals
        part = split.taken_by(self.data.ocp.use.of(solution.plan))
        is_limited = np.isfinite(split.room)
        if totals is not None:
            taken_by_all = split.taken_by(totals - self.data.shared.base)
            unused = np.where(is_limited, self._pool(), 0) - taken_by_all
            part += np.maximum(unused, 0) / len(self.group.members)
        return np.where(is_limited, part, np.inf)

    def _pool(self) -> Array:
        """The sum of the members' allowances when they joined."""
        dealt = self._split.room if self.is_whole else self._split.allowance(self.group.shares)
        return dealt if self.group.released is None else dealt - self.group.released

    def give_up(self) -> None:
        """The agent will plan alone, within what is left of its allowance."""
        self.allowance.give_up()
        self.verdict = PLANS_ALONE

    # ----- After the step -----

    def solution(self) -> Solution:
        assert self._solution is not None
        return self._solution

    @property
    def released(self) -> Array | None:
        """How far its allowance is below the one that it was dealt. None if nowhere."""
        is_lowered = self.allowance.amount < self._dealt
        if not is_lowered.any():
            return None
        nothing = np.zeros(len(is_lowered))
        return np.subtract(self._dealt, self.allowance.amount, out=nothing, where=is_lowered)

    @property
    def is_over_allowance(self) -> bool:
        """Whether the first inputs of the group's plans may take more than the pool allows."""
        split, certificate, pool = self._split, self.solution().certificate, self._pool()
        # An excess may also lie at a later stage alone, which no allowance covers.
        if certificate.exceeds and certificate.totals is not None:
            use = certificate.totals - self.data.shared.base
            if not split.fits(use, pool):
                return True
        if split.is_crossed(pool, self.data.constraints.scales):  # No use at all fits the pool.
            return True
        # A minimum in which nobody has a share is in no pool, so only the whole fleet can keep it.
        return split.has_unshared_minimum and not self.is_whole

    @property
    def memory(self) -> GroupMemory:
        unanswered = {} if self.allowance.acquired else self._detector.unanswered
        return GroupMemory(self.view, self.view is not self._first_view, unanswered)
