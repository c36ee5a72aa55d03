"""`airgrad server` and `airgrad device`, as on several hosts."""

import json
import shutil
import subprocess
import sys

import pytest
import yaml

from testbed.config import load_config
from testbed.emulator import start_bench
from testbed.training import run

AIRGRAD = [sys.executable, "-m", "testbed.cli"]
ADDRESSES = ("10.213.0.1", "10.213.0.2")


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


@pytest.fixture
def hosts(namespace):
    """Two network namespaces on one cable, with no way out. Each item prefixes a command."""
    names = [namespace() for _ in ADDRESSES]
    peer = ["peer", "name", "cable", "netns", names[1]]
    ip("-n", names[0], "link", "add", "cable", "type", "veth", *peer)
    for name, address in zip(names, ADDRESSES, strict=True):
        ip("-n", name, "address", "add", f"{address}/24", "dev", "cable")
        ip("-n", name, "link", "set", "cable", "up")
    return [["ip", "netns", "exec", name] for name in names]


@pytest.fixture
def start(start_process):
    return lambda host, *arguments: start_process(*host, *AIRGRAD, *arguments)


def lines_of(folder):
    return [json.loads(line) for line in (folder / "rounds.jsonl").read_text().splitlines()]


@pytest.mark.medium
def test_across_namespaces_the_results_are_those_of_one_host(hosts, start, tmp_path):
    keys = {"devices": 4, "antennas": 4, "rounds": 3, "receiver": "lmmse"}
    (tmp_path / "lab.yaml").write_text(yaml.dump({**keys, "network": {"host": ADDRESSES[0]}}))
    assert start(hosts[1], "device", "lab.yaml", "--id", 0).wait() == 2  # without keys

    assert start([], "keygen", "server").wait() == 0
    (tmp_path / "device").mkdir()
    shutil.move(tmp_path / "server/device.key_secret", tmp_path / "device")
    shutil.copy(tmp_path / "server/server.key", tmp_path / "device")
    early = start(hosts[1], "device", "lab.yaml", "--id", "0,3", "--set", "network.keys=device")
    assert "Starting devices 0, 3" in early.stdout.readline()
    server = start(hosts[0], "server", "lab.yaml", "--out", "run", "--set", "network.keys=server")
    late = start(hosts[1], "device", "lab.yaml", "--id", "1-2", "--set", "network.keys=device")
    assert [process.wait(600) for process in (server, early, late)] == [0, 0, 0]

    alone = run(load_config(keys), None)
    assert [line | {"seconds": 0} for line in lines_of(tmp_path / "run")] == [
        line | {"seconds": 0} for line in alone
    ]


@pytest.mark.slow
def test_a_device_with_its_own_pluto(start, tmp_path, free_ports):
    keys = {"devices": 3, "antennas": 4, "rounds": 2, "radio.simulated_devices": 2}
    config = load_config("pluto-emulated", {**keys, "network.port": free_ports()})
    with start_bench(config) as bench:
        (tmp_path / "lab.yaml").write_text(yaml.dump(bench.config.model_dump(mode="json")))
        device = start([], "device", "lab.yaml", "--id", 0)
        server = start([], "server", "lab.yaml", "--out", "run")
        assert [process.wait(600) for process in (server, device)] == [0, 0]
        assert not bench.state(bench.transmitters[0])["sending"]
    for line in lines_of(tmp_path / "run"):
        assert line["heard"] == [0, 1, 2]
        assert line["nmse_db"] < -15
