"""The notebooks run, and are stored with their outputs."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.nets import ROOT

NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def _kinds_of_output(notebook):
    """Of each code cell. What goes to stderr, such as progress, varies between runs."""
    return [
        {kind for output in cell.outputs for kind in output.get("data", {output.get("name"): ""})}
        - {"stderr"}
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::ResourceWarning"
)  # Jupyter's own
@pytest.mark.slow
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebook_runs_and_gives_the_outputs_it_is_stored_with(file, tmp_path):
    notebook = nbformat.read(file, 4)
    stored = _kinds_of_output(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert [kinds & stored[at] for at, kinds in enumerate(_kinds_of_output(notebook))] == stored
    assert any(stored)
