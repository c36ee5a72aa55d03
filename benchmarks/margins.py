"""For each impairment of a Pluto, the level at which it alone costs 3 dB, and the doctor's verdict.

    python -m benchmarks.margins [--only CHECK ...] [--rounds 6] [--set KEY=VALUE ...]

The bench is `pluto-emulated`. A cost is the rise of the NMSE, in which a lost gradient counts as
0 dB, or that of the airtime, whichever is larger. Each one climbs a ladder of levels until it
costs 3 dB. The exit status is 1 if the doctor does not name it there. Use an idle machine.
"""

import argparse
import contextlib
import ctypes
import functools
import logging
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import psutil

from testbed import RunError, Uplink
from testbed.config import Config, load_config
from testbed.emulator import start_bench
from testbed.pluto.doctor.checks import examine
from testbed.radios.pauses import short_pauses
from testbed.setup.task import load_task

MARGIN_DB = 3.0
PAUSE = "pause_s"  # no key of a configuration: the host stays away this long, once a round
UNDERFLOW = "underflow"  # nor this: a transmitter underflows once a round

_SIMULATED = {"link": "zmq", "impairments.enabled": True}  # the same air, and it repeats exactly
_REAL_TIME = {"impairments.real_time": True}

Keys = Mapping[str, object]


@dataclass(frozen=True)
class Impairment:
    """The doctor's `check` for it, and the `levels` of its `key` from mild to severe."""

    check: str
    key: str
    levels: Sequence[object]
    given: Keys = field(default_factory=dict)  # with and without the impairment
    in_the_air: bool = False  # so that it can be measured without the emulator


IMPAIRMENTS = [
    Impairment("leak", "impairments.carrier_leak_dbfs", range(-24, -2, 3), in_the_air=True),
    Impairment("compression", "impairments.compression_dbfs", range(-3, -11, -1), in_the_air=True),
    Impairment(
        "stability",
        "impairments.allan_deviation",
        [5e-10, 1e-9, 1.5e-9, 2e-9, 3e-9, 5e-9],
        {},
        True,
    ),
    Impairment("filter", "impairments.fir", [True]),
    Impairment("capture", "impairments.usb_rate_hz", [4.2e6, 3.8e6, 3.4e6, 3e6]),
    Impairment("capture", "impairments.round_trip_s", [0.01, 0.02, 0.025, 0.03]),
    Impairment("pauses", PAUSE, [0.03, 0.06, 0.09, 0.15], _REAL_TIME),
    Impairment("underflow", "impairments.underflow_bit", ["dead"], {UNDERFLOW: True}),
    Impairment("underflow", "impairments.underflow_bit", ["stuck"], {UNDERFLOW: True}),
]


def _config(keys: Keys, overrides: Sequence[str]) -> Config:
    own = [f"{key}={value}" for key, value in keys.items() if key not in (PAUSE, UNDERFLOW)]
    return load_config("pluto-emulated", [*overrides, *own])


@functools.cache
def _gradients(rounds: int, overrides: tuple[str, ...]) -> list[np.ndarray]:
    """Those of error-free training, so that every level gets the same."""
    task, found = load_task(_config({}, overrides)), []
    server, devices = task.server(), task.devices()
    for round in range(1, rounds + 1):
        found.append(devices.compute(round, range(task.config.devices), server.parameters()).values)
        server.step(found[-1].mean(axis=0))
    return found


def measure(keys: Keys, rounds: int, overrides: Sequence[str]) -> np.ndarray:
    """The NMSE and the airtime in dB, over the rounds after the first, which ranges."""
    config = _config(keys, overrides)
    first, *later = _gradients(1 + rounds, tuple(overrides))
    nmse, airtime_s = [], []
    with contextlib.ExitStack() as stack:
        if config.on_radios:
            config = (bench := stack.enter_context(start_bench(config))).config
        try:
            uplink = stack.enter_context(Uplink(config.model_dump(mode="json")))
            uplink.mean(first)
            for gradients in later:
                if UNDERFLOW in keys:
                    bench.underflow(bench.transmitters[0], in_burst=True)
                if PAUSE in keys:
                    _hold_up_the_stations(keys[PAUSE], but=bench.pid)
                figures = uplink.mean(gradients).figures
                lost = len(figures.left_out) / config.devices
                nmse.append(lost + (1 - lost) * 10 ** ((figures.nmse_db or 0) / 10))
                airtime_s.append(figures.airtime_s)
        except RunError:
            return np.array([0, np.inf])
    return 10 * np.log10([np.mean(nmse), np.mean(airtime_s)])


def _hold_up_the_stations(pause_s: float, but: int) -> None:
    with contextlib.ExitStack() as stack:
        for child in psutil.Process().children():
            if child.pid != but:
                stack.callback(child.resume)
                child.suspend()
        time.sleep(pause_s)


@contextlib.contextmanager
def pausing(pause_s: float) -> Iterator[None]:
    """Once a second, keep the interpreter's lock for so long, as a garbage collection does."""
    over = threading.Event()

    def pause() -> None:
        while not over.wait(1):
            ctypes.PyDLL(None).usleep(round(1e6 * pause_s))

    threading.Thread(target=pause, daemon=True).start()
    try:
        yield
    finally:
        over.set()


def verdict(check: str, keys: Keys, overrides: Sequence[str]) -> tuple[bool, str]:
    """Whether the doctor objects under that check, and its words."""
    with (
        start_bench(_config(keys, overrides)) as bench,
        short_pauses(),
        pausing(keys.get(PAUSE, 0)),
    ):
        findings = [found for found in examine(bench.config) if found.check == check]
    worst = max(findings, key=lambda found: found.status != "ok", default=None)
    return (worst.status != "ok", f"{worst.status}: {worst.text}") if worst else (False, "nothing")


def climb(impairment: Impairment, rounds: int, overrides: Sequence[str]) -> bool:
    """Print one row of the table, and return whether the doctor named the impairment."""
    link = _SIMULATED if impairment.in_the_air else {}
    without = measure({**impairment.given, **link}, rounds, overrides)
    costs_db: dict[int, np.ndarray] = {}
    mild, severe = -1, len(impairment.levels) - 1  # by bisection, the first level that costs enough
    while severe - mild > 1 or severe not in costs_db:
        step = (mild + severe + 1) // 2
        keys = {**impairment.given, **link, impairment.key: impairment.levels[step]}
        costs_db[step] = measure(keys, rounds, overrides) - without
        if costs_db[step].max() >= MARGIN_DB or step == severe:
            severe = step
        else:
            mild = step
    named, words = verdict(
        impairment.check, {**impairment.given, impairment.key: impairment.levels[severe]}, overrides
    )

    def cell(step: int) -> str:
        level, (nmse_db, airtime_db) = impairment.levels[step], costs_db[step]
        shown = f"{level:g}" if isinstance(level, float) else level
        return f"{shown}: {nmse_db:+.1f}, {airtime_db:+.1f}"

    before = cell(mild) if mild >= 0 else ""
    print(
        f"| `{impairment.key}` | {without[0]:.1f} | {before} | {cell(severe)} | {words} |",
        flush=True,
    )
    return named or costs_db[severe].max() < MARGIN_DB


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.margins", description=main.__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=sorted({impairment.check for impairment in IMPAIRMENTS})
    )
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args(argv)
    if args.rounds < 1:
        parser.error(f"--rounds is {args.rounds}; give 1 or more")
    logging.disable(logging.WARNING)  # samples are lost on purpose
    print("Each level is followed by its costs in dB: in NMSE, and in airtime.\n")
    print("| impairment | NMSE without it, dB | the level before | the margin | the doctor there |")
    print("| --- " * 5 + "|")
    chosen = [
        impairment for impairment in IMPAIRMENTS if not args.only or impairment.check in args.only
    ]
    met = all([climb(impairment, args.rounds, args.set) for impairment in chosen])
    print(
        f"\nThe doctor {'named each' if met else 'missed an'} impairment. The radios were emulated."
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
