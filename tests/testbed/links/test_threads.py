"""The model link sends a round's blocks on several threads."""

import threading
import time
from dataclasses import replace

import numba
import numpy as np
import pytest

import airgrad
from airgrad.schemes import AirComp
from receivers import lmmse
from testbed.schemes import BUILT_IN

GRADIENTS = np.random.default_rng(0).standard_normal((4, 1500), np.float32)
KEYS = {"link": "model", "devices": 4, "antennas": 3, "frame": {"fft_size": 128, "max_symbols": 1}}
calls = []


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    calls.clear()


def exchange(threads, **keys):
    with airgrad.Uplink(**KEYS, network={"threads": threads}, **keys) as uplink:
        return [uplink.mean(GRADIENTS, [1, 2, 3, 4]) for _ in range(2)]


def note(*call):
    calls.append((threading.current_thread(), *call))


def assert_same(results, others):
    for one, other in zip(results, others, strict=True):
        assert one.mean.tobytes() == other.mean.tobytes()
        assert (one.figures, one.events) == (other.figures, other.events)


class Noting(AirComp):
    def answer(self, block, channel):
        note("answer", block.round, block.start)
        return super().answer(block, channel)

    def encode(self, gradient, device):
        note("encode", device.round, device.start)
        return super().encode(gradient, device)

    def decode(self, frames, block):
        note("decode", block.round, block.start)
        return super().decode(frames, block)


class Declared(Noting):
    thread_safe = True


class FallingSilent(AirComp):
    thread_safe = True

    def silent_devices(self, block, channel):
        return block.devices if block.start == 512 else [block.start // 256 % 4]


class Interrupted(Declared):
    thread_safe = True

    def decode(self, frames, block):
        raise KeyboardInterrupt


@pytest.mark.parametrize("scheme", [*BUILT_IN, FallingSilent])
def test_the_bits_do_not_depend_on_the_threads(scheme):
    keys = {"scheme": scheme, "channel": {"interferer_db": -10}}
    alone = exchange(1, **keys)
    for threads in 2, 3:
        assert_same(exchange(threads, **keys), alone)


def test_a_subclass_is_called_in_order_and_gets_what_the_threads_do():
    in_turn = exchange(3, scheme=Noting)
    steps, here = ["answer", *["encode"] * 4, "decode"], threading.current_thread()
    blocks = [(round, start) for round in (1, 2) for start in range(0, 1500, 256)]
    assert calls == [(here, step, *block) for block in blocks for step in steps]
    on_threads = exchange(3, scheme="aircomp")
    # A subclass with an `encode` of its own inherits no estimate of its error.
    unknown = [
        replace(r, figures=replace(r.figures, estimated_mean_nmse_db=None)) for r in on_threads
    ]
    assert_same(unknown, in_turn)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_scheme_that_declares_it_is_sent_on_threads_and_decoded_in_order(threads):
    exchange(threads, scheme=Declared)
    here = threading.current_thread()
    assert all((call[0] is here) == (threads == 1 or call[1] == "decode") for call in calls)
    decoded = [call[2:] for call in calls if call[1] == "decode"]
    assert decoded == sorted(decoded)


def test_a_receiver_and_a_channel_model_stay_on_the_callers_thread():
    def receiver(y, h, noise_var, side):
        note(side.start)
        return lmmse(y, h, noise_var)

    def fading(rng, antennas, devices):
        note("channel")
        return rng.standard_normal((1, antennas, devices))

    exchange(3, receiver=receiver, channel={"model": fading})
    here = threading.current_thread()
    assert calls == 2 * [(here, each) for each in ("channel", *range(0, 1500, 128))]


def test_an_interrupt_sends_no_further_blocks_and_leaves_no_thread():
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt) as _kept_with_its_frames:
        exchange(2, scheme=Interrupted)
    assert threading.active_count() <= before
    assert max(start for *_, start in calls) <= 2 * 256


def test_the_stages_add_up_to_no_more_than_the_round():
    class Slow(AirComp):
        thread_safe = True

        def answer(self, block, channel):
            time.sleep(0.02)
            return super().answer(block, channel)

    with airgrad.Uplink(**KEYS, scheme=Slow) as uplink:
        uplink.mean(GRADIENTS)
        began = time.perf_counter()
        stages = uplink.mean(GRADIENTS).costs.stage_seconds
        assert 0 < stages["answer"] < sum(stages.values()) <= time.perf_counter() - began
