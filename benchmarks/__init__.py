"""Run from the top of a checkout: `python -m benchmarks --help`."""
