import contextlib
import signal
import socket
import subprocess
import sys
import time
from itertools import takewhile

import numpy as np
import psutil
import pytest
import yaml

from testbed.config import load_config
from testbed.emulator import start_bench
from testbed.errors import InputError, RunError
from testbed.pluto.antennas import PlutoReceiver
from testbed.pluto.emulator.bench import serve_bench
from testbed.pluto.emulator.medium import Medium, Tuning
from testbed.pluto.emulator.wiring import wiring_of

EMULATED = {"link": "pluto", "radio": {"emulate": True}}


def talk(uri, request):
    with socket.create_connection(("127.0.0.1", int(uri.rpartition(":")[2])), 60) as connection:
        connection.sendall(request)
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            {"devices": 2, "antennas": 3},
            [(0, None, 1), (1, None, 1), (None, 0, 2), (None, 1, 1)],
        ),
        ({"devices": 10, "antennas": 1, "access": "sequential"}, [(0, 0, 1)]),
        (
            {"devices": 9, "antennas": 2, "radio.simulated_devices": 8},
            [(0, None, 1), (None, 0, 2)],
        ),
    ],
)
def test_the_bench_fits_the_experiment(settings, expected):
    layout = wiring_of(load_config(EMULATED, settings))
    assert [(radio.transmitter, radio.receiver, radio.channels) for radio in layout] == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"devices": 200}, "up to 64"), ({"link": "zmq"}, "link is zmq")],
)
def test_an_impossible_bench_is_refused(settings, message):
    with pytest.raises(InputError, match=message), start_bench(load_config(EMULATED, settings)):
        pass


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (b"ZPRINT\r\n\r\nVERSION\r\n", b"-22\n0.24.airgrad\n"),
        (b"READ nothing x\r\nREAD ad9361-phy nothing\r\n", b"-19\n-2\n"),
        (b"WRITE ad9361-phy ensm_mode 2\r\nx\0", b"-13\n"),
        (b"WRITE ad9361-phy OUTPUT voltage0 hardwaregain 4\r\nnan\0", b"-22\n"),
        (b"READBUF cf-ad9361-lpc 16\r\nOPEN cf-ad9361-lpc 0 00000003\r\n", b"-9\n-22\n"),
        (b"WRITE ad9361-phy xo_correction 99999999999\r\n", b""),
        (b"\xff" * 1024, b""),
    ],
)
def test_bad_commands_get_the_drivers_answers(bench, request_, reply):
    assert talk(bench.transmitters[3], request_) == reply


def test_a_killed_client_frees_its_radio_and_the_others(bench, adi):
    script = (
        "import sys, adi; radio = adi.Pluto(sys.argv[1]); radio.tx([0j] * 1024)\n"
        "print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", script, bench.transmitters[1]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
        client.stdout.readline()
        assert bench.state(bench.transmitters[1])["sending"]
        client.kill()
    with PlutoReceiver(bench.receivers[0].uri, 2, bench.config.radio) as rx:
        assert rx.capture(rx.count + 600_000, 8) is not None
    assert not bench.state(bench.transmitters[1])["sending"]


@pytest.mark.medium
def test_the_bench_dies_with_its_parent():
    script = (
        "import sys; from testbed.config import load_config; import testbed.emulator as emulator\n"
        f"with emulator.start_bench(load_config({EMULATED | {'devices': 1}})) as bench:\n"
        "    print(bench.pid, flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + 60
    with contextlib.suppress(psutil.NoSuchProcess):
        while child.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.02)


def test_the_command_serves_the_listed_port_and_prints_a_section():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        uri = f"ip:127.0.0.1:{taken.getsockname()[1]}"
        settings = [f"radio.transmitters.0={uri}", f"radio.receivers.0={uri}"]
        bench = serve_bench(load_config("one-pluto", settings), listed_ports=True)
        with pytest.raises(RunError, match="list another port"), bench:
            pass
    command = [sys.executable, "-m", "testbed.cli", "emulate", "one-pluto"]
    command += [f"--set={setting}" for setting in settings]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            section = yaml.safe_load("".join(takewhile(str.strip, emulator.stdout)))
            assert talk(uri, b"VERSION\r\n").startswith(b"0.24.")
        finally:
            emulator.send_signal(signal.SIGTERM)
    assert emulator.returncode == 130
    assert section["radio"]["receivers"] == [{"uri": uri, "channels": 1}]


def test_the_channel_changes_between_bursts_and_never_within_one():
    settings = {"devices": 1, "antennas": 1, "access": "sequential"}
    config = load_config(EMULATED, settings | {"impairments.coherence_s": 0.001})
    (wiring,) = wiring_of(config)
    medium = Medium(config, [wiring])
    sending, listening = (Tuning(2_000_000, 915_000_000, (gain,)) for gain in (-30, 30))
    for first in (0, 10_000, 20_000, 100_000):
        medium.emit(wiring, sending, first, np.full(10_000, 0.25, np.complex64), cyclic=False)
    codes = medium.render(wiring, listening, 0, 130_000, medium.audible(listening, 0, 1))
    late = round(medium.clock(wiring, True, sending).start_s * 2e6)
    heard = codes.astype(np.float32).view(np.complex64)[late:, 0]
    gains = np.array([heard[at + 100 : at + 9900].mean() for at in (0, 10_000, 20_000, 100_000)])
    assert gains[1:3] == pytest.approx(gains[0], rel=0.03)
    assert gains[3] != pytest.approx(gains[0], rel=0.1)
