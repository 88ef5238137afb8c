"""The notebooks and problem files in examples/, at small budgets."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from pyhifoo.cli import main
from pyhifoo.search import worst_case

TESTS = Path(__file__).parent
NOTEBOOKS = sorted((TESTS.parent / "examples").glob("*.ipynb"))
PROBLEMS = sorted((TESTS.parent / "examples").glob("*.toml"))
PREAMBLE = f"""
import sys
sys.path[:0] = {[str(TESTS.parent), str(TESTS)]!r}
from support.budget import economise
economise()
%matplotlib inline
"""


def test_the_notebooks_run(tmp_path):
    assert len(NOTEBOOKS) == 9
    cells = [nbformat.v4.new_code_cell(PREAMBLE)]
    for path in NOTEBOOKS:  # in one kernel, as each would spend seconds on the same imports
        sources = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        cells += map(nbformat.v4.new_code_cell, ["%reset -f", *sources])
    client = NotebookClient(
        nbformat.v4.new_notebook(cells=cells), resources={"metadata": {"path": tmp_path}}
    )
    shown = []
    process = client.process_message

    def record(message, *cell):
        shown.append(message["content"].get("data", {}))
        return process(message, *cell)

    client.process_message = record
    client.execute()
    html = "".join(data.get("text/html", "") for data in shown)
    assert '<progress value="' in html
    assert "closed as u = +K y" in html
    assert sum("image/png" in data for data in shown) >= len(NOTEBOOKS)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_stored_notebook_has_no_errors_and_no_paths(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]
    for output in outputs:
        output.get("data", {}).pop("image/png", None)
    assert not re.search(r"[\s\"'(]/\w+/|[A-Z]:\\\\", nbformat.writes(notebook))


@pytest.mark.parametrize("path", PROBLEMS, ids=lambda path: path.stem)
def test_a_problem_file_is_solved(path, monkeypatch):
    monkeypatch.setattr(worst_case, "FULL", worst_case.Effort((4, 2), (1, 0), 2))
    tuned = "pyhifoo tune" in path.read_text()
    command = ["tune"] if tuned else ["design", "--no-refine"]
    assert main([*command, str(path), "--starts=1", "--workers=1"]) == 0
