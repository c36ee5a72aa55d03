"""What a round over the air gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Figures:
    """The link's figures for one round. On a simulated link the seed decides all of them.

    Lists named `device_*` have an item for each device id, None where it is unknown.
    """

    heard: list[int]  # the devices in the mean
    partly_heard: dict[
        str, float
    ]  # device id -> the share of the entries that it is in, if not all
    left_out: dict[str, str]  # device id -> why a device that was asked is not in it
    nmse_db: float | None  # of the devices' unit-power gradients; None unless they are separated
    mean_nmse_db: float | None  # of the weighted mean against the error-free one
    device_nmse_db: list[float | None]
    snr_db: float | None  # one device's received power over the noise, per antenna; the mean
    device_snr_db: list[float | None]
    device_clock_ppm: list[float | None]  # as measured, against the first receiving radio
    support_mean: float | None  # devices that the receiver found active on a resource
    support_counts: list[int]  # how many resources had 0, 1, 2, ... of them
    airtime_s: float  # all bursts of the round, ranging included
    overhead_share: float  # of the airtime: preambles, pilots, prefixes and ranging
    pilot_share: float  # of the airtime: pilots alone
    clipped_samples: int
    # Energies are in seconds at the power of the budget, and count all that a device sent.
    energy: float  # the mean over the devices that sent
    device_energy: list[float | None]
    power_db: float | None  # of the loudest device's data symbols, over the budget
    papr_db: float | None  # of the first frame's data; the mean over up to four devices
    side_bytes: int  # the selection's reports, and the scheme's headers and feedback
    side_up_bytes: int = 0  # of those, from the devices
    side_down_bytes: int = 0
    side_airtime_s: float = 0.0  # what they take at one complex value a resource, if charged
    # Device id -> the factor on its gradient in the mean, where that is known not to be 1.
    effective_weights: dict[str, float] = field(default_factory=dict)
    least_weight: float | None = None
    # With a compression: of the compressed vectors' mean, which is the link's error alone.
    link_nmse_db: float | None = None
    # From pilots and residuals, with no true gradient: `nmse_db`, and the link's error in the mean.
    estimated_nmse_db: float | None = None
    estimated_mean_nmse_db: float | None = None
    # On radios, real or simulated. The lists are empty on other links.
    evm_db: float | None = None  # of known symbols, as the mean power over the devices
    device_evm_db: list[float | None] = field(default_factory=list)
    device_cfo_hz: list[float | None] = field(default_factory=list)
    device_residual_cfo_hz: list[float | None] = field(default_factory=list)  # after correction
    device_turn_rad: list[float | None] = field(default_factory=list)  # since the sounding
    headroom_db: float | None = None  # from the largest sample of the data frames to full scale
    ranging_s: float = 0.0  # of the airtime
    frames_repeated: int = 0
    frames_used_bad: int = 0  # they failed a check, and sending them again did not help
    # One for each `cause`, with its `remedy`, `where` it was seen and its `count`.
    faults: list[dict[str, Any]] = field(default_factory=list)
    # Of the run so far.
    mean_power_db: float | None = None  # the highest device's, over the budget
    over_budget: bool = False
    large_side_information: bool = False


@dataclass(frozen=True)
class Costs:
    """What the round cost on this machine. These differ from one run to the next."""

    stage_seconds: dict[str, float]
    control_bytes: int
    dropped_messages: dict[str, int]  # by reason


@dataclass(frozen=True)
class Aggregate:
    """The over-the-air weighted mean of one round, and how it went."""

    mean: np.ndarray  # flat, float32; zeros if no device was heard
    figures: Figures
    costs: Costs
    events: list[str] = field(default_factory=list)  # sentences for the log
    # A small sample for plots, from the round's first frame. Any key may be missing:
    # sent, recovered: (n,) symbols; cir: complex (taps, antennas, devices), a few of each;
    # spectrum: (bins,) received power per bin from -fs/2 up; response: complex (frequencies,
    # devices) at the first antenna, with response_cycles and response_devices. On radios also
    # spectrum_dbfs: (bins,), and constellation: (devices, symbols), with constellation_devices.
    snapshot: dict[str, np.ndarray] = field(default_factory=dict)
    # From the control plane, when the devices learn: "loss" and the mean "buffers".
    reports: dict[str, Any] = field(default_factory=dict)
