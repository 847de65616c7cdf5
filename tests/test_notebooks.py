"""The notebooks run, and are stored whole. As a script, this file refreshes their outputs."""

import json
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
# Sampled by NUTS, whose path differs between processors.
NOT_REPRODUCIBLE = {"4-ss-di-bayes"}


def executed(path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    return NotebookClient(notebook, timeout=600, record_timing=False).execute()


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def numbers(notebook):
    """The decimals in the notebook's text outputs, without the figures and progress bars."""
    texts = [
        output.get("text") or output["data"]["text/plain"]
        for output in outputs(notebook)
        if output.get("name") != "stderr" and "image/png" not in output.get("data", {})
    ]
    return [float(x) for text in texts for x in re.findall(r"-?\d+\.\d+", "".join(text))]


@pytest.mark.notebooks
@each_notebook
def test_it_runs_and_gives_the_stored_numbers(path):
    fresh, stored = executed(path), json.loads(path.read_text("utf-8"))
    assert "Warning:" not in json.dumps(outputs(fresh))
    if path.stem not in NOT_REPRODUCIBLE:
        assert numbers(fresh) == pytest.approx(numbers(stored), rel=0.005, abs=0.0011)


@each_notebook
def test_it_is_stored_with_clean_outputs(path):
    notebook = json.loads(path.read_text("utf-8"))
    counts = [cell["execution_count"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))
    # Tracebacks and warnings are what would carry a machine's paths.
    assert not [
        o for o in outputs(notebook) if o["output_type"] == "error" or o.get("name") == "stderr"
    ]
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_readme_lists_exactly_the_notebooks():
    listed = re.findall(r"\(([\w-]+\.ipynb)\)", (FOLDER / "README.md").read_text("utf-8"))
    assert listed == [path.name for path in NOTEBOOKS]


if __name__ == "__main__":
    import nbformat

    for each in NOTEBOOKS:
        nbformat.write(executed(each), each)
