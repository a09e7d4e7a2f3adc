"""The paper's Algorithm 1 and the rivals that it names, each an `async def algorithm(agent)`.

They and their helpers here use only the public API, so each is also an example to follow. Give
their parameters with `functools.partial`, as in `partial(psdg, gain=4)`.
"""

from asyncmpc.algorithms.admm import admm
from asyncmpc.algorithms.as_printed import as_printed
from asyncmpc.algorithms.fast_dual_gradient import fast_dual_gradient
from asyncmpc.algorithms.psdg import psdg

__all__ = ["admm", "as_printed", "fast_dual_gradient", "psdg"]
