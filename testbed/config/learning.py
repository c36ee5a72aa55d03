"""The `learning` section, and what disturbs it: Byzantine devices, and a noisy downlink."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from testbed.config.fields import Options, Section, choices, part_name

_LOSS = part_name("learning.loss", "cross-entropy", "mse", example="torch.nn:L1Loss")
_METRIC = part_name("learning.metric", example="sklearn.metrics:r2_score")


class Learning(Section):
    """How the devices and the server learn."""

    loss: Annotated[str, _LOSS] = "cross-entropy"
    """`cross-entropy`, `mse`, or `module:function`."""
    metric: Annotated[str | None, _METRIC] = None
    """`module:function`: one more figure on the test set, in every round."""
    targets: Literal["auto", "classes", "numbers"] = "auto"
    """What the labels of your own data are. `auto` goes by the loss."""
    target_column: str | None = None
    """The labels' column in a CSV file, or their array in a `.npz` file."""
    device_column: str | None = None
    """The column or array that says which device holds each sample."""
    partition: Annotated[str, part_name("learning.partition")] = Field(
        "one-class",
        description="How the training samples are split among the devices, IID or non-IID: "
        f"{choices('learning.partition')}.",
    )
    partition_options: Options = Field(default_factory=dict)
    """The partition's options, such as `classes` of `shards`."""
    alpha: float = Field(0.5, ge=1e-3, le=1e6)
    """Of `dirichlet`: the smaller, the fewer classes a device."""
    samples: int = Field(1000, ge=1, le=10**7)
    """Samples that a device holds, if there are that many."""
    test_samples: int | None = Field(None, ge=1)
    """Test on a fixed random subset of this size. By default on all."""
    image_pixels: int = Field(32, ge=1, le=1024)
    """The side to which a folder's images are scaled."""
    optimiser: Literal["adam", "sgd"] = "adam"
    """The server's optimiser."""
    rate: float = Field(0.01, gt=0, le=1e6)
    """The server's learning rate."""
    momentum: float = Field(0.0, ge=0, lt=1)
    """Of `sgd`."""
    local_steps: int = Field(1, ge=1, le=10_000)
    """Batches that a device steps through in a round."""
    local_rate: float = Field(0.05, gt=0, le=1e6)
    """The learning rate of a device's own SGD steps."""
    micro_batch: int | None = Field(None, ge=1)
    """Cut a batch into passes of this many samples, to save memory."""
    participation: float = Field(1.0, gt=0, le=1)
    """Share of the devices that take part in a round."""
    selection: Annotated[str, part_name("learning.selection")] = Field(
        "random",
        description=f"How each round's devices are scheduled: {choices('learning.selection')}.",
    )
    selection_options: Options = Field(default_factory=dict)
    """The options of a selection rule of your own."""
    top_k: float | None = Field(None, gt=0, le=1)
    """Send only this share of each frame's entries, the largest."""
    error_feedback: bool = True
    """Add what `top_k` dropped to the device's next gradient."""

    @field_validator("target_column", "device_column", mode="before")
    @classmethod
    def _name_or_number(cls, column: object) -> object:
        return str(column) if type(column) is int else column


class Adversary(Section):
    """Devices that do not send their gradient. The seed decides which."""

    share: float = Field(0, ge=0, le=1)
    """Fraction of the devices that are Byzantine."""
    attack: Literal["flip", "noise"] = "flip"
    """They send the gradient's negative, or Gaussian noise of its power."""
    scale: float = Field(1, gt=0, le=1e6)
    """Factor by which a Byzantine device scales its forged gradient."""


class Downlink(Section):
    """How the weights reach the devices. It is simulated on every link."""

    snr_db: float | None = Field(None, ge=-50, le=150)
    """Of an analog broadcast. Null is error-free."""
    fading: bool = False
    """Rayleigh fading on each subcarrier, beside the noise."""
