"""The numbers of the unknowns that blocks have in common, in *strands* of one entry per stage.

A tap has two strands: its values, and the multipliers of its owner's equations. The prices of a
shared row are a strand too.
"""


def strand_of_values(tap: int) -> int:
    return 2 * tap


def strand_of_multipliers(tap: int) -> int:
    return 2 * tap + 1


def tap_of(strand: int) -> int:
    return strand // 2


def strand_of_row(row: int) -> int:
    return -1 - row


def is_of_a_row(strand: int) -> bool:
    return strand < 0


def row_of(strand: int) -> int:
    return -1 - strand
