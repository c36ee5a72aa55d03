"""How imperfect the radios are. The defaults are those of a bench of stock ADALM-Plutos."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Impairments:
    """The ranges from which each radio's own faults are drawn.

    A draw never depends on another setting, so changing one leaves the rest of the bench as it was.
    """

    crystal_ppm: float = 25.0
    """Each crystal is off by up to this much, either way, in carrier and sample clock alike."""
    wander_ppm: float = 0.05
    """RMS of the slow drift around that error, with periods of one to ten minutes."""
    start_delay_s: float = 5e-3
    """Each radio's count starts up to this long after that of receiving radio 0."""
    phase_noise_deg: float = 0.5
    """RMS phase noise of each synthesiser."""
    dc_offset_dbfs: float | None = -62.0
    """A transmitter's carrier leakage during a burst, and a receiver's DC. None for neither."""
    image_rejection_db: float | None = 50.0
    """IQ imbalance: how far the mirror image lies below the signal. None for perfect balance."""
    bits: int | None = 12
    """Resolution of the converters, which clip at full scale. None for ideal converters."""
    snr_db: float = 30.0
    """SNR at the best antenna of a device without extra path loss, sending at `NOMINAL_DBFS`."""
    path_loss_spread_db: float = 20.0
    """Each device's extra path loss lies between 0 and this."""
    noise_spread_db: float = 3.0
    """Each antenna's extra noise lies between 0 and this."""
    snr_is_mean: bool = False
    """Whether `snr_db` is the mean over devices and antennas, with the spreads around it."""
    allan_deviation: float = 0.0
    """Flicker of each crystal's frequency: its Allan deviation from 10 ms to a few seconds."""
    clock_errors_ppm: tuple[float, ...] = ()
    """The crystals' errors, in place of draws: the receiving radios', then the devices'."""
    shared_clock: bool = False
    """All radios run from the crystal of receiving radio 0. Their counts still start apart."""
    carrier_leak_dbfs: float | None = None
    """A transmitter's carrier leak that is always on, relative to the DAC's full scale."""
    compression_dbfs: float | None = None
    """The level at which a transmitter's amplifier has lost 1 dB. None for a linear one."""
    noise_floor_dbfs: float | None = None
    """Noise at the best antenna's ADC. None leaves room there for all devices' peaks."""

    def __post_init__(self) -> None:
        for name in (
            "crystal_ppm",
            "wander_ppm",
            "allan_deviation",
            "start_delay_s",
            "phase_noise_deg",
            "path_loss_spread_db",
            "noise_spread_db",
        ):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} is {getattr(self, name)}; it must be 0 (off) or more")
        if self.bits is not None and not 2 <= self.bits <= 24:
            raise ValueError(f"bits is {self.bits}; use 2 to 24, or None for ideal converters")

    def with_ideal_clocks(self) -> "Impairments":
        """The same bench with one shared crystal and a common start."""
        steady = replace(self, wander_ppm=0.0, allan_deviation=0.0)
        return replace(steady, crystal_ppm=0.0, clock_errors_ppm=(), start_delay_s=0.0)
