"""The manual's name for starting an emulated bench of Plutos, into which tests inject faults."""

from testbed.pluto.emulator.process import BenchProcess, start_bench

__all__ = ["BenchProcess", "start_bench"]
