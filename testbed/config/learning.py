"""The `learning` section."""

from typing import Literal

from pydantic import Field

from testbed.config.fields import Section


class Learning(Section):
    """How the devices and the server learn."""

    participation: float = Field(
        1.0, gt=0, le=1, description="Share of the devices that take part in a round."
    )
    selection: Literal["random", "best-channel"] = Field(
        "random", description="How that share is chosen."
    )
