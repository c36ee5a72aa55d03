"""Decoding a run's recordings again, with its own receiver or another."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dsp import payload
from testbed.config import Config, load_config
from testbed.config.document import Document, Place
from testbed.errors import InputError
from testbed.links.decoding import Decoder
from testbed.links.link import Delivery
from testbed.links.scoring import Scorer, decibels
from testbed.net.messages import Decoded, FrameRecord
from testbed.runs import contents, files
from testbed.runs.reading import read_lines, read_meta, recorded_frames
from testbed.runs.recording import Outcome, Recording, read_recording
from testbed.setup.memory import check_memory


@dataclass(frozen=True)
class Replayed:
    """One round, decoded again."""

    round: int
    recorded_nmse_db: float | None  # of the run's own receiver
    nmse_db: float | None
    difference_db: float | None  # of the weighted mean from the run's, over the run's power
    identical: bool  # every device's gradient, bit for bit
    seconds: float  # of decoding


class Replay:
    """A run's recordings and a receiver. Only a `receiver` that the caller names is imported."""

    def __init__(self, run: Path, receiver: str | None = None) -> None:
        read_meta(run)
        # A round without a line was cut short, and may lack some of its frames.
        self._recorded_nmse_db = {
            line["round"]: _number(line.get("nmse_db"))
            for line in read_lines(run / contents.ROUNDS)
        }
        self.frames = {
            number: paths
            for number, paths in recorded_frames(run).items()
            if number in self._recorded_nmse_db
        }
        if not self.frames:
            raise InputError(f"{run} holds no recorded round; run the experiment with --record")
        first = self.frames[min(self.frames)][0]
        recording = read_recording(first)
        recorded = load_config(Document(recording.config, {(): Place(str(first))}))
        if receiver is None and ":" in recorded.receiver:
            raise InputError(
                f"{run} was decoded by the code {recorded.receiver}, and replay imports nothing "
                "that a run folder names; name a receiver, such as --set receiver=cs or, if you "
                f"trust that code, --set receiver={recorded.receiver}"
            )
        self.recorded_receiver, self.receiver = recorded.receiver, receiver or recorded.receiver
        self._config = recorded.model_copy(update={"receiver": self.receiver})
        check_memory(
            self._config.model_copy(update={"link": "model"}), recording.record.manifest.entries
        )
        self._decoder = Decoder(self._config)

    def rounds(self, out: Path | None = None) -> Iterator[Replayed]:
        """Decode round after round. With `out`, each frame's gradients are written there."""
        self._decoder.warm_up()
        for number in self.frames:
            with threadpool_limits(1, "blas"):  # as in a run: threads would round otherwise
                replayed = self._round(number, out)
            yield replayed

    def _round(self, number: int, out: Path | None) -> Replayed:
        scorer = Scorer(self._config.devices)
        difference = power = seconds = 0.0
        identical = True
        for path in self.frames[number]:
            recording = read_recording(path)
            if not _fits(recording.record, self._config, self._decoder):
                raise InputError(f"{path}: does not fit the run's link; restore it from a copy")
            began = time.perf_counter()
            decoded = self._decoder.decode(recording.record)
            seconds += time.perf_counter() - began
            outcome = Outcome.of(recording.record.manifest, decoded)
            _score(scorer, recording, decoded, outcome)
            identical &= outcome.digest == recording.outcome.digest
            difference += np.square(outcome.mean - recording.outcome.mean, dtype=np.float64).sum()
            power += np.square(recording.outcome.mean, dtype=np.float64).sum()
            if out is not None:
                _write(out / f"{path.stem}.npz", recording.record, decoded, outcome)
        return Replayed(
            round=number,
            recorded_nmse_db=self._recorded_nmse_db[number],
            nmse_db=scorer.figures()["nmse_db"],
            difference_db=decibels(difference, power),
            identical=identical,
            seconds=seconds,
        )


def _number(value: Any) -> float | None:
    return value if isinstance(value, float) else None


def _fits(record: FrameRecord, config: Config, decoder: Decoder) -> bool:
    """Whether the frame could have come from this link. The decoder takes that for granted."""
    manifest, frame = record.manifest, decoder.framing.format
    symbols = decoder.framing.data_symbols(manifest.entries)
    antennas, length = record.samples.shape
    if record.domain == "time":
        whole = length >= frame.length(symbols)
    else:
        whole = length == (symbols + (0 if record.known else frame.pilot_symbols)) * frame.ofdm.used
    return (
        whole
        and antennas <= config.antennas  # a radio may have been lost
        and 0 < manifest.entries <= decoder.framing.capacity
        and max(manifest.devices, default=config.devices) < config.devices
        and min(manifest.batch_sizes) > 0
        and (not record.known or record.known.taps.shape[1:] == (antennas, len(manifest.devices)))
    )


def _score(scorer: Scorer, recording: Recording, decoded: Decoded, outcome: Outcome) -> None:
    arrived = recording.record.manifest.only(decoded.devices)
    shares = np.array(arrived.batch_sizes) / sum(arrived.batch_sizes)
    delivery = Delivery(decoded, recording.truth)
    scorer.add(arrived, delivery, outcome.mean, shares)


def _write(path: Path, record: FrameRecord, decoded: Decoded, outcome: Outcome) -> None:
    arrived = record.manifest.only(decoded.devices)
    arrays = {
        "format": np.array(1),
        "start": np.array(arrived.start),
        "devices": np.array(arrived.devices),
        "gradients": payload.rescale(decoded.gradients, np.array(arrived.norms)),
        "mean": outcome.mean,
    }
    with files.writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_arrays(path, arrays)
