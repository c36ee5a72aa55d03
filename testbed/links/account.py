"""One account for every scheme: who is in a round's mean, and what it cost to get there."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.links.decoding import Decoded, Sounding
from testbed.links.ledger import Ledger
from testbed.links.link import Delivery
from testbed.links.result import Aggregate, Costs, Figures
from testbed.links.scoring import Scorer, decibels
from testbed.schemes import Scheme
from testbed.setup.framing import Framing
from testbed.setup.roster import name_devices, real_devices

_TOLERANCE_DB = 0.05  # over the power budget: rounding, and no more


@dataclass(frozen=True)
class Participant:
    """What the control plane knows of one device in one round."""

    announced: np.ndarray  # (blocks, values)
    batch_size: int
    weight: float
    loss: float
    buffers: np.ndarray


class Account:
    """Accumulates a round's airtime, energy and NMSE, and closes it with an `Aggregate`."""

    def __init__(self, scheme: Scheme, framing: Framing) -> None:
        self.ledger = Ledger()
        self._scheme, self._config, self._framing = scheme, scheme.config, framing
        self._scorer = Scorer(self._config.devices)
        self._entries: Counter[int] = Counter()  # of the mean, that each device is in
        self._covered = 0  # entries that any device is in
        self._data_symbols = self._pilot_symbols = 0

    def sounded(self, sounding: Sounding) -> None:
        """Count a sounding that the scheme asked for."""
        self._pilot_symbols += self._framing.format.pilot_symbols
        self._scorer.measure(sounding)

    def add(self, delivery: Delivery, decoded: Decoded) -> None:
        """Count a block that went into the mean."""
        block, lost = delivery.block, decoded.estimate.lost
        self.ledger.book(decoded.seconds)
        self.ledger.left_out |= lost
        self.ledger.events += decoded.estimate.notes
        inside = [device for device in block.devices if device not in lost]
        self._entries.update(dict.fromkeys(inside, block.entries))
        self._covered += block.entries * bool(inside)
        for manifest in (record.manifest for record in delivery.records):
            self._data_symbols += manifest.symbols
            self._pilot_symbols += self._framing.format_of(manifest).pilot_symbols
        self.ledger.side_bytes += self._scheme.side_bytes(block) if delivery.records else 0
        with self.ledger.stage("aggregate"), np.errstate(over="ignore", invalid="ignore"):
            self._scorer.add(delivery, decoded)

    def close(self, mean: np.ndarray, participants: Mapping[int, Participant]) -> Aggregate:
        """The round's result. InputError if the scheme has broken the power budget."""
        ledger = self.ledger
        ledger.left_out = (
            dict.fromkeys(ledger.silent, "silent, by the scheme's choice") | ledger.left_out
        )
        # Part of a gradient is no step downhill: without a device in every block, drop the round.
        if self._covered < len(mean) or not np.isfinite(mean).all():
            mean[:], self._data_symbols, self._pilot_symbols = 0, 0, 0
            self._entries.clear()
        parts = {device: count / len(mean) for device, count in sorted(self._entries.items())}
        figures = Figures(
            heard=list(parts),
            partly_heard={str(d): round(part, 6) for d, part in parts.items() if part < 1},
            left_out={str(d): why for d, why in sorted(ledger.left_out.items()) if d not in parts},
            device_clock_ppm=[ledger.clock_ppm.get(d) for d in range(self._config.devices)],
            clipped_samples=ledger.clipped,
            side_bytes=int(ledger.side_bytes),
            **self._scorer.figures(),
            **self._airtime(list(parts)),
            **self._energy(),
        )
        costs = Costs(dict(ledger.seconds), ledger.control_bytes, dict(ledger.dropped))
        events, reports = _events(ledger, parts), _reports(participants, parts)
        return Aggregate(mean, figures, costs, events, self._scorer.snapshot, reports)

    def _airtime(self, heard: list[int]) -> dict[str, Any]:
        ofdm, samples = self._framing.format.ofdm, self.ledger.airtime_samples
        turns = 1
        if self._config.access == "sequential":
            turns = sum(device in real_devices(self._config) for device in heard)
        share = turns / samples if samples else 0.0
        data, pilots = self._data_symbols * ofdm.fft_size, self._pilot_symbols * ofdm.symbol_length
        return {
            "airtime_s": samples / self._config.radio.sample_rate_hz,
            "overhead_share": round(1 - share * data, 4) if samples else 0.0,
            "pilot_share": round(share * pilots, 4),
        }

    def _energy(self) -> dict[str, Any]:
        ledger, ofdm = self.ledger, self._framing.format.ofdm
        # A device at the budget's power sends Σ|sample|² = used / fft_size each sample.
        unit = ofdm.used / ofdm.fft_size * self._config.radio.sample_rate_hz
        energy = {device: float(f"{spent / unit:.6g}") for device, spent in ledger.energy.items()}
        data: defaultdict[int, float] = defaultdict(float)
        for frame in ledger.data_energy.values():
            for device, spent in frame.items():
                data[device] += spent
        power_db = decibels(max(data.values(), default=0), self._data_symbols * ofdm.used)
        if (power_db or 0) > _TOLERANCE_DB and not self._scheme.budget_on_average:
            raise InputError(
                f"the scheme {self._config.scheme} sent {power_db:.2f} dB above the power budget, "
                f"on device {max(data, key=data.__getitem__)}; scale its symbols to a mean |x|² of "
                "1 or less or, if that holds only over the fading, set budget_on_average = True"
            )
        return {
            "energy": float(f"{fmean(energy.values()):.6g}") if energy else 0.0,
            "device_energy": [energy.get(device) for device in range(self._config.devices)],
            "power_db": power_db,
            "papr_db": round(fmean(ledger.papr_db), 2) if ledger.papr_db else None,
        }


def _reports(participants: Mapping[int, Participant], parts: dict[int, float]) -> dict[str, Any]:
    inside = [participants[device] for device in parts]
    weights = np.array([participants[device].weight * part for device, part in parts.items()])
    if not weights.sum():
        return {"loss": None, "buffers": None}
    # In float64 and without BLAS, so that the sum does not depend on threads.
    buffers = np.einsum("k,kn->n", weights / weights.sum(), [each.buffers for each in inside])
    return {
        "loss": float(np.average([each.loss for each in inside], weights=weights)),
        "buffers": buffers.astype(np.float32),
    }


def _events(ledger: Ledger, parts: dict[int, float]) -> list[str]:
    by_reason = defaultdict(list)
    for device, reason in sorted(ledger.left_out.items()):
        extent = f" from {1 - parts[device]:.0%} of the mean" if device in parts else ""
        by_reason[f"{extent}: {reason}"].append(device)
    events = ledger.events + [
        f"left out {name_devices(devices)}{reason}" for reason, devices in by_reason.items()
    ]
    events += [f"dropped {count} {reason} message(s)" for reason, count in ledger.dropped.items()]
    return events if parts else [*events, "no gradient arrived whole, so the model stays as it is"]
