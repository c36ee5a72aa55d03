"""Against GNU Radio itself, which distributions install for the system's Python."""

import contextlib
import os
import shutil
import subprocess
import textwrap
from pathlib import Path

import numpy as np
import pytest

from dsp.seeds import complex_normal
from testbed import Uplink
from testbed.config import load_config
from testbed.errors import AirgradError, RunError
from testbed.training import run

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[3] / "examples"
PYTHON = "/usr/bin/python3"


@pytest.fixture(autouse=True)
def _gnuradio(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # it keeps preferences and caches there
    if not shutil.which(PYTHON) or subprocess.call([PYTHON, "-c", "from gnuradio import zeromq"]):
        pytest.skip(f"needs GNU Radio for {PYTHON}")


@contextlib.contextmanager
def flowgraph(*arguments):
    with subprocess.Popen([PYTHON, *map(str, arguments)], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline(), "the flowgraph did not start"
            yield process
        finally:
            process.kill()


def example_air(ports, *options):
    ends = ("--transmit-port", ports["transmit"], "--receive-port", ports["receive"])
    return flowgraph(EXAMPLES / "gnuradio_air.py", *ends, *options)


def script(body, **values):
    head = "import numpy as np, pmt\nfrom gnuradio import analog, blocks, gr, zeromq\n"
    head += "".join(f"{name} = {value!r}\n" for name, value in values.items())
    tail = "\nprint('running', flush=True)\ntop.run()"
    return flowgraph("-c", f"{head}top = gr.top_block()\n{textwrap.dedent(body)}{tail}")


def addresses(ports):
    return {name: f"tcp://127.0.0.1:{port}" for name, port in ports.items()}


def air_settings(ports, **more):
    return {"transmit_port": ports["transmit"], "receive_port": ports["receive"], **more}


def test_a_run_through_the_example_flowgraph_trains(ports):
    config = load_config(EXAMPLES / "gnuradio_air.yaml", {"gnuradio": air_settings(ports)})
    with example_air(ports):
        lines = run(config, None)
    assert max(line["nmse_db"] for line in lines) < -10
    assert lines[-1]["accuracy"] > 0.78


@pytest.mark.parametrize("pattern", ["push", "pub"])
def test_two_runs_in_a_row_get_the_mean_through_a_flowgraph_with_tags(ports, pattern):
    gradients = np.random.default_rng(0).normal(size=(2, 5000))
    settings = air_settings(ports, pattern=pattern, pass_tags=True)
    sizes = "--devices", 2, "--antennas", 4, "--noise-power", 1e-4
    with example_air(ports, *sizes, "--pattern", pattern, "--pass-tags"):
        for _ in range(2):
            with Uplink(devices=2, antennas=4, receiver="lmmse", gnuradio=settings) as uplink:
                for _ in range(3):
                    mean = uplink.mean(gradients, [1, 3]).mean
                    np.testing.assert_allclose(mean, [0.25, 0.75] @ gradients, atol=0.05)


@pytest.mark.parametrize("ours", [False, True])
def test_a_pass_tags_mismatch_is_named_to_the_user(ports, ours):
    settings = air_settings(ports, pass_tags=ours, timeout_s=5)
    with (
        example_air(ports, "--devices", 2, "--antennas", 2, *["--pass-tags"] * (not ours)),
        Uplink(devices=2, antennas=2, gnuradio=settings) as uplink,
        pytest.raises(AirgradError, match="pass_tags"),
    ):
        uplink.mean(np.ones((2, 100)))


def test_a_flowgraph_that_dies_stops_the_run(ports, open_bridge):
    bridge, samples = open_bridge(timeout_s=5), np.ones((1, 1000), np.complex64)
    with example_air(ports, "--devices", 3, "--antennas", 2):
        bridge.through([0], samples)
    with pytest.raises(RunError, match="flowgraph"):
        bridge.through([0], samples)


def test_a_watching_flowgraph_gets_the_samples_that_were_decoded(ports, tmp_path):
    body = """
        source = zeromq.pull_source(8, 2, watch, pass_tags=True)
        top.connect(source, blocks.head(16, 5000), blocks.file_sink(16, path))
    """
    settings = {"watch_port": ports["watch"], "pass_tags": True}
    keys = {"devices": 2, "antennas": 2, "rounds": 1, "gnuradio": settings}
    with script(body, path=str(tmp_path / "seen"), **addresses(ports)) as watcher:
        run(load_config(keys), tmp_path / "run", record=True)
        watcher.wait(60)
    [recording] = (tmp_path / "run").rglob("*.sigmf-data")
    assert (tmp_path / "seen").read_bytes() == recording.read_bytes()[: 16 * 5000]


def test_tags_of_every_type_are_passed_over(ports, open_bridge):
    body = """
        values = [True, None, "text", -3, 2**40, 0.5, 1j, (1, "a"), [2.0, [3]], {"a": 1, "b": {}}]
        values += [np.arange(3).astype(kind) for kind in "u1 i2 u4 i4 f4 f8 c8 c16".split()]
        value = pmt.make_tuple(*map(pmt.to_pmt, values[:9]))
        for more in (*map(pmt.to_pmt, values[9:]), pmt.from_uint64(1), pmt.init_s64vector(1, [1])):
            value = pmt.cons(more, value)
        strobe, add = blocks.tags_strobe(16, value, 300), blocks.add_cc(2)
        first_two = blocks.vector_map(8, [3], [[[0, 0], [0, 1]]])
        top.connect(zeromq.pull_source(8, 3, transmit, pass_tags=True), first_two, add)
        top.connect(strobe, (add, 1))
        top.connect(add, zeromq.push_sink(8, 2, receive, pass_tags=True))
    """
    sent = complex_normal(np.random.default_rng(0), (2, 20_000), 1.0)
    with script(body, **addresses(ports)):
        heard = open_bridge(pass_tags=True).through([0, 1], sent)
    np.testing.assert_array_equal(heard[:, :20_000], sent)


LIVE_RADIO = '''
    class Radio(gr.sync_block):
        """Streams without a break, and adds whatever it is given to send."""

        def __init__(self):
            super().__init__("radio", None, [np.complex64])
            self.queue = np.zeros(0, np.complex64)

        def work(self, _, outputs):
            out = outputs[0][:2000]
            time.sleep(len(out) / 2e5)  # a Throttle would catch up after a pause; a radio cannot
            if not len(self.queue) and feed.poll(0):
                self.queue = np.frombuffer(feed.recv(), np.complex64)
            count = min(len(out), len(self.queue))
            out[:] = 1e-4 * np.random.normal(size=len(out))
            out[:count] += 0.01j * self.queue[:count]
            self.queue = self.queue[count:]
            return len(out)

    import time, zmq
    feed = zmq.Context().socket(zmq.PULL)
    feed.connect(transmit)
    radio = Radio()
    top.connect(radio, zeromq.push_sink(8, 1, receive))
'''


def test_a_stream_that_runs_by_itself_carries_frames_and_needs_live(ports):
    gradient = np.random.default_rng(0).normal(size=(1, 3000))
    keys = {"devices": 1, "antennas": 1, "receiver": "lmmse"}
    with script(LIVE_RADIO, **addresses(ports)):
        live = air_settings(ports, live=True, max_delay_samples=200_000)
        with Uplink(**keys, gnuradio=live) as uplink:
            for sign in (1, -1, 1):
                np.testing.assert_allclose(
                    uplink.mean(sign * gradient).mean, sign * gradient[0], atol=0.1
                )
        with (
            Uplink(**keys, gnuradio=air_settings(ports, timeout_s=3)) as uplink,
            pytest.raises(RunError, match=r"gnuradio\.live: true"),
        ):
            uplink.mean(gradient)


def test_the_companion_example_compiles(tmp_path):
    command = [PYTHON, shutil.which("grcc"), "-o", tmp_path, EXAMPLES / "gnuradio_watch.grc"]
    subprocess.run(command, check=True, env=os.environ | {"QT_QPA_PLATFORM": "offscreen"})
    assert "zeromq.sub_source(" in (tmp_path / "gnuradio_watch.py").read_text()
