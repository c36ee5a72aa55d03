"""The simulated channel that a configuration describes."""

import logging
from pathlib import Path
from typing import Protocol

import numpy as np

from dsp.channel import Fading, Profile
from dsp.channel.measured import Measured, shorten, unit_power
from testbed.config import Config
from testbed.config.channel import Channel
from testbed.errors import InputError
from testbed.setup.channel_files import read_responses

_NOMINAL_DELAY_SPREAD_S = 100e-9  # TR 38.901, Table 7.7.3-1
_TIMING_MARGIN_TAPS = 4  # of the window, for what remains of free-running radios' delays

log = logging.getLogger(__name__)


class ChannelSource(Protocol):
    """The channel of each round, a function of the seed and the round alone."""

    @property
    def taps(self) -> int:
        """The length of the impulse response."""

    def draw(self, round: int) -> np.ndarray:
        """complex64 (taps, antennas, devices). The mean link has unit power."""


def channel_source(config: Config) -> ChannelSource:
    """The configured channel. InputError if it is longer than the frame allows."""
    channel = config.channel
    if channel.file:
        return _measured(config, channel.file)
    profile = _profile(channel, config.radio.sample_rate_hz)
    if profile.taps > _longest(config):
        key = "delay_spread_s" if channel.profile.startswith("tdl") else "taps"
        raise InputError(
            f"the channel is {profile.taps} taps long, but {_limit(config)}; raise "
            f"{_keys_to_raise(config, profile.taps)}, or shorten "
            f"channel.{'powers_db' if channel.powers_db else key}"
        )
    return Fading(profile, config.antennas, config.devices, config.seed, channel.correlation)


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
        profile = Profile.tdl(channel.profile[-1], spread_samples)
    return profile if channel.k_factor_db is None else profile.with_k_factor(channel.k_factor_db)


def _measured(config: Config, path: Path) -> Measured:
    channel = config.channel
    longest = max(1, _longest(config) - (_TIMING_MARGIN_TAPS if config.free_running else 0))
    try:
        whole = read_responses(path, channel, config.radio.sample_rate_hz)
        if whole.shape[2] >= config.antennas and whole.shape[3] >= config.devices:
            whole = whole[:, :, : config.antennas, : config.devices]
        each_device = channel.normalise == "each-device"
        responses, kept = shorten(unit_power(whole, each_device=each_device), longest)
    except ValueError as error:
        raise InputError(f"channel.file {path}: {error}") from error
    if kept < channel.min_energy - 1e-6:
        raise InputError(
            f"channel.file {path} has only {kept:.1%} of its energy within {longest} taps, and "
            f"{_limit(config)}; check channel.axes, raise frame.prefix and frame.pilot_window, or "
            f"lower channel.min_energy from {channel.min_energy} to cut the rest off"
        )
    source = Measured(
        unit_power(responses, each_device=each_device), config.antennas, config.devices, config.seed
    )
    log.info(
        "%s: %d snapshots of %d antennas and %d devices%s; %d taps keep %.1f%% of the energy",
        path.name,
        *responses.shape[1:],
        ", combined at random to fill the run" if source.composed else "",
        source.taps,
        100 * kept,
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
