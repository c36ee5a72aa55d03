"""Resuming a run whose config.yaml somebody has edited."""

import os
import shutil
from pathlib import Path

import pytest

from testbed.config import load_config
from testbed.errors import InputError
from testbed.runs.resuming import resume_point
from testbed.training import train

HERE = Path(__file__).parent


def edit(folder, old, new):
    """The configuration that `--resume` alone would read after the edit."""
    file = folder / "config.yaml"
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))
    return load_config(file)


def test_only_what_may_change_may_be_edited(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    train(load_config(HERE / "tiny.yaml"), tmp_path)
    rounds = (tmp_path / "rounds.jsonl").read_text()
    edit(tmp_path, "rounds: 3", "rounds: 4")
    with pytest.raises(InputError, match=r"was edited .* learning.rate was 0.01 and is now 0.5"):
        train(edit(tmp_path, " rate: 0.01", " rate: 0.5"), tmp_path, resume=True)
    assert (tmp_path / "rounds.jsonl").read_text() == rounds
    train(edit(tmp_path, " rate: 0.5", " rate: 1e-2  # put back"), tmp_path, resume=True)
    assert "rounds was 3 and is now 4" in (tmp_path / "log.txt").read_text()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("impaired", "seed: 0", "seed: 1"),
        ("impaired", "devices: 4", "devices: 5"),
        ("recorded", "receiver: lmmse", "receiver: mrc"),
    ],
)
def test_a_run_without_a_copy_is_held_against_its_other_files(tmp_path, name, old, new):
    folder = shutil.copytree(HERE / "format-1" / name, tmp_path / name)
    with pytest.raises(InputError, match=f"was edited .* {old.replace(':', ' was')}"):
        resume_point(folder, edit(folder, old, new))


def test_where_they_show_nothing_a_late_date_is_a_warning(tmp_path, caplog):
    folder = shutil.copytree(HERE / "format-1/recorded", tmp_path / "r", copy_function=shutil.copy)
    assert resume_point(folder, load_config(folder / "config.yaml")).round == 2
    assert not caplog.text
    os.utime(folder / "run.json", (0, 0))
    assert resume_point(folder, edit(folder, " rate: 0.01", " rate: 0.5")).round == 2
    assert "config.yaml is newer than the run" in caplog.text
