import pytest

from testbed.config import load_config
from testbed.emulator import start_bench
from testbed.errors import RunError
from testbed.pluto.library import load_libiio


@pytest.fixture
def adi():
    try:
        return load_libiio()[1]
    except RunError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def bench():
    """The bench of the preset `four-devices`, with no spread in path loss."""
    overrides = {"radio.emulate": True, "impairments.path_loss_spread_db": 0}
    with start_bench(load_config("four-devices", overrides)) as running:
        yield running
