"""The scorer: the only place where true and recovered gradients meet."""

from collections import Counter

import numpy as np

from testbed.links.link import Delivery
from testbed.net.messages import Arrays, Manifest

_PLOTTED = 4000  # symbols in a snapshot
_FLOOR_DB = -200.0  # stands for no error at all, which JSON could not hold


def decibels(power: float, reference: float) -> float | None:
    """10 log10(power / reference), or None where there is no reference."""
    if not reference > 0:
        return None
    return round(float(10 * np.log10(max(power / reference, 10 ** (_FLOOR_DB / 10)))), 4)


class Scorer:
    """Adds up one round's errors and measurements, frame by frame."""

    def __init__(self, devices: int) -> None:
        self._error, self._energy = np.zeros(devices), np.zeros(devices)
        self._power, self._noise = np.zeros(devices), np.zeros(devices)
        self._mean_error = self._mean_energy = 0.0
        self._support: Counter[int] = Counter()
        self.snapshot: Arrays = {}

    def add(
        self, manifest: Manifest, delivery: Delivery, mean: np.ndarray, shares: np.ndarray
    ) -> None:
        """Score a frame whose devices went into `mean` with these shares."""
        decoded = delivery.decoded
        assert decoded is not None
        if decoded.power:
            self._power[decoded.devices] += decoded.power
            self._noise[decoded.devices] += decoded.noise
        self._support.update(dict(enumerate(decoded.support_counts)))
        self.snapshot |= decoded.snapshot

        true_mean, sent, recovered = np.zeros(manifest.entries, np.float32), [], []
        every = max(1, decoded.gradients.size // _PLOTTED)
        for device, norm, share, found in zip(
            manifest.devices, manifest.norms, shares, decoded.gradients, strict=True
        ):
            if device not in delivery.truth or not norm:  # a zero gradient has no symbols to score
                continue
            truth = delivery.truth[device]
            true_mean += np.float32(share) * truth
            unit = truth / np.float32(norm / np.sqrt(manifest.entries))
            error = found - unit
            self._error[device] += error @ error
            self._energy[device] += manifest.entries
            sent.append(unit[device % every :: every].copy())
            recovered.append(found[device % every :: every])
        if all(device in delivery.truth for device in manifest.devices):
            self._mean_error += np.square(mean - true_mean, dtype=np.float64).sum()
            self._mean_energy += np.square(true_mean, dtype=np.float64).sum()
        if sent and manifest.start == 0:
            self.snapshot |= {"sent": np.concatenate(sent), "recovered": np.concatenate(recovered)}

    def figures(self) -> dict:
        """The fields of `Figures` that come from the frames."""
        counts = [self._support[size] for size in range(max(self._support, default=-1) + 1)]
        return {
            "nmse_db": decibels(self._error.sum(), self._energy.sum()),
            "mean_nmse_db": decibels(self._mean_error, self._mean_energy),
            "device_nmse_db": list(map(decibels, self._error, self._energy)),
            "snr_db": decibels(self._power.sum(), self._noise.sum()),
            "device_snr_db": list(map(decibels, self._power, self._noise)),
            "support_mean": (
                round(float(np.average(range(len(counts)), weights=counts)), 4) if counts else None
            ),
            "support_counts": counts,
        }
