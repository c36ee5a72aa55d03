"""However a program ends, every radio is muted and its TX synthesiser is powered down."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from testbed import Uplink
from testbed.config import load_config
from testbed.emulator import start_bench

SETTINGS = {"devices": 1, "antennas": 1, "receiver": "lmmse", "radio.lead_s": 0.16}

PROGRAM = """
import os, sys, time
import numpy as np
from testbed import Uplink

with Uplink("lab.yaml") as uplink:
    uplink.mean(np.ones((1, 100)))
    if "fork" in sys.argv and not os.fork():
        time.sleep(600)
    print(flush=True)
    while True:
        uplink.mean(np.ones((1, 100)))
"""

RUN = ["-m", "testbed.cli", "run", "lab.yaml", "--out", "run", "--set", "rounds=1000"]


@pytest.fixture(scope="module")
def bench(libiio):
    with start_bench(load_config("pluto-emulated", SETTINGS)) as running:
        yield running


def on_the_air(bench):
    states = [bench.state(uri) for uri in (*bench.transmitters, bench.receivers[0].uri)]
    return [s["sending"] or s["tx_powered"] or max(s["tx_gain_db"]) > -89.75 for s in states]


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@contextlib.contextmanager
def linked(bench):
    with Uplink(bench.config.model_dump(mode="json")) as uplink:
        assert uplink.mean(np.ones((1, 100))).figures.heard == [0]
        assert on_the_air(bench) == [True, False]
        yield uplink


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_end_of_a_with_block_though_a_data_loaders_worker_lives_on(bench):
    from torch.utils.data import DataLoader

    loader = DataLoader(
        range(4), num_workers=1, persistent_workers=True, multiprocessing_context="fork"
    )
    with linked(bench):
        assert len(list(loader)) == 4
    assert not any(on_the_air(bench))


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_exception_but_not_that_of_a_fork(bench):
    with contextlib.suppress(ZeroDivisionError), linked(bench) as uplink:
        if not (fork := os.fork()):
            try:
                uplink.close()  # as its copy of the `with` block would
            finally:
                os._exit(0)
        os.waitpid(fork, 0)
        assert uplink.mean(np.ones((1, 100))).figures.heard == [0]
        raise ZeroDivisionError
    assert not any(on_the_air(bench))


def ctrl_c_twice(process, children):
    for _ in range(2):
        os.killpg(process.pid, signal.SIGINT)
        time.sleep(0.05)


SIGNALS = {
    "Ctrl-C": ctrl_c_twice,
    "SIGTERM": lambda process, children: process.terminate(),
    "SIGTERM to all": lambda process, children: [p.terminate() for p in (process, *children)],
    "kill -9": lambda process, children: process.kill(),
    "the receiver dies": lambda process, children: children[-1].kill(),
}


@contextlib.contextmanager
def started(bench, folder, arguments):
    (folder / "lab.yaml").write_text(bench.config.model_dump_json())
    options = {"cwd": folder, "process_group": 0, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, *arguments], **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def end(bench, process, way):
    """Returns the exit status, once the link's processes have gone and left silence."""
    children = psutil.Process(process.pid).children()
    stations = [child for child in children if "testbed.links.iq" in child.cmdline()]
    assert on_the_air(bench) == [True, False]
    SIGNALS[way](process, sorted(stations, key=lambda child: (child.create_time(), child.pid)))
    status = process.wait(120)
    wait_for(lambda: not any(map(alive, stations)))
    assert not any(on_the_air(bench))
    assert all(alive(fork) for fork in children if fork not in stations)
    wait_for(lambda: not bench.state(bench.receivers[0].uri)["receiving"])
    return status


@pytest.mark.medium
@pytest.mark.parametrize(
    ("way", "fork"), [("Ctrl-C", ""), ("SIGTERM to all", ""), ("kill -9", "fork")]
)
def test_a_signal_to_a_program_with_an_uplink(bench, tmp_path, way, fork):
    with started(bench, tmp_path, ["-c", PROGRAM, fork]) as process:
        assert process.stdout.readline()
        assert end(bench, process, way) < 0


@pytest.mark.medium
@pytest.mark.parametrize(
    ("way", "status"),
    [
        ("SIGTERM", 130),
        pytest.param("Ctrl-C", 130, marks=pytest.mark.slow),
        pytest.param("SIGTERM to all", 130, marks=pytest.mark.slow),
        pytest.param("kill -9", -9, marks=pytest.mark.slow),
        pytest.param("the receiver dies", 1, marks=pytest.mark.slow),
    ],
)
def test_a_signal_to_the_run_command(bench, tmp_path, way, status):
    with started(bench, tmp_path, RUN) as process:
        rounds = tmp_path / "run" / "rounds.jsonl"
        wait_for(lambda: process.poll() or (rounds.exists() and rounds.stat().st_size))
        assert end(bench, process, way) == status
