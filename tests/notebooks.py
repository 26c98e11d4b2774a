"""Running the notebooks of docs/ in a real kernel. As a script, it stores their new results."""

import os
import tempfile
from pathlib import Path

NOTEBOOKS = sorted((Path(__file__).parents[1] / "docs").glob("*.ipynb"))


def run(path):
    """The notebook after all its cells have run, in an empty folder."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    environment["IPYKERNEL_CELL_NAME"] = "cell"  # in warnings, in place of a temporary path
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
        return client.execute(cwd=folder, env=environment)


if __name__ == "__main__":
    import nbformat

    for path in NOTEBOOKS:
        nbformat.write(run(path), path)
