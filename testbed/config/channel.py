"""The `channel` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from testbed.config.fields import Decibels, Hertz, Seconds, Section, UserPath

Axis = Literal["snapshot", "delay", "frequency", "antenna", "device"]
Bin = Annotated[int, Field(ge=-32768, le=32768)]


class Channel(Section):
    """The simulated channel."""

    profile: Literal["uniform", "exponential", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e"] = Field(
        "uniform", description="The power-delay profile, unless `powers_db` or `file` is given."
    )
    taps: int = Field(
        10, ge=1, le=1024, description="Of `uniform` and `exponential`: the length in samples."
    )
    noise_power: float = Field(
        1.0,
        ge=0,
        le=1e12,
        description="Complex noise power per antenna; a device is received at power 1.",
    )
    delay_spread_s: Seconds | None = Field(
        None,
        gt=0,
        le=1,
        description="The RMS delay spread of a TDL profile (by default 100 ns), or the time "
        "constant of `exponential` (by default a quarter of its length).",
    )
    powers_db: tuple[Annotated[Decibels, Field(ge=-300, le=300)], ...] = Field(
        (), max_length=1024, description="Your own profile: the paths' powers."
    )
    delays_s: tuple[Annotated[Seconds, Field(le=1)], ...] = Field(
        (), max_length=1024, description="Their delays. By default they are one sample apart."
    )
    k_factor_db: Decibels | None = Field(
        None, ge=-100, le=100, description="Rician fading: line of sight over scattered power."
    )
    correlation: float = Field(
        0.0, ge=0, le=1, description="Correlation of the fading at neighbouring antennas."
    )
    file: UserPath | None = Field(None, description="Measured channels: `.npy`, `.npz` or `.mat`.")
    variable: str | None = Field(None, description="The array's name, if `file` holds several.")
    axes: tuple[Axis, ...] = Field(
        (),
        max_length=16,
        description="What each axis of that array is. One is `delay` or `frequency`.",
    )
    bins: Literal["centred", "without-dc", "fft"] | tuple[Bin, ...] = Field(
        "centred",
        description="The `frequency` axis: rising around DC, the same with DC left out, in FFT "
        "order, or the signed subcarrier indices.",
    )
    bandwidth_hz: Hertz | None = Field(
        None,
        ge=1,
        description="The file's tap rate, or the band that its subcarriers span. "
        "By default one of its taps is one sample.",
    )
    normalise: Literal["overall", "each-device"] = Field(
        "overall", description="Keep the file's differences in path loss, or remove them."
    )
    min_energy: float = Field(
        0.95,
        gt=0,
        le=1,
        description="The share of the file's energy that must fit in the prefix and pilot window.",
    )

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.delays_s and len(self.delays_s) != len(self.powers_db):
            raise ValueError(
                f"delays_s has {len(self.delays_s)} entries and powers_db {len(self.powers_db)}; "
                "give a delay for each power"
            )
        if self.axes and self.axes.count("delay") + self.axes.count("frequency") != 1:
            raise ValueError(
                f"axes is [{', '.join(self.axes)}]; exactly one must be delay or frequency"
            )
        if self.file:
            self._refuse("with a file", "profile", "powers_db", "k_factor_db", "correlation")
        else:
            self._refuse("without a file", "variable", "axes", "bins", "bandwidth_hz", "normalise")
        if self.powers_db:
            self._refuse("with powers_db", "profile")
        if self.profile == "uniform":
            self._refuse("unless profile is exponential or tdl-a to tdl-e", "delay_spread_s")
        return self

    def _refuse(self, when: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} is set, but has no effect {when}; remove it")
