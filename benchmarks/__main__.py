"""Run the benchmarks and print their tables as Markdown."""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path

QUICK = [
    "small",
    "delays",
    "warm",
    "waiting",
    "stalls",
    "scaling",
    "chargers",
    "transport",
    "replay",
    "reading",
    "observer",
    "checks",
    "deadlines",
]
LONG = [
    "central",
    "compiled",
    "feeders",
    "apart",
    "hosts",
    "switched",
    "platoons",
    "hubs",
    "nonlinear",
    "campaign",
    "algorithms",
    "bills",
    "rounding",
    "switched_plants",
    "coupled",
    "outages",
    "devices",
    "sites",
    "breakers",
    "endurance",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {QUICK + LONG}; by default all but {LONG}")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*QUICK, *LONG}:
        parser.error(f"no benchmark is named {sorted(unknown)[0]!r}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Before NumPy loads, here and in child processes.
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in arguments.names or QUICK:
        module = import_module(f"benchmarks.{name}")
        print(f"\n## {module.__doc__.splitlines()[0]}\n", flush=True)
        module.run(arguments.out)


if __name__ == "__main__":
    main()
