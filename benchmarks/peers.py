"""What a researcher would use without this package, each written to be as fast as it can be."""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import sklearn
import torch
from sklearn.linear_model import orthogonal_mp_gram
from threadpoolctl import ThreadpoolController

from benchmarks.frames import Frame

Solver = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
Job = Callable[[], object]

_BLOCKS = (8, 32, 128)  # subcarriers at a time: small blocks stay in the cache
_POOLS = ThreadpoolController()


def numpy_lmmse(y: np.ndarray, h: np.ndarray, noise_var: float, invert: bool = False) -> np.ndarray:
    """Float32, one system of size min(K, 2M) a subcarrier. Returns (subcarriers, symbols, K)."""
    h = np.concatenate([h.real, h.imag], axis=1)
    y = np.concatenate([y.real, y.imag], axis=2).transpose(1, 2, 0)
    wide = h.shape[2] > h.shape[1]
    gram, right = (h @ h.mT, y) if wide else (h.mT @ h, h.mT @ y)
    np.einsum("nii->ni", gram)[...] += noise_var / 2
    solved = np.linalg.inv(gram) @ right if invert else np.linalg.solve(gram, right)
    return solved.mT @ h if wide else solved.mT


def torch_lmmse(y: np.ndarray, h: np.ndarray, noise_var: float, lu: bool = False) -> np.ndarray:
    """`numpy_lmmse` in torch, which has a batched Cholesky solver as well."""
    heard, channel = torch.from_numpy(y), torch.from_numpy(h)
    channel = torch.cat([channel.real, channel.imag], 1)
    heard = torch.cat([heard.real, heard.imag], 2).permute(1, 2, 0)
    wide = channel.shape[2] > channel.shape[1]
    gram, right = (
        (channel @ channel.mT, heard) if wide else (channel.mT @ channel, channel.mT @ heard)
    )
    gram.diagonal(dim1=1, dim2=2).add_(noise_var / 2)
    # On several threads, torch's batched LU gives broken pivots for 200 × 200 matrices under MKL.
    if lu and torch.get_num_threads() == 1:
        solved = torch.linalg.solve_ex(gram, right).result
    else:
        solved = torch.cholesky_solve(right, torch.linalg.cholesky_ex(gram).L)
    return (solved.mT @ channel if wide else solved.mT).numpy()


LMMSE_SOLVERS: dict[str, list[Solver]] = {
    "NumPy": [numpy_lmmse, functools.partial(numpy_lmmse, invert=True)],
    "torch": [torch_lmmse, functools.partial(torch_lmmse, lu=True)],
}


def lmmse_settings(library: str, frame: Frame, threads: int) -> list[Job]:
    """Each solver on the whole frame with the library's threads, and in blocks on our own."""
    jobs: list[Job] = []
    for solver, block in itertools.product(LMMSE_SOLVERS[library], (None, *_BLOCKS)):
        if block is None:
            jobs.append(in_one_call(solver, frame, threads))
        else:
            jobs.append(functools.partial(_in_blocks, solver, frame, block, threads))
    return jobs


def in_one_call(solver: Solver, frame: Frame, threads: int) -> Job:
    """A job that hands the solver the whole frame, with so many threads in BLAS and torch."""

    def job() -> object:
        torch.set_num_threads(threads)
        with _POOLS.limit(limits=threads, user_api="blas"):
            return solver(frame.y, frame.h, frame.noise_var)

    return job


def _in_blocks(solver: Solver, frame: Frame, block: int, threads: int) -> list[np.ndarray]:
    def solve(at: int) -> np.ndarray:
        return solver(frame.y[:, at : at + block], frame.h[at : at + block], frame.noise_var)

    starts = range(0, len(frame.h), block)
    torch.set_num_threads(1)
    with (
        _POOLS.limit(limits=1, user_api="blas"),
        ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool,
    ):
        return list((pool.map if threads > 1 else map)(solve, starts))


def sklearn_omp(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Float32 OMP down to the noise's energy, unchecked, with one Gram matrix a subcarrier."""
    h = np.concatenate([h.real, h.imag], axis=1)
    y = np.concatenate([y.real, y.imag], axis=2).transpose(1, 2, 0)
    norms = np.linalg.norm(h, axis=1, keepdims=True)
    h /= norms
    options = {"tol": h.shape[1] * noise_var / 2, "copy_Gram": False, "copy_Xy": False}
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        x = [
            orthogonal_mp_gram(a.T @ a, a.T @ b, norms_squared=(b * b).sum(axis=0), **options).T
            for a, b in zip(h, y, strict=True)
        ]
    return np.stack(x) / norms
