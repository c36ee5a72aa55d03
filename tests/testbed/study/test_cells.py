import csv
import shutil

import pytest

from testbed.config import load_config
from testbed.errors import InputError
from testbed.study.cells import Cell
from testbed.study.inputs import Inputs
from testbed.study.store import open_store
from testbed.study.table import csv_lines


@pytest.fixture
def name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def name(**keys):
        config = load_config("paper", keys)
        return Cell(config, ("seed",), Inputs(tmp_path / "out").of(config)).name

    return name


def test_data_counts_by_content_and_not_by_place(name, tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "train-labels-idx1-ubyte").write_bytes(b"123")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    (tmp_path / "b" / "notes.txt").write_text("not data")
    assert name(data="a") == name(data="b")
    (tmp_path / "b" / "train-labels-idx1-ubyte").write_bytes(b"124")
    assert name(data="a") != name(data="b")


def test_a_sweeps_own_output_is_not_its_data(name, tmp_path):
    before = name(data=".", dataset="folder")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "results.csv").write_text("1")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert name(data=".", dataset="folder") == before


def test_editing_a_module_that_the_receiver_imports_makes_a_new_cell(name, tmp_path):
    (tmp_path / "mine.py").write_text("import numpy\nfrom gains import GAIN")
    (tmp_path / "gains.py").write_text("GAIN = 1")
    before = name(receiver="mine:decode")
    (tmp_path / "plot.py").write_text("unrelated = True")
    assert name(receiver="mine:decode") == before
    (tmp_path / "gains.py").write_text("GAIN = 2")
    assert name(receiver="mine:decode") != before


@pytest.mark.parametrize("key", ["data", "channel.file"])
def test_a_missing_input_is_named(name, key):
    with pytest.raises(InputError, match="nowhere"):
        name(**{key: "nowhere.npy"})


def test_a_damaged_or_misplaced_result_counts_as_unfinished(tmp_path):
    one, two = (Cell(load_config("paper", {"seed": seed}), ("seed",)) for seed in (1, 2))
    with open_store(tmp_path, []) as store:
        store.save(one, {"rounds": [1]})
        assert store.result(one) == {"rounds": [1]}
        file = tmp_path / "cells" / f"{one.name}.json"
        shutil.copy(file, file.with_stem(two.name))
        file.write_bytes(file.read_bytes()[:-5])
        assert (store.result(one), store.result(two)) == (None, None)


def test_a_folder_is_neither_shared_nor_taken_from_its_owner(tmp_path):
    with open_store(tmp_path / "a", []), pytest.raises(InputError, match="in use"):
        open_store(tmp_path / "a", []).__enter__()
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        open_store(tmp_path, ["results.csv"]).__enter__()


def test_text_stays_text_in_the_csv_and_numbers_stay_numbers():
    row = {"a": "=1+2", "b": 'x,"y"\nü', "c": -7.5, "d": [1, 30], "e": None, "f": " @SUM(A1)"}
    text = b"".join(csv_lines(list(row), [row])).decode()
    (read,) = csv.DictReader(text.splitlines(keepends=True))
    assert list(read.values()) == ["'=1+2", 'x,"y"\nü', "-7.5", "[1, 30]", "", "' @SUM(A1)"]
