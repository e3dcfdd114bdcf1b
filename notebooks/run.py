"""Executes the notebooks, and saves their outputs unless FS_KERAS_QUICK is set."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False).execute()
    if "FS_KERAS_QUICK" not in os.environ:
        for cell in notebook.cells:
            if "outputs" in cell:
                # Progress bars leave empty frames behind, and a warning holds a local path.
                cell.outputs = [
                    output
                    for output in cell.outputs
                    if output.get("name") != "stderr"
                    and (output.output_type != "display_data" or "image/png" in output.data)
                ]
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
    print(f"{path.name} ran")
