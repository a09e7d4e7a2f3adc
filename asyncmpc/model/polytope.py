"""A set given by linear inequalities, on a subsystem's states or inputs or on the totals."""

from collections.abc import Mapping

from asyncmpc.model import arrays
from asyncmpc.model.base import Model, Numbers, Upper


class Polytope(Model):
    """The set of all `v` with `G v <= h`. Give it as a dict with these two keys.

    Parameters
    ----------
    G : array_like
        A matrix with one row per facet and one column per entry of `v`. A flat list is one facet,
        unless `v` has only one entry.
    h : array_like
        One entry per facet, or a scalar for all. None or `inf` switches a facet off.

    Examples
    --------
    >>> from asyncmpc import Subsystem
    >>> pumps = Subsystem(A=0.9, B=[1, 2], u_polytope={"G": [1, 1], "h": 5})
    >>> pumps.u_polytope.G
    array([[1., 1.]])
    """

    G: Numbers
    h: Upper


PolytopeLike = Polytope | Mapping[str, object]


def shaped_polytope(polytope: Polytope, size: int, field: str, per: str) -> Polytope:
    """The polytope in its final shape, for a `v` of `size` entries, one `per` state or the like."""
    G = arrays.with_columns(polytope.G, size, f"{field}.G", per)
    return Polytope(G=G, h=arrays.as_vector(polytope.h, len(G), f"{field}.h"))
