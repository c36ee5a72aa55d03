"""Received frames as SigMF recordings, each with all that decoding it needs.

A frame is three files of one name. `.sigmf-data` has the samples, antenna by antenna within each
instant. `.npz` is for scoring, and no receiver sees it. `.sigmf-meta` is written last and removed
first, so a recording that has one is whole.
"""

import base64
import hashlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from dsp import payload
from fl.aggregate import weighted_mean
from testbed.config import Config
from testbed.errors import InputError
from testbed.links.link import Delivery
from testbed.net.messages import Decoded, FrameRecord, Manifest
from testbed.runs import contents, files

FORMAT = 1

# The rest has no bearing on decoding, and names the user's folders, hosts and code.
_LINK_KEYS = {
    *("version", "devices", "antennas", "seed", "link", "receiver", "csi", "access"),
    *("frame", "radio", "impairments", "sync"),
}
_CONTENT = {
    "time": "Baseband samples, one channel for each antenna.",
    "subcarriers": "Not a time series: each antenna's subcarrier values, symbol after symbol.",
}


@dataclass(frozen=True)
class Outcome:
    """What a receiver made of a frame, in a form that is small enough to keep."""

    mean: np.ndarray  # (entries,): the gradients' mean, weighted by batch size
    digest: bytes  # SHA-256 of every device's gradient

    @classmethod
    def of(cls, manifest: Manifest, decoded: Decoded) -> "Outcome":
        arrived = manifest.only(decoded.devices)
        gradients = payload.rescale(decoded.gradients, np.array(arrived.norms))
        mean = weighted_mean(gradients, np.array(arrived.batch_sizes))
        return cls(mean, hashlib.sha256(np.ascontiguousarray(gradients).data).digest())


@dataclass(frozen=True)
class Recording:
    """One frame, read back."""

    config: dict[str, Any]  # the link's keys, not validated
    record: FrameRecord
    outcome: Outcome  # of the run's own receiver
    truth: dict[int, np.ndarray]  # empty under `network.score: false`


class Recorder:
    """Writes each frame that it is shown."""

    def __init__(self, run: Path, config: Config) -> None:
        self._folder, self._radio = run / contents.RECORDINGS, config.radio
        self._round = self._frames = 0
        self._common = {
            "core:datatype": "cf32_le",
            "core:recorder": f"airgrad {metadata.version('airgrad')}",
            "core:extensions": [{"name": "airgrad", "version": f"{FORMAT}.0.0", "optional": True}],
            "airgrad:format": FORMAT,
            "airgrad:config": config.model_dump(mode="json", include=_LINK_KEYS),
        }

    def write(self, record: FrameRecord, delivery: Delivery, hardware: str) -> None:
        """`hardware` is a sentence that says what was real and what was simulated."""
        assert delivery.decoded is not None
        if record.manifest.round != self._round:
            self._round, self._frames = record.manifest.round, 0
        self._frames += 1
        stem = self._folder / f"round-{self._round:06}-frame-{self._frames:04}"
        self._folder.mkdir(exist_ok=True)
        samples = np.ascontiguousarray(record.samples.T, "<c8")
        with files.replacing(stem.with_suffix(".sigmf-data")) as file:
            file.write(samples.data)
        outcome = Outcome.of(record.manifest, delivery.decoded)
        arrays = {"mean": outcome.mean, "digest": np.frombuffer(outcome.digest, np.uint8)}
        arrays |= {f"sent/{device}": piece for device, piece in delivery.truth.items()}
        files.write_arrays(stem.with_suffix(".npz"), arrays)
        description = self._description(record, samples, hardware)
        files.write_text(stem.with_suffix(".sigmf-meta"), description)
        files.sync_folder(self._folder)

    def _description(self, record: FrameRecord, samples: np.ndarray, hardware: str) -> str:
        from sigmf import SigMFFile

        about = self._common | {
            "core:description": f"Gradients of round {self._round}. {_CONTENT[record.domain]}",
            "core:hw": hardware,
            "core:num_channels": samples.shape[1],
            "core:sha512": hashlib.sha512(samples.data).hexdigest(),
            "airgrad:frame": _packed(record.model_dump(exclude={"samples"})),
        }
        if record.domain == "time":
            about["core:sample_rate"] = self._radio.sample_rate_hz
        recording = SigMFFile(global_info=about)
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        recording.add_capture(0, {"core:frequency": self._radio.carrier_hz, "core:datetime": now})
        label = f"round {self._round}, frame {self._frames}"
        recording.add_annotation(0, len(samples), {"core:label": label})
        return str(recording.dumps()) + "\n"


def read_recording(path: Path) -> Recording:
    """Read a `.sigmf-meta` file and its two companions. If any is damaged, InputError names it."""
    about = files.parse_json(files.read_bytes(path), str(path)).get("global")
    if not isinstance(about, dict) or type(about.get("airgrad:format")) is not int:
        raise InputError(f"{path}: is not a recording that `airgrad run --record` wrote")
    if about["airgrad:format"] > FORMAT:
        raise InputError(
            f"{path}: is of format {about['airgrad:format']}, and this airgrad reads up to "
            f"{FORMAT}; upgrade airgrad"
        )
    data = path.with_suffix(".sigmf-data")
    content = files.read_bytes(data)
    if hashlib.sha512(content).hexdigest() != about.get("core:sha512"):
        raise InputError(f"{data}: does not match its checksum; restore it from a copy")
    try:
        samples = _finite(np.frombuffer(content, "<c8").reshape(-1, about["core:num_channels"]))
        record = FrameRecord(samples=samples.T.copy(), **_unpacked(about["airgrad:frame"]))
        config = {key: value for key, value in about["airgrad:config"].items() if key in _LINK_KEYS}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: does not describe its frame; restore it from a copy") from error
    return Recording(config, record, *_scoring(path.with_suffix(".npz"), record.manifest.entries))


def _scoring(path: Path, entries: int) -> tuple[Outcome, dict[int, np.ndarray]]:
    arrays = files.read_arrays(path)
    digest = arrays.pop("digest", np.empty(0)).tobytes()
    fitting = all(
        re.fullmatch(r"mean|sent/[0-9]{1,9}", name)
        and (array.shape, array.dtype) == ((entries,), np.float32)
        for name, array in arrays.items()
    )
    if not (fitting and digest and "mean" in arrays):
        raise InputError(f"{path}: does not belong to its recording; restore it from a copy")
    outcome = Outcome(arrays.pop("mean"), digest)
    return outcome, {int(name.removeprefix("sent/")): array for name, array in arrays.items()}


def _packed(value: Any) -> Any:
    """JSON for a record's fields. Arrays go as Base64, which keeps every bit."""
    if isinstance(value, np.ndarray):
        text = base64.b64encode(value.tobytes()).decode()
        return {"dtype": value.dtype.str, "shape": value.shape, "base64": text}
    return {key: _packed(item) for key, item in value.items()} if isinstance(value, dict) else value


def _unpacked(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "base64" not in value:
        return {key: _unpacked(item) for key, item in value.items()}
    flat = np.frombuffer(bytearray(base64.b64decode(value["base64"])), str(value["dtype"]))
    return _finite(flat.reshape(value["shape"]))


def _finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError("NaN or infinity")
    return array
