"""Fleets whose plants act on each other: what must hold among them, and how to make one.

`neighbours.py` has what one subsystem says about the others. This file has the checks that need
both parties, and `split_system`, which cuts one large linear model into such subsystems.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from asyncmpc.errors import ModelError
from asyncmpc.model.arrays import Array, as_numbers, as_square, with_rows
from asyncmpc.model.base import (
    NumbersLike,
    RealLike,
    as_positive,
    as_whole_number,
    checked,
    plain_name,
)
from asyncmpc.model.neighbours import KIND_OF_MATRIX, Kind, Reads, reads_of
from asyncmpc.model.plants import StateSpaceLike, period_of, require_state_space, zero_order_hold
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.text import counted, listing, suggestion

# By the reader's name, and then by that of the subsystem that it reads.
WhoReads = Mapping[str, Mapping[str, Reads]]


def require_known_neighbours(
    name: str, subsystem: Subsystem, fleet: Mapping[str, Subsystem]
) -> None:
    """Each neighbour must be another of the `fleet`, and have an entry for each column."""
    for other, neighbour in (subsystem.neighbours or {}).items():
        field = f"neighbours.{other}"
        if other == name:
            reason = f"{name!r} is no neighbour of itself; add these to its own matrices"
            raise ModelError(reason, field)
        if other not in fleet:
            hint = suggestion(other, [each for each in fleet if each != name])
            raise ModelError(f"no subsystem is named {other!r}; {hint}", field)
        sizes = _sizes(fleet[other])
        for key, matrix in neighbour.matrices().items():
            kind = KIND_OF_MATRIX[key]
            if matrix.shape[1] != sizes[kind]:
                reason = f"{other!r} has {counted(sizes[kind], kind.removesuffix('s'))}"
                expected = f"expected shape {(len(matrix), sizes[kind])}, got {matrix.shape}"
                raise ModelError(f"{reason}, so {expected}", f"{field}.{key}")


def _readers_of(name: str, reads: WhoReads) -> list[str]:
    return [reader for reader, of_reader in reads.items() if name in of_reader]


def require_no_tube(name: str, subsystem: Subsystem, reads: WhoReads) -> None:
    """A tube leaves room for a subsystem's own disturbances, and none for its neighbours'."""
    if subsystem.w_max is None:
        return
    for other in (*reads.get(name, ()), *_readers_of(name, reads)):
        reason = f"leaves no room for what {name!r} and its neighbour {other!r} pass to each other"
        raise ModelError(f"{reason}; leave it out, and make the bounds soft", "w_max")


def require_declared_reads(name: str, subsystem: Subsystem, reads: WhoReads) -> None:
    """What an agent that sees no other model can check, against its fleet's configuration."""
    own, declared = reads_of(subsystem.neighbours), reads.get(name, {})
    for other in {**own, **declared}:
        if own.get(other, Reads()) != declared.get(other, Reads()):
            found = own[other].model_dump() if other in own else "nothing"
            reason = f"the matrices of {name!r} read {found} of {other!r}; list just that"
            raise ModelError(reason, f"fleet.reads.{name}.{other}")
    for reader in _readers_of(name, reads):
        for kind, size in _sizes(subsystem).items():
            if (last := max(getattr(reads[reader][name], kind), default=-1)) >= size:
                reason = f"{reader!r} reads entry {last}, and those of {name!r} end at {size - 1}"
                field = f"fleet.reads.{reader}.{name}.{kind}"
                raise ModelError(f"{reason}; correct its matrices", field)
    require_no_tube(name, subsystem, reads)


def _sizes(subsystem: Subsystem) -> dict[Kind, int]:
    return {"states": subsystem.state_size, "inputs": subsystem.input_size}


# --- Splitting one model

# The keys of a part that list entries of the whole, and what python-control calls their labels.
_LABELS = {
    "states": "state_labels",
    "inputs": "input_labels",
    "disturbances": "input_labels",
    "outputs": "output_labels",
}
# Discretising links everything to everything. An entry below this part of its row is round-off.
_NEGLIGIBLE = 1e-15


class _Matrices(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


@dataclass(frozen=True)
class _Part:
    """Positions in the whole model, and the subsystem's other keys."""

    name: str
    states: list[int]
    inputs: list[int]
    disturbances: list[int]
    outputs: list[int]
    keys: dict[str, Any]


def split_system(
    system: StateSpaceLike | tuple[NumbersLike, NumbersLike],
    parts: Mapping[str, Mapping[str, object]],
    sample_time: RealLike | None = None,
    *,
    keep_sparse: bool = False,
) -> list[Subsystem]:
    """Split a state-space model into subsystems, each with the `neighbours` that act on it.

    Parameters
    ----------
    system : StateSpace or pair
        A python-control or SciPy model, as `Subsystem.from_system` takes it, or a pair `(A, B)`. A
        pair is in discrete time, unless a `sample_time` is given.
    parts : dict
        By the name of each subsystem, a dict that says what belongs to it. Each of these keys lists
        positions in the model, or python-control's labels.

        - `"states"`: every state must be listed once.
        - `"inputs"`: a part with none gets one that is pinned at 0.
        - `"disturbances"`: inputs of the model that nobody controls. They become columns of `E`,
          and several parts may list the same. One that acts on a part must be listed by it. Every
          input of the model must be listed here, or once as an input.
        - `"outputs"`: they become `Cy` and `Dy`. By default there are none.

        Any other key is one of `Subsystem`, such as `Q` or `u_max`.
    sample_time : float
        The length of a step. A continuous model needs it, and is discretised with a zero-order
        hold.
    keep_sparse : bool
        By default the whole model is discretised exactly, which makes most parts neighbours of most
        others. If this is True, each part is discretised as if its neighbours' states stood still
        during a step. It then has only the neighbours of the continuous model, and is accurate if
        they change little in a step. It changes nothing in a model that is discrete already.

    Returns
    -------
    list of Subsystem
        In the order of `parts`.

    Examples
    --------
    >>> from asyncmpc import split_system
    >>> A, B = [[0.8, 0.1], [0.1, 0.7]], [[0.5, 0], [0, 0.6]]
    >>> parts = {"hall": {"states": 0, "inputs": 0, "Q": 1}, "den": {"states": 1, "inputs": 1}}
    >>> hall, den = split_system((A, B), parts)
    >>> hall.A, hall.neighbours["den"].A
    (array([[0.8]]), array([[0.1]]))
    """
    whole, period = _matrices(system, sample_time)
    if not isinstance(parts, Mapping) or not parts:
        raise ModelError("expected a dict from each subsystem's name to its part", "parts")
    listed = [_part(name, keys, system, whole) for name, keys in parts.items()]
    _require_each_once(listed, whole)
    if period is not None:
        whole = _discretised(whole, period, listed if keep_sparse else None)
    return [checked(lambda p: _subsystem(p, listed, whole), p, f"parts.{p.name}") for p in listed]


def _matrices(system: Any, sample_time: RealLike | None) -> tuple[_Matrices, float | None]:
    """The model, and the period at which it has yet to be discretised, if it has."""
    if not isinstance(system, tuple | list):
        require_state_space(system)
        period = period_of(system, sample_time)
        given = (checked(as_numbers, getattr(system, key), f"system.{key}") for key in "ABCD")
        return _Matrices(*given), period
    if len(system) != 2:
        raise ModelError(f"expected a pair (A, B), got {len(system)} items", "system")
    A = as_square(checked(as_numbers, system[0], "system.A"), "system.A")
    B = with_rows(checked(as_numbers, system[1], "system.B"), len(A), "system.B")
    whole = _Matrices(A, B, np.zeros((0, len(A))), np.zeros((0, B.shape[1])))
    return whole, None if sample_time is None else checked(as_positive, sample_time, "sample_time")


def _part(name: object, keys: object, system: object, whole: _Matrices) -> _Part:
    name = checked(plain_name, name, "parts")
    field = f"parts.{name}"
    if not isinstance(keys, Mapping):
        raise ModelError('expected a dict, such as {"states": [0, 1], "inputs": [0]}', field)
    (states, inputs), outputs = whole.B.shape, len(whole.C)
    sizes = {"states": states, "inputs": inputs, "disturbances": inputs, "outputs": outputs}
    found = {
        kind: _positions(
            keys.get(kind), size, getattr(system, _LABELS[kind], ()), f"{field}.{kind}"
        )
        for kind, size in sizes.items()
    }
    if not found["states"]:
        raise ModelError("a subsystem needs a state; list one", f"{field}.states")
    return _Part(name, **found, keys={key: keys[key] for key in keys if key not in _LABELS})


def _positions(given: Any, size: int, labels: Sequence[str], field: str) -> list[int]:
    if given is None:
        return []
    positions = []
    for each in [given] if isinstance(given, str) or not np.iterable(given) else given:
        if isinstance(each, str) and labels:
            # python-control keeps one of each label, so the later ones would be out of place.
            if len(labels) != size:
                reason = f"the model repeats a label among these {size}, so {each!r} is unclear"
                raise ModelError(f"{reason}; give positions, or label each differently", field)
            if each not in labels:
                raise ModelError(f"the model has no {each!r}; {suggestion(each, labels)}", field)
            each = list(labels).index(each)
        position = checked(as_whole_number, each, field)
        if not 0 <= position < size:
            fix = f"positions run from 0 to {size - 1}" if size else "the model has none"
            raise ModelError(f"there is no entry {position}; {fix}", field)
        positions.append(position)
    return positions


def _require_each_once(parts: Sequence[_Part], whole: _Matrices) -> None:
    disturbances = {each for part in parts for each in part.disturbances}
    for kind, size in zip(("state", "input"), whole.B.shape, strict=True):
        owners: dict[int, str] = {}
        for part in parts:
            for position in getattr(part, f"{kind}s"):
                field = f"parts.{part.name}.{kind}s"
                if position in owners:
                    reason = f"{kind} {position} belongs to {owners[position]!r} and {part.name!r}"
                    raise ModelError(f"{reason}; list it once", field)
                if kind == "input" and position in disturbances:
                    raise ModelError(f"input {position} is a disturbance too; list it once", field)
                owners[position] = part.name
        taken = owners.keys() | (disturbances if kind == "input" else set())
        if left := sorted(set(range(size)) - taken):
            raise ModelError(f"nobody has {kind} {listing(left)}; list it in some part", "parts")


def _discretised(whole: _Matrices, period: float, apart: Sequence[_Part] | None) -> _Matrices:
    """As a whole, or each of the parts `apart` with all other states held like inputs."""
    A, B = np.empty_like(whole.A), np.empty_like(whole.B)
    for rows in [list(range(len(A)))] if apart is None else [part.states for part in apart]:
        own = np.ix_(rows, rows)
        advance, hold = zero_order_hold(whole.A[own], period)
        A[rows], B[rows] = hold @ whole.A[rows], hold @ whole.B[rows]
        A[own] = advance
    for matrix in (A, B):
        matrix[np.abs(matrix) < _NEGLIGIBLE * np.abs(matrix).max(axis=1, keepdims=True)] = 0
    return whole._replace(A=A, B=B)


def _subsystem(part: _Part, parts: Sequence[_Part], whole: _Matrices) -> Subsystem:
    A, B = whole.A[part.states], whole.B[part.states]
    C, D = whole.C[part.outputs], whole.D[part.outputs]
    _require_reach(part, parts, B, D)
    keys: dict[str, Any] = {"name": part.name, "A": A[:, part.states], "B": B[:, part.inputs]}
    if not part.inputs:
        keys |= {"B": np.zeros((len(A), 1)), "u_min": 0, "u_max": 0, "R": 1}
    if part.disturbances:
        keys["E"] = B[:, part.disturbances]
    if part.outputs:
        keys |= {"Cy": C[:, part.states], "Dy": D[:, part.inputs] if part.inputs else None}
    keys["neighbours"] = {}
    for other in parts:
        blocks = {"A": A[:, other.states], "B": B[:, other.inputs], "Cy": C[:, other.states]}
        acting = {key: block for key, block in blocks.items() if block.any()}
        if acting.keys() & {"A", "Cy"} and (x0 := other.keys.get("x0")) is not None:
            acting["x0"] = x0
        if other is not part and acting:
            keys["neighbours"][other.name] = acting
    if clashes := sorted(keys.keys() & part.keys.keys()):
        if clashes[0] in ("u_min", "u_max", "R"):
            raise ModelError("the part has no input; leave it out", clashes[0])
        raise ModelError("follows from the system and the parts; leave it out", clashes[0])
    if part.keys.get("dead_time") and np.delete(whole.B, part.states, axis=0)[:, part.inputs].any():
        reason = "would not delay what this part's inputs do to other parts within a step"
        raise ModelError(f"{reason}; put the delay into the model as states", "dead_time")
    return Subsystem(**keys, **part.keys)


def _require_reach(part: _Part, parts: Sequence[_Part], B: Array, D: Array) -> None:
    """Refuse what a subsystem has no key for, so that nothing of the model is dropped."""
    disturbances = {each for other in parts for each in other.disturbances}
    acting = set(np.flatnonzero(B.any(axis=0)).tolist())
    if unlisted := sorted(acting & disturbances - set(part.disturbances)):
        reason = f"disturbance {listing(unlisted)} acts on {part.name!r} within a step"
        raise ModelError(f"{reason}; list it here too", "disturbances")
    if direct := sorted(set(np.flatnonzero(D.any(axis=0)).tolist()) - set(part.inputs)):
        reason = f"input {listing(direct)} enters them directly, and is not an input of"
        is_owned = direct[0] not in disturbances
        fix = "give that output to the input's owner" if is_owned else "leave that output out"
        raise ModelError(f"{reason} {part.name!r}; {fix}", "outputs")
