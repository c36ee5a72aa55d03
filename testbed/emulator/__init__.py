"""A bench of emulated Plutos that speak libiio's network protocol on loopback ports."""

from testbed.emulator.process import BenchProcess, start_bench

__all__ = ["BenchProcess", "start_bench"]
