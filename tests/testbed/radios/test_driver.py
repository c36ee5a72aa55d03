import subprocess
import sys

import pytest

from testbed.cli import main
from testbed.radios.driver import SettingRefused


def test_the_iq_processes_load_no_driver_until_a_link_names_one():
    script = (
        "import sys; from testbed.links.iq import air, node, receiver, server\n"
        "from testbed.config import load_config; from testbed.radios.driver import driver_of\n"
        "assert 'testbed.pluto' not in sys.modules\n"
        "assert driver_of(load_config('pluto-emulated')).__name__ == 'testbed.pluto.driver'\n"
        "assert 'iio' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("command", ["doctor", "emulate"])
def test_a_link_without_radios_is_refused(command, capsys):
    assert main([command, "loopback"]) == 2
    assert "link is zmq, which uses no radios" in capsys.readouterr().err


def test_a_radios_error_reads_as_its_problem_and_its_remedy():
    assert str(SettingRefused("the gain is 80", "lower it")) == "the gain is 80; lower it"
