"""Keep BLAS to one thread while asyncmpc computes. Its matrices are too small to gain from more.

The setting belongs to the whole process, so it is put back as soon as no computation of ours runs.
Never await inside `ONE_THREAD`.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# BLAS itself uses one thread on matrices of up to this order.
_NEVER_THREADED = 48


class _OneThread:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._changed: list[tuple[Any, int]] = []

    @cached_property
    def _libraries(self) -> list[Any]:
        return list(ThreadpoolController().select(user_api="blas").lib_controllers)

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                for library in self._libraries:
                    if (threads := library.get_num_threads()) > 1:
                        self._changed.append((library, threads))
                        library.set_num_threads(1)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            while not self._users and self._changed:
                library, threads = self._changed.pop()
                library.set_num_threads(threads)

    def run(self, work: Callable[..., T], *arguments: Any) -> T:
        with self:
            return work(*arguments)


ONE_THREAD = _OneThread()


def threads_for(dynamics: tuple[int, ...], cells: int) -> AbstractContextManager[None]:
    """For a subsystem with (stages, states, inputs). Switching costs more than a tiny update."""
    stages, states, inputs = dynamics
    return ONE_THREAD if max(stages * (states + inputs), cells) > _NEVER_THREADED else nullcontext()
