"""Block-fading channels as taps: complex64 (taps, antennas, devices), unit mean power a link."""

from dsp.channel.fading import Fading
from dsp.channel.profiles import Profile

__all__ = ["Fading", "Profile"]
