"""Time the receivers against their peers, and whole rounds on each link. Prints Markdown.

python -m benchmarks.speed --data DIR [--update docs/speed.md]
"""

import argparse
import contextlib
import platform
import sys
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks import decoders, rounds
from benchmarks.decoders import CS, LMMSE, NUMPY, ONE_CALL, PLAIN, SKLEARN, TORCH, Timings
from benchmarks.frames import first_round
from benchmarks.peak import multiply_adds_per_second
from receivers.kernels.emit import LANES
from receivers.kernels.threads import available
from testbed.config import load_config
from testbed.errors import InputError, RunError
from testbed.setup.framing import frame_format

# (K, M), and the most that `cs` may take of the fastest batched LMMSE's time there
SIZES = {(75, 25): 0.5, (150, 50): 0.5, (200, 25): 1.0, (200, 100): 0.25}
ROUND_TARGETS = {"model": 3, "zmq": 6}  # times NumPy's LMMSE on one thread
FIRST_STAGES = ("gradients", "modulate", "transmit", "air", "transfer", "synchronise")
SAMPLE_RATE_HZ, SYMBOLS = 2e6, 16
BEGIN, END = "<!-- benchmark: begin -->", "<!-- benchmark: end -->"

Row = Sequence[str]


def main() -> int:
    """Measure, print, and replace the block in the page given with --update."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="full MNIST")
    parser.add_argument("--only", choices=("receivers", "rounds"), help="measure one half")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="replace this page's table")
    args = parser.parse_args()
    if args.update and not (args.update.is_file() and BEGIN in args.update.read_text("utf-8")):
        parser.error(f"--update is {args.update}; give a page with {BEGIN}, such as docs/speed.md")
    parts = [_machine()]
    try:
        if args.only != "rounds":
            parts += _receiver_tables(args.data.resolve())
        if args.only != "receivers":
            parts += _round_tables(args.data.resolve())
    except InputError as error:
        parser.error(str(error))
    block = "\n\n".join(parts)
    print(block)
    if args.update:
        before, _, rest = args.update.read_text("utf-8").partition(BEGIN)
        args.update.write_text(f"{before}{BEGIN}\n{block}\n{END}{rest.partition(END)[2]}", "utf-8")
    return 0


def _machine() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip(":\t ")
    packages = (f"{each} {version(each)}" for each in ("numpy", "numba", "torch", "scikit-learn"))
    return (
        f"{name}, {psutil.cpu_count(logical=False)} cores, {available()} threads, "
        f"vectors of {LANES} floats; {platform.system()}, {', '.join(packages)}."
    )


def _receiver_tables(data: Path) -> list[str]:
    counts = sorted({1, available()})
    peaks = {threads: multiply_adds_per_second(threads) for threads in counts}
    timings = []
    for size in SIZES:
        print(f"Timing the receivers at (K, M) = {size}", file=sys.stderr)
        timings.append(decoders.time_decoders(first_round(data, *size), counts))
    sizes = [str(size) for size in SIZES]
    tables = [
        _table([f"ms a frame, {_threads(threads)}", *sizes], _time_rows(timings, threads, peaks))
        for threads in counts
    ]
    return [*tables, _table(["Target", *sizes], _target_rows(timings, peaks))]


def _time_rows(timings: list[Timings], threads: int, peaks: dict[int, float]) -> Iterable[Row]:
    for name in (CS, LMMSE, NUMPY, TORCH, ONE_CALL, PLAIN, SKLEARN):
        yield [name, *(_ms(each.seconds[threads][name]) for each in timings)]
    cs, peak = [each.seconds[threads][CS] for each in timings], peaks[threads]
    shares = (each.multiply_adds / taken / peak for each, taken in zip(timings, cs, strict=True))
    yield [f"`cs`: share of {peak / 1e9:.0f} G multiply-adds/s", *(f"{s:.0%}" for s in shares)]
    airtimes = zip(cs, (_airtime_seconds(devices) for devices, _ in SIZES), strict=True)
    yield [
        "`cs`: time / airtime at 2 MS/s",
        *(f"{t / a:.1f} (of {_ms(a)} ms)" for t, a in airtimes),
    ]
    if threads == 1:
        yield ["`cs`: devices kept a resource", *(f"{each.mean_steps:.1f}" for each in timings)]


def _target_rows(timings: list[Timings], peaks: dict[int, float]) -> Iterable[Row]:
    one = [each.seconds[1] for each in timings]
    agreements = (_mark(f"{t.agreement:.1%}", t.agreement >= 0.99) for t in timings)
    yield ["Same devices as the plain algorithm, ≥ 99%", *agreements]
    yield ["plain / `cs`, 1 thread, ≥ 120", *(_at_least(s[PLAIN] / s[CS], 120) for s in one)]
    yield [
        "scikit-learn / `cs`, 1 thread, ≥ 100",
        *(_at_least(s[SKLEARN] / s[CS], 100) for s in one),
    ]
    limits = ", ".join(f"{limit:g}" for limit in SIZES.values())
    for threads in peaks:
        seconds = [each.seconds[threads] for each in timings]
        best = [min(each[NUMPY], each[TORCH], each[ONE_CALL]) for each in seconds]
        cells = list(zip(seconds, best, SIZES.values(), strict=True))
        on = f"fastest LMMSE peer, {_threads(threads)}"
        yield [f"`cs` / {on}, ≤ {limits}", *(_at_most(s[CS] / b, most) for s, b, most in cells)]
        yield [f"`lmmse` / {on}, ≤ 1", *(_at_most(s[LMMSE] / b, 1) for s, b, _ in cells)]
    if (threads := max(peaks)) > 1:
        gains = (each.seconds[1][CS] / each.seconds[threads][CS] for each in timings)
        label = (
            f"`cs`, 1 thread / {threads}, ≥ 1.7 (the peak gains {peaks[threads] / peaks[1]:.2f})"
        )
        yield [label, *(_at_least(gain, 1.7) for gain in gains)]


def _round_tables(data: Path) -> list[str]:
    lmmse = decoders.numpy_lmmse_seconds(first_round(data, rounds.DEVICES, rounds.ANTENNAS))
    timed, notes = {}, []
    for link in rounds.LINKS:
        print(f"Timing rounds on {link}", file=sys.stderr)
        try:
            timed[link] = rounds.time_round(link, data)
        except (InputError, RunError) as error:  # such as a missing libiio
            notes.append(f"`{link}` did not run: {error}")
    header = ["ms a round with `cs`", *(f"`{link}` {each.size}" for link, each in timed.items())]
    return [_table(header, _stage_rows(timed, lmmse)), *notes]


def _stage_rows(timed: dict[str, rounds.Round], lmmse: dict[str, float]) -> Iterable[Row]:
    stages = [each.stage_seconds for each in timed.values()]
    for name in dict.fromkeys([*FIRST_STAGES, *(name for each in stages for name in each)]):
        yield [name, *(_ms(each[name]) if name in each else "" for each in stages)]
    yield ["**whole round**", *(_ms(each.seconds) for each in timed.values())]
    limits = " and ".join(map(str, ROUND_TARGETS.values()))
    for name, seconds in lmmse.items():
        cells = (
            _at_most(each.seconds / seconds, ROUND_TARGETS[link]) if link in ROUND_TARGETS else ""
            for link, each in timed.items()
        )
        yield [f"round / {name} ({_ms(seconds)} ms on 1 thread), ≤ {limits}", *cells]


def _airtime_seconds(devices: int) -> float:
    config = load_config("paper", [f"devices={devices}", "csi=pilots"])
    return frame_format(config).length(SYMBOLS) / SAMPLE_RATE_HZ


def _table(header: Row, rows: Iterable[Row]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _threads(count: int) -> str:
    return "1 thread" if count == 1 else f"{count} threads"


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:,.{1 if seconds < 0.1 else 0}f}"


def _at_least(ratio: float, limit: float) -> str:
    return _mark(f"{ratio:.{2 if ratio < 10 else 0}f}", ratio >= limit)


def _at_most(ratio: float, limit: float) -> str:
    return _mark(f"{ratio:.2f}", ratio <= limit)


def _mark(figure: str, met: bool) -> str:
    return f"{figure} {'met' if met else '**missed**'}"


if __name__ == "__main__":
    sys.exit(main())
