"""What can be chosen about synchronisation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The defaults suit stock ADALM-Plutos."""

    correct: bool = True
    """Off, frames are sent and taken by the coarse counts alone, unchecked."""
    power_control: bool = True
    backoff_db: float = 12.0
    """How far a unit-power waveform lies below the DAC's full scale, before power control."""
    near_far_db: float = 10.0
    """A device is turned down to this much above the weakest..."""
    enough_snr_db: float = 20.0
    """...but not to less than this above the noise, unless an ADC would clip."""
    max_offset_ppm: float = 60.0
    """The largest difference between two crystals that ranging looks for."""
    max_search_s: float = 0.5
    """How far ranging looks, either way, for a stream that slipped unannounced."""
    refresh_s: float = 0.5
    """Corrections older than this are refreshed by a sounding, even within a round."""
    max_drift_rad: float = 0.35
    """A frame during which a device's phase turns further than this is sent again."""
    kalman: bool = False
    """Forecast each crystal by `dsp.sync.forecast`, and not by a line through two measurements."""
    tries: int = 2
    """Rangings that may fail in a round before a stream is given up until the next."""
    shared_clock: bool = False
    """All radios run from one reference. No frequency is corrected, and a transmitter keeps the
    timing and the gain of its first frame for the rest of the round."""

    def __post_init__(self) -> None:
        for name in ("max_offset_ppm", "max_search_s", "max_drift_rad", "tries"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} is {getattr(self, name)}; it must be above 0")
        for name in ("backoff_db", "near_far_db", "refresh_s"):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} is {getattr(self, name)}; it must be 0 or more")
