"""A user's own `fl`, `dsp` or `receivers` beside ours. Each case needs a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
FILES = {
    "fl/__init__.py": "",
    "fl/sizes.py": "HIDDEN = 3",
    "fl/models.py": """
from . import sizes
from dsp.seeds import stream  # theirs has no such module, so this is ours

def cnn():
    import fl.sizes
    from dsp.frame import WIDTH  # both have such a module
    from torch import nn

    assert fl.sizes is sizes
    return nn.Sequential(nn.Flatten(), nn.Linear(WIDTH, sizes.HIDDEN))
""",
    "dsp/frame.py": "WIDTH = 5",  # a package without __init__.py
    "testbed/data.py": """
import numpy as np

def load():
    return (np.eye(5)[np.arange(30) % 3], np.arange(30) % 3), (np.eye(5)[:3], np.arange(3))
""",
    "receivers.py": """
from receivers import lmmse  # ours

def halved(y, h, noise_var, side):
    return lmmse(y, h, noise_var) / 2
""",
    "plain.py": "from fl.sizes import HIDDEN\ndef hidden(): return HIDDEN",
}


@pytest.fixture
def python(tmp_path):
    """Runs Python in a folder of the user's that has all those files."""
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return python


@pytest.mark.medium
def test_a_run_and_its_children_use_the_users_packages(python, tmp_path):
    keys = "devices=2 antennas=4 rounds=1 channel.noise_power=1e-6 network.nodes=1"
    keys += " model=fl.models:cnn dataset=testbed.data:load receiver=receivers:halved"
    # -P leaves the working folder off the path, as the `airgrad` command does.
    done = python(
        "-P", "-m", "testbed.cli", "run", "--out=r", *(f"--set={k}" for k in keys.split())
    )
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "r/run.json").read_text())["weights"] == 5 * 3 + 3
    line = json.loads((tmp_path / "r/rounds.jsonl").read_text())
    assert line["heard"] == [0, 1]
    assert line["nmse_db"] == pytest.approx(-6.02, abs=0.1)


def test_a_script_gets_its_own_and_airgrad_gets_ours(python):
    done = python(
        "-c",
        """
import airgrad, numpy as np, fl.sizes, plain
from dsp.frame import WIDTH
with airgrad.Uplink(link="model", devices=2, receiver="lmmse") as uplink:
    print(fl.sizes.HIDDEN, plain.hidden(), WIDTH, uplink.mean(np.ones((2, 7))).mean.size)
""",
    )
    assert done.stdout.split() == ["3", "3", "5", "7"], done.stderr


def test_if_theirs_was_imported_first_the_error_says_what_to_do(python):
    done = python("-c", "import fl.sizes, airgrad; airgrad.run(rounds=1)")
    assert "your own fl in" in done.stderr
    assert "put `import airgrad` before that import" in done.stderr


def test_without_a_namesake_importing_is_left_alone(python):
    done = python("-P", "-c", "import airgrad, builtins; print(builtins.__import__)")
    assert "built-in" in done.stdout, done.stderr
