"""Loading pyadi-iio, with an explanation when the libiio beneath it is missing or mismatched."""

import ctypes.util
import importlib
from importlib import metadata
from types import ModuleType

from testbed.radios.driver import RadioFault

_INSTALL = "`sudo apt install libiio0 libiio-utils` on Debian or Ubuntu"
_MATCH = "`pip install pylibiio==0.25`, with a libiio from 0.22 to 0.26"


def load_libiio() -> tuple[ModuleType, ModuleType]:
    """The modules `iio` and `adi`, or a RadioFault that says what to install."""
    try:
        iio = importlib.import_module("iio")
        adi = importlib.import_module("adi")
    except ModuleNotFoundError as error:
        raise RadioFault(
            f"the Python module {error.name} is missing, and Plutos need it",
            "run `pip install pyadi-iio pylibiio==0.25`",
        ) from error
    except Exception as error:  # ctypes and the bindings raise several kinds, the bare one too
        library = ctypes.util.find_library("iio") or ctypes.util.find_library("libiio")
        if library is None:
            raise RadioFault(
                "libiio is not installed, and Plutos, real or emulated, are reached through it",
                f"run {_INSTALL}. Every other link works without it",
            ) from error
        mismatch = f"pylibiio {_bindings()} does not match the installed {library} ({error})"
        raise RadioFault(mismatch, f"run {_MATCH}") from error
    if iio.version[0] != 0:
        raise RadioFault(
            f"libiio is version {iio.version[0]}.x, which is not supported", f"use {_MATCH}"
        )
    return iio, adi


def versions() -> str:
    """The three layers' versions, for `airgrad doctor`."""
    iio, adi = load_libiio()
    major, minor, _ = iio.version
    return f"libiio {major}.{minor}, pylibiio {_bindings()}, pyadi-iio {adi.__version__}"


def _bindings() -> str:
    try:
        return metadata.version("pylibiio")
    except metadata.PackageNotFoundError:
        return "of unknown version"
