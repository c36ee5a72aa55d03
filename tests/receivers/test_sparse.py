import numpy as np
import pytest

from receivers import cs, cs_paper, lmmse
from receivers.reference import plain_cs


@pytest.mark.parametrize(("receiver", "significance"), [(cs, 6), (cs_paper, None)])
@pytest.mark.parametrize(
    ("devices", "antennas", "noise_var", "active"),
    [
        (1, 1, 0.1, 0.7),
        (1, 4, 1, 0.7),
        (10, 1, 0.01, 0.3),
        (8, 8, 1e-6, 0.2),  # ‖r‖² is lost in the rounding of ‖y‖²
        (16, 8, 0.01, 1),  # every device is kept
        (40, 4, 1, 0.2),  # more steps than dimensions
        (75, 25, 1, 0.1),
        (75, 25, 1e-4, 0.1),
        (200, 23, 1, 0.1),
        (233, 40, 1, 0.05),  # a row does not fit in the registers
    ],
)
def test_agrees_with_the_plain_algorithm(
    sparse_frame, receiver, significance, devices, antennas, noise_var, active
):
    _, y, h = sparse_frame(devices, antennas, noise_var, symbols=19, subcarriers=11, active=active)
    fast, plain = receiver(y, h, noise_var), plain_cs(y, h, noise_var, significance)
    same = ((fast != 0) == (plain != 0)) & np.isclose(fast, plain, rtol=1e-3, atol=1e-3)
    assert plain.any()
    assert same.all(axis=2).mean() >= 0.99


def test_agrees_when_the_devices_powers_differ_by_60_db(sparse_frame):
    x, y, h = sparse_frame(30, 12, 1e-4, active=0.15, subcarriers=13)
    weak = h * np.logspace(0, -3, 30)
    y = y + np.einsum("nmk,snk->snm", weak - h, x)
    same = np.isclose(cs(y, weak, 1e-4), plain_cs(y, weak, 1e-4, 6), rtol=1e-2, atol=1e-3)
    assert same.all(axis=2).mean() >= 0.99


def test_cs_has_no_error_floor_and_cs_paper_has(sparse_frame):
    errors = []
    for noise_var in 1, 1e-2, 1e-4, 1e-6:
        frame = sparse_frame(8, 8, noise_var, subcarriers=256)
        errors.append(
            [frame.nmse_db(f(frame.y, frame.h, noise_var)) for f in (cs, cs_paper, lmmse)]
        )
    ours, printed, linear = np.transpose(errors)
    assert np.diff(ours) == pytest.approx([-20] * 3, abs=2)
    assert (ours < linear - 4).all()
    assert (printed > -8).all()


@pytest.mark.parametrize(("devices", "antennas"), [(1, 1), (8, 8), (40, 24)])
def test_cs_is_exact_without_noise(sparse_frame, devices, antennas):
    frame = sparse_frame(devices, antennas, 0)
    assert frame.nmse_db(cs(frame.y, frame.h, 0)) < -90
