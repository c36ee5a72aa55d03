import json
import os
import site
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]


def test_a_wheel_from_a_git_url_runs_outside_the_checkout(tmp_path):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("needs a git checkout")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    build = ["wheel", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    subprocess.run([*pip, *build, f"git+{CHECKOUT.as_uri()}"], cwd=tmp_path, check=True)
    (wheel,) = tmp_path.glob("airgrad-*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    rooms = {name.split("/")[0] for name in names if ".dist-info" not in name}
    assert rooms == {"airgrad", "dsp", "receivers", "fl", "testbed", "hw_configs"}

    # The dependencies are borrowed by path, which leaves out the link to an editable checkout.
    venv.create(own := tmp_path / "a venv")
    install = ["--python", own / "bin/python", "install", "--no-deps", "--no-index", wheel]
    subprocess.run([*pip, *install], check=True)
    (packages,) = own.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))

    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    command = [own / "bin/airgrad", "run", "loopback", "--out", "run"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    lines = [json.loads(line) for line in (tmp_path / "run/rounds.jsonl").read_text().splitlines()]
    assert lines[-1]["round"] == 30
    assert lines[-1]["accuracy"] > 0.78
