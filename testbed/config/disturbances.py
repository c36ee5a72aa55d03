"""What can go wrong before the uplink: devices that lie, and weights that arrive with noise."""

from typing import Literal

from pydantic import Field

from testbed.config.fields import Section


class Adversary(Section):
    """Devices that do not send their gradient. The seed decides which."""

    share: float = Field(0, ge=0, le=1, description="Fraction of the devices that are Byzantine.")
    attack: Literal["flip", "noise"] = Field(
        "flip", description="They send the gradient's negative, or Gaussian noise of its power."
    )
    scale: float = Field(
        1,
        gt=0,
        le=1e6,
        description="Factor by which a Byzantine device scales its forged gradient.",
    )


class Downlink(Section):
    """How the weights reach the devices. It is simulated on every link."""

    snr_db: float | None = Field(
        None, ge=-50, le=150, description="Of an analog broadcast. Null is error-free."
    )
    fading: bool = Field(False, description="Rayleigh fading on each subcarrier, beside the noise.")
