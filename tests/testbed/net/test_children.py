"""A child ends with its parent, though a fork of the parent holds every pipe open."""

import subprocess
import sys

import psutil
import pytest

from testbed.net import children

PARENT = """
import os, sys, time
from testbed.net import children

child = children.Child("testbed.pluto.emulator.process")
assert "error" in child.ask(["start", {"link": "zmq"}])
fork = os.fork()
if not fork:
    time.sleep(600)
print(child.pid, fork, flush=True)
if sys.stdin.readline():
    children.stop([child])
    print(child.ending(), flush=True)
"""


@pytest.mark.medium
@pytest.mark.parametrize("way_out", ["stop", "kill"])
def test_a_fork_keeps_no_child_alive(way_out):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", PARENT], **pipes) as parent:
        child, fork = (psutil.Process(int(pid)) for pid in parent.stdout.readline().split())
        try:
            if way_out == "stop":
                print(file=parent.stdin, flush=True)
                assert parent.stdout.readline() == "exited with status 0\n"
            else:
                parent.kill()
            _, alive = psutil.wait_procs([child], timeout=1)
            for _ in range(30):
                if not alive or child.status() == psutil.STATUS_ZOMBIE:
                    return
                _, alive = psutil.wait_procs(alive, timeout=1)
            pytest.fail("the child outlived its parent")
        finally:
            fork.kill()


def test_a_child_gets_one_blas_thread_and_no_tuning_of_malloc(tmp_path, monkeypatch):
    source = "import os; from testbed.net import children; children.serve(os.environ.get)"
    (tmp_path / "environment.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    expected = {
        **{"MALLOC_TRIM_THRESHOLD_": None, "MALLOC_MMAP_THRESHOLD_": None, "MALLOC_ARENA_MAX": "4"},
        **{"OPENBLAS_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "1"},
    }
    for name in expected:
        monkeypatch.setenv(name, "4")
    child = children.Child("environment")
    try:
        assert {name: child.ask(name) for name in expected} == expected
    finally:
        children.stop([child])
