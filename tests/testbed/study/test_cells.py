import csv
import shutil
import sys
import threading
from importlib.util import spec_from_file_location

import pytest

from testbed.config import load_config
from testbed.errors import InputError
from testbed.report.formats import as_csv
from testbed.study.cells import Cell
from testbed.study.inputs import Inputs
from testbed.study.store import open_store


@pytest.fixture
def name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def name(**keys):
        config = load_config("paper", keys)
        return Cell(config, ("seed",), Inputs(tmp_path / "out").of(config)).name

    return name


def test_data_counts_by_content_and_not_by_place(name, tmp_path):
    (tmp_path / "a").mkdir()
    for split in ("train", "t10k"):
        for kind in ("images-idx3", "labels-idx1"):
            (tmp_path / "a" / f"{split}-{kind}-ubyte").write_bytes(b"123")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    (tmp_path / "b" / "notes.txt").write_text("not data")
    assert name(data="a") == name(data="b")
    (tmp_path / "b" / "train-labels-idx1-ubyte").write_bytes(b"124")
    assert name(data="a") != name(data="b")


def test_a_sweeps_own_output_is_not_its_data(name, tmp_path):
    for folder in ("cat", "dog"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "1.png").write_bytes(b"1")
    before = [name(data=".", dataset=kind) for kind in ("folder", "mine:load")]
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "results.csv").write_text("1")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert [name(data=".", dataset=kind) for kind in ("folder", "mine:load")] == before
    (tmp_path / "out" / "compare.png").write_bytes(b"1")
    with pytest.raises(InputError, match=r"compare\.png .* would be read as a sample"):
        name(data=".", dataset="folder")


@pytest.mark.parametrize("given", ["set", "set/h*.npy"])
def test_every_file_of_a_set_of_channels_counts_and_no_other(name, tmp_path, given):
    (tmp_path / "set").mkdir()
    for file in ("h1.npy", "h2.npy"):
        (tmp_path / "set" / file).write_bytes(b"1")
    before = name(**{"channel.file": given})
    (tmp_path / "set" / "notes.txt").write_text("not a channel")
    assert name(**{"channel.file": given}) == before
    (tmp_path / "set" / "h2.npy").write_bytes(b"2")
    assert name(**{"channel.file": given}) != before


def test_editing_a_module_that_the_receiver_imports_makes_a_new_cell(name, tmp_path):
    (tmp_path / "mine.py").write_text("import numpy\nfrom gains import GAIN")
    (tmp_path / "gains.py").write_text("GAIN = 1")
    before = name(receiver="mine:decode")
    (tmp_path / "plot.py").write_text("unrelated = True")
    assert name(receiver="mine:decode") == before
    (tmp_path / "gains.py").write_text("GAIN = 2")
    assert name(receiver="mine:decode") != before


@pytest.mark.parametrize(
    ("code", "file", "counts"),
    [
        ("W = np.load(Path(__file__).parent / 'w.npy')", "lib/w.npy", True),
        ("W = torch.load('models/best.pt')", "models/best.pt", True),
        ("gains = importlib.import_module('gains')", "lib/gains.py", True),
        ("", "option.npy", True),
        ("np.save('seen.npy', y)", "seen.npy", False),
        ("log = open('calls.json', mode='a')", "calls.json", False),
    ],
)
def test_what_a_plug_in_reads_counts_and_what_it_writes_does_not(
    name, tmp_path, monkeypatch, code, file, counts
):
    for folder in ("lib", "models"):
        (tmp_path / folder).mkdir()
    monkeypatch.syspath_prepend(tmp_path / "lib")
    (tmp_path / "lib" / "mine.py").write_text(code)
    names = set()
    for content in "12":
        (tmp_path / file).write_text(content)
        names.add(name(scheme="mine:Scheme", options={"weights": "option.npy"}))
    assert len(names) == 1 + counts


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
    text = as_csv(list(row), [row]).decode()
    (read,) = csv.DictReader(text.splitlines(keepends=True))
    assert list(read.values()) == ["'=1+2", 'x,"y"\nü', "-7.5", "[1, 30]", "", "' @SUM(A1)"]


@pytest.mark.parametrize(
    "key", ["receiver", "model", "dataset", "scheme", "learning.loss", "learning.metric"]
)
def test_editing_a_plug_in_outside_the_working_folder_makes_a_new_cell(
    name, key, tmp_path_factory, monkeypatch
):
    one, two = tmp_path_factory.mktemp("one"), tmp_path_factory.mktemp("two")
    (one / "lab").mkdir()
    (one / "lab" / "ideas.py").write_text("def f():\n    import gains")
    (two / "gains.py").write_text("GAIN = 1")
    monkeypatch.syspath_prepend(one)
    monkeypatch.syspath_prepend(two)
    before = name(**{key: "lab.ideas:f"})
    assert name(**{key: "lab.ideas:f"}) == before
    (two / "gains.py").write_text("GAIN = 2")
    assert name(**{key: "lab.ideas:f"}) != before


def test_an_installed_plug_in_counts_but_is_not_sent(name, tmp_path, monkeypatch):
    (packages := tmp_path / "venv" / "site-packages").mkdir(parents=True)
    monkeypatch.syspath_prepend(packages)
    (packages / "theirs.py").write_text("GAIN = 1")
    before = name(receiver="theirs:decode")
    (packages / "theirs.py").write_text("GAIN = 2")
    assert name(receiver="theirs:decode") != before
    (found,) = Inputs(None).of(load_config("paper", {"receiver": "theirs:decode"}))
    assert not found.portable


def test_an_editable_install_is_found_through_its_own_finder(name, tmp_path, monkeypatch):
    (source := tmp_path / "checkout" / "edited.py").parent.mkdir()

    class Finder:
        def find_spec(name, path, target=None):
            return spec_from_file_location(name, source) if name == "edited" else None

    monkeypatch.setattr(sys, "meta_path", [*sys.meta_path, Finder])
    source.write_text("GAIN = 1")
    before = name(receiver="edited:decode")
    source.write_text("GAIN = 2")
    assert name(receiver="edited:decode") != before


NOTEBOOK = """
import torch
import gains

GAIN, WEIGHTS = 1, torch.ones(3)

def helper(x):
    return GAIN * x + 5

class Mine:
    stride = 2

    def __call__(self, y, h, noise_var, side):
        return helper(y) * WEIGHTS * Mine.stride * gains.GAIN

mine = Mine()
mine.bits = 4
"""


@pytest.mark.parametrize(
    "edit",
    [
        *(("= 1,", "= 2,"), ("ones", "zeros"), ("+ 5", "+ 6"), ("+ 5", "- 5")),
        *(("stride = 2", "stride = 3"), ("bits = 4", "bits = 8"), ("module", "")),
    ],
)
def test_an_object_counts_by_what_it_does_and_not_by_where_it_was_typed(
    name, edit, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gains", raising=False)
    (tmp_path / "gains.py").write_text("GAIN = 1")

    def typed(text, file):
        variables = {"__name__": "__main__"}
        exec(compile(text, file, "exec"), variables)
        return name(receiver=variables["mine"])

    before = typed(NOTEBOOK, "cell 1")
    assert typed("# again\n" + NOTEBOOK, "cell 2") == before
    if edit[0] == "module":
        (tmp_path / "gains.py").write_text("GAIN = 2")
    assert typed(NOTEBOOK.replace(*edit), "cell 3") != before
    del sys.modules["gains"]


def test_an_object_that_cannot_reach_a_worker_is_refused(name):
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be copied .*lock"):
        name(receiver=lambda y, h, noise_var, side: lock)
