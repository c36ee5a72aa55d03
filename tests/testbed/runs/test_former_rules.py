"""A stored run resumes with the shards that it began with.

former-rules/ holds two rounds each of runs by the second release, which dealt these samples
otherwise. Never write them anew.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import airgrad as library
from testbed.runs.reading import read_run

HERE = Path(__file__).parent
# The training and the test loss in rounds 3 and 4, when that release ran on without a break.
UNBROKEN = {
    "dirichlet": [(1.03264, 1.09435), (0.93392, 1.07983)],
    "iid": [(0.99073, 1.27979), (0.97241, 1.23377)],
    "table": [(4.23764, 16.19242), (3.94163, 15.70131)],  # on nodes, which deal for themselves
    "header": [(1.05014, 1.02991), (1.00486, 0.9983)],  # a new run has a smaller model
    "counted": [(0.98222, 0.94822), (0.94602, 0.92363)],  # a new run is refused
}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Puts a copy of that run beside its data."""
    monkeypatch.syspath_prepend(HERE)
    from uneven_task import log, rooms

    def copy(name):
        folder = shutil.copytree(HERE / "former-rules" / name, tmp_path / name)
        (folder / "log.csv").write_text(log())
        (folder / "rooms.csv").write_text(rooms())
        return folder

    return copy


def assert_unbroken(folder):
    found = [(line["train_loss"], line["loss"]) for line in read_run(folder).rounds[2:]]
    np.testing.assert_allclose(found, UNBROKEN[folder.name], rtol=1e-3)


@pytest.mark.medium
@pytest.mark.parametrize("name", UNBROKEN)
def test_a_run_of_an_earlier_release_goes_on_as_it_would_have(airgrad, stored, name):
    folder = stored(name)
    for rounds in (3, 4):  # the second start reads a checkpoint that this release wrote
        told = airgrad("run", "--out", name, "--resume", "--set", f"rounds={rounds}").err
        assert "began in an earlier release" in told
    assert_unbroken(folder)


@pytest.mark.medium
def test_so_it_does_on_devices_that_were_started_elsewhere(stored, start_process, free_ports):
    folder, command = stored("header"), [sys.executable, "-m", "testbed.cli"]
    keys = ["--set", "rounds=4", "--set", f"network.port={free_ports()}"]
    device = start_process(*command, "device", folder / "config.yaml", "--id", "0-1", *keys)
    server = start_process(*command, "server", "--out", folder, "--resume", *keys)
    assert [process.wait(600) for process in (device, server)] == [0, 0]
    assert_unbroken(folder)


def test_it_goes_on_from_the_keys_that_it_was_started_with(tmp_path, stored):
    stored("iid")
    keys = {"link": "model", "receiver": "perfect", "devices": 4, "batch": 8, "antennas": 2}
    keys |= {"dataset": "uneven_task:load", "learning": {"partition": "iid", "samples": 50}}
    with pytest.warns(UserWarning, match="antennas is set"):
        run = library.run("loopback", tmp_path / "iid", resume=True, rounds=4, **keys)
    assert run.rounds[3]["train_loss"] == pytest.approx(UNBROKEN["iid"][1][0], rel=1e-3)


def test_a_partition_that_now_deals_otherwise_is_refused(tmp_path):
    order = [0, 1, 2, 3]
    inputs, labels = np.eye(4), np.arange(4) % 2

    def split(devices):
        return np.array_split(order, devices)

    keys = {"link": "model", "scheme": "error-free", "devices": 2, "resume": True}
    keys |= {"dataset": ((inputs, labels), (inputs, labels)), "learning": {"partition": split}}
    for rounds in (1, 2):
        library.run("loopback", tmp_path, rounds=rounds, **keys)
    order.reverse()
    with pytest.raises(library.InputError, match="would now hold other samples"):
        library.run("loopback", tmp_path, rounds=3, **keys)
    assert len(library.load(tmp_path).rounds) == 2
