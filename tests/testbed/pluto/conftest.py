import pytest

from testbed.config import load_config
from testbed.emulator import start_bench
from testbed.errors import RunError
from testbed.pluto.library import load_libiio

SMALL_BENCH = {
    "link": "pluto",
    "devices": 2,
    "antennas": 2,
    "frame": {"subcarriers": 800},
    "radio": {"emulate": True},
    "impairments": {"path_loss_spread_db": 6},
}


@pytest.fixture(scope="session")
def libiio():
    """The modules `iio` and `adi`."""
    try:
        return load_libiio()
    except RunError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def bench(libiio):
    """Two emulated transmitters and a two-channel receiver."""
    with start_bench(load_config(SMALL_BENCH)) as running:
        yield running


@pytest.fixture(scope="module")
def lab(libiio, request):
    """The configuration of the user's own radios with --radio-config, or else of `bench`."""
    path = request.config.getoption("--radio-config")
    if path is None:
        yield request.getfixturevalue("bench").config
    elif (config := load_config(path)).radio.emulate:
        with start_bench(config) as running:
            yield running.config
    else:
        yield config
