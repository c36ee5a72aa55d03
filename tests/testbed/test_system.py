"""On Windows, which is imitated by taking away what it lacks."""

import subprocess
import sys

import pytest

WINDOWS = """
import signal, sys
sys.modules["fcntl"] = None
del signal.SIGHUP, signal.SIGKILL, signal.SIGPIPE
"""


@pytest.mark.parametrize("command", [["run"], ["sweep", "any.yaml"]], ids=str)
def test_a_command_says_at_once_what_is_needed(tmp_path, command):
    code = f"{WINDOWS}from testbed.cli import main; sys.exit(main({command}))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.startswith("airgrad: running an experiment needs a POSIX system")
    assert "WSL" in done.stderr
    assert not list(tmp_path.iterdir())


def test_so_does_python_but_the_model_link_works(monkeypatch):
    import airgrad

    monkeypatch.setitem(sys.modules, "fcntl", None)
    for start in (airgrad.run, airgrad.Uplink):
        with pytest.raises(airgrad.InputError, match="needs a POSIX system"):
            start("loopback")
    with airgrad.Uplink(devices=1, receiver="perfect") as uplink:
        assert uplink.mean([[3.0]]).mean == [3]
