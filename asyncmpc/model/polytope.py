"""A set given by linear inequalities, on a subsystem's states or inputs or on the totals."""

from collections.abc import Mapping

from asyncmpc.model import arrays
from asyncmpc.model.base import Model, Numbers, Upper
from asyncmpc.model.shapes import Shape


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


class PolytopeOn(Shape):
    def fitted(self, value: Polytope, size: int, field: str) -> Polytope:
        G = arrays.with_columns(value.G, size, f"{field}.G", self.per)
        return Polytope(G=G, h=arrays.as_vector(value.h, len(G), f"{field}.h"))

    def size_shown(self, value: Polytope) -> int:
        if value.G.ndim == 2:
            return int(value.G.shape[1])
        # A flat G is either one facet over all entries, or several facets over one entry.
        return value.G.size if value.h.size == 1 else 1
