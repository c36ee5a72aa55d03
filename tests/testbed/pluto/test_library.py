"""Finding a libiio 0.x, and what to install without one."""

import shutil
import subprocess
import sys

import pytest

from testbed.pluto.library import how_to_install

# libiio 1.x has lost this function, and its stand-in for 0.x answers with version 1.
SOURCES = {
    "libiio.so.1": "int iio_create_context(void) { return 0; }",
    "libiio.so.0": "void iio_library_get_version(unsigned *major) { *major = 1; }",
}
LOAD = """
import ctypes.util
ctypes.util.find_library = lambda name: "libiio.so.1"
from testbed.pluto import library
{prelude}
print(library.versions())
"""


@pytest.fixture
def with_version_1(libiio, tmp_path, monkeypatch):
    """Runs a script for which a libiio 1.x comes first, with these of its files."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs Linux and a C compiler")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path))

    def load(files, prelude=""):
        for name in files:
            build = ["cc", "-shared", "-x", "c", "-", f"-Wl,-soname,{name}", "-o", tmp_path / name]
            subprocess.run(build, input=SOURCES[name], text=True, check=True)
        script = LOAD.format(prelude=prelude)
        return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)

    return load


@pytest.mark.parametrize("files", [["libiio.so.1"], list(SOURCES)], ids=["alone", "with stand-in"])
def test_version_0_is_loaded_beside_version_1(with_version_1, files):
    assert with_version_1(files).stdout.startswith("libiio 0.")


def test_with_version_1_alone_the_remedy_is_another_libiio(with_version_1):
    only_that = "library._SYSTEM_PATHS = (); library._FILES = ()"
    message = with_version_1(SOURCES, only_that).stderr.splitlines()[-1]
    assert "libiio.so.1 is not libiio 0.x" in message
    assert "apt install libiio0" in message
    assert "pylibiio" not in message


def test_the_remedy_suits_the_system(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "macOS package of v0.26" in how_to_install()
    assert "conda install -c conda-forge libiio-c=0.26" in how_to_install()
    assert "apt" not in how_to_install()
