"""Validated, immutable descriptions. Input is coerced here once and trusted everywhere else."""
