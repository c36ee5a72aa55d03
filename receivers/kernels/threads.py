"""Share work out among the cores: a round's blocks, or a frame's subcarriers or devices.

These are plain threads. Starting Numba's own pool, even by asking for its size, resets torch's
thread count and makes a later fork unsafe.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import numba
import numpy as np

from receivers.side import check_finite

_SYMBOLS_PER_THREAD = 20_000  # with fewer to decode, starting a thread costs more than it saves
_BLOCKS_PER_THREAD = 16  # so that a core that is held up delays the frame little
_limit: ContextVar[int | None] = ContextVar("threads", default=None)

Ranges = Iterable[tuple[int, int]]  # (first, stop)
R = TypeVar("R")


def available() -> int:
    """Threads for one call: the `limited` number, or else NUMBA_NUM_THREADS, or one a core."""
    return _limit.get() or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    """Meanwhile, this thread's calls use at most so many threads. None changes nothing."""
    token = _limit.set(min(threads or available(), available()))
    try:
        yield
    finally:
        _limit.reset(token)


def share_out(job: Callable[[int, int], object], count: int, symbols_each: int) -> None:
    """Call `job(first, stop)` on ranges that together cover `range(count)`, and wait for them.

    The ranges depend on the number of threads, so an item's result must not depend on its range.
    """
    _on_threads(lambda ranges: [job(*each) for each in ranges], count, count * symbols_each)


def in_order(jobs: Sequence[Callable[[], R]]) -> Generator[R, None, None]:
    """Each job's result in turn, while the threads work on the next. Close it to end them.

    One job for each thread is under way, and one more waits.
    """
    threads, pending = min(available(), len(jobs)), deque[Future[R]]()
    if threads <= 1:
        yield from (job() for job in jobs)
        return
    with limited(available() // threads):
        context = copy_context()
    pool = ThreadPoolExecutor(threads)
    try:
        for job in jobs:
            pending.append(pool.submit(context.copy().run, job))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _on_threads(work: Callable[[Ranges], Any], count: int, symbols: int) -> list[Any]:
    """Each thread's result of `work`. All draw from one iterator of the ranges of `count` items."""
    threads = min(available(), count, symbols // _SYMBOLS_PER_THREAD + 1)
    if threads <= 1:
        return [work([(0, count)])]
    size = -(-count // (threads * _BLOCKS_PER_THREAD))
    ranges = iter([(first, min(first + size, count)) for first in range(0, count, size)])
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work, ranges) for _ in range(threads - 1)]
        return [work(ranges), *(other.result() for other in others)]


def in_groups(job: Callable[[slice], object], count: int, symbols_each: int, symbols: int) -> None:
    """Call `job` on slices of `range(count)` that hold about so many `symbols`, or else one item.

    The slices are the same for any number of threads, so a job may pool the items of its own.
    """
    size = max(1, symbols // symbols_each)

    def groups(first: int, stop: int) -> None:
        for group in range(first, stop):
            job(slice(group * size, (group + 1) * size))

    share_out(groups, -(-count // size), min(size, count) * symbols_each)


def decode(
    kernel: Callable[..., bool],
    scratch: Callable[[int, int], Any],
    y: np.ndarray,
    h: np.ndarray,
    *settings: float,
) -> np.ndarray:
    """x from `kernel(x, y, h, start, stop, scratch(antennas, devices), *settings)`.

    No subcarrier's result depends on another's, and so none on the number of threads.
    """
    subcarriers, antennas, devices = h.shape
    shape = (len(y), subcarriers, devices)
    if y.size == 0 or h.size == 0:
        return np.zeros(shape, np.float32)
    x = np.empty(shape, np.float32)
    arrays, numbers = (x, _floats(y), _floats(h)), [np.float32(each) for each in settings]

    def work(ranges: Ranges) -> bool:
        own = scratch(antennas, devices)
        return all(kernel(*arrays, first, stop, own, *numbers) for first, stop in ranges)

    if not all(_on_threads(work, subcarriers, x.size)):
        check_finite(y, h)
        raise ValueError(
            "y or h has entries whose squares overflow float32; scale both to below 1e15, and "
            "noise_var by the square of that factor"
        )
    return x


def _floats(values: np.ndarray) -> np.ndarray:
    """Always read-only, because Numba would compile once more for arrays that are."""
    view = values.view(np.float32)
    view.flags.writeable = False
    return view
