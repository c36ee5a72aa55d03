"""The built-in schemes, to subclass: `class Mine(airgrad.schemes.AirComp)`."""

from testbed.schemes.aircomp import AirComp
from testbed.schemes.blind import Blind
from testbed.schemes.digital import Digital
from testbed.schemes.energy import Energy
from testbed.schemes.factors import Factors
from testbed.schemes.onebit import OneBit
from testbed.schemes.separate import Separate
from testbed.schemes.truncated import Truncated
from testbed.schemes.vote import Vote

__all__ = [
    "AirComp",
    "Blind",
    "Digital",
    "Energy",
    "Factors",
    "OneBit",
    "Separate",
    "Truncated",
    "Vote",
]
