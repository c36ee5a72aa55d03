"""The Pluto's implementation of `testbed.radios.driver.Driver`."""

import contextlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

from testbed.config import Config
from testbed.pluto.antennas import PlutoAntennas
from testbed.pluto.doctor.report import run_doctor as run_doctor
from testbed.pluto.emulator.process import start_bench
from testbed.pluto.emulator.wiring import pointed_at
from testbed.pluto.transmitters import PlutoTransmitters
from testbed.radios.driver import Antennas, Transmitters


def open_transmitters(
    config: Config, devices: Sequence[int]
) -> AbstractContextManager[Transmitters]:
    return PlutoTransmitters(config, devices).streaming()


def open_antennas(config: Config) -> AbstractContextManager[Antennas]:
    return PlutoAntennas(config).streaming()


@contextlib.contextmanager
def emulate(config: Config, standalone: bool = False) -> Iterator[Config]:
    if standalone:
        from testbed.pluto.emulator.bench import serve_bench  # a radio's process does not need it

        with serve_bench(config, listed_ports=True) as servers:
            yield pointed_at(config, list(servers))
    else:
        with start_bench(config) as bench:
            yield bench.config
