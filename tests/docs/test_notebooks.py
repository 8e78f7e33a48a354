"""The notebooks run from top to bottom and show their plots, and their exercises can be solved."""

import json

import pytest

from tests.docs.exercises import SOLUTIONS
from tests.pages import ROOT

each_notebook = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)


@each_notebook
def test_the_notebook_is_stored_without_outputs(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@each_notebook
def test_each_exercise_has_a_solution(path):
    heading, *lines = json.loads(path.read_text("utf-8"))["cells"][-1]["source"]
    assert "Things to try" in heading
    assert sum(line.startswith("- ") for line in lines) == len(SOLUTIONS[path.stem])


@pytest.mark.examples
@each_notebook
def test_the_notebook_runs_and_shows_plots(path, tmp_path, monkeypatch):
    reason = "running notebooks needs the dev extra"
    nbclient, nbformat = (
        pytest.importorskip(name, reason=reason) for name in ("nbclient", "nbformat")
    )
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.delenv("JAXDANTZIG_DATA", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    own = list(notebook.cells)
    notebook.cells += map(nbformat.v4.new_code_cell, SOLUTIONS[path.stem])
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in own for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
