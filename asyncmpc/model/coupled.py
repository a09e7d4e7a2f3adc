"""What must hold between subsystems that act on each other, and who is linked to whom for that."""

from collections.abc import Mapping, Sequence

from asyncmpc.errors import ModelError
from asyncmpc.model.graphs import Link
from asyncmpc.model.names import positions_by_name
from asyncmpc.model.neighbours import KIND_OF_MATRIX, Kind, Reads, reads_of
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.text import counted, suggestion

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


def readers_of(name: str, reads: WhoReads) -> list[str]:
    return [reader for reader, of_reader in reads.items() if name in of_reader]


def require_no_tube(name: str, subsystem: Subsystem, reads: WhoReads) -> None:
    """A tube leaves room for a subsystem's own disturbances, and none for its neighbours'."""
    if subsystem.w_max is None:
        return
    for other in (*reads.get(name, ()), *readers_of(name, reads)):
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
    for reader in readers_of(name, reads):
        for kind, size in _sizes(subsystem).items():
            if (last := max(getattr(reads[reader][name], kind), default=0)) >= size:
                reason = f"{reader!r} reads entry {last}, and those of {name!r} end at {size - 1}"
                raise ModelError(
                    f"{reason}; correct its matrices", f"fleet.reads.{reader}.{name}.{kind}"
                )
    require_no_tube(name, subsystem, reads)


def _sizes(subsystem: Subsystem) -> dict[Kind, int]:
    return {"states": subsystem.state_size, "inputs": subsystem.input_size}


def coupled_pairs(names: Sequence[str], reads: WhoReads) -> list[Link]:
    """The positions of each reader and of each subsystem that it reads."""
    positions = positions_by_name(names)
    return [(positions[reader], positions[other]) for reader in reads for other in reads[reader]]
