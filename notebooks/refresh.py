"""Run the notebooks and store them with their outputs: `python notebooks/refresh.py [FILE...]`."""

import base64
import io
import sys
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

# Plots use few colours, and a palette makes them a third of the size.
COLOURS = 128


def smaller(png: str) -> str:
    image, stored = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(stored, "png", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    nbclient.execute(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    notebook.metadata = metadata  # The run has added this machine's Python version.
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in (data := output.get("data", {})):
                data["image/png"] = smaller(data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
