"""Folder locks, signals, and Windows, which is imitated by taking away what it lacks."""

import errno
import os
import subprocess
import sys
import threading

import pytest

from testbed import system
from testbed.errors import InputError, RunError
from testbed.runs import files, folder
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


def test_a_command_limits_apples_blas_before_numpy_is_loaded(tmp_path):
    code = """
import os, sys
from testbed import cli
cli._run = lambda _: print("numpy" in sys.modules, os.environ["VECLIB_MAXIMUM_THREADS"])
cli.main()
"""
    env = os.environ | {"VECLIB_MAXIMUM_THREADS": "8"}
    command = [sys.executable, "-c", code, "run"]
    assert subprocess.check_output(command, cwd=tmp_path, env=env).split() == [b"False", b"1"]


def failing(number):
    def call(*_):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a lock that needs no file")
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.parametrize(
    "hold",
    [lambda path: open_store(path, []), lambda path: folder.claimed(path, resume=False)],
    ids=["sweep", "run"],
)
def test_without_flock_a_folder_is_still_locked_on_this_host(tmp_path, monkeypatch, number, hold):
    monkeypatch.setattr("fcntl.flock", failing(number))
    monkeypatch.setattr(system, "_LOCK_WAIT_S", 0.04)
    (tmp_path / "alias").symlink_to(tmp_path / "out")
    for _ in range(2):  # the second time shows that the lock was released
        with (
            pytest.warns(UserWarning, match="no file locks .* on another host"),
            hold(tmp_path / "out"),
            hold(tmp_path / "other"),
            pytest.raises(InputError, match="in use by another"),
            hold(tmp_path / "alias"),
        ):
            pass


def test_a_missing_fsync_is_tolerated_but_a_failing_disk_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSYS))
    files.write_text(tmp_path / "lines", "one\n")
    files.append_line(tmp_path / "lines", "two")
    assert (tmp_path / "lines").read_text() == "one\ntwo\n"
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(RunError, match="Input/output error"), open_store(tmp_path, []) as store:
        store.write("lines", b"")
    monkeypatch.setattr("fcntl.flock", failing(errno.EIO))
    with pytest.raises(InputError, match="Input/output error"), open_store(tmp_path, []):
        pass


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
