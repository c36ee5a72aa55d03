"""Run folders that version 0.1.0 wrote. Every later version has to open, resume and replay them.

Never write format-1/ anew, nor change the tiny_task.py that it learnt: add a folder for a new
format. Processors round differently, so nothing here is compared bit for bit.
"""

import re
import shutil
from pathlib import Path

import pytest

from testbed.runs.reading import read_run

STORED = Path(__file__).with_name("format-1")


@pytest.mark.parametrize("name", ["recorded", "impaired"])
def test_it_opens_and_goes_on(airgrad, tmp_path, name):
    shutil.copytree(STORED / name, tmp_path / name)
    airgrad("run", "--out", name, "--resume", "--set", "rounds=4")
    before, after = read_run(STORED / name), read_run(tmp_path / name)
    assert after.rounds[:2] == before.rounds
    assert after.rounds[3]["loss"] < after.rounds[2]["loss"] < before.rounds[1]["loss"]
    assert all(line["nmse_db"] < -10 for line in after.rounds)
    # The clocks came from the checkpoint.
    assert "was ranged" not in (after.path / "log.txt").read_text().partition("Resuming")[2]


def test_its_recording_gives_the_gradients_that_it_gave_then(airgrad):
    out = airgrad("replay", STORED / "recorded").out
    rows = re.findall(r"(?m)^ +\d+ +(\S+) dB +(\S+) dB +(\S+)", out)
    assert len(rows) == 2
    for recorded_db, replayed_db, difference_db in rows:
        assert float(replayed_db) == pytest.approx(float(recorded_db), abs=0.5)
        assert difference_db == "identical" or float(difference_db) < -50
