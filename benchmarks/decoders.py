"""Time our receivers and their peers on one frame, side by side."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

import receivers
from benchmarks import peers
from benchmarks.frames import Frame
from benchmarks.peak import cs_multiply_adds
from receivers.kernels.threads import limited
from receivers.reference import plain_cs
from receivers.sparse import SIGNIFICANCE

SAMPLE = 32  # the slow peers decode one subcarrier in so many, and their time is scaled up
_REPEATS = 7
_SETTLE_S = 0.12  # BLAS and OpenMP threads spin for about 0.1 s after their last job

CS, LMMSE = "`receivers.cs`", "`receivers.lmmse`"
NUMPY, TORCH = "NumPy LMMSE, best settings", "torch LMMSE, best settings"
ONE_CALL = "NumPy LMMSE, the frame in one call"
PLAIN, SKLEARN = "plain Algorithm 1", "scikit-learn `orthogonal_mp_gram`"


@dataclass(frozen=True)
class Timings:
    """One frame's figures."""

    seconds: dict[int, dict[str, float]]  # by number of threads, then by decoder
    mean_steps: float
    multiply_adds: float  # of `cs`
    agreement: float  # share of resources with the plain algorithm's devices, the worse receiver


def time_decoders(frame: Frame, thread_counts: list[int]) -> Timings:
    """Every decoder's best time for the frame."""
    sample = frame.every(SAMPLE)
    _check_peers(sample)
    seconds: dict[int, dict[str, float]] = {}
    for threads in thread_counts:
        seconds[threads] = best_of(_REPEATS, _fast_jobs(frame, threads))
        slow = {PLAIN: partial(plain_cs, significance=SIGNIFICANCE), SKLEARN: peers.sklearn_omp}
        jobs = {name: peers.in_one_call(solver, sample, threads) for name, solver in slow.items()}
        seconds[threads] |= {name: SAMPLE * taken for name, taken in best_of(2, jobs).items()}
    x = receivers.cs(frame.y, frame.h, frame.noise_var)
    return Timings(
        seconds=seconds,
        mean_steps=float(np.count_nonzero(x, axis=2).mean()),
        multiply_adds=cs_multiply_adds(x, frame.h.shape[1]),
        agreement=_agreement(sample),
    )


def numpy_lmmse_seconds(frame: Frame) -> dict[str, float]:
    """NumPy's two times on one thread, which whole rounds are held against."""
    one_call = peers.in_one_call(peers.numpy_lmmse, frame, 1)
    return best_of(_REPEATS, {NUMPY: _best_setting("NumPy", frame, 1), ONE_CALL: one_call})


def best_of(repeats: int, jobs: dict[str, peers.Job]) -> dict[str, float]:
    """Each job's shortest time. They take turns, so that a slow spell hits them all alike."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            time.sleep(_SETTLE_S)
            began = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - began)
    return best


def _fast_jobs(frame: Frame, threads: int) -> dict[str, peers.Job]:
    def ours(receiver: peers.Solver) -> None:
        with limited(threads):
            receiver(frame.y, frame.h, frame.noise_var)

    return {
        CS: partial(ours, receivers.cs),
        LMMSE: partial(ours, receivers.lmmse),
        ONE_CALL: peers.in_one_call(peers.numpy_lmmse, frame, threads),
        TORCH: _best_setting("torch", frame, threads),
        NUMPY: _best_setting("NumPy", frame, threads),
    }


def _best_setting(library: str, frame: Frame, threads: int) -> peers.Job:
    jobs = {str(n): job for n, job in enumerate(peers.lmmse_settings(library, frame, threads))}
    seconds = best_of(1, jobs)
    finalists = {name: jobs[name] for name in sorted(jobs, key=seconds.__getitem__)[:3]}
    seconds = best_of(2, finalists)
    return jobs[min(seconds, key=seconds.__getitem__)]


def _check_peers(frame: Frame) -> None:
    """A time means nothing unless the answer is the same."""
    arguments = frame.y, frame.h, frame.noise_var
    ours = receivers.lmmse(*arguments).transpose(1, 0, 2)
    for solvers in peers.LMMSE_SOLVERS.values():
        for solver in solvers:
            np.testing.assert_allclose(solver(*arguments), ours, atol=1e-2)
    # OMP has another stopping rule and no shrinkage, so it can only be close.
    omp, cs = peers.sklearn_omp(*arguments).transpose(1, 0, 2), receivers.cs(*arguments)
    assert np.corrcoef(omp.ravel(), cs.ravel())[0, 1] > 0.7


def _agreement(frame: Frame) -> float:
    arguments = frame.y, frame.h, frame.noise_var
    return min(
        float(((fast(*arguments) != 0) == (plain_cs(*arguments, test) != 0)).all(axis=2).mean())
        for fast, test in ((receivers.cs, SIGNIFICANCE), (receivers.cs_paper, None))
    )
