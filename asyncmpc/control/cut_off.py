"""Say so when an agent had to plan without a neighbour that acts on it."""

from collections.abc import Sequence
from dataclasses import replace

from asyncmpc.control.node import Node
from asyncmpc.results.step_result import StepResult
from asyncmpc.text import listing


def with_cut_off_neighbours_noted(nodes: Sequence[Node], result: StepResult) -> StepResult:
    reads = nodes[0].fleet.reads
    if not reads or result.status != "degraded":
        return result
    here = {node.name for node in nodes}
    pairs = [
        f"{reader!r} planned without {neighbour!r}"
        for group in map(dict.fromkeys, result.groups)
        for reader in group
        for neighbour in reads.get(reader, ())
        if reader in here and neighbour not in group
    ]
    if not pairs:
        return result
    guess = "such a neighbour is taken to follow the last plan heard from it"
    return replace(result, notes=(*result.notes, f"{listing(pairs, 4)}: {guess}, if any"))
