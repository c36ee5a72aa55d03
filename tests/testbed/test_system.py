"""Folder locks, signals, and Windows, which is imitated by taking away what it lacks."""

import subprocess
import sys
import threading

import pytest

from testbed.errors import InputError
from testbed.study.store import open_store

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


def test_a_sweep_waits_a_moment_for_its_folder_and_is_then_refused(tmp_path):
    first = open_store(tmp_path, [])
    first.__enter__()
    with pytest.raises(InputError, match="in use by another sweep"), open_store(tmp_path, []):
        pass
    threading.Timer(0.1, first.__exit__, [None] * 3).start()
    with open_store(tmp_path, []) as store:
        assert store.path == tmp_path


SWALLOWING = """
import signal, sys, time
from testbed.system import raising_once

class Frame:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
        time.sleep(1)

try:
    with raising_once():
        Frame()
        time.sleep(30)
except KeyboardInterrupt:
    sys.exit(130)
"""


def test_a_signal_that_lands_in_a_destructor_still_interrupts():
    done = subprocess.run([sys.executable, "-c", SWALLOWING], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")
