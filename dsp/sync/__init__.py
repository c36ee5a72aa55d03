"""Keeping radios that share no clock in step, from the samples alone.

The receiving side holds a `Synchroniser`; a transmitting node calls `burst`.
"""

from dsp.sync.plans import Correction, Digest, Kind, Plan
from dsp.sync.settings import Settings
from dsp.sync.synchroniser import Synchroniser
from dsp.sync.transmit import burst, precorrect

__all__ = [
    "Correction",
    "Digest",
    "Kind",
    "Plan",
    "Settings",
    "Synchroniser",
    "burst",
    "precorrect",
]
