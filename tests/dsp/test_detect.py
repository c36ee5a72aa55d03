import numpy as np
import pytest
from scipy import signal

from dsp.detect import Detector
from dsp.seeds import complex_normal

RATE_HZ = 2e6
WIFI_SIGNS = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"


def wifi_detector():
    spectrum = np.zeros(64)
    spectrum[np.arange(-26, 27)] = ["-0+".index(sign) - 1 for sign in WIFI_SIGNS]
    return Detector(np.tile(np.fft.ifft(spectrum), 2), 20e6, max_cfo_hz=200e3, threshold=0.65**2)


def wifi(shared, name):
    pairs = np.fromfile(shared / "captures" / f"wifi_{name}.ci16", "<i2")
    return pairs.astype(np.float32).view(np.complex64)


def in_chunks(detector, samples, size):
    chunks = (samples[..., at : at + size] for at in range(0, samples.shape[-1], size))
    return [found for chunk in chunks for found in detector.feed(chunk)] + detector.flush()


def stream(rng, sequence, starts, length, cfo_hz, snr_db, taps=((1.0,),)):
    sent = np.zeros(length, complex)
    for start in starts:
        sent[start : start + len(sequence)] = sequence
    heard = np.array([np.convolve(sent, row)[:length] for row in taps])
    heard *= np.exp(2j * np.pi * cfo_hz / RATE_HZ * np.arange(length))
    return heard + complex_normal(rng, heard.shape, 10 ** (-snr_db / 10))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def sequence(rng):
    return np.exp(2j * np.pi * rng.random(512))


def test_finds_the_cabled_wifi_frames(shared):
    found = wifi_detector().find(wifi(shared, "cabled"))
    starts = [arrival.start for arrival in found]
    assert len(starts) == 19
    assert [*starts[:5], starts[-1]] == [203, 1632, 2502, 3739, 5179, 20900]
    offsets_hz = [arrival.cfo_hz for arrival in found]
    assert np.median(offsets_hz) == pytest.approx(-35.0e3, abs=500)
    assert np.std(offsets_hz) < 1e3


def test_finds_the_radiated_wifi_frames(shared):
    found = wifi_detector().find(wifi(shared, "radiated"))
    starts = np.array([arrival.start for arrival in found])
    assert len(starts) >= 11
    for known in (200, 4610, 5372, 7952, 9481, 23638):
        assert np.abs(starts - known).min() <= 1
    assert np.median([arrival.cfo_hz for arrival in found]) == pytest.approx(-32.3e3, abs=3e3)


@pytest.mark.parametrize("size", [1, 7, 128, 2047, 2048, 100_000])
@pytest.mark.parametrize("name", ["cabled", "radiated"])
def test_chunks_change_no_bit(shared, name, size):
    samples = wifi(shared, name)
    assert in_chunks(wifi_detector(), samples, size) == wifi_detector().find(samples)


def test_an_arrival_is_found_once_wherever_it_lies(rng):
    sequence = np.exp(2j * np.pi * rng.random(64))
    detector = Detector(sequence, RATE_HZ)
    for start in [0, 1, *range(760, 1100), 2000 - 64]:
        found = in_chunks(detector, stream(rng, sequence, [start], 2000, 0, 20), 300)
        assert [arrival.start for arrival in found] == [start]


@pytest.mark.parametrize("cfo_hz", [-120e3, -46e3, 977.0, 46e3])
def test_large_offset_with_echoes_dc_and_as_much_noise_as_signal(rng, sequence, cfo_hz):
    taps = [[0.8, 0, 0.4j, -0.4, 0.2], [0.8j, 0.4, 0, 0.2, -0.4]]
    samples = stream(rng, sequence, [3000, 9000], 12_000, cfo_hz, 0, taps) + (20 - 9j)
    found = Detector(sequence, RATE_HZ, max_cfo_hz=125e3).find(samples)
    assert [arrival.start for arrival in found] == [3000, 9000]
    for arrival in found:
        assert arrival.cfo_hz == pytest.approx(cfo_hz, abs=200)
        assert arrival.power == pytest.approx(1, rel=0.2)


def test_frequency_error_is_near_the_cramer_rao_bound(rng, sequence):
    starts = range(1000, 201_000, 2000)
    samples = stream(rng, sequence, starts, 202_000, 1234.0, 5)
    errors_hz = [a.cfo_hz - 1234 for a in Detector(sequence, RATE_HZ, 2e3).find(samples)]
    bound_hz = RATE_HZ / (2 * np.pi) * np.sqrt(6 / (10**0.5 * len(sequence) ** 3))
    assert len(errors_hz) == len(starts)
    assert 0.8 < np.sqrt(np.mean(np.square(errors_hz))) / bound_hz < 1.4


@pytest.mark.parametrize("antennas", [1, 2])
def test_nothing_in_noise_dc_a_tone_or_silence(rng, sequence, antennas):
    noise = complex_normal(rng, (antennas, 100_000), 1.0)
    coloured = signal.lfilter(signal.firwin(31, 0.75), 1, noise)
    tone = 30 * np.exp(0.05j * np.arange(100_000))
    detector = Detector(sequence, RATE_HZ, max_cfo_hz=20e3)
    for samples in (noise, 1e-6 * coloured, noise + 100, noise + tone, 0 * noise):
        assert detector.find(samples) == []


def test_no_wifi_frame_in_noise(rng):
    assert wifi_detector().find(complex_normal(rng, (500_000,), 1e4)) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(8), RATE_HZ), "at least 64"),
        ((np.zeros(64), RATE_HZ), "not all zero"),
        ((np.ones(64), RATE_HZ, 1e6), "half the sample rate"),
        ((np.ones(64), RATE_HZ, 0, 65), "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Detector(*arguments)


def test_samples_must_be_finite(sequence):
    with pytest.raises(ValueError, match="not finite"):
        Detector(sequence, RATE_HZ).feed(np.array([1, np.nan]))
