"""The `channel` section."""

from pydantic import Field

from testbed.config.fields import Section


class Channel(Section):
    """The simulated channel."""

    taps: int = Field(10, ge=1, le=1024, description="Length of the impulse response, in samples.")
    noise_power: float = Field(
        1.0, ge=0, description="Complex noise power per antenna; a device is received at power 1."
    )
