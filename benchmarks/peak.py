"""The processor's float32 multiply-add peak, and how many multiply-adds `cs` needs."""

import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from llvmlite.ir import Value

from receivers.kernels.emit import LANES, Array, Code, operation

_CHAINS, _TURNS = 12, 10_000_000  # enough independent sums to fill two units with four stages


@operation()
def _spin(code: Code, values: Array, turns: Value) -> None:
    totals = [code.variable(values.load(0, skip=n)) for n in range(_CHAINS)]
    factor = values.load(0, skip=_CHAINS)
    with code.loop(turns):
        for total in totals:
            code.accumulate(total, factor, factor)
    for n, total in enumerate(totals):
        values.store(code.load(total), 0, skip=n)


@numba.njit(nogil=True)
def _work(values: np.ndarray) -> None:
    _spin(values, _TURNS)


def multiply_adds_per_second(threads: int) -> float:
    """With every operand in a register, on so many threads at once."""
    fastest = np.inf
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(15):
            arrays = [np.ones((_CHAINS + 1) * LANES, np.float32) for _ in range(threads)]
            began = time.perf_counter()
            list(pool.map(_work, arrays))
            fastest = min(fastest, time.perf_counter() - began)
    return threads * _TURNS * _CHAINS * LANES / fastest


def cs_multiply_adds(x: np.ndarray, antennas: int) -> float:
    """What decoding to x takes, without padding: half of HᵀH, Hᵀy, and each step's v and q."""
    symbols, subcarriers, devices = x.shape
    steps = np.count_nonzero(x, axis=2).astype(float)
    shared = subcarriers * 2 * antennas * devices * ((devices + 1) / 2 + symbols)
    return shared + float(np.sum(devices * steps * (steps + 1) / 2))
