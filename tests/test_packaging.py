import json
import subprocess
import zipfile

import pytest


@pytest.mark.medium
def test_a_wheel_from_a_git_url_runs_outside_the_checkout(installed, tmp_path):
    names = zipfile.ZipFile(installed.wheel).namelist()
    rooms = {name.split("/")[0] for name in names if ".dist-info" not in name}
    assert rooms == {"airgrad", "dsp", "receivers", "fl", "testbed", "hw_configs"}

    command = [installed.venv / "bin/airgrad", "run", "loopback", "--out", "run"]
    subprocess.run(command, cwd=tmp_path, env=installed.environment, check=True)
    lines = [json.loads(line) for line in (tmp_path / "run/rounds.jsonl").read_text().splitlines()]
    assert lines[-1]["round"] == 30
    assert lines[-1]["accuracy"] > 0.78
