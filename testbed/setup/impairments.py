"""The impaired air that a configuration describes."""

from dataclasses import fields

from dsp.impairments import ImpairedAir, Impairments
from testbed.config.schema import Config


def antennas_per_radio(config: Config) -> list[int]:
    """The number of antennas on each receiving radio; the first radio is the reference."""
    if config.link == "pluto" and config.radio.receivers:
        return [radio.channels for radio in config.radio.receivers]
    channels = config.impairments.channels_per_radio
    if config.link == "pluto":
        channels = min(channels, 2)
    return [min(channels, config.antennas - m) for m in range(0, config.antennas, channels)]


def impairments_of(config: Config) -> Impairments:
    """The `impairments` section as the signal processing takes it."""
    section = config.impairments
    limits = Impairments(**{key.name: getattr(section, key.name) for key in fields(Impairments)})
    return limits.with_ideal_clocks() if section.ideal_clocks else limits


def impaired_air(config: Config) -> ImpairedAir:
    """The air of `link: zmq` with free-running radios: one transmitter for each device."""
    return ImpairedAir(
        config.seed,
        config.devices,
        antennas_per_radio(config),
        config.radio.sample_rate_hz,
        config.radio.carrier_hz,
        impairments_of(config),
    )
