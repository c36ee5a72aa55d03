"""The compressive-sensing receivers."""

import numba
import numpy as np

from receivers.arguments import checked


def cs(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Algorithm 1, keeping the last device if it is significant."""
    y, h, noise_var = checked(y, h, noise_var)
    return _decode(y, h, noise_var / 2, 6.0)


def cs_paper(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Algorithm 1 as printed."""
    y, h, noise_var = checked(y, h, noise_var)
    return _decode(y, h, noise_var / 2, 1e30)


@numba.njit(cache=True, parallel=True, fastmath=True, error_model="numpy")
def _decode(y: np.ndarray, h: np.ndarray, s: float, significance: float) -> np.ndarray:
    x = np.zeros((y.shape[0], h.shape[0], h.shape[2]), np.float32)
    for n in numba.prange(h.shape[0]):
        _subcarrier(y[:, n], h[n], s, significance, x[:, n])
    return x


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _subcarrier(
    y: np.ndarray, h: np.ndarray, noise: float, significance: float, x: np.ndarray
) -> None:
    antennas, devices = h.shape
    width = devices + 2 * antennas
    rows = np.zeros((devices, width), np.float32)
    for m in range(antennas):
        for k in range(devices):
            a, b = h[m, k].real, h[m, k].imag
            rows[k, devices + 2 * m], rows[k, devices + 2 * m + 1] = a, b
    columns = np.ascontiguousarray(rows[:, devices:].T)
    for k in range(devices):
        for m in range(2 * antennas):
            a = columns[m, k]
            for i in range(devices):
                rows[k, i] += a * columns[m, i]
    v = np.empty((devices, width), np.float32)
    q = np.empty(width, np.float32)
    c, z = np.empty(devices, np.float32), np.empty(devices, np.float32)
    chosen = np.empty(devices, np.int64)
    weight = np.empty(devices, np.float32)
    for symbol in range(len(y)):
        q[:] = 0
        energy = 0.0
        for m in range(2 * antennas):
            a = y[symbol, m // 2].imag if m % 2 else y[symbol, m // 2].real
            q[devices + m] = a
            energy += a * a
            for k in range(devices):
                q[k] += a * columns[m, k]
        for k in range(devices):
            weight[k] = 1 / rows[k, k] if rows[k, k] > 0 else 0
        s = max(noise, 1e-7 * energy / antennas)
        trace, kept = 2.0 * antennas, 0
        for i in range(devices):
            k, best = 0, 0.0
            for j in range(devices):
                if q[j] * q[j] * weight[j] > best:
                    k, best = j, q[j] * q[j] * weight[j]
            if best == 0:
                break
            alpha, qk = best * weight[k], q[k]
            weight[k] = 0
            for m in range(width):
                v[i, m] = rows[k, m]
            for j in range(i):
                a = c[j] * v[j, k]
                for m in range(width):
                    v[i, m] -= a * v[j, m]
            d = max(v[i, k], 0)
            c[i] = alpha / (s + alpha * d)
            z[i], chosen[i] = c[i] * qk, k
            a = z[i]
            for m in range(width):
                q[m] -= a * v[i, m]
            rr, uu = 0.0, 0.0
            for m in range(devices, width):
                rr += q[m] * q[m]
                uu += v[i, m] * v[i, m]
            trace -= c[i] * uu
            if rr < s * (trace - c[i] * uu / (2 * (1 + alpha * d / s))):
                kept += qk * qk > significance * s * d
                break
            kept += 1
        for i in range(kept - 1, -1, -1):
            total = 0.0
            for j in range(i + 1, kept):
                total += v[i, chosen[j]] * x[symbol, chosen[j]]
            x[symbol, chosen[i]] = z[i] - c[i] * total
