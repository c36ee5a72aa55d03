"""The `sync` section."""

from pydantic import Field

from testbed.config.fields import Decibels, Seconds, Section


class Sync(Section):
    """Synchronisation of radios that share no clock."""

    correct: bool = Field(
        True,
        description="Pre-correct time and frequency at the devices. "
        "Off, frames go out uncorrected and unchecked, to show what that costs.",
    )
    power_control: bool = Field(
        True, description="Turn down devices that would drown the others or clip an ADC."
    )
    backoff_db: Decibels = Field(
        12.0, ge=0, le=60, description="How far a frame lies below the DAC's full scale, at least."
    )
    max_offset_ppm: float = Field(
        60.0, gt=0, le=1000, description="Largest difference between two crystals to search for."
    )
    max_search_s: Seconds = Field(
        0.5, gt=0, le=5, description="How far to search, either way, for a stream that slipped."
    )
    refresh_s: Seconds = Field(
        0.5, description="Age at which corrections are measured again within a round."
    )
    max_drift_rad: float = Field(
        0.35, gt=0, description="A frame in which a device's phase turns further is sent again."
    )
    kalman: bool = Field(
        False,
        description="Forecast each crystal by Kalman filters, which average its flicker out. "
        "Off, by a line through two measurements.",
    )
