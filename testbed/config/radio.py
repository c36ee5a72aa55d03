"""The `radio` and `impairments` sections."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from testbed.config.fields import Decibels, Hertz, Seconds, Section, Shared
from testbed.config.problems import Conflict

TX_GAIN_RANGE_DB = (-89.75, 0.0)
FEWEST_BUFFERS, MOST_BUFFERS = 3, 64  # in a radio's queue
ISM_BANDS_HZ = ((433.05e6, 434.79e6), (902e6, 928e6), (2400e6, 2500e6), (5725e6, 5875e6))
_URI = re.compile(r"ip:([\w.-]+|\[[0-9A-Fa-f:]+(%[\w.-]+)?\])(:\d{1,5})?|usb:\d+\.\d+\.\d+", re.A)


def explicit_uri(uri: str) -> str:
    """`uri`, if it names one radio. libiio would search the network or the bus for any other."""
    if not _URI.fullmatch(uri):
        raise ValueError(
            f"{uri!r} does not name one radio; write ip:ADDRESS, ip:ADDRESS:PORT or "
            "usb:BUS.DEVICE.INTERFACE, such as ip:192.168.2.1"
        )
    return uri


Uri = Annotated[str, AfterValidator(explicit_uri)]
EmulatedFault = Literal[
    "weak-usb-power",
    "calibration-timeout",
    "stored-xo-correction",
    "low-memory",
    "zeros",
    "repeated-buffers",
    "stalls",
]
ClockError = Annotated[float, Field(ge=-400, le=400)]


class ReceivingRadio(Section):
    """One receiving Pluto. A plain URI stands for a radio with one channel."""

    uri: Uri
    """Its libiio URI."""
    channels: int = Field(1, ge=1, le=2)
    """2 for a rev C or D in `2r2t` mode."""

    @model_validator(mode="before")
    @classmethod
    def _from_uri(cls, value: Any) -> Any:
        return {"uri": value} if isinstance(value, str) else value


class Radio(Section):
    """The radios, real or simulated."""

    carrier_hz: Shared[Hertz] = 915e6
    """Carrier frequency."""
    sample_rate_hz: Shared[Hertz] = 2e6
    """Complex samples a second."""
    transmitters: tuple[Uri, ...] = ()
    """URIs of the sending Plutos. With `simultaneous`, device n uses the n-th."""
    receivers: tuple[ReceivingRadio, ...] = ()
    """The receiving Plutos, each a URI or `{uri: ..., channels: 2}`. Their channels add up to
    `antennas`; the first is the reference clock."""
    simulated_devices: Shared[int] = Field(0, ge=0)
    """On `link: pluto`: how many devices, the last ones, are simulated."""
    tx_gain_db: Decibels | tuple[Decibels, ...] = -30.0
    """TX gain from -89.75 to 0: one value, or one for each transmitter."""
    rx_gain_db: Decibels = 30.0
    """Manual RX gain of every channel."""
    bandwidth_hz: Hertz | None = None
    """Width of the analogue filters. By default, the sample rate."""
    buffer_s: float = Field(0.025, ge=0.001, le=1)
    """Length of one sample buffer."""
    kernel_buffers: int = Field(4, ge=FEWEST_BUFFERS, le=MOST_BUFFERS)
    """Buffers queued inside each radio."""
    capture_buffers: int | None = Field(None, ge=FEWEST_BUFFERS, le=MOST_BUFFERS)
    """The same for a receiving radio, where a long queue rides out the host's pauses and adds no
    delay. By default `kernel_buffers`."""
    lead_s: Seconds = 0.3
    """How far ahead a burst is scheduled."""
    adaptive_lead: bool = False
    """On Plutos: start from `lead_s`, then follow the latency that is measured."""
    shared_clock: bool = False
    """All radios run from one reference: there is no carrier or sampling offset, and a channel's
    phase holds from a sounding to the frames that follow it."""
    emulate: bool = False
    """Start an emulated bench and use it in place of the radios listed."""

    @property
    def buffer_samples(self) -> int:
        """The length of one buffer, in whole kibisamples."""
        return 1024 * max(1, round(self.buffer_s * self.sample_rate_hz / 1024))

    @property
    def rx_buffers(self) -> int:
        """How many buffers a receiving radio queues."""
        return self.capture_buffers or self.kernel_buffers

    @property
    def least_lead_s(self) -> float:
        """How long samples may be on their way to the air."""
        return (self.kernel_buffers + 2) * self.buffer_s

    def check_bench(self, devices: int, antennas: int, access: str) -> None:
        """Raise ValueError unless these radios can carry an experiment on `link: pluto`."""
        real = devices - self.simulated_devices
        if real < 1:
            raise Conflict(
                "radio.simulated_devices devices",
                f"radio.simulated_devices is {self.simulated_devices}, which leaves none of the "
                f"{devices} devices on a radio; lower it, or use link: zmq",
            )
        if not 521e3 <= self.sample_rate_hz <= 61.44e6:
            raise Conflict(
                "radio.sample_rate_hz",
                f"radio.sample_rate_hz is {self.sample_rate_hz:g}; a Pluto accepts 521e3 to "
                "61.44e6, and its USB port carries about 5e6",
            )
        if self.lead_s < (queued_s := self.least_lead_s):
            raise Conflict(
                "radio.lead_s radio.buffer_s radio.kernel_buffers",
                f"radio.lead_s is {self.lead_s:g}, but up to {queued_s:g} s of samples are on "
                "their way to the air; raise it, or lower radio.buffer_s or radio.kernel_buffers",
            )
        if self.emulate and not self.transmitters and not self.receivers:
            return
        if not self.transmitters or not self.receivers:
            raise Conflict(
                "link radio.transmitters radio.receivers",
                "link is pluto, but radio.transmitters or radio.receivers is empty; "
                "list your radios' URIs in both, or leave both out and set radio.emulate: true",
            )
        self._check_numbers(real, antennas, access)

    def _check_numbers(self, real: int, antennas: int, access: str) -> None:
        listed = len(self.transmitters)
        if listed > real:
            raise Conflict(
                "radio.transmitters devices",
                f"radio.transmitters lists {listed} radios for {real} real device(s); "
                "remove some, or raise devices",
            )
        if access == "simultaneous" and listed < real:
            raise Conflict(
                "access radio.transmitters devices",
                f"access is simultaneous, which needs a transmitter for each of the {real} real "
                f"devices, but radio.transmitters lists {listed}; set access: sequential, or "
                f"radio.simulated_devices: {self.simulated_devices + real - listed}",
            )
        channels = sum(radio.channels for radio in self.receivers)
        if channels != antennas:
            raise Conflict(
                "antennas radio.receivers",
                f"antennas is {antennas}, but radio.receivers has {channels} channel(s); "
                f"set antennas: {channels}",
            )

    def warnings(self) -> list[str]:
        """What to know before these settings go on the air."""
        half = self.sample_rate_hz / 2
        if any(low + half <= self.carrier_hz <= high - half for low, high in ISM_BANDS_HZ):
            return []
        return [
            f"{self.sample_rate_hz / 1e6:g} MHz around {self.carrier_hz / 1e6:g} MHz is not within "
            "an ISM band; use cables or a shielded box unless you hold a licence for it"
        ]

    @model_validator(mode="after")
    def _each_radio_once(self) -> Self:
        listening = [radio.uri for radio in self.receivers]
        for key, uris in (("transmitters", self.transmitters), ("receivers", listening)):
            if len(set(uris)) < len(uris):
                twice = next(uri for uri in uris if uris.count(uri) > 1)
                raise Conflict(
                    key, f"radio.{key} lists {twice} twice; give every Pluto an address of its own"
                )
        for uri in set(listening) & set(self.transmitters):
            if uri.startswith("usb:"):
                raise Conflict(
                    "transmitters receivers",
                    f"{uri} both sends and receives, but only one process can open a usb: URI; "
                    "use that Pluto's ip: address, which runs over the same cable",
                )
        return self

    @model_validator(mode="after")
    def _gains_fit(self) -> Self:
        gains = self.tx_gain_db if isinstance(self.tx_gain_db, tuple) else (self.tx_gain_db,)
        low, high = TX_GAIN_RANGE_DB
        if not all(low <= gain <= high for gain in gains):
            raise Conflict(
                "tx_gain_db",
                f"radio.tx_gain_db is {self.tx_gain_db}; a Pluto accepts {low:g} to {high:g}, "
                "where 0 is full power",
            )
        if isinstance(self.tx_gain_db, tuple) and len(gains) != len(self.transmitters):
            raise Conflict(
                "tx_gain_db transmitters",
                f"radio.tx_gain_db has {len(gains)} values for {len(self.transmitters)} "
                "transmitters; give one value, or one for each",
            )
        return self


class Impairments(Section):
    """What real radios add to the simulated air, on `link: zmq` and on the emulated bench."""

    enabled: Shared[bool] = False
    """Simulate free-running radios on `link: zmq`."""
    ideal_clocks: bool = False
    """Leave out crystal errors, wander and start delays, and nothing else."""
    channels_per_radio: int = Field(2, ge=1, le=1024)
    """Antennas that share one receiving radio's clock."""
    crystal_ppm: float = Field(25.0, ge=0, le=200)
    """Largest error of a crystal, in carrier and sample clock."""
    wander_ppm: float = Field(0.05, ge=0, le=10)
    """RMS drift of a crystal, over one to ten minutes."""
    allan_deviation: float = Field(0.0, ge=0, le=1e-6)
    """Short-term instability of each crystal, the same from 10 ms to a few seconds."""
    clock_errors_ppm: tuple[ClockError, ...] = Field((), max_length=8192)
    """Each crystal's error, in place of a draw within `crystal_ppm`: first the receiving radios',
    then the transmitters'."""
    reference_errors_ppm: tuple[ClockError, ...] = Field((), max_length=8192)
    """Each radio's frequency error against the shared clock, as between separate GPS-disciplined
    oscillators: first the receiving radios', then the transmitters'. By default none has any."""
    start_delay_s: Seconds = Field(5e-3, le=1)
    """Latest start of a radio's stream."""
    phase_noise_deg: float = Field(0.5, ge=0, le=180)
    """RMS phase noise of each synthesiser."""
    dc_offset_dbfs: Decibels | None = Field(-62.0, le=0)
    """Carrier leakage and receiver DC, or null for neither."""
    carrier_leak_dbfs: Decibels | None = Field(None, le=0)
    """A transmitter's carrier leak that is on between its bursts too."""
    compression_dbfs: Decibels | None = Field(None, ge=-60, le=40)
    """The level at which a transmitter's amplifier has lost 1 dB of gain. By default it is
    linear."""
    image_rejection_db: Decibels | None = Field(50.0, ge=0)
    """IQ imbalance, as the mirror image's rejection, or null for none."""
    bits: int | None = Field(12, ge=2, le=24)
    """Resolution of the converters, or null for ideal ones."""
    snr_db: Decibels = Field(30.0, ge=-100, le=200)
    """SNR at the best antenna of a device with no extra path loss, sending 12 dB below full
    scale."""
    path_loss_spread_db: Decibels = Field(20.0, ge=0, le=200)
    """Largest extra path loss of a device."""
    noise_spread_db: Decibels = Field(3.0, ge=0, le=100)
    """Largest extra noise at an antenna."""
    noise_floor_dbfs: Decibels | None = Field(None, ge=-150, le=0)
    """Noise at the best antenna, at 30 dB of RX gain. By default, such that all devices together
    arrive at -18 dBFS."""
    coherence_s: Seconds | None = Field(None, gt=0)
    """On the emulated bench: how often the channel is drawn again. By default it holds still."""
    fir: bool = False
    """On the emulated bench: apply the FIR filters that a radio has loaded. Those of pyadi-iio
    lower the TX level by 6 dB."""
    usb_rate_hz: Hertz | None = None
    """On the emulated bench: the samples a second that a radio's USB port carries, over all its
    channels and both directions. By default there is no limit."""
    round_trip_s: Seconds | None = Field(None, le=1)
    """On the emulated bench: strict request and reply. A transfer starts only when it is asked for,
    and every request takes this much longer."""
    real_time: bool = False
    """On the emulated bench: the radios do not wait for a slow host."""
    underflow_bit: Literal["working", "dead", "stuck"] = "working"
    """On the emulated bench: whether the firmware flags a TX underflow, never does, or always
    does."""
    faults: tuple[EmulatedFault, ...] = ()
    """On the emulated bench: faults to rehearse. The first transmitter gets those of power,
    calibration and `xo_correction`, and the first receiver the others."""
