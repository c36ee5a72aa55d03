"""Transceivers for devices that share resources: to let the air add them, or to tell them apart.

The sum is Σₖ aₖuₖ, of unit-power symbols uₖ.

On a subcarrier, device k sends bₖuₖ and the server takes fᴴy = Σₖ eₖbₖuₖ + fᴴz, with eₖ = fᴴhₖ. The
uₖ are taken as independent, and a device may spend a mean power of 1 over all subcarriers.
"""

import numpy as np
from scipy.special import exp1

_NEWTON_STEPS = 3
_LEAST_NOISE = 1e-9  # of the mean |h|², so that a noiseless channel has a combiner too
_TINY = 1e-30
_PRETENDED_NOISE = 2.0, 0.02  # first and last, over the neediest device's βₖ / aₖ²
_OVERSHOOT = 0.8


def truncated_inversion(
    h: np.ndarray, gains: np.ndarray, amplitudes: np.ndarray, threshold: float
) -> tuple[np.ndarray, float]:
    """bₖ = aₖ√ρ / hₖ where |hₖ|² ≥ threshold · βₖ, and 0 elsewhere.

    h: (subcarriers, devices). gains: βₖ, the mean of |hₖ|² over the fading. amplitudes: aₖ.
    Returns b, shaped like h, and √ρ. With ρ = minₖ βₖ / (aₖ² E₁(threshold)) the device that has to
    spend most has a mean power of 1 over Rayleigh fading.
    """
    root = float(np.sqrt(1 / max((amplitudes**2 / gains).max(), _TINY) / exp1(threshold)))
    power = np.square(np.abs(h))
    inverse = np.divide(h.conj(), power, np.zeros_like(h), where=power >= threshold * gains)
    return inverse * (root * amplitudes).astype(np.float32), root


def regularised_inversion(e: np.ndarray, load: np.ndarray, budget: float) -> np.ndarray:
    """b = ē / (|e|² + λ), with the least λ ≥ 0 at which Σ load · |b|² is within the budget.

    e, load: (subcarriers,), the channel and the energy of the symbols that go on each.
    """
    gain = np.square(np.abs(e), dtype=np.float64)
    weight, regulariser = load * gain, _TINY
    for _ in range(50):
        inverse = 1 / (gain + regulariser)
        terms = weight * inverse * inverse
        spent = terms.sum()
        if spent <= budget * 1.001:
            break
        # Newton's step for 1 / √spent, which is concave and nearly linear in λ.
        regulariser += (np.sqrt(spent / budget) - 1) * spent / (terms @ inverse)
    return (e.conj() * inverse * np.sqrt(budget / max(spent, budget))).astype(np.complex64)


def mmse_combiner(
    h: np.ndarray, noise: np.ndarray, amplitudes: np.ndarray, iterations: int
) -> np.ndarray:
    """The combiner f (subcarriers, antennas) for devices that use `regularised_inversion`.

    h: (subcarriers, antennas, devices). noise: (antennas,). amplitudes: aₖ, all above 0.
    The error of the sum is minimised over precoders and combiner in turn, which finds a local
    optimum. At a low noise that hardly turns the combiner, as every precoder fits the last one. So
    on several antennas all but the last step pretend a falling noise, and overshoot.
    """
    gains = np.square(np.abs(h)).mean(axis=(0, 1))
    level = float(np.sqrt(gains.mean())) or 1.0
    h, a = h / np.float32(level), amplitudes.astype(np.float32)
    true_noise = np.maximum(noise / level**2, _LEAST_NOISE)
    early = max(iterations - 1, 0) if h.shape[1] > 1 else 0
    pretended = np.geomspace(*_PRETENDED_NOISE, early) * (gains / level**2 / a**2).min()
    f, regularisers = _strongest_direction(h, a), np.zeros(len(a))
    for step in range(iterations + 1):
        noise = np.maximum(true_noise, pretended[step]) if step < early else true_noise
        e = (f.conj()[:, None] @ h)[:, 0]
        gain = np.square(np.abs(e))
        price = float((np.square(np.abs(f)) @ noise).mean())
        regularisers, scale = _best_scale(gain, a, price, regularisers)
        if step == iterations:
            break
        b = e.conj() / (gain + regularisers.astype(np.float32) + np.float32(_TINY)) * (a / scale)
        arriving = h * b.astype(np.complex64)[:, None]
        covariance = (arriving @ arriving.conj().transpose(0, 2, 1)) + np.diag(noise)
        # Single precision cannot tell a smaller noise from none, and would leave this singular.
        covariance += (
            1e-6 * np.einsum("nmm->n", covariance).real[:, None, None] * np.eye(len(noise))
        )
        best = np.linalg.solve(covariance, (arriving @ a)[..., None])[..., 0]
        f = (best + _OVERSHOOT * (step < early) * (best - scale * f)).astype(np.complex64)
        regularisers *= scale**2
    return f * np.float32(scale / level)


def _strongest_direction(h: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Near the principal direction of the devices' channels, with the neediest counting most."""
    power = np.square(np.abs(h)).sum(axis=1, keepdims=True) + np.float32(1e-12)
    weighted, f = h * (amplitudes**2 / power), h.sum(axis=2) + np.float32(1e-6)
    for _ in range(4):
        f = (weighted @ (f.conj()[:, None] @ h).conj().transpose(0, 2, 1))[..., 0]
        f /= np.linalg.norm(f, axis=1, keepdims=True) + np.float32(_TINY)
    return f


def _best_scale(
    gain: np.ndarray, amplitudes: np.ndarray, price: float, regularisers: np.ndarray
) -> tuple[np.ndarray, float]:
    """The best factor t on the combiner, and with it each device's μₖ = λₖ / t².

    gain: |e|², (subcarriers, devices). price: the mean noise power behind the combiner.
    Alternation alone finds t only slowly when the noise is low. At the optimum Σμₖ = price, and
    every device with μₖ > 0 is at its budget: φₖ(μₖ) = 1/t, with
    φₖ(μ) = (aₖ² mean |e|²/(|e|² + μ)²)^-½.
    """
    floor = np.float32(1e-12 * gain.mean() + _TINY)
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / (gain + (regularisers + floor).astype(np.float32))
        terms = gain * inverse * inverse
        spent = terms.mean(axis=0, dtype=np.float64) + _TINY
        phi = 1 / (amplitudes * np.sqrt(spent))
        slope = phi * ((terms * inverse).mean(axis=0, dtype=np.float64) + _TINY) / spent
        # With each φₖ taken as linear, this is water-filling.
        bottoms = phi - slope * regularisers
        order = np.argsort(bottoms)
        levels = (price + np.cumsum((bottoms / slope)[order])) / np.cumsum(1 / slope[order])
        level = levels.min()
        regularisers = np.maximum(level - bottoms, 0) / slope
    return regularisers, float(1 / level)


def lmmse_filters(h: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W = (HᴴN⁻¹H + I)⁻¹HᴴN⁻¹ for symbols of unit power, and the diagonal of WH.

    h: (subcarriers, antennas, devices). noise: (antennas,).
    Returns (subcarriers, devices, antennas), and each device's gain (subcarriers, devices).
    """
    h = h.astype(np.complex128)
    noise = np.maximum(noise, 1e-10 * np.square(np.abs(h)).mean() + 1e-300)
    matched = h.conj().transpose(0, 2, 1) / noise
    filters = np.linalg.solve(matched @ h + np.eye(h.shape[2]), matched)
    return filters.astype(np.complex64), np.einsum("nkm,nmk->nk", filters, h).real
