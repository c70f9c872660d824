"""Each notebook asks one question and answers it. `make docs` runs them."""

from pathlib import Path

import nbformat

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def test_each_has_a_question_and_an_answer_and_no_outputs():
    assert NOTEBOOKS
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        assert notebook.cells[0].source.splitlines()[0].endswith("?")
        assert notebook.cells[-1].source.startswith("## The answer")
        assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs."
