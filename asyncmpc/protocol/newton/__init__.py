"""Flooded quadratic models of the dual function."""
