"""The paper's Algorithm 1 and its rivals, each an `async def algorithm(agent)`.

They and their helpers here use only the public API, so each is also an example to follow. Give
their parameters with `functools.partial`, as in `partial(psdg, gain=4)`.
"""

from asyncmpc.algorithms.admm import admm
from asyncmpc.algorithms.as_printed import as_printed
from asyncmpc.algorithms.consensus_admm import consensus_admm
from asyncmpc.algorithms.fast_dual_gradient import fast_dual_gradient
from asyncmpc.algorithms.psdg import psdg
from asyncmpc.algorithms.tracking_admm import tracking_admm

__all__ = ["admm", "as_printed", "consensus_admm", "fast_dual_gradient", "psdg", "tracking_admm"]
