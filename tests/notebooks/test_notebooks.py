"""The notebooks, each in a real kernel and an empty folder."""

import re
from pathlib import Path

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"


def read(name):
    return nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)


def execute(notebook, folder):
    """What it printed, and how many pictures it showed."""
    nbclient.execute(notebook, cwd=folder, timeout=1800)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.text for output in outputs if output.output_type == "stream")
    assert "Warning" not in printed
    return printed, sum("image/png" in output.get("data", ()) for output in outputs)


def test_a_frame_decodes_nearly_as_well_as_the_equation(tmp_path):
    printed, pictures = execute(read("one_frame"), tmp_path)
    linear, equation, samples, mean, uplink = map(float, re.findall(r"(\S+) dB", printed))
    assert equation < linear - 8
    assert samples == pytest.approx(equation, abs=1)
    assert uplink == pytest.approx(mean, abs=2)
    assert float(re.search(r"noise power (\S+),", printed)[1]) == pytest.approx(0.1, rel=0.1)
    assert pictures == 1


def test_a_scheme_and_its_comparison_take_25_lines_at_most():
    cells = [cell.source for cell in read("own_scheme").cells if cell.cell_type == "code"]
    assert len("\n".join(cells).splitlines()) <= 25


@pytest.mark.slow
def test_a_scheme_of_ones_own_is_compared_and_the_figure_saved(tmp_path):
    notebook = read("own_scheme")
    notebook.cells.append(nbformat.v4.new_code_cell("study.table().to_csv('rounds.csv')"))
    _, pictures = execute(notebook, tmp_path)
    assert pictures == 1
    assert (tmp_path / "comparison.pdf").read_bytes().startswith(b"%PDF")
