"""The `frame` section."""

from typing import Annotated, Literal

from pydantic import Field

from testbed.config.fields import Section


class Frame(Section):
    """The waveform."""

    fft_size: int = Field(1024, ge=16, le=16384, description="Points of the OFDM transform.")
    prefix: int = Field(32, ge=0, le=16384, description="Cyclic prefix, in samples.")
    subcarriers: Literal["all"] | Annotated[int, Field(ge=1, le=16384)] | tuple[int, ...] = Field(
        "all",
        description="`all`; how many to use around an empty DC; or their signed indices.",
    )
    max_symbols: int = Field(
        32, ge=1, le=1024, description="Data symbols in a frame. A larger model takes more frames."
    )
    pilot_window: int = Field(
        16, ge=1, le=4096, description="Taps of each device's impulse response that are estimated."
    )
    pilot_symbols: Literal["auto"] | int = Field(
        "auto", description="Pilot symbols in a frame. `auto` is 4, or more for many devices."
    )
    permute: bool = Field(True, description="Give each device its own permutation.")
    sign_flips: bool = Field(
        True, description="Flip signs by a seeded pattern, which lowers the peak-to-average ratio."
    )
