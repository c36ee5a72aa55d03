"""Carrier leaks: finding the tones in a sounding's silence, and taking them out of a capture.

A transmitter's carrier leaks past its mixer. Pre-correction moves the signal onto the receiver's
frequency but not the leak, so a radio hears r[m, n] = frame + Σ_k a[m, k](n)·exp(j2π·f_k·n), with
f_k the offset of transmitter k's crystal, among the data subcarriers. The receiver's own DC is one
more such tone, at 0. Frequencies are in cycles a sample, and captures are (antennas, samples).
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from dsp.sync.transmit import tone

_STANDS_OUT = 40.0  # times the median bin; the highest bin of noise reaches about 13
_MAX_STRANGERS = 16
_SAME_TONE_BINS = 1.5
_BLOCK = 256  # samples over which the power is taken as even


def find_tones(
    silence: np.ndarray, known: Sequence[float], least_power: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The tones in samples that hold nothing else but noise: their frequencies and mean powers.

    The `known` frequencies come first. After them come those that stand out of the noise with at
    least `least_power`: a transmitter that has not been ranged, or a spur.
    """
    count, cycles = silence.shape[1], list(known)
    while True:
        basis = _tones(cycles, count)
        # The ridge lets tones that are too close to tell apart share their power.
        gram = basis.conj() @ basis.T + 1e-4 * count * np.eye(len(cycles))
        amplitudes = np.linalg.solve(gram, basis.conj() @ silence.T).astype(np.complex64)
        stranger = _strongest(silence - amplitudes.T @ basis, cycles, least_power)
        if stranger is None or len(cycles) == len(known) + _MAX_STRANGERS:
            return np.array(cycles), np.mean(np.abs(amplitudes) ** 2, axis=1, dtype=float)
        cycles.append(stranger)


def remove_tones(
    capture: np.ndarray, cycles: Sequence[float], powers: Sequence[float], drift_rad: float
) -> np.ndarray:
    """The capture without the tones, whose phases may turn by about `drift_rad` over its length.

    This is the MMSE estimate of each tone's amplitude and slope, with `powers` as their prior and
    the frame as noise. Silent stretches weigh most. Elsewhere a tone that is taken out takes about
    one of the frame's dimensions with it.
    """
    count = capture.shape[1]
    steady = _tones(cycles, count)
    basis = np.concatenate([steady, steady * np.linspace(-0.5, 0.5, count, dtype=np.float32)])
    prior = np.concatenate([powers, np.multiply(powers, drift_rad**2)]) + 1e-30
    rest, edges = capture, np.arange(0, max(1, count - _BLOCK), _BLOCK)
    lengths = np.diff(edges, append=count)
    for _ in range(2):  # the first pass takes the tones themselves for noise
        power = np.add.reduceat(np.mean(np.abs(rest) ** 2, axis=0), edges) / lengths
        weight = 1 / np.maximum(power, 1e-4 * power.mean() + 1e-30)
        weighted = basis.conj() * weight.repeat(lengths).astype(np.float32)
        gram = (weighted @ basis.T).astype(complex)
        gram += np.diag(1 / prior + 1e-6 * gram.diagonal().real)
        fit = np.linalg.solve(gram, weighted @ capture.T).astype(np.complex64)
        rest = capture - fit.T @ basis
    return rest


def peak_cycles(power: np.ndarray, peak: int) -> float:
    """The frequency of a power spectrum's peak, refined by a parabola through three bins in dB."""
    size = len(power)
    left, top, right = np.log(power[[peak - 1, peak, (peak + 1) % size]], dtype=float)
    return float(((peak + (left - right) / (2 * (left - 2 * top + right))) / size + 0.5) % 1 - 0.5)


def _tones(cycles: Sequence[float], count: int) -> np.ndarray:
    return np.array([tone(each, count) for each in cycles], np.complex64).reshape(-1, count)


def _strongest(rest: np.ndarray, taken: Sequence[float], least_power: float) -> float | None:
    """The frequency of the strongest tone that is none of those `taken`, if there is one."""
    count = rest.shape[1]
    size = fft.next_fast_len(2 * count)
    taper = np.hanning(count).astype(np.float32) * np.float32(2 / count)
    power = np.mean(np.abs(fft.fft(rest * taper, size)) ** 2, axis=0) + 1e-30
    peaks = (power > np.roll(power, 1)) & (power >= np.roll(power, -1))
    peaks &= power > max(_STANDS_OUT * np.median(power), least_power)
    for peak in sorted(np.flatnonzero(peaks), key=lambda index: -power[index]):
        found = peak_cycles(power, int(peak))
        if all(abs(found - other) * count > _SAME_TONE_BINS for other in taken):
            return found
    return None
