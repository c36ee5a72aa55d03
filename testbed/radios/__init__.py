"""ADALM-Pluto radios through pyadi-iio, which is imported only when one is opened."""

from testbed.radios.errors import Late, RadioLost, Slipped, StreamFailed
from testbed.radios.receiver import Capture, PlutoReceiver
from testbed.radios.transmitter import PlutoTransmitter

__all__ = [
    "Capture",
    "Late",
    "PlutoReceiver",
    "PlutoTransmitter",
    "RadioLost",
    "Slipped",
    "StreamFailed",
]
