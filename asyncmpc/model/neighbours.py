"""How other subsystems act on one, and which of their entries it reads for that.

A subsystem that others act on is their *reader*. It plans with a local copy of each state and each
input that it reads, and these are the coupling variables of the fleet's problem. Here such an
`Entry` goes by its owner's name, since no fleet is known yet. The copies of one reader stand side
by side in the order of `copied_entries`, so that all of its neighbours act through one matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model import arrays
from asyncmpc.model.arrays import Array
from asyncmpc.model.base import Model, Numbers, Whole

Kind = Literal["states", "inputs"]
_KINDS: tuple[Kind, ...] = ("states", "inputs")
# Whose columns each matrix has.
KIND_OF_MATRIX: dict[str, Kind] = {"A": "states", "B": "inputs", "Cy": "states"}


class Neighbour(Model):
    """How one other subsystem acts on this one. Give it as a dict with these keys.

    With the neighbour's state xⱼ and input uⱼ, the next state gains `A xⱼ + B uⱼ`, and the outputs
    gain `Cy xⱼ`. At least one of the three matrices must be given.

    Parameters
    ----------
    A : array_like
        One row per state of this subsystem, and one column per state of the neighbour.
    B : array_like
        One row per state of this subsystem, and one column per input of the neighbour. No
        `dead_time` delays it.
    Cy : array_like
        One row per output of this subsystem, and one column per state of the neighbour.
    x0 : array_like
        What the neighbour's state is taken to be if it is cut off before it was ever heard. By
        default 0. Its inputs are then taken to be 0.

    Examples
    --------
    >>> from asyncmpc import Subsystem
    >>> hall = Subsystem(A=0.85, B=0.7, neighbours={"kitchen": {"A": 0.06}})
    >>> hall.neighbours["kitchen"].A
    array([[0.06]])
    """

    A: Numbers | None = None
    B: Numbers | None = None
    Cy: Numbers | None = None
    x0: Numbers | None = None

    def matrices(self) -> dict[str, Array]:
        """Those of `A`, `B` and `Cy` that are given."""
        given = {key: getattr(self, key) for key in KIND_OF_MATRIX}
        return {key: matrix for key, matrix in given.items() if matrix is not None}


Neighbours = Mapping[str, Neighbour]


class Reads(Model):
    """Which entries of one subsystem another one reads. Give it as a dict with these keys.

    Parameters
    ----------
    states, inputs : list of int
        Their positions. These are the columns that are not all 0 in the reader's matrices.
    """

    states: tuple[Whole, ...] = ()
    inputs: tuple[Whole, ...] = ()

    def model_post_init(self, context: object) -> None:
        for kind in _KINDS:
            self._store(kind, tuple(sorted(set(getattr(self, kind)))))


class Entry(NamedTuple):
    """One state or one input of the subsystem that is named `owner`."""

    owner: str
    kind: Kind
    position: int


def shaped_neighbours(
    neighbours: Neighbours, reader: str | None, states: int, outputs: int
) -> dict[str, Neighbour]:
    """With the rows that their reader needs. Only the whole problem can judge the columns."""
    shaped = {}
    for name, neighbour in neighbours.items():
        try:
            shaped[name] = _shaped(neighbour, states, outputs)
        except ModelError as error:
            whom = repr(reader) if reader else "this subsystem"
            reason = f"for how {name!r} acts on {whom}, {error.reason}"
            raise ModelError(reason, error.field).within(f"neighbours.{name}") from None
    return shaped


def _shaped(neighbour: Neighbour, states: int, outputs: int) -> Neighbour:
    if not (matrices := neighbour.matrices()):
        raise ModelError("say how it acts on this subsystem, with A, B or Cy")
    if "Cy" in matrices and not outputs:
        raise ModelError("adds to outputs, and there are none; add the subsystem's own Cy", "Cy")
    shaped = {}
    for key, matrix in matrices.items():
        rows, per = (outputs, "output") if key == "Cy" else (states, "state")
        shaped[key] = arrays.with_rows(matrix, rows, key, per)
    widths = [shaped[key].shape[1] for key in ("A", "Cy") if key in shaped]
    if len(set(widths)) > 1:
        reason = f"has {widths[1]} columns and A has {widths[0]}"
        raise ModelError(f"{reason}; give both one per state of the neighbour", "Cy")
    if neighbour.x0 is not None:
        if not widths:
            raise ModelError("only A and Cy read its state; leave this out", "x0")
        shaped["x0"] = arrays.as_vector(neighbour.x0, widths[0], "x0")
    return neighbour.replace(**shaped)


def reads_of(neighbours: Neighbours | None) -> dict[str, Reads]:
    """By the neighbour's name. One whose matrices are all 0 is left out."""
    found = {}
    for name, neighbour in (neighbours or {}).items():
        read: dict[str, list[int]] = {kind: [] for kind in _KINDS}
        for key, matrix in neighbour.matrices().items():
            read[KIND_OF_MATRIX[key]] += np.flatnonzero(matrix.any(axis=0)).tolist()
        if any(read.values()):
            found[name] = Reads.model_validate(read)
    return found


def copied_entries(reads: Mapping[str, Reads]) -> Iterator[Entry]:
    """What each of a reader's copies stands for, in their order."""
    for name in sorted(reads):
        for kind in _KINDS:
            yield from (Entry(name, kind, position) for position in getattr(reads[name], kind))


# `interior` may stand one sum in for the many copies that an equation reads. A sum takes as much
# room in a dense matrix as two copies, and pays once it spares this many more than that.
LEAST_SAVING = 3


class Coupling(NamedTuple):
    """All of a subsystem's neighbours together. Each array has one column per copy."""

    entries: tuple[Entry, ...]
    on_states: Array  # The next state gains this matrix times the copies,
    on_outputs: Array  # and the outputs gain this one.
    first_guess: Array  # The copies of neighbours that have never been heard.

    @classmethod
    def of(cls, neighbours: Neighbours | None, states: int, outputs: int) -> "Coupling":
        entries = tuple(copied_entries(reads_of(neighbours)))
        on_states, on_outputs = np.zeros((states, len(entries))), np.zeros((outputs, len(entries)))
        first_guess = np.zeros(len(entries))
        for column, (owner, kind, position) in enumerate(entries):
            assert neighbours is not None
            neighbour = neighbours[owner]
            for key, matrix in neighbour.matrices().items():
                if KIND_OF_MATRIX[key] == kind:
                    (on_outputs if key == "Cy" else on_states)[:, column] = matrix[:, position]
            if kind == "states" and neighbour.x0 is not None:
                first_guess[column] = neighbour.x0[position]
        return cls(entries, on_states, on_outputs, first_guess)

    def held_per_stage(self) -> tuple[int, int]:
        """Under `interior`: the side of the copies' dense matrix, and the entries beside it."""
        # An output has one equation for its bounds, and one for its cost.
        reads = np.vstack([self.on_states, self.on_outputs, self.on_outputs]) != 0
        is_long = reads.sum(axis=1) >= 2 + LEAST_SAVING
        is_apart, sums = ~reads[~is_long].any(axis=0), int(is_long.sum())
        if is_apart.sum() < 2 * sums + LEAST_SAVING:
            return len(self.entries), 0
        spokes = (1 + reads[:, is_apart].sum(axis=0)) ** 2
        return int((~is_apart).sum()) + 2 * sums, 2 * int(spokes.sum())

    def copies_of(
        self, positions: Mapping[str, int], states: Sequence[Array], inputs: Sequence[Array]
    ) -> Array:
        """The true values, for whoever sees the whole fleet. Any leading axes are kept."""
        of_kind = {"states": states, "inputs": inputs}
        columns = [of_kind[kind][positions[owner]][..., at] for owner, kind, at in self.entries]
        return np.stack(columns, axis=-1) if columns else np.zeros(0)
