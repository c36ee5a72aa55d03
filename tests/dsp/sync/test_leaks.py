import numpy as np
import pytest

from dsp.seeds import complex_normal, stream
from dsp.sync import analysis
from dsp.sync.leaks import find_tones


def test_a_tone_that_nobody_announced_is_found_beside_those_that_were():
    cycles, amplitudes = np.array([0, 0.0123, -0.2]), np.array([0.5, 1, 0.3])
    tones = amplitudes @ np.exp(2j * np.pi * np.outer(cycles, np.arange(7000)))
    found, powers = find_tones(
        tones + complex_normal(stream(0, "noise"), (2, 7000), 0.1), cycles[:2]
    )
    assert found == pytest.approx(cycles, abs=1e-5)
    assert powers == pytest.approx(amplitudes**2, rel=0.1)


def test_leaks_are_taken_out_and_would_otherwise_spoil_the_frame(make_loop, monkeypatch):
    def nmse_db(**leak):
        outcome = make_loop(4, symbols=16, path_loss_spread_db=6, **leak).round()
        assert outcome.heard == [0, 1, 2, 3]
        return outcome.nmse_db

    clean, leaking = nmse_db(), nmse_db(carrier_leak_dbfs=-32)
    monkeypatch.setattr(analysis, "_LEAK_SHARE", np.inf)
    # Each of the four leaks, and the DC, may take one of the frame's 16 × 800 dimensions with it.
    assert 10 ** (leaking / 10) - 10 ** (clean / 10) < 5 / (16 * 800)
    assert nmse_db(carrier_leak_dbfs=-32) > clean + 6
