"""Run the tutorials and store them with their outputs: all, or some, as in ``store.py 1 4``."""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent
MOST_BYTES = 400_000


def store(path):
    """Replace a notebook by its run, unless that fails, grows large or names a local folder."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "coalesce_streams": True, "store_widget_state": False}
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=600, resources=resources, **options).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if "image/png" in output.get("data", ()):
                output.data = {"image/png": output.data["image/png"]}
    text = nbformat.writes(notebook) + "\n"
    for local in (FOLDER.parent, Path(folder).parent, Path.home(), sys.prefix):
        if f"{local}/" in text:
            sys.exit(f"{path.name} was not stored: an output names the folder {local}.")
    if len(text) > MOST_BYTES:
        sys.exit(f"{path.name} was not stored: it has {len(text):,} bytes; show less.")
    path.write_text(text, "utf-8")
    print(f"{path.name}: {len(text) / 1e3:.0f} kB")


if __name__ == "__main__":
    for start in sys.argv[1:] or [""]:
        for notebook in sorted(FOLDER.glob(f"{start}*.ipynb")):
            store(notebook)
