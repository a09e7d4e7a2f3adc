"""Print each runtime requirement of pyproject.toml, pinned to the oldest release that it allows."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
TOOLS = ("dev", "docs")  # These extras are not needed at run time.
extras = [each for name, each in project["optional-dependencies"].items() if name not in TOOLS]
for requirement in project["dependencies"] + [each for extra in extras for each in extra]:
    floor = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,<[\d.]+)?", requirement)
    if floor is None:
        sys.exit(f"pyproject.toml: {requirement!r} has no floor to test; write NAME>=VERSION")
    print(f"{floor[1]}=={floor[2]}")
