"""The command as a shell starts it: a new Python, with nothing loaded."""

import contextlib
import os
import pty
import signal
import subprocess
import sys
import termios
import time

import psutil
import pytest

from testbed.runs.reading import read_run

AIRGRAD = [sys.executable, "-m", "testbed.cli"]
SMALL = ["run", "--out", "run", "--set", "devices=2", "--set", "antennas=2"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--help"], 0, "keygen"),
        (["run", "--sett"], 2, "unrecognized arguments"),
        (["run", "--set", "antenas=4"], 2, "did you mean antennas?"),
        (["run", "--set", "devices=4097"], 2, "from 1 to 4,096"),
        (["run", "--set", "channel.taps=40"], 2, "frame.prefix"),
        (
            ["run", "--set=devices=4096", "--set=antennas=1024", "--set=frame.fft_size=16384"],
            2,
            "GB of memory",
        ),
    ],
)
def test_help_and_refusals_come_without_torch_or_a_folder(tmp_path, arguments, status, message):
    command = [sys.executable, "-X", "importtime", *AIRGRAD[1:], *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert "torch" not in imported
    assert "Traceback" not in done.stderr
    assert done.returncode == status
    assert message in done.stdout + done.stderr
    assert not list(tmp_path.glob("runs/*"))


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.medium
def test_a_terminal_gets_a_bar_and_no_process_outlives_a_kill(tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 160))
    command = [*AIRGRAD, *SMALL, "--set", "rounds=100_000"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal) as run:
        os.close(terminal)
        try:
            shown = b""
            while b"NMSE" not in shown or not read_run(tmp_path / "run").rounds:
                shown += os.read(screen, 4096)
            children = psutil.Process(run.pid).children(recursive=True)
        finally:
            run.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + 120
    while any(map(is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.05)
    os.close(screen)
    assert len(children) >= 3  # a node, the air and the receiver
    assert not any(map(is_alive, children))
    assert b"/100000 [" in shown
    assert b"accuracy" in shown


@pytest.mark.medium
@pytest.mark.skipif(sys.platform != "linux", reason="children are forked only on Linux")
def test_forked_children_give_the_same_rounds_and_end_on_ctrl_c(tmp_path):
    """A process that has a thread must not be forked, and starts new interpreters instead."""
    found = []
    for threads in 0, 1:
        thread = "threading.Thread(target=time.sleep, args=[600], daemon=True).start();"
        script = f"import atexit, sys, threading, time; {thread * threads}"
        script += "atexit.register(print, 'at exit'); import testbed.cli as c; sys.exit(c.main())"
        (folder := tmp_path / str(threads)).mkdir()
        command = [
            sys.executable,
            "-c",
            script,
            *SMALL,
            "--set",
            "rounds=100_000",
            "--set=network.nodes=1",
        ]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=folder, **pipes) as run:
            try:
                lines = folder / "run" / "rounds.jsonl"
                while run.poll() is None and not (lines.exists() and lines.stat().st_size > 5000):
                    time.sleep(0.05)
                children = psutil.Process(run.pid).children()
                assert [child.cmdline() == command for child in children] == [not threads] * 3
            finally:
                run.send_signal(signal.SIGINT)
            printed, errors = run.communicate()
        assert (run.returncode, printed) == (130, "at exit\n")
        assert "Traceback" not in errors
        assert not any(map(is_alive, children))
        found.append([line | {"seconds": 0} for line in read_run(folder / "run").rounds[:3]])
    assert found[0] == found[1]
