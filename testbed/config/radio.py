"""The `radio` and `impairments` sections."""

from pydantic import Field

from testbed.config.fields import Hertz, Seconds, Section


class Radio(Section):
    """The radios, real or simulated."""

    carrier_hz: Hertz = Field(915e6, description="Carrier frequency.")
    sample_rate_hz: Hertz = Field(2e6, description="Complex samples a second.")
    lead_s: Seconds = Field(0.3, description="How far ahead a burst is scheduled.")
    emulate: bool = Field(False, description="Start an emulated bench and use its radios.")


class Impairments(Section):
    """What real radios add to the simulated air."""

    enabled: bool = Field(False, description="Simulate free-running radios on `link: zmq`.")
