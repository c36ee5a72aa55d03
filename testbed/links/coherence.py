"""The check of a coherent scheme: did each device's phase hold from the sounding to the data?

The devices precode for the channel of the sounding, and the air adds them up. So one device whose
phase has turned spoils the sum, and cannot be taken out of it.
"""

import numpy as np

from dsp.sync.coherence import channel_change
from testbed.config import Config
from testbed.links.decoding import Sounding
from testbed.links.iq.diagnosis import reference
from testbed.net.messages import Fault
from testbed.setup.roster import name_devices


class PhaseCheck:
    """Holds one round's data frames against its sounding. Radios send pilots in every frame."""

    def __init__(self, config: Config, sounding: Sounding) -> None:
        self._config, self._sounding = config, sounding
        self._turns_rad: dict[int, float] = {}  # these two are each device's largest so far
        self._reshaped_rad: dict[int, float] = {}

    def add(self, frame: Sounding) -> None:
        """Take in the channels that a data frame's pilots show."""
        sounded = self._sounding.of(frame.devices)
        if sounded.h.shape != frame.channel.h.shape:  # a receiving radio came or went
            return
        change = channel_change(sounded, frame.channel)
        for largest, angles in zip((self._turns_rad, self._reshaped_rad), change, strict=True):
            for device, angle in zip(frame.devices, angles.tolist(), strict=True):
                largest[device] = max(angle, largest.get(device, 0.0))

    def turns_by_id(self) -> list[float | None]:
        """For each device, the largest turn of its phase in radians, if it sent."""
        turns = map(self._turns_rad.get, range(self._config.devices))
        return [turn and round(turn, 4) for turn in turns]

    def verdict(self) -> tuple[str, list[Fault]] | None:
        """None if the phases held. Otherwise what happened, and a fault for each device."""
        config, limit_rad = self._config, self._config.sync.max_drift_rad
        angles = {d: np.hypot(turn, self._reshaped_rad[d]) for d, turn in self._turns_rad.items()}
        if not (failed := [device for device, angle in angles.items() if angle > limit_rad]):
            return None
        names, worst_rad = name_devices(failed), max(angles.values())
        if max(self._reshaped_rad[device] for device in failed) > limit_rad / 2:
            what = f"the channel of {names} changed"
            cause = "the channel changes between the sounding and the data, as when something moves"
            remedy = "keep the surroundings still, or use `scheme: separate`, `vote` or `energy`"
        else:
            what = f"the phase of {names} turned"
            cause = "a radio's phase does not hold from the sounding to the data"
            remedy = reference(config)
        remedy += ". With allow_incoherent: true such rounds reach the model" * (
            not config.allow_incoherent
        )
        reason = (
            f"{what} by up to {worst_rad:.2f} rad from the sounding to the data, where "
            f"sync.max_drift_rad allows {limit_rad:g}"
        )
        return reason, [Fault(cause=cause, remedy=remedy, where=f"device {d}") for d in failed]
