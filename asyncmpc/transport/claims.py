"""Which process holds which agent.

A process *claims* each of its agents with a Zenoh liveliness token, which its direct peers see for
as long as the connection lasts. That tells a sender which messages can travel together. It also
shows when two processes claim one agent, as *duplicates*.

Duplicates need not be connected to each other. So a process that sees both tells them, whenever it
hears from one. A mere token would not do: that of a machine which has lost power lasts some
seconds, and its successor must not be taken for a duplicate.
"""

import secrets
import threading
import time
from collections.abc import Sequence

from asyncmpc.transport.digests import digest

# Tokens and notices are keys that go on with "/<agent>/<process>".
TOKENS = "asyncmpc/claims"
NOTICES = "asyncmpc/duplicates"
# A process that has taken a step is heard more often than this, so a notice lasts only so long.
NOTICE_SECONDS = 1.0


def claim_on(fleet: str, agent: str) -> str:
    return f"{digest(fleet, agent):016x}"


class Claims:
    """Those that one process sees. Zenoh's threads write them, and the event loop reads."""

    def __init__(self) -> None:
        self.process = secrets.token_hex(8)
        self._holders: dict[str, list[str]] = {}  # The other processes, by claim, oldest first.
        self._duplicated: set[str] = set()  # The claims that have several of those.
        self._noticed_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def token(self, claim: str) -> str:
        return f"{TOKENS}/{claim}/{self.process}"

    def note_token(self, key: str, *, is_alive: bool) -> None:
        *_, claim, process = key.split("/")
        if process == self.process:
            return
        with self._lock:
            others = [each for each in self._holders.pop(claim, ()) if each != process]
            if holders := [*others, process] if is_alive else others:
                self._holders[claim] = holders
            if len(holders) > 1:
                self._duplicated.add(claim)
            else:
                self._duplicated.discard(claim)

    def holder(self, claim: str) -> str | None:
        with self._lock:
            return self._holders[claim][-1] if claim in self._holders else None

    def processes(self) -> set[str]:
        with self._lock:
            return {process for holders in self._holders.values() for process in holders}

    def notice_about(self, process: str) -> str | None:
        """What to publish on hearing from a process, if it has a duplicate. That one acts on it."""
        with self._lock:
            shared = [claim for claim in self._duplicated if process in self._holders[claim]]
        return f"{NOTICES}/{min(shared)}/{process}" if shared else None

    def note_notice(self, key: str) -> None:
        *_, claim, process = key.split("/")
        if process != self.process:
            self._noticed_at[claim] = time.monotonic()

    def first_duplicate(self, own: Sequence[str]) -> int | None:
        """The position of the first of these claims that another process makes too."""
        since = time.monotonic() - NOTICE_SECONDS
        with self._lock:
            for position, claim in enumerate(own):
                if claim in self._holders or self._noticed_at.get(claim, since) > since:
                    return position
        return None
