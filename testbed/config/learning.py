"""The `learning` section."""

from typing import Literal

from pydantic import Field

from testbed.config.fields import Section


class Learning(Section):
    """How the devices and the server learn."""

    partition: Literal["one-class", "iid", "dirichlet"] = Field(
        "one-class", description="How the training samples are dealt out to the devices."
    )
    alpha: float = Field(
        0.5, ge=1e-3, le=1e6, description="Of `dirichlet`: the smaller, the fewer classes a device."
    )
    samples: int = Field(
        1000, ge=1, le=10**7, description="Samples that a device holds, if there are that many."
    )
    test_samples: int | None = Field(
        None, ge=1, description="Test on a fixed random subset of this size. By default on all."
    )
    image_pixels: int = Field(
        32, ge=1, le=1024, description="Of `dataset: folder`: the side to which images are scaled."
    )
    optimiser: Literal["adam", "sgd"] = Field("adam", description="The server's optimiser.")
    rate: float = Field(0.01, gt=0, le=1e6, description="The server's learning rate.")
    momentum: float = Field(0.0, ge=0, lt=1, description="Of `sgd`.")
    local_steps: int = Field(
        1, ge=1, le=10_000, description="Batches that a device steps through in a round."
    )
    local_rate: float = Field(
        0.05, gt=0, le=1e6, description="The learning rate of a device's own SGD steps."
    )
    participation: float = Field(
        1.0, gt=0, le=1, description="Share of the devices that take part in a round."
    )
    selection: Literal["random", "best-channel"] = Field(
        "random", description="How that share is chosen."
    )
    top_k: float | None = Field(
        None, gt=0, le=1, description="Send only this share of each frame's entries, the largest."
    )
    error_feedback: bool = Field(
        True, description="Add what `top_k` dropped to the device's next gradient."
    )
