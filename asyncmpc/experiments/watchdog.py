"""What ends an experiment that hangs, and says why."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from asyncmpc.control.algorithm.watchdog import Trouble, Watchdog
from asyncmpc.errors import AsyncMPCError, DeadlockError
from asyncmpc.experiments.study import Study
from asyncmpc.text import listing
from asyncmpc.transport.channel import Inbox

# To stay readable, a deadlock's message names this many agents, and this many senders for each.
_MOST_WAITERS_NAMED = 8
_MOST_SENDERS_NAMED = 4


class _Wait(NamedTuple):
    senders: Sequence[str]
    needs_all: bool
    inbox: Inbox


class StudyWatchdog(Watchdog):
    """It sees all agents. So it knows of a deadlock: each waits or has left, and no mail comes."""

    def __init__(self, study: Study) -> None:
        super().__init__(study.clock, study.nodes[0].fleet)
        self._study = study
        self._inboxes = dict(zip(study.names, (m.inbox for m in study.mailboxes), strict=True))
        self._waits: dict[str, _Wait] = {}  # Those that have no timeout.
        self._sent_when_suspected = 0  # The count of messages at the last sign of a deadlock.

    def end(self, trouble: Trouble, reason: str) -> None:
        if trouble is Trouble.DIVERGED:
            self._study.end("diverged")
        elif trouble is Trouble.OUT_OF_UPDATES:
            self._study.end("out of time")
        else:
            self._study.tasks.finish(AsyncMPCError(reason))

    def leave(self, name: str, why: str) -> None:
        super().leave(name, why)
        if len(self._left) == len(self._study.nodes):
            self._study.end("stopped")
        self._suspect_deadlock()

    async def wait_for_mail(
        self, name: str, until: float, senders: Sequence[str], *, needs_all: bool
    ) -> None:
        inbox = self._inboxes[name]
        if until == math.inf:
            self._waits[name] = _Wait(senders, needs_all, inbox)
            self._suspect_deadlock()
        try:
            await inbox.wait(until)
        finally:
            self._waits.pop(name, None)

    def _nobody_can_act(self) -> bool:
        return len(self._waits) + len(self._left) == len(self._study.nodes)

    def _suspect_deadlock(self) -> None:
        if self._nobody_can_act():  # Look again once all that is on its way has arrived.
            recorder = self._study.recorder
            self._sent_when_suspected = recorder.sent
            self._clock.call_at(recorder.last_arrival, self._confirm_deadlock, recorder.sent)

    def _confirm_deadlock(self, sent_before: int) -> None:
        study = self._study
        if not self._nobody_can_act() or study.recorder.sent > sent_before:
            if study.recorder.sent > self._sent_when_suspected:
                self._suspect_deadlock()  # A reliable link may have sent again, and woken nobody.
            return
        if any(wait.inbox.unread for wait in self._waits.values()):
            return  # That agent is about to wake.
        study.judge()
        if study.is_accurate and study.rules.ends_when_accurate:
            study.end("accurate")  # The plans can no longer change, so they have held for good.
        elif study.rules.has_deadline:
            study.deadlock = self._deadlock()
        else:
            study.tasks.finish(self._deadlock())

    def _deadlock(self) -> DeadlockError:
        def described(name: str) -> str:
            return repr(name) + (f" (which {self._left[name]})" if name in self._left else "")

        def sentence(name: str) -> str:
            wait = self._waits[name]
            joint = " and " if wait.needs_all else " or "
            whom = joint.join(map(described, wait.senders[:_MOST_SENDERS_NAMED]))
            more = " …" if len(wait.senders) > _MOST_SENDERS_NAMED else ""
            return f"{name!r} waits for {whom or 'mail'}{more}"

        waiting = [name for name in self._study.wiring.names if name in self._waits]
        advice = "Send before waiting, or give wait() a timeout"
        if self._left:
            advice = "To go on without a sender, give round() or wait() a timeout"
        if lost := self._study.recorder.lost:
            advice = f"The network lost {lost:,} of the messages, and round() needs every one. "
            fix = "Make it reliable=True"
            if self._study.wiring.network.reliable:
                fix = "End each link's fault with a duration and keep the loss below 1"
            advice += f"{fix}, or give round() or wait() a timeout"
        return DeadlockError(
            f"deadlock at {self._clock.now():.3g} s, with no message on its way: "
            f"{listing(waiting, _MOST_WAITERS_NAMED, sentence)}. {advice}.",
            waits={name: self._waits[name].senders for name in waiting},
        )
