"""The `channel` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from testbed.config.fields import (
    Decibels,
    Hertz,
    Options,
    Seconds,
    Section,
    UserPath,
    choices,
    part_name,
)
from testbed.config.problems import Conflict
from testbed.config.units import HERTZ, Unit

Axis = Literal["snapshot", "delay", "frequency", "antenna", "device", "real-imag"]
Bin = Annotated[int, Field(ge=-32768, le=32768)]
Loss = Annotated[Decibels, Field(ge=-100, le=200)]
Metres = Annotated[
    float, Field(ge=0.01, le=1e6), Unit("m", "250 or 1.5 km", (("m", "1"), ("km", "1e3")))
]


class Channel(Section):
    """The simulated channel."""

    model: Annotated[str | None, part_name("channel.model")] = Field(
        None,
        description=f"The small-scale fading: {choices('channel.model')}. By default `profile`.",
    )
    model_options: Options = Field(default_factory=dict)
    """The options of a channel model of your own."""
    profile: Literal["uniform", "exponential", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e"] = (
        "uniform"
    )
    """The power-delay profile, unless `powers_db` or `file` is given."""
    taps: int = Field(10, ge=1, le=1024)
    """Of `uniform` and `exponential`: the length in samples."""
    snr_db: Decibels | None = Field(None, ge=-100, le=200)
    """Mean uplink SNR on a subcarrier of one antenna, of one device at full power and without path
    loss, on every simulated link. It replaces `noise_power` and `impairments.snr_db`."""
    noise_power: float = Field(1.0, ge=0, le=1e12)
    """Complex noise power per antenna; a device is received at power 1."""
    delay_spread_s: Seconds | None = Field(None, gt=0, le=1)
    """The RMS delay spread of a TDL profile (by default 100 ns), or the time constant of
    `exponential` (by default a quarter of its length)."""
    powers_db: tuple[Annotated[Decibels, Field(ge=-300, le=300)], ...] = Field((), max_length=1024)
    """Your own profile: the paths' powers."""
    delays_s: tuple[Annotated[Seconds, Field(le=1)], ...] = Field((), max_length=1024)
    """Their delays. By default they are one sample apart."""
    k_factor_db: Decibels | None = Field(None, ge=-100, le=100)
    """Rician fading: line of sight over scattered power."""
    correlation: float = Field(0.0, ge=0, le=1)
    """Correlation of the fading at neighbouring antennas."""
    doppler_hz: Annotated[float, HERTZ] | None = Field(None, ge=0, le=1e6)
    """The largest Doppler shift: speed × carrier / c. With 0 the channel holds still. By default
    each round's fading is independent."""
    round_period_s: Seconds = Field(0.02, gt=0, le=86400)
    """With Doppler: the time from one round to the next."""
    sounding_age_s: Seconds = Field(1e-3, le=86400)
    """With Doppler: the time from a sounding to its round's data."""
    path_loss_db: Loss | tuple[Loss, ...] | None = None
    """Path loss: one value for all devices, or one for each."""
    cell_radius_m: Metres | None = None
    """Draw the path losses from positions spread evenly over this cell."""
    min_distance_m: Metres = 10.0
    """In a cell: no device is nearer than this."""
    reference_distance_m: Metres = 100.0
    """In a cell: where the path loss is 0 dB, so that the stated SNR holds."""
    path_loss_exponent: float = Field(3.0, ge=0, le=8)
    """In a cell: power falls as distance to this power."""
    shadowing_db: Decibels = Field(0.0, ge=0, le=30)
    """In a cell: the deviation of log-normal shadowing."""
    interferer_db: Decibels | None = Field(None, ge=-100, le=100)
    """Add an interferer that arrives this much above a device without path loss, on the subcarriers
    that it covers."""
    interferer_bandwidth_hz: Hertz | None = None
    """The interferer's width. By default it covers the whole band."""
    interferer_offset_hz: float = Field(0.0, ge=-1e12, le=1e12)
    """From the carrier to the middle of that width."""
    interferer_duty: float = Field(1.0, gt=0, le=1)
    """The share of the frames during which the interferer sends."""
    file: UserPath | None = None
    """Measured channels: a `.npy`, `.npz`, `.mat` or HDF5 file, a folder of them, or a pattern such
    as `csi/run*.mat`."""
    variable: str | None = None
    """The array's name, such as `H` or `chan.coeff`, if `file` holds several."""
    delay_variable: str | None = None
    """The name of the paths' delays, or a pattern such as `user*.tau`. By default a name such as
    `delay` or `tau`."""
    axes: tuple[Axis, ...] = Field((), max_length=16)
    """What each axis of that array is. Without `delay` or `frequency` the fading is flat."""
    bins: Literal["centred", "without-dc", "fft"] | tuple[Bin, ...] = "centred"
    """The `frequency` axis: rising around DC, the same with DC left out, in FFT order, or the
    signed subcarrier indices."""
    unused_bins: tuple[Bin, ...] = Field((), max_length=65536)
    """Signed indices of subcarriers whose values are no measurement, such as `[0]` for DC. Those
    that hold only zeros are found without this."""
    bandwidth_hz: Hertz | None = Field(None, ge=1)
    """The file's tap rate, or the band that its subcarriers span. By default one of its taps is one
    sample."""
    normalise: Literal["overall", "each-device", "none"] = "overall"
    """Scale the file to a mean gain of 1 and keep its differences in path loss; scale each device
    to 1; or keep the file's own gain."""
    min_energy: float = Field(0.95, gt=0, le=1)
    """The share of the file's energy that must fit in the prefix and pilot window."""

    @property
    def noise_var(self) -> float:
        """The complex noise power at an antenna, by `snr_db` or else by `noise_power`."""
        return self.noise_power if self.snr_db is None else 10 ** (-self.snr_db / 10)

    @property
    def model_in_use(self) -> str:
        """`model` or, by default, `profile`."""
        return self.model or self.profile

    @model_validator(mode="after")
    def _one_path_loss(self) -> Self:
        if self.cell_radius_m is None:
            return self
        if self.path_loss_db is not None:
            raise Conflict(
                "path_loss_db cell_radius_m",
                "path_loss_db and cell_radius_m both give the path loss; remove one",
            )
        if self.min_distance_m > self.cell_radius_m:
            raise Conflict(
                "cell_radius_m min_distance_m",
                f"cell_radius_m is {self.cell_radius_m:g}, but no device may be nearer than "
                f"{self.min_distance_m:g} m; lower min_distance_m",
            )
        return self

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.delays_s and len(self.delays_s) != len(self.powers_db):
            raise Conflict(
                "delays_s powers_db",
                f"delays_s has {len(self.delays_s)} entries and powers_db {len(self.powers_db)}; "
                "give a delay for each power",
            )
        if self.axes.count("delay") + self.axes.count("frequency") > 1:
            raise Conflict(
                "axes", f"axes is [{', '.join(self.axes)}]; only one can be delay or frequency"
            )
        if self.axes.count("real-imag") > 1:
            raise Conflict("axes", f"axes is [{', '.join(self.axes)}]; only one can be real-imag")
        if self.file:
            self._refuse(
                "with a file", "model", "profile", "powers_db", "k_factor_db", "correlation"
            )
            self._refuse("with a file, whose snapshots say how it changes", "doppler_hz")
        else:
            self._refuse("without a file", "variable", "axes", "bins", "bandwidth_hz", "normalise")
            self._refuse("without a file", "delay_variable", "unused_bins")
        if self.powers_db:
            self._refuse("with powers_db", "model", "profile")
        if self.model_in_use == "uniform":
            self._refuse("unless profile is exponential or tdl-a to tdl-e", "delay_spread_s")
        return self

    def _refuse(self, when: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise Conflict(key, f"{key} is set, but has no effect {when}; remove it")
