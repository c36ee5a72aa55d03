"""Reading measured channels from `.npy`, `.npz` and `.mat` files."""

import math
import zipfile
from pathlib import Path

import numpy as np

from dsp.channel.delays import tap_count, to_taps
from dsp.channel.measured import arrange, impulse_responses, unit_power
from testbed.config.channel import Channel

MAX_VALUES = 1 << 26

# Sionna's `a` is [batch,] receiver, its antenna, transmitter, its antenna, path, time step.
_SIONNA_AXES = ("snapshot", "antenna", "antenna", "device", "device", "delay", "snapshot")


def read_responses(path: Path, channel: Channel, sample_rate_hz: float) -> np.ndarray:
    """The file as impulse responses, (taps, snapshots, antennas, devices), or a ValueError."""
    arrays = _read_arrays(path)
    if not (channel.axes or channel.variable) and {"a", "tau"} <= arrays.keys():
        return _from_sionna_paths(arrays["a"], arrays["tau"], sample_rate_hz)
    array = _choose(arrays, channel.variable)
    if path.suffix.lower() == ".mat":
        array = _as_matlab_meant(array, len(channel.axes))
    if array.ndim != len(channel.axes):
        raise ValueError(
            f"its array has shape {array.shape}, and channel.axes names {len(channel.axes)} axes; "
            "say what each is: snapshot, delay or frequency, antenna, device"
        )
    _check_size(array.shape)
    responses = unit_power(arrange(array, channel.axes))
    if "frequency" in channel.axes:
        bins = _bins(channel.bins, len(responses))
        _check_size((int(np.ptp(bins)) + 1, *responses.shape[1:]))
        responses = impulse_responses(responses, bins)
    if channel.bandwidth_hz is None:
        return responses
    return _sampled(responses, np.arange(len(responses)) * sample_rate_hz / channel.bandwidth_hz)


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() not in (".npy", ".npz", ".mat"):
        raise ValueError("give a .npy, .npz or .mat file")
    if not path.is_file():
        raise ValueError("there is no such file")
    try:
        arrays = _read_matlab(path) if path.suffix.lower() == ".mat" else _read_numpy(path)
    except NotImplementedError as error:
        raise ValueError("it is in MATLAB's v7.3 format; save it with save(..., '-v7')") from error
    except Exception as error:  # the readers raise a dozen kinds for a damaged file
        raise ValueError(f"it cannot be read as plain arrays ({error}); save it again") from error
    return {
        name: array
        for name, array in arrays.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "iufc" and array.size
    }


def _read_numpy(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return {path.stem: np.load(path, mmap_mode="r", allow_pickle=False)}
    with zipfile.ZipFile(path) as archive:
        _check_size((sum(member.file_size for member in archive.infolist()) // 16,))
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _read_matlab(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat

    _check_size((sum(math.prod(shape) for _, shape, _ in whosmat(path)),))
    return loadmat(path)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"it makes {math.prod(shape):,} values, and the limit is {MAX_VALUES:,}; keep fewer "
            "snapshots, and check that delays are in seconds and channel.bandwidth_hz in hertz"
        )


def _choose(arrays: dict[str, np.ndarray], variable: str | None) -> np.ndarray:
    if variable in arrays:
        return arrays[variable]
    # Files often carry their frequencies or delays beside the one complex array.
    candidates = [a for a in arrays.values() if a.dtype.kind == "c"] or list(arrays.values())
    if variable is None and len(candidates) == 1:
        return candidates[0]
    held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    raise ValueError(
        f"it holds {held}; set channel.variable to one of them" if held else "it holds no numbers"
    )


def _as_matlab_meant(array: np.ndarray, axes: int) -> np.ndarray:
    """MATLAB drops trailing axes of length 1, and has no array with fewer than two."""
    if axes == 1 and array.ndim == 2 and 1 in array.shape:
        return array.ravel()
    return array.reshape(array.shape + (1,) * (axes - array.ndim))


def _bins(layout: str | tuple[int, ...], count: int) -> np.ndarray:
    if not isinstance(layout, str):
        if not len(set(layout)) == len(layout) == count:
            raise ValueError(f"it has {count} subcarriers; channel.bins must list each one once")
        return np.array(layout)
    rising = np.arange(count) - count // 2
    if layout == "without-dc":
        return rising + (rising >= 0)
    return np.fft.ifftshift(rising) if layout == "fft" else rising


def _from_sionna_paths(a: np.ndarray, tau: np.ndarray, sample_rate_hz: float) -> np.ndarray:
    """Path gains and delays in seconds, as Sionna's channel models and ray tracer return them."""
    gains, delays_s = (a[None], tau[None]) if a.ndim == 6 else (a, tau)
    if delays_s.ndim == 4:  # the same at all antennas
        delays_s = delays_s[:, :, None, :, None, :]
    if not (
        (gains.ndim, delays_s.ndim) == (7, 6)
        and all(n in (1, full) for n, full in zip(delays_s.shape, gains.shape, strict=False))
        and delays_s.dtype.kind != "c"
        and np.isfinite(delays_s).all()
    ):
        raise ValueError(
            f"a {a.shape} and tau {tau.shape} are not as Sionna returns them: a is (batch, rx, "
            "rx antennas, tx, tx antennas, paths, times) and tau (batch, rx, tx, paths), in seconds"
        )
    delays_s = arrange(np.broadcast_to(delays_s[..., None], gains.shape), _SIONNA_AXES)
    # The ray tracer pads with paths of delay -1.
    gains = unit_power(np.where(delays_s >= 0, arrange(gains, _SIONNA_AXES), 0))
    first_s = np.where(gains != 0, delays_s, np.inf).min(axis=(0, 2), keepdims=True)
    return _sampled(gains, np.where(gains != 0, delays_s - first_s, 0) * sample_rate_hz)


def _sampled(gains: np.ndarray, delays_samples: np.ndarray) -> np.ndarray:
    _check_size((tap_count(delays_samples), *gains.shape[1:]))
    return to_taps(gains, delays_samples)
