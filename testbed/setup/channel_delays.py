"""The delays that a file gives for its paths, as ray tracers and channel generators save them."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from fl.wording import listed
from testbed.setup.arrays import Contents
from testbed.setup.channel_variables import FileNotes, described, names_delays, parts_of

# Sionna's `a` is [batch,] receiver, its antenna, transmitter, its antenna, path, time step.
_SIONNA_AXES = ("snapshot", "antenna", "antenna", "device", "device", "delay", "snapshot")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_RATE = re.compile(r"(fs|bw|bandwidth|sampl(e|ing)_?(rate|freq(uency)?))(_?m?hz)?", re.IGNORECASE)
_LONGEST_DELAY_S = 1e-3  # after a link's first path: 300 km of detour


def sionna_axes(contents: Contents) -> tuple[str, ...]:
    """The axes of `a`, if the file holds Sionna's `a` and `tau`."""
    if not {"a", "tau"} <= contents.arrays.keys():
        return ()
    gains, delays = contents.arrays["a"].shape, contents.arrays["tau"].shape
    if len(gains) not in (6, 7) or len(gains) - len(delays) not in (1, 3):
        raise ValueError(
            f"a {gains} and tau {delays} are not as Sionna returns them: a is (batch, rx, rx "
            "antennas, tx, tx antennas, paths, times) and tau (batch, rx, tx, paths), in seconds. "
            "If they are not Sionna's, set channel.axes"
        )
    return _SIONNA_AXES[-len(gains) :]


def find_delays(contents: Contents, beside: str, variable: str | None) -> str | None:
    """The name of the paths' delays: `variable`, or one that says so, nearest to the channel."""
    if variable:
        name = variable if variable in contents.arrays else variable.strip("/").replace("/", ".")
        if name not in contents.arrays:
            raise ValueError(
                f"channel.delay_variable is {variable}, but it holds {listed(described(contents))}"
            )
        return name
    names = [name for name in contents.arrays if names_delays(name) and name != beside]
    group = parts_of(beside)[0].rpartition(".")[0]
    names = [name for name in names if name.rpartition(".")[0] == group] or names
    names = [name for name in names if contents.arrays[name].size > 1]  # not a cable's delay
    if len(names) > 1:
        raise ValueError(f"it holds {listed(names)}; set channel.delay_variable to one of them")
    return names[0] if names else None


def warn_of_unused_timing(contents: Contents, beside: str, paths: int, notes: FileNotes) -> None:
    """For taps that are played one sample apart, though a variable may say how far they are."""
    for name, array in contents.arrays.items():
        own, apart = name.rpartition(".")[2], "taps are played one sample apart"
        if paths == 1 or array.is_complex or name in parts_of(beside):
            continue
        if array.size == 1 and _RATE.fullmatch(own):
            notes.warn(f"{apart}; if {name} is their rate, set channel.bandwidth_hz to it")
        elif paths in array.shape and re.search("delay|tau|toa", own.lower()):
            notes.warn(f"{apart}; if {name} holds their delays, set channel.delay_variable")


def delay_shape(name: str, own: Sequence[int], shape: Sequence[int], paths: int) -> list[int]:
    """The shape that lays delays of shape `own` along a channel's, whose axis `paths` has paths.

    Delays may leave out the axes on which they do not depend, as Sionna's and QuaDRiGa's do.
    """
    if name == "tau" and len(shape) in (6, 7) and paths == len(shape) - 2:  # Sionna's
        if len(own) == len(shape) - 3:  # the same at all antennas
            own = [*own[:-2], 1, own[-2], 1, own[-1]]
        own = [*own, 1]
    fitting = all(length in (1, full) for length, full in zip(own, shape, strict=False))
    if len(own) == len(shape) and fitting and own[paths] == shape[paths]:
        return list(own)
    lengths = [length for length in own if length > 1]
    places = [
        axes
        for axes in itertools.combinations(range(len(shape)), len(lengths))
        if [shape[axis] for axis in axes] == lengths and (paths in axes or shape[paths] == 1)
    ]
    if len(places) != 1:
        raise ValueError(
            f"the delays {name} have shape {tuple(own)}, which fits the channel's {tuple(shape)} "
            f"in {'several ways' if places else 'no way'}; give them the channel's axes, with "
            "length 1 where they do not vary, or rename them if they are not its paths' delays"
        )
    return [length if axis in places[0] else 1 for axis, length in enumerate(shape)]


def in_seconds(name: str, delays: np.ndarray) -> np.ndarray:
    """The delays in seconds. A name such as `tau_ns` says that they are not."""
    if delays.dtype.kind == "c":
        raise ValueError(f"the delays {name} are complex; give them in seconds")
    unit = re.search(r"(_|(?<=[a-z])(?=[A-Z]))(?i:(ms|us|ns))$", name)
    return (
        delays * _SECONDS[unit[2].lower()] if unit else delays.astype(np.result_type(delays, "f"))
    )


def after_first_path(
    name: str, gains: np.ndarray, delays_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gains without padding, and delays from each device's first path, as a timing advance gives.

    Both are (paths, snapshots, antennas, devices). Ray tracers pad with delays of −1 or NaN.
    """
    gains = np.where(delays_s > -1, gains, 0)
    first_s = np.where(gains != 0, delays_s, np.inf).min(axis=(0, 2), keepdims=True)
    with np.errstate(invalid="ignore"):
        excess_s = np.where(gains != 0, delays_s - first_s, 0)
    if not excess_s.max() <= _LONGEST_DELAY_S:
        raise ValueError(
            f"the delays {name} reach {excess_s.max():g} s after the first path, and the limit is "
            f"{_LONGEST_DELAY_S:g}; give them in seconds, or end their name in _ns or _us"
        )
    return gains, excess_s
