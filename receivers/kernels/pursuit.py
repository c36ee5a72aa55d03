"""Algorithm 1 from the Gram matrix G = HᵀH, which a subcarrier's symbols share.

Columns are scaled to unit length and y to unit noise, which changes no decision. Ω is never
formed: step i has u_i = Ωh_k, and needs only v_i = Hᵀu_i and the coefficients w_i of u_i in the
chosen columns. With q = Hᵀr, k = argmax |q| and α = q_k²:

    a_j = c_j v_j[k]       d = 1 − Σ a_j v_j[k]       c_i = α / (1 + αd)       z = c_i q_k
    w_i = e_i − Σ a_j w_j          x̂ += z w_i
    v_i = G[k] − Σ a_j v_j         q −= z v_i                      (sums over the steps j < i)

The stopping rule needs no antenna-length vector either:

    ‖r‖² = yᵀr − Σ x̂_j²/α_j, and yᵀr falls by z q_k
    Tr Ω falls by c_i ‖u_i‖², and ‖u_i‖² = d − Σ w_i[j]²/α_j
"""

from typing import NamedTuple

import numpy as np

from receivers.kernels.compiling import kernel, part
from receivers.kernels.matrices import (
    BATCH,
    ONE,
    TINY,
    ZERO,
    Loaded,
    gram_matrix,
    load_channel,
    load_symbols,
    multiply,
    room,
)
from receivers.kernels.vectors import (
    add_scaled,
    advance,
    combine,
    padded,
    peak,
    scaled_column,
    weighted_energy,
)

_NOISE_FLOOR = np.float32(1e-10)  # of ‖y‖²: the noise assumed when there is less
_SPANNED = np.float32(5e-7)  # a smaller d is rounding: the chosen columns span this one
_ROUNDING = np.float32(2e-6)  # of ‖y‖²: how far off ‖r‖² can be when it comes from differences


class Scratch(NamedTuple):
    """One thread's working memory."""

    loaded: Loaded
    gram: np.ndarray
    q: np.ndarray  # a row for each symbol of the batch
    v: np.ndarray
    w: np.ndarray  # lower triangular
    estimates: np.ndarray  # x̂ in the order chosen, after i steps in row i % 2
    inverse_powers: np.ndarray  # 1/α in the order chosen, and zeros after them
    a: np.ndarray
    c: np.ndarray
    zeros: np.ndarray
    chosen: np.ndarray


def scratch(antennas: int, devices: int) -> Scratch:
    """Working memory for `pursue`."""
    inverse_powers, a, c, zeros = padded(4, devices)[:4]
    return Scratch(
        loaded=room(antennas, devices),
        gram=padded(devices, devices),
        q=padded(BATCH, devices),
        v=padded(devices, devices),
        w=padded(devices, devices),
        estimates=padded(2, devices),
        inverse_powers=inverse_powers,
        a=a,
        c=c,
        zeros=zeros,
        chosen=np.zeros(devices, np.uint32),
    )


@kernel
def pursue(
    x: np.ndarray,
    y: np.ndarray,
    h: np.ndarray,
    start: int,
    stop: int,
    work: Scratch,
    s: float,
    significance: float,
) -> bool:
    """Fill x[:, start:stop]. y and h are viewed as floats. False if they are not finite."""
    symbols, subcarriers, depth = y.shape
    devices, loaded = x.shape[2], work.loaded
    for n in range(start, stop):
        if not load_channel(loaded, h[n], True):
            return False
        gram_matrix(work.gram, loaded.columns, depth, devices, h[(n + 1) % subcarriers])
        for first in range(0, symbols, BATCH):
            batch = y[first : first + BATCH, n]
            if not load_symbols(loaded, batch):
                return False
            multiply(work.q, loaded.heard, loaded.columns, depth, len(batch), devices)
            for t in range(len(batch)):
                out = x[first + t, n]
                for k in range(devices):
                    out[k] = 0
                sigma = np.sqrt(max(s, _NOISE_FLOOR * loaded.energies[t], TINY))
                kept = _steps(work, t, depth, ONE / sigma, significance)
                for i in range(kept):
                    k = work.chosen[i]
                    out[k] = work.estimates[kept % 2, i] * sigma * loaded.gains[k]
    return True


@part
def _steps(work: Scratch, t: int, depth: int, gain: float, significance: float) -> int:
    """Run symbol t of the batch, which `gain` scales to unit noise. Returns the steps kept."""
    q, v, w, a, c = work.q[t], work.v, work.w, work.a, work.c
    inverse_powers, devices = work.inverse_powers, len(work.chosen)
    add_scaled(q, work.zeros, gain, q, devices)
    add_scaled(inverse_powers, work.zeros, ZERO, work.zeros, devices)
    match = work.loaded.energies[t] * gain * gain  # yᵀr
    trace, doubt = np.float32(depth), _ROUNDING * match
    k = peak(q, devices)
    for i in range(devices):
        q_k = q[k]
        alpha = q_k * q_k
        if not alpha > 1e-12:  # no device that is left explains anything
            return i
        work.chosen[i], q[k] = k, np.nan

        d = max(ONE - scaled_column(a, c, v, k, i), _SPANNED)
        gamma = ONE + alpha * d
        c[i] = c_i = alpha / gamma
        z = c_i * q_k
        estimate = work.estimates[(i + 1) % 2]
        combine(w[i], work.zeros, a, w, i, i)
        add_scaled(estimate, work.estimates[i % 2], z, w[i], i)

        fall = c_i * (d - weighted_energy(w[i], inverse_powers, i))
        trace -= fall
        match -= z * q_k
        residual = match - weighted_energy(estimate, inverse_powers, i) - c_i * c_i
        # Step i's own entries come last: a vector load must wait for a scalar store inside it.
        w[i, i], estimate[i], inverse_powers[i] = ONE, z, ONE / alpha
        limit = trace - fall / (gamma + gamma)
        if abs(residual - limit) < doubt:
            residual = _residual_energy(work, t, depth, gain, i + 1)
        if residual < limit:
            return i + (alpha > significance * d)
        k = advance(q, z, work.gram[k], a, v, i, devices)
    return devices


@part
def _residual_energy(work: Scratch, t: int, depth: int, gain: float, steps: int) -> np.float32:
    """‖y − Hx̂‖², the slow way, which does not cancel when the noise is weak."""
    energy = ZERO
    for m in range(depth):
        r = work.loaded.heard[m, t] * gain
        for i in range(steps):
            r -= work.loaded.columns[m, work.chosen[i]] * work.estimates[steps % 2, i]
        energy += r * r
    return energy
