"""Keeping radios that share no clock in step, from the samples alone.

The receiving side holds a `Synchroniser`; a transmitting node calls `burst`.
"""

from dsp.sync.plans import BurstResult, Correction, Kind, Plan, SyncSettings
from dsp.sync.synchroniser import Synchroniser
from dsp.sync.transmit import burst

__all__ = ["BurstResult", "Correction", "Kind", "Plan", "SyncSettings", "Synchroniser", "burst"]
