from types import SimpleNamespace

import pytest

from testbed.pluto.emulator import sample_time
from testbed.pluto.emulator.sample_time import PATIENCE_S, SampleTime


@pytest.fixture
def wall(monkeypatch):
    clock = SimpleNamespace(seconds=100.0, monotonic=lambda: clock.seconds)
    monkeypatch.setattr(sample_time, "time", clock)
    return clock


@pytest.fixture
def bench_time(wall):
    time = SampleTime()
    with time.lock:
        yield time


def test_it_follows_the_slowest_stream_and_never_catches_up(wall, bench_time):
    bench_time.allow("quick", 5.0)
    bench_time.allow("slow", 0.5)
    wall.seconds += 2
    assert bench_time.now() == 0.5
    bench_time.allow("slow", 9.0)
    wall.seconds += 1
    assert bench_time.now() == 1.5


def test_a_slow_client_may_be_slow_for_ever(wall, bench_time):
    for step in range(1, 50):
        bench_time.allow("slow", 0.03 * step)
        wall.seconds += PATIENCE_S / 2
        assert bench_time.now() == pytest.approx(0.03 * step)


def test_absent_clients_are_given_up_together(wall, bench_time):
    bench_time.allow("one", 0.1)
    bench_time.allow("other", 0.2)
    wall.seconds += 0.1 + PATIENCE_S + 1
    assert bench_time.now() == pytest.approx(1.1)


def test_a_client_that_leaves_holds_nobody(wall, bench_time):
    bench_time.allow("gone", 0.0)
    wall.seconds += 1
    bench_time.release("gone")
    wall.seconds += 1
    assert bench_time.now() == 1
