"""A run that is killed, stopped or out of disk goes on as if nothing had happened."""

import json
import os
import random
import signal
import time

import numpy as np
import pytest
import sigmf

from testbed.runs.reading import is_run, read_run, recorded_frames

KILLS = 20
ENDLESS = "rounds=100_000"  # so that no machine is fast enough to finish before the kill


def rounds_in(folder):
    return len(read_run(folder).rounds) if is_run(folder) else 0


def assert_same_state(folder, other):
    with np.load(folder / "checkpoint.npz") as ours, np.load(other / "checkpoint.npz") as theirs:
        np.testing.assert_equal(dict(ours), dict(theirs))


def samples(folder):
    return {path.name: path.read_bytes() for path in folder.glob("recordings/*.sigmf-data")}


@pytest.mark.medium
@pytest.mark.parametrize("link", ["model", "zmq", "impaired"])
def test_kills_at_random_moments_change_nothing(airgrad, tiny, results, tmp_path, link):
    rng, folder = random.Random(link), tmp_path / "killed"
    start_s, round_s = 0.05, 0.0
    for kill in range(KILLS):
        done, began = rounds_in(folder), time.monotonic()
        command = airgrad.start(*tiny(folder, link, ENDLESS), "--record", "--resume")
        if kill % 4 == 0:  # while it starts
            time.sleep(rng.uniform(0, start_s))
        else:  # anywhere in a round
            command.wait_for_round(folder, done + 1)
            start_s = time.monotonic() - began
            round_s = min(line["seconds"] for line in read_run(folder).rounds)
            time.sleep(rng.uniform(0, 2 * round_s))
        assert command.signal(signal.SIGKILL).status is None
    rounds = f"rounds={rounds_in(folder) + 2}"
    airgrad(*tiny(folder, link, rounds), "--resume")
    airgrad(*tiny("unbroken", link, rounds), "--record")

    assert all(line["heard"] for line in results(folder))
    assert results(folder) == results(tmp_path / "unbroken")
    assert_same_state(folder, tmp_path / "unbroken")
    assert samples(folder) == samples(tmp_path / "unbroken")
    assert "bit for bit" in airgrad("replay", folder).out


@pytest.mark.medium
def test_a_kill_before_any_write_leaves_a_valid_folder(airgrad, tiny, results, tmp_path):
    short = ("model", "rounds=2", "frame.max_symbols=4")
    airgrad(*tiny("unbroken", *short), "--record")
    for step in range(200):
        folder = tmp_path / str(step)
        arguments = [*tiny(folder, *short), "--record"]
        if airgrad.start(*arguments, die_at=step).wait().status == 0:
            break
        assert rounds_in(folder) <= 2
        for frames in recorded_frames(folder).values():
            sigmf.fromfile(frames[-1])  # checks the samples against their checksum
        airgrad(*arguments, "--resume")
        assert results(folder) == results(tmp_path / "unbroken")
        assert_same_state(folder, tmp_path / "unbroken")
        assert read_run(folder).meta["status"] == "finished"
    assert 20 < step < 199


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_an_interrupted_run_says_how_to_go_on(airgrad, tiny, tmp_path, number):
    folder = tmp_path / "my run"
    command = airgrad.start(*tiny(folder, "zmq", ENDLESS))
    command.wait_for_round(folder, 2)
    assert command.signal(number).status == 130
    assert f"airgrad run --out '{folder}' --resume" in command.err
    assert "Traceback" not in command.err
    assert read_run(folder).meta["status"] == "interrupted"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(
    "name", ["checkpoint.npz", "run.json", "recordings/round-000002-frame-0002.sigmf-data"]
)
def test_a_full_disk_stops_the_run_and_leaves_it_resumable(airgrad, tiny, results, tmp_path, name):
    folder = tmp_path / "run"
    airgrad(*tiny(folder, "model", "rounds=1"), "--record")
    (folder / name).with_name(f".{(folder / name).name}.partial").symlink_to("/dev/full")
    assert "the disk is full" in airgrad(*tiny(folder), "--resume", status=1).err
    airgrad(*tiny(folder), "--resume")
    airgrad(*tiny("unbroken"))
    assert results(folder) == results(tmp_path / "unbroken")


@pytest.mark.medium
def test_a_line_that_does_not_fit_is_not_left_half_written(airgrad, tiny, results, tmp_path):
    folder = tmp_path / "run"
    airgrad(*tiny("unbroken", "model", "rounds=99"))
    airgrad(*tiny(folder, "model", "rounds=99"), file_bytes=20_000, status=1)
    lines = (folder / "rounds.jsonl").read_text().splitlines()
    assert 10 < json.loads(lines[-1])["round"] == len(lines) < 99
    airgrad("run", "--out", folder, "--resume")
    assert results(folder) == results(tmp_path / "unbroken")


def test_resume_alone_finds_the_latest_run_and_can_lengthen_it(airgrad, tiny, tmp_path):
    airgrad(*tiny("unused")[:2])
    assert "All 3 rounds are done" in airgrad("run", "--resume").err
    airgrad("run", "--resume", "--set", "rounds=5")
    (folder,) = (tmp_path / "runs").iterdir()
    assert [start["first_round"] for start in read_run(folder).meta["starts"]] == [1, 4]
    assert rounds_in(folder) == 5


def test_changed_code_behind_the_same_name_is_noticed(airgrad, tiny, tmp_path):
    code = "import tiny_task\ndef load():\n    train, (x, y) = tiny_task.load()\n    return train, "
    (tmp_path / "own.py").write_text(code + "(x, y)")
    airgrad(*tiny("run", "model", "dataset=own:load"))
    (tmp_path / "own.py").write_text(code + "(x, y[::-1])")
    refused = airgrad("run", "--out", "run", "--resume", "--set", "rounds=4", status=2)
    assert "the data or the model's code has changed" in refused.err
