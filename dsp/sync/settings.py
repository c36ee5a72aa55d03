"""The synchroniser's options."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SyncSettings:
    """The keys of the section `sync`, which docs/configuration.md defines and the schema checks."""

    correct: bool = True
    power_control: bool = True
    backoff_db: float = 12.0
    max_offset_ppm: float = 60.0
    max_search_s: float = 0.5
    refresh_s: float = 0.5
    max_drift_rad: float = 0.35
    kalman: bool = False
    shared_clock: bool = False
    """All radios run from one reference. No frequency is corrected, and a transmitter keeps the
    timing and the gain of its first frame for the rest of the round."""
