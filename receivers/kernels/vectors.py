"""The vector operations that the kernels are made of.

Each docstring says in NumPy what a call does; the body emits the code, and calls omit `code`.
All work in whole vectors, so every row must be padded to a multiple of LANES, as `padded` does.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from llvmlite.ir import Value, VectorType, VoidType
from numba.core import cgutils, types

from receivers.kernels.emit import (
    FLOAT,
    INDEX,
    INT,
    INTS,
    LANES,
    VECTOR,
    ZEROS,
    Array,
    Code,
    operation,
)

LINE = 16  # floats in a cache line
_STRIP = 13  # vectors of a row that stay in registers, of which AVX has 16


def padded(rows: int, columns: int) -> np.ndarray:
    """Zeros, in whole tiles, with rows that start on a cache line and span an odd number of them.

    Rows a power of two apart would compete for the same few cache sets.
    """
    rows, columns = -(-rows // LANES) * LANES, (-(-columns // LINE) | 1) * LINE
    memory = np.zeros(rows * columns + LINE, np.float32)
    start = -memory.ctypes.data // 4 % LINE
    return memory[start : start + rows * columns].reshape(rows, columns)


@operation()
def prefetch(code: Code, a: Array, index: Value) -> None:
    """Start to bring the `index`th float of a contiguous array into the cache. It cannot fault."""
    address = code.bitcast(a.address(index), cgutils.voidptr_t)
    code.llvm("prefetch.p0", VoidType(), address, INT(0), INT(2), INT(1))


@operation()
def split(code: Code, out: Array, energy: Array, pairs: Array, left: Value) -> None:
    """out[0::2, J], out[1::2, J] = real[:, J], imag[:, J]; energy[J] = sum(out[:, J] ** 2, 0).

    `pairs` is a complex matrix viewed as floats, not padded. J is LANES indices from `left`.
    """
    starts = [code.add(code.add(left, left), INDEX(n * LANES)) for n in (0, 1)]
    counts = [code.sub(pairs.shape[1], start) for start in starts]
    total = code.variable(ZEROS)
    whole = code.icmp_signed(">=", counts[1], INDEX(LANES))
    for is_whole in code.cases(code.zext(whole, INDEX), [0, 1]):
        with code.loop(pairs.shape[0]) as m:
            low, high = (
                pairs.load(start, m) if is_whole else pairs.load_some(count, start, m)
                for start, count in zip(starts, counts, strict=True)
            )
            real, imag = (code.shuffle(low, high, range(n, 2 * LANES, 2)) for n in (0, 1))
            out.store(real, left, code.add(m, m))
            out.store(imag, left, code.add(code.add(m, m), INDEX(1)))
            energy_m = code.multiply_add(real, real, code.fmul(imag, imag))
            code.store(code.fadd(code.load(total), energy_m), total)
    energy.store(code.load(total), left)


@operation()
def scale(code: Code, a: Array, factors: Array, depth: Value, left: Value) -> None:
    """a[:depth, J] *= factors[J], for LANES indices J from `left`."""
    factor = factors.load(left)
    with code.loop(depth) as m:
        a.store(code.fmul(a.load(left, m), factor), left, m)


@operation(types.float32)
def copy(code: Code, out: Array, a: Array) -> Value:
    """out[:len(a)] = a, which is not padded. Returns sum(a ** 2)."""
    total = code.variable(ZEROS)
    with code.loop(a.shape[0], LANES) as left:
        value = a.load_some(code.sub(a.shape[0], left), left)
        out.store(value, left)
        code.accumulate(total, value, value)
    return code.sum(code.load(total))


@operation()
def add_scaled(code: Code, out: Array, a: Array, z: Value, b: Array, width: Value) -> None:
    """out[:width] = a[:width] + z * b[:width]."""
    with code.loop(width, LANES) as left:
        out.store(code.multiply_add(code.splat(z), b.load(left), a.load(left)), left)


@operation(types.float32)
def weighted_energy(code: Code, a: Array, weights: Array, width: Value) -> Value:
    """sum(weights[:width] * a[:width] ** 2)."""
    total = code.variable(ZEROS)
    with code.loop(width, LANES) as left:
        value = a.load(left)
        code.accumulate(total, code.fmul(value, weights.load(left)), value)
    return code.sum(code.load(total))


@operation()
def multiply_tile(
    code: Code, out: Array, a: Array, b: Array, depth: Value, top: Value, left: Value, rows: Value
) -> None:
    """out[I, J] = a[:depth, I].T @ b[:depth, J], for LANES indices I from `top`, J from `left`.

    The second half of I is skipped if it lies at or after `rows`.
    """
    half = LANES // 2
    short = code.icmp_signed("<=", code.sub(rows, top), INDEX(half))
    for height in code.cases(code.select(short, INDEX(half), INDEX(LANES)), [half, LANES]):
        indices = [code.add(top, INDEX(i)) for i in range(height)]
        totals = [code.variable(ZEROS) for _ in indices]
        with code.loop(depth) as m:
            vector = b.load(left, m)
            for i, total in zip(indices, totals, strict=True):
                code.accumulate(total, code.splat(a.scalar(i, m)), vector)
        for i, total in zip(indices, totals, strict=True):
            out.store(code.load(total), left, i)


@operation()
def transpose_tile(code: Code, out: Array, a: Array, top: Value, left: Value) -> None:
    """out[J, I] = a[I, J].T, for LANES indices I from `top` and J from `left`."""
    rows = [a.load(left, code.add(top, INDEX(i))) for i in range(LANES)]
    half = LANES // 2
    zipped = [lane // 2 + lane % 2 * LANES for lane in range(LANES)]
    for _ in range(LANES.bit_length() - 1):  # log₂ LANES perfect shuffles make a transposition
        rows = [
            code.shuffle(rows[i], rows[i + half], [lane + offset for lane in zipped])
            for i in range(half)
            for offset in (0, half)
        ]
    for j, row in enumerate(rows):
        out.store(row, top, code.add(left, INDEX(j)))


@operation()
def combine(
    code: Code, out: Array, first: Array, a: Array, rows: Array, count: Value, width: Value
) -> None:
    """out[:width] = first[:width] - a[:count] @ rows[:count, :width]."""
    for left, value in _combination(code, first, a, rows, count, width):
        out.store(value, left)


@operation(types.float32)
def scaled_column(code: Code, a: Array, c: Array, v: Array, k: Value, count: Value) -> Value:
    """a[:count] = c[:count] * v[:count, k]. Returns a[:count] @ v[:count, k]."""
    total = code.variable(FLOAT(0))
    with code.loop(count) as j:
        entry = v.scalar(k, j)
        product = code.fmul(entry, c.scalar(j))
        code.store(product, a.address(j))
        code.store(code.llvm("fmuladd.f32", FLOAT, product, entry, code.load(total)), total)
    return code.load(total)


@operation(types.uint32)
def advance(
    code: Code, q: Array, z: Value, first: Array, a: Array, v: Array, i: Value, width: Value
) -> Value:
    """v[i] = first - a[:i] @ v[:i]; q -= z * v[i], over `width` columns. Returns `peak(q)`."""
    factor = code.splat(code.fneg(z))

    def updated() -> Iterator[Value]:
        for left, row in _combination(code, first, a, v, i, width):
            v.store(row, left, i)
            value = code.multiply_add(factor, row, q.load(left))
            q.store(value, left)
            yield value

    return _peak(code, updated())


@operation(types.uint32)
def peak(code: Code, q: Array, width: Value) -> Value:
    """nanargmax(abs(q[:width])), or 0 if none is above 0."""

    def values() -> Iterator[Value]:
        with code.loop(width, LANES) as left:
            yield q.load(left)

    return _peak(code, values())


@operation()
def inner(code: Code, out: Array, a: Array, b: Array) -> None:
    """out = sum(a * b.conj(), 0). A complex row is a vector of real and one of imaginary parts."""
    for half, total in enumerate(_inner(code, a, b)):
        out.store(total, 0, skip=half)


@operation()
def subtract_inner(code: Code, out: Array, a: Array, b: Array) -> None:
    """out -= sum(a * b.conj(), 0), for complex rows as in `inner`."""
    for half, total in enumerate(_inner(code, a, b)):
        out.store(code.fsub(out.load(0, skip=half), total), 0, skip=half)


@operation()
def weigh(code: Code, a: Array, factors: Array) -> None:
    """a *= factors[:LANES], for a complex row as in `inner`."""
    for half in 0, 1:
        a.store(code.fmul(a.load(0, skip=half), factors.load(0)), 0, skip=half)


def _inner(code: Code, a: Array, b: Array) -> tuple[Value, Value]:
    totals = {(i, j): code.variable(ZEROS) for i in (0, 1) for j in (0, 1)}
    with code.loop(a.shape[0]) as row:
        for (i, j), total in totals.items():
            code.accumulate(total, a.load(0, row, skip=i), b.load(0, row, skip=j))
    re_re, re_im, im_re, im_im = map(code.load, totals.values())
    return code.fadd(re_re, im_im), code.fsub(im_re, re_im)


def _combination(
    code: Code, first: Array, a: Array, rows: Array, count: Value, width: Value
) -> Iterator[tuple[Value, Value]]:
    """Column and value of each vector of `combine`'s result, summed in registers."""
    with code.loop(width, _STRIP * LANES) as left:
        for size in code.cases(code.vectors(code.sub(width, left)), range(1, _STRIP + 1)):
            totals = [code.variable(first.load(left, skip=n)) for n in range(size)]
            with code.loop(count) as j:
                factor = code.fneg(code.splat(a.scalar(j)))
                for n, each in enumerate(totals):
                    code.accumulate(each, factor, rows.load(left, j, skip=n))
            for n, each in enumerate(totals):
                yield code.add(left, INDEX(n * LANES)), code.load(each)


def _peak(code: Code, values: Iterable[Value]) -> Value:
    peaks, places = code.variable(ZEROS), code.variable(INTS([0] * LANES))
    here = code.variable(INTS(list(range(LANES))))
    for value in values:
        size = code.llvm(f"fabs.v{LANES}f32", VECTOR, value)
        higher = code.fcmp_ordered(">", size, code.load(peaks))
        code.store(code.select(higher, size, code.load(peaks)), peaks)
        code.store(code.select(higher, code.load(here), code.load(places)), places)
        code.store(code.add(code.load(here), INTS([LANES] * LANES)), here)
    # Positive floats sort as their bits do, so one integer maximum finds a peak with its place.
    longs = VectorType(INDEX, LANES)
    keys = code.shl(code.zext(code.bitcast(code.load(peaks), INTS), longs), longs([32] * LANES))
    keys = code.or_(keys, code.zext(code.not_(code.load(places)), longs))
    return code.not_(code.trunc(code.llvm(f"vector.reduce.smax.v{LANES}i64", INDEX, keys), INT))
