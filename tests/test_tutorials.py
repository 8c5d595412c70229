import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import qiskit_lindblad
from qiskit_lindblad import theory

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda p: p.stem)
def test_tutorial_runs(path, tmp_path):
    """Each notebook asserts what it shows."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")


def test_readme_example_runs():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    names = {}
    exec(example, names)
    published = names["backend"].target.qubit_properties[0]
    assert names["fit"].model.t1(0) == pytest.approx(published.t1, rel=0.1)


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*qiskit_lindblad.__all__, *theory.__all__]
    assert [name for name in names if f"`{name}" not in reference] == []
    assert all(callable(getattr(qiskit_lindblad, name)) for name in qiskit_lindblad.__all__)
