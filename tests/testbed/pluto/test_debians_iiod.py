"""The doctor and a run, with Debian's own `iiod` between libiio and the emulated radios.

`iiod` listens on every interface, so it runs only in a network namespace with loopback alone.
`.ci/run` unpacks it and names it in AIRGRAD_IIOD.
"""

import json
import os
import subprocess
import sys
import time

import pytest
import yaml

AIRGRAD = [sys.executable, "-m", "testbed.cli"]
EMULATED_PORTS, IIOD_PORTS = (30501, 30502, 30503), (30511, 30512, 30513)


def write_bench(path, ports):
    *sending, listening = (f"ip:127.0.0.1:{port}" for port in ports)
    radio = {"emulate": False, "transmitters": sending}
    radio["receivers"] = [{"uri": listening, "channels": 2}]
    keys = {"devices": 2, "antennas": 2, "rounds": 3, "receiver": "lmmse", "radio": radio}
    path.write_text(yaml.dump({"extends": "pluto-emulated", **keys}))
    return str(path)


@pytest.fixture
def iiod(libiio):
    if not (path := os.environ.get("AIRGRAD_IIOD")):
        pytest.skip("needs Debian's iiod, unpacked and named in AIRGRAD_IIOD")
    return path


@pytest.mark.medium
def test_the_doctor_and_a_run_pass(iiod, namespace, start_process, tmp_path):
    inside = ["ip", "netns", "exec", namespace()]

    def wait_until_it_answers(port):
        probe, deadline = ["iio_info", "-u", f"ip:127.0.0.1:{port}"], time.monotonic() + 60
        while subprocess.run([*inside, *probe], capture_output=True).returncode:
            assert time.monotonic() < deadline
            time.sleep(0.2)

    start_process(*inside, *AIRGRAD, "emulate", write_bench(tmp_path / "air.yaml", EMULATED_PORTS))
    for emulated, port in zip(EMULATED_PORTS, IIOD_PORTS, strict=True):
        wait_until_it_answers(emulated)
        start_process(*inside, iiod, "--uri", f"ip:127.0.0.1:{emulated}", "--port", port)
        wait_until_it_answers(port)

    lab = write_bench(tmp_path / "lab.yaml", IIOD_PORTS)
    doctor = subprocess.run([*inside, *AIRGRAD, "doctor", lab], capture_output=True, text=True)
    assert doctor.returncode == 0, doctor.stdout + doctor.stderr
    assert f"TX ip:127.0.0.1:{IIOD_PORTS[0]}" in doctor.stdout

    subprocess.run([*inside, *AIRGRAD, "run", lab, "--out", tmp_path / "run"], check=True)
    lines = list(map(json.loads, (tmp_path / "run/rounds.jsonl").read_text().splitlines()))
    assert [line["heard"] for line in lines] == [[0, 1]] * 3
    assert max(line["nmse_db"] for line in lines) < -10
    gain = ["iio_attr", "-u", f"ip:127.0.0.1:{EMULATED_PORTS[0]}", "-o", "-c", "ad9361-phy"]
    muted = subprocess.check_output([*inside, *gain, "voltage0", "hardwaregain"], text=True)
    assert muted.startswith("-89.75")
