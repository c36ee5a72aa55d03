"""The simulated channel that a configuration describes."""

import logging
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Protocol

import numpy as np

from dsp.channel import Fading, Profile
from dsp.channel.cell import PathLossModel
from dsp.channel.interference import Interference, Interferer, covers
from dsp.channel.measured import Measured, shorten, unit_power
from dsp.seeds import stream
from testbed.config import Config
from testbed.config.channel import Channel
from testbed.errors import InputError
from testbed.setup.channel_files import read_responses
from testbed.setup.channel_variables import FileNotes

_NOMINAL_DELAY_SPREAD_S = 100e-9  # TR 38.901, Table 7.7.3-1
_TIMING_MARGIN_TAPS = 4  # of the window, for what remains of free-running radios' delays

log = logging.getLogger(__name__)


class SmallScale(Protocol):
    """Fading, drawn or measured: a function of the seed and the time alone."""

    @property
    def taps(self) -> int:
        """The length of the impulse response."""

    def draw(self, round: int, earlier: float = 0.0) -> np.ndarray:
        """complex64 (taps, antennas, devices), `earlier` rounds before. Mean power 1."""


class ChannelSource:
    """What lies between devices and antennas in each round: fading, path loss, an interferer."""

    def __init__(self, config: Config, fading: SmallScale) -> None:
        channel = config.channel
        self.taps = fading.taps
        self.path_loss_db = _path_loss_db(config)
        self._fading, self._interferer = fading, _interferer(config, fading)
        # Perfect knowledge is that of the channel which the data will meet.
        aged = channel.doppler_hz and config.csi == "pilots"
        self._sounding_age = channel.sounding_age_s / channel.round_period_s if aged else 0.0
        self._drawn = lru_cache(maxsize=1)(self._draw)

    def draw(self, round: int, sounding: bool = False) -> np.ndarray:
        """The channel of a round's data, or of its sounding: complex64 (taps, antennas, devices).

        The result is shared among the round's frames, and must not be written to.
        """
        return self._drawn(round, self._sounding_age * sounding)

    def interference(self, frame: tuple[int, ...], sounding: bool = False) -> Interference | None:
        """What disturbs the frame with this key, which begins with its round. None if nothing."""
        if self._interferer is None:
            return None
        return self._interferer.during(frame, self._sounding_age * sounding)

    def _draw(self, round: int, earlier: float) -> np.ndarray:
        taps = self._fading.draw(round, earlier)
        if self.path_loss_db.any():
            taps *= (10 ** (-self.path_loss_db / 20)).astype(np.float32)
        return taps


def channel_source(config: Config) -> ChannelSource:
    """The configured channel. InputError if it is longer than the frame allows."""
    path = config.channel.file
    if not path:
        return ChannelSource(config, _fading(config))
    notes = FileNotes()
    try:
        measured = measured_channel(config, path, notes)
    except InputError as error:  # what was doubtful may be the cause
        for warning in notes.warnings:
            error.add_note(f"Also: {warning}.")
        raise
    facts = "; ".join(f"{key.lower()}: {fact}" for key, fact in notes.facts.items())
    log.info("channel.file %s: %s", path.name, facts)
    for warning in notes.warnings:
        log.warning("Warning: channel.file %s: %s", path.name, warning)
    return ChannelSource(config, measured)


def _fading(config: Config) -> Fading:
    channel = config.channel
    profile = _profile(channel, config.radio.sample_rate_hz)
    if profile.taps > _longest(config):
        key = "delay_spread_s" if channel.profile.startswith("tdl") else "taps"
        stretched = key == "delay_spread_s" and channel.k_factor_db is not None
        raise InputError(
            f"the channel is {profile.taps} taps long, but {_limit(config)}; raise "
            f"{_keys_to_raise(config, profile.taps)}, or shorten "
            f"channel.{'powers_db' if channel.powers_db else key}"
            + ". With a higher k_factor_db, the same spread takes later echoes"
            * stretched
        )
    moving = channel.doppler_hz is not None and config.link != "pluto"  # radios know no rounds
    doppler = (channel.doppler_hz or 0) * channel.round_period_s if moving else None
    size = (config.antennas, config.devices)
    return Fading(profile, *size, config.seed, channel.correlation, doppler)


def _profile(channel: Channel, sample_rate_hz: float) -> Profile:
    spread_s = channel.delay_spread_s
    if channel.powers_db:
        delays = np.array(channel.delays_s) * sample_rate_hz if channel.delays_s else None
        profile = Profile.from_powers(10 ** (np.array(channel.powers_db) / 10), delays)
    elif channel.profile == "uniform":
        profile = Profile.uniform(channel.taps)
    elif channel.profile == "exponential":
        decay_samples = spread_s * sample_rate_hz if spread_s else channel.taps / 4
        profile = Profile.exponential(channel.taps, decay_samples)
    else:
        spread_samples = (spread_s or _NOMINAL_DELAY_SPREAD_S) * sample_rate_hz
        return Profile.tdl(channel.profile[-1], spread_samples, channel.k_factor_db)
    return profile if channel.k_factor_db is None else profile.with_k_factor(channel.k_factor_db)


def _path_loss_db(config: Config) -> np.ndarray:
    """(devices,)."""
    channel, given = config.channel, config.channel.path_loss_db
    if channel.cell_radius_m is not None:
        cell = PathLossModel(
            channel.cell_radius_m,
            channel.min_distance_m,
            channel.reference_distance_m,
            channel.path_loss_exponent,
            channel.shadowing_db,
        )
        loss_db = cell.path_loss_db(config.seed, config.devices)
        span = f"from {loss_db.min():.1f} to {loss_db.max():.1f} dB"
        if not -100 <= loss_db.min() <= loss_db.max() <= 200:
            raise InputError(
                f"the cell's path losses run {span}, and must lie from -100 to 200; bring "
                "channel.reference_distance_m nearer to the devices' distances"
            )
        log.info("The path losses in the cell run %s.", span)
        return loss_db
    if isinstance(given, tuple) and len(given) != config.devices:
        raise InputError(
            f"channel.path_loss_db has {len(given)} values for {config.devices} devices; "
            "give one for each, or one number for all"
        )
    return np.zeros(config.devices) + (given or 0.0)


def _interferer(config: Config, devices: SmallScale) -> Interferer | None:
    channel, rate_hz = config.channel, config.radio.sample_rate_hz
    if channel.interferer_db is None:
        return None
    band = (-0.5, 0.5)
    if width_hz := channel.interferer_bandwidth_hz:
        low_hz = channel.interferer_offset_hz - width_hz / 2
        band = (low_hz / rate_hz, (low_hz + width_hz) / rate_hz)
        if not covers(band, np.fft.fftfreq(config.frame.fft_size)).any():
            raise InputError(
                f"the interferer lies from {low_hz:g} to {low_hz + width_hz:g} Hz, and covers none "
                f"of the subcarriers, which are {rate_hz / config.frame.fft_size:g} Hz apart "
                f"within ±{rate_hz / 2:g} Hz; count channel.interferer_offset_hz from the "
                "carrier, or raise channel.interferer_bandwidth_hz"
            )
    seed = int(stream(config.seed, "interferer").integers(2**63))
    if isinstance(devices, Fading):
        fading = replace(devices, devices=1, seed=seed)
    else:
        fading = Fading(Profile.uniform(devices.taps), config.antennas, 1, seed)
    return Interferer(fading, 10 ** (channel.interferer_db / 10), band, channel.interferer_duty)


def measured_channel(config: Config, path: Path, notes: FileNotes) -> Measured:
    """The file's channels as a run plays them. `notes` records how the file was interpreted."""
    try:
        whole = read_responses(path, config.channel, config.radio.sample_rate_hz, notes)
        return played(config, whole, notes)
    except ValueError as error:
        raise InputError(f"channel.file {path}: {error}") from error


def played(config: Config, whole: np.ndarray, notes: FileNotes) -> Measured:
    """A set of responses, cut to the run and to its frame. ValueError if that loses too much."""
    channel, each_device = config.channel, config.channel.normalise == "each-device"
    longest = max(1, _longest(config) - (_TIMING_MARGIN_TAPS if config.free_running else 0))
    _, snapshots, antennas, devices = whole.shape
    notes.facts["Set"] = f"{snapshots} snapshot(s), {antennas} antenna(s), {devices} device(s)"
    if antennas >= config.antennas and devices >= config.devices:
        whole = whole[:, :, : config.antennas, : config.devices]
    responses, kept = shorten(unit_power(whole, each_device=each_device), longest)
    if kept < channel.min_energy - 1e-6:
        raise ValueError(
            f"it has only {kept:.1%} of its energy within {longest} taps, and "
            f"{_limit(config)}; check channel.axes, raise frame.prefix and frame.pilot_window, or "
            f"lower channel.min_energy from {channel.min_energy} to cut the rest off"
        )
    source = Measured(
        unit_power(responses, each_device=each_device), config.antennas, config.devices, config.seed
    )
    notes.facts["Played"] = (
        f"{'combined at random' if source.composed else 'in order'} for {config.antennas} "
        f"antenna(s) and {config.devices} device(s); {source.taps} tap(s) keep {kept:.1%} of the "
        "energy"
    )
    if config.devices > snapshots * devices:
        notes.warn(
            f"it has {snapshots * devices} measurements for {config.devices} devices, so some "
            "devices share one, and are harder to tell apart than real ones"
        )
    return source


def _longest(config: Config) -> int:
    frame = config.frame
    longest = min(frame.prefix + 1, frame.fft_size)
    return min(longest, frame.pilot_window) if config.csi == "pilots" else longest


def _limit(config: Config) -> str:
    if _longest(config) < min(config.frame.prefix + 1, config.frame.fft_size):
        return (
            f"the pilots estimate {config.frame.pilot_window} taps "
            f"and the cyclic prefix is {config.frame.prefix} samples"
        )
    return f"a cyclic prefix of {config.frame.prefix} samples covers {_longest(config)}"


def _keys_to_raise(config: Config, taps: int) -> str:
    frame = config.frame
    needs = {
        f"frame.fft_size above {taps}": frame.fft_size < taps,
        f"frame.prefix to {taps - 1}": frame.prefix < taps - 1,
        f"frame.pilot_window to {taps}": config.csi == "pilots" and frame.pilot_window < taps,
    }
    return " and ".join(need for need, unmet in needs.items() if unmet)
