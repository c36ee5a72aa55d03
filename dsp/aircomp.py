"""Transceivers for devices that share resources: to let the air add them, or to tell them apart.

The sum is Σₖ aₖuₖ, of unit-power symbols uₖ.

On a subcarrier, device k sends bₖuₖ and the server takes fᴴy = Σₖ eₖbₖuₖ + fᴴz, with eₖ = fᴴhₖ. The
uₖ are taken as independent, and a device may spend a mean power of 1 over all subcarriers.
"""

import numpy as np
from scipy.special import exp1

_TINY = 1e-30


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
