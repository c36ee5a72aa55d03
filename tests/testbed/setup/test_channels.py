import numpy as np
import pytest
from scipy.io import savemat

from dsp.seeds import complex_normal
from testbed.config import load_config
from testbed.errors import InputError
from testbed.setup.channels import channel_source
from testbed.training import run

pytestmark = pytest.mark.filterwarnings("ignore:.*it is scaled by")  # files come in any unit

AXES = ["snapshot", "device", "antenna", "delay"]
CIRS = complex_normal(np.random.default_rng(0), (5, 2, 3, 4), 1.0).astype(complex)
CIRS /= np.sqrt(np.mean(np.sum(np.abs(CIRS) ** 2, axis=3)))
ATHEROS = {
    "axes": ["snapshot", "frequency", "antenna", "device"],
    "bins": "without-dc",
    "bandwidth_hz": 57 * 312.5e3,
}


def source_of(top=None, **channel):
    keys = {"devices": 2, "antennas": 3, "channel": channel} | (top or {})
    return channel_source(load_config(keys))


def tap_powers(**channel):
    taps = source_of({"devices": 200, "antennas": 50}, **channel).draw(1)
    return np.mean(np.abs(taps) ** 2, axis=(1, 2))


def test_profiles_are_given_in_seconds_and_decibels():
    own = tap_powers(powers_db=[10, 0], delays_s=[0, "1 us"])
    np.testing.assert_allclose(own, [10 / 11, 0, 1 / 11], rtol=0.04)
    decaying = tap_powers(profile="exponential", taps=3, delay_spread_s=1e-6)
    np.testing.assert_allclose(decaying[1:] / decaying[:-1], np.exp(-0.5), rtol=0.06)


@pytest.mark.parametrize(
    ("top", "channel", "message"),
    [
        ({"csi": "perfect"}, {"taps": 34}, r"34 taps long.*prefix of 32.*frame\.prefix to 33"),
        ({}, {"taps": 17}, r"17 taps long.*frame\.pilot_window to 17, or shorten channel\.taps"),
        ({}, {"profile": "tdl-a", "delay_spread_s": 1e-5}, r"shorten channel\.delay_spread_s"),
        ({}, {"delay_spread_s": 1e-6}, "has no effect unless profile is"),
        ({}, {"file": "h.npy", "correlation": 0.5}, "has no effect with a file"),
        ({}, {"file": "h.npy", "axes": ["delay", "frequency"]}, "only one can be delay or"),
    ],
)
def test_a_channel_that_cannot_be_meant_is_refused(top, channel, message):
    with pytest.raises(InputError, match=message):
        source_of(top, **channel)


SAVERS = {
    "h.npy": np.save,
    "h.npz": lambda path, array: np.savez(path, h=array, carrier_hz=2.4e9),
    "h.mat": lambda path, array: savemat(path, {"H": array, "note": "office"}),
}


@pytest.mark.parametrize("unit", [1e-30, 1, 3e4])
@pytest.mark.parametrize("name", SAVERS)
def test_impulse_responses_are_read_from_any_format_in_any_unit(tmp_path, name, unit):
    SAVERS[name](tmp_path / name, unit * CIRS)
    taps = source_of(file=tmp_path / name, axes=AXES).draw(2)
    np.testing.assert_allclose(taps, CIRS[1].T, atol=1e-6)


@pytest.mark.parametrize(
    ("bins", "indices"),
    [("fft", range(64)), ("centred", range(-32, 32)), ([*range(31, -33, -1)], range(31, -33, -1))],
)
def test_frequency_responses_give_the_same_channel_but_for_a_delay(tmp_path, bins, indices):
    np.save(tmp_path / "h.npy", np.fft.fft(CIRS, 64)[..., list(indices)])
    taps = source_of(file=tmp_path / "h.npy", axes=[*AXES[:3], "frequency"], bins=bins).draw(1)
    for device in range(2):
        first = np.flatnonzero(np.abs(taps[:, 0, device]) > 1e-4)[0]
        np.testing.assert_allclose(taps[first : first + 4, :, device], CIRS[0, device].T, atol=1e-5)


def test_taps_at_another_rate_keep_their_delays(tmp_path):
    np.save(tmp_path / "h.npy", CIRS)
    taps = source_of(file=tmp_path / "h.npy", axes=AXES, bandwidth_hz="1 MHz").draw(1)
    np.testing.assert_allclose(taps[::2], CIRS[0].T, atol=1e-6)
    assert not taps[1::2].any()


@pytest.mark.parametrize("ray_traced", [False, True])
def test_sionnas_paths_give_the_response_that_it_defines(tmp_path, ray_traced):
    """H(f) = Σ a·exp(−2πjfτ), a: (batch, rx, rx antennas, tx, tx antennas, paths, times)."""
    rng = np.random.default_rng(1)
    a = 1e-5 * complex_normal(rng, (1, 1, 3, 2, 1, 6, 1), 1.0)
    tau = rng.uniform(0, 2e-6, (1, 1, 2, 6))
    tau[..., 0] = 0
    if ray_traced:  # it has no batch axis, and pads with paths of delay -1
        a[..., 5, :], tau[..., 5] = 0, -1
    np.savez(tmp_path / "h.npz", a=a[0] if ray_traced else a, tau=tau[0] if ray_traced else tau)
    taps, f = source_of(file=tmp_path / "h.npz").draw(1), np.linspace(-0.3, 0.3, 31)
    found = np.einsum(
        "ft,tmk->fmk", np.exp(-2j * np.pi * np.outer(f, range(-3, len(taps) - 3))), taps
    )
    turns = np.exp(-2j * np.pi * 2e6 * f[:, None, None] * tau[0, 0])
    expected = np.einsum("mkp,fkp->fmk", a[0, 0, :, :, 0, :, 0], turns)
    error = found / np.linalg.norm(found) - expected / np.linalg.norm(expected)
    assert np.linalg.norm(error) < 0.05


def cut_short(save):
    def write(path):
        save(path, CIRS)
        path.write_bytes(path.read_bytes()[:-500])

    return write


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        *((name, cut_short(save), "cannot be read") for name, save in SAVERS.items()),
        ("h.npy", lambda path: None, "no such file"),
        ("h.csv", lambda path: path.touch(), r"give a \.npy, \.npz or \.mat"),
        ("h.npy", lambda path: np.save(path, np.array([{}])), "cannot be read as plain arrays"),
        ("h.npy", lambda path: np.save(path, CIRS[0]), r"\(2, 3, 4\), and channel\.axes names 4"),
        ("h.npy", lambda path: np.save(path, CIRS * np.nan), "NaN"),
        ("h.npy", lambda path: np.save(path, CIRS * 0), "nothing but zeros"),
        ("h.npy", lambda path: np.save(path, np.ones((1, 2, 3, 64))), r"only 25\.0% of its energy"),
        ("h.npz", lambda path: np.savez(path, up=CIRS, down=CIRS), r"set channel\.variable"),
        ("h.mat", lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "'-v7'"),
    ],
)
def test_an_unusable_file_is_named_with_a_remedy(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        source_of(file=tmp_path / name, axes=AXES)


def test_real_wifi_channels_keep_their_magnitude_on_every_subcarrier(shared):
    path = shared / "captures/atheros_csi.npy"
    taps = source_of(file=path, **ATHEROS | {"bandwidth_hz": None}).draw(8)
    found = np.abs(np.fft.fft(taps, 57, axis=0)[[b for b in range(-28, 29) if b]])
    measured = np.abs(np.load(path)[7])
    error = found / np.linalg.norm(found) - measured / np.linalg.norm(measured)
    assert np.linalg.norm(error) < 0.1


def test_a_run_on_real_wifi_channels_trains(shared):
    channel = {"file": shared / "captures/atheros_csi.npy", "noise_power": 0.01, **ATHEROS}
    keys = {"link": "model", "devices": 10, "antennas": 6, "rounds": 15, "batch": 8}
    lines = run(load_config(keys | {"channel": channel, "receiver": "lmmse"}), None)
    assert lines[-1]["accuracy"] > 0.7
