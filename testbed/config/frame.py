"""The `frame` and `sync` sections: the waveform, and how radios are synchronised to it."""

from typing import Annotated, Literal

from pydantic import Field

from testbed.config.fields import Decibels, Seconds, Section


class Frame(Section):
    """The waveform."""

    fft_size: int = Field(1024, ge=16, le=16384)
    """Points of the OFDM transform."""
    prefix: int = Field(32, ge=0, le=16384)
    """Cyclic prefix, in samples."""
    subcarriers: Literal["all"] | Annotated[int, Field(ge=1, le=16384)] | tuple[int, ...] = "all"
    """`all`; how many to use around an empty DC; or their signed indices."""
    max_symbols: int = Field(32, ge=1, le=1024)
    """Data symbols in a frame. A larger model takes more frames."""
    pilot_window: int = Field(16, ge=1, le=4096)
    """Taps of each device's impulse response that are estimated."""
    pilot_symbols: Literal["auto"] | int = "auto"
    """Pilot symbols in a frame. `auto` is 4, or more for many devices."""
    permute: bool = True
    """Give each device its own permutation."""
    sign_flips: bool = True
    """Flip signs by a seeded pattern, which lowers the peak-to-average ratio."""


class Sync(Section):
    """Synchronisation of radios that share no clock."""

    correct: bool = True
    """Pre-correct time and frequency at the devices. Off, frames go out uncorrected and unchecked,
    to show what that costs."""
    power_control: bool = True
    """Turn down devices that would drown the others or clip an ADC."""
    backoff_db: Decibels = Field(12.0, ge=0, le=60)
    """How far a frame lies below the DAC's full scale, at least."""
    max_offset_ppm: float = Field(60.0, gt=0, le=1000)
    """Largest difference between two crystals to search for."""
    max_search_s: Seconds = Field(0.5, gt=0, le=5)
    """How far to search, either way, for a stream that slipped."""
    refresh_s: Seconds = 0.5
    """Age at which corrections are measured again within a round."""
    max_drift_rad: float = Field(0.35, gt=0)
    """A frame in which a device's phase turns further is sent again. A coherent scheme's round is
    dropped if a phase turns further from the sounding to the data."""
    kalman: bool = False
    """Forecast each crystal by Kalman filters, which average its flicker out. Off, by a line
    through two measurements."""
