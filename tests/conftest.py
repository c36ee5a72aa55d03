import socket
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--radio-config",
        metavar="FILE",
        help="run the radio tests on the bench that this configuration describes",
    )


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the checkout: `mnist/` and `captures/`."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the data folder ../shared")
    return folder


@pytest.fixture(scope="session")
def free_ports():
    """Finds a free loopback port whose successor is free too."""

    def find():
        while True:
            with socket.socket() as first, socket.socket() as second:
                first.bind(("127.0.0.1", 0))
                try:
                    second.bind(("127.0.0.1", first.getsockname()[1] + 1))
                except (OSError, OverflowError):
                    continue
                return first.getsockname()[1]

    return find
