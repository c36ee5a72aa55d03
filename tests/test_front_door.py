"""`import airgrad`, as a script or a notebook uses it."""

import gc
import json
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

import airgrad
from testbed.cli import main
from testbed.config import load_config

SMALL = {"devices": 3, "antennas": 4, "rounds": 2, "batch": 8}

SCRIPT = """
import json, airgrad, numpy as np, receivers
from torch import nn

WIDTH = 7

def build(input_shape, classes):
    return nn.Sequential(nn.Linear(input_shape[0], WIDTH), nn.ReLU(), nn.Linear(WIDTH, classes))

def decode(y, h, noise_var, side):
    return receivers.lmmse(y, h, noise_var)

x = np.random.default_rng(0).standard_normal((200, 5), np.float32)
data = (x, (x[:, 0] > 0).astype(int)), (x, (x[:, 0] > 0).astype(int))
keys = dict(devices=3, antennas=8, rounds=15, batch=8, model=build, dataset=data, receiver=decode)
run = airgrad.run(out="run", learning={"partition": "iid", "rate": 0.05}, **keys)
print(json.dumps([run.rounds[-1]["accuracy"], run.config["link"]]))
"""


def blobs():
    x = np.random.default_rng(0).standard_normal((120, 5), np.float32)
    return (x, (x[:, 0] > 0).astype(int)), (x, (x[:, 0] > 0).astype(int))


def without_timings(run):
    return [line | {"seconds": 0} for line in run.rounds]


@pytest.mark.parametrize("code", ["import airgrad", "import testbed.cli; testbed.cli.parser()"])
def test_it_loads_no_torch(code):
    check = f"{code}; import sys; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.medium
def test_a_scripts_own_objects_reach_the_default_links_processes(tmp_path, capsys):
    (tmp_path / "script.py").write_text(SCRIPT)  # with no guard for __main__, as scripts are
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    accuracy, link = json.loads(done.stdout)
    assert accuracy > 0.9
    assert link == "zmq"
    assert json.loads((tmp_path / "run/run.json").read_text())["weights"] == 5 * 7 + 7 + 7 * 2 + 2
    assert "cannot be resumed without" in (tmp_path / "run/config.yaml").read_text()
    assert main(["run", "--out", str(tmp_path / "run"), "--resume", "--set", "rounds=20"]) == 2
    assert "pass it again from Python" in capsys.readouterr().err


def test_a_run_its_folder_and_its_table_agree(tmp_path):
    keys = SMALL | {"link": "model", "dataset": blobs}
    kept, unkept = airgrad.run(out=tmp_path / "run", **keys), airgrad.run(**keys)
    lines = [json.loads(text) for text in (tmp_path / "run/rounds.jsonl").read_text().splitlines()]
    assert kept.rounds == airgrad.load(tmp_path / "run").rounds == lines
    assert without_timings(kept) == without_timings(unkept)
    assert unkept.path is None
    assert kept.table()["loss"].tolist() == [line["loss"] for line in lines]
    assert "no radio was used" in repr(unkept)


def test_a_module_is_trained_as_a_copy_and_resumes_when_it_is_given_again(tmp_path):
    def model():
        torch.manual_seed(3)
        return torch.nn.Linear(5, 2)

    first, keys = model(), SMALL | {"link": "model", "dataset": blobs()}
    airgrad.run(out=tmp_path, model=first, **keys)
    assert torch.equal(first.weight, model().weight)
    resumed = airgrad.run(out=tmp_path, resume=True, model=model(), **keys | {"rounds": 4})
    whole = airgrad.run(model=first, **keys | {"rounds": 4})
    assert without_timings(resumed) == without_timings(whole)


def test_resuming_takes_the_stored_configuration(tmp_path):
    keys = {"link": "model", "source": "gaussian", "devices": 3, "channel": {"snr_db": 7}}
    airgrad.run(out=tmp_path, resume=True, rounds=3, on_round=lambda line: True, **keys)
    assert len(airgrad.run(out=tmp_path, resume=True).rounds) == 3
    longer = airgrad.run(out=str(tmp_path), resume=True, rounds=4)
    assert without_timings(longer) == without_timings(airgrad.run(rounds=4, **keys))
    with pytest.raises(airgrad.InputError, match="devices was 3 and is now 5"):
        airgrad.run(out=tmp_path, resume=True, devices=5)
    with pytest.raises(airgrad.InputError, match="holds another experiment"):
        airgrad.run("loopback", tmp_path, resume=True)


def test_resuming_takes_no_other_object_of_the_stored_name(tmp_path):
    def vectors(value):
        return lambda devices: np.full((devices, 8), value)

    keys = {"link": "model", "devices": 2, "rounds": 1}
    stored = airgrad.run(out=tmp_path, source=vectors(1), **keys).config["source"]
    gc.collect()
    other = load_config(keys, {"source": vectors(2)})
    assert other.source == stored
    with pytest.raises(airgrad.InputError, match=r"source was the Python object .* pass it again"):
        airgrad.run(out=tmp_path, resume=True, rounds=2)


def test_an_object_that_has_changed_is_read_again():
    labels = {"flip": 0}

    def load():
        (x, y), test = blobs()
        return (x, y ^ labels["flip"]), test

    keys = SMALL | {"link": "model", "dataset": load, "rounds": 20}
    right = airgrad.run(learning={"partition": "iid"}, **keys).rounds[-1]["accuracy"]
    labels["flip"] = 1
    wrong = airgrad.run(learning={"partition": "iid"}, **keys).rounds[-1]["accuracy"]
    assert wrong < 0.5 < right


@pytest.mark.medium
def test_an_object_that_cannot_be_copied_says_so():
    lock = threading.Lock()

    def load():
        with lock:
            return blobs()

    with pytest.raises(airgrad.InputError, match="cannot be copied to another process"):
        airgrad.run(dataset=load, **SMALL)


def test_resuming_needs_a_folder():
    with pytest.raises(airgrad.InputError, match="give one as `out`"):
        airgrad.run(resume=True)
