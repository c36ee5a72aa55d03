"""The `learning` section, and what disturbs it: Byzantine devices, and a noisy downlink."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from testbed.config.fields import Options, Section, choices, part_name
from testbed.parts.kinds import FEDSGD

_LOSS = part_name("learning.loss", "auto", "cross-entropy", "mse", example="torch.nn:L1Loss")
_METRIC = part_name("learning.metric", example="sklearn.metrics:r2_score")


def _torch_device(name: str) -> str:
    name = name.strip().lower()
    if name == "gpu" or not re.fullmatch(r"[a-z_]+(:\d{1,3})?", name):
        raise ValueError("give cpu, auto, or a torch device such as cuda, cuda:1 or mps")
    return name


class Learning(Section):
    """How the devices and the server learn."""

    loss: Annotated[str, _LOSS] = "auto"
    """`cross-entropy`, `mse`, or `module:function`. `auto` is the model's own loss if it takes the
    labels and returns one, and otherwise `cross-entropy`."""
    metric: Annotated[str | None, _METRIC] = None
    """`module:function`: further metrics on the test set: a number, a list or a dictionary."""
    targets: Literal["auto", "classes", "numbers"] = "auto"
    """What the labels of your own data are. `auto` goes by the loss."""
    target_column: str | None = None
    """The labels' column in a CSV file, or their array in a `.npz` file."""
    device_column: str | None = None
    """The column or array that says which device holds each sample."""
    input_columns: tuple[str, ...] = ()
    """The only columns of a CSV file that are inputs, in this order: names, numbers from 1, or
    patterns such as `rssi_*`. By default every column of numbers is an input."""
    drop_columns: tuple[str, ...] = ()
    """Columns of a CSV file to leave out, such as a timestamp."""
    categorical_columns: tuple[str, ...] | Literal["auto"] = ()
    """Columns of a CSV file that become one-hot inputs. `auto` takes every column of text whose
    values repeat."""
    partition: Annotated[str, part_name("learning.partition")] = Field(
        "one-class",
        description="How the training samples are split among the devices, IID or non-IID: "
        f"{choices('learning.partition')}.",
    )
    partition_options: Options = Field(default_factory=dict)
    """The partition's options, such as `classes` of `shards`."""
    alpha: float = Field(0.5, ge=1e-3, le=1e6)
    """Of `dirichlet`: the smaller, the fewer classes a device."""
    samples: Annotated[int, Field(ge=1, le=10**7)] | Literal["all"] = 1000
    """Samples that a device holds, if there are that many. `all` deals out the whole set."""
    test_samples: int | None = Field(None, ge=1)
    """Test on a fixed random subset of this size. By default on all."""
    validation: float | None = Field(None, gt=0, le=0.5)
    """Hold this share of the training samples out, and test on them in place of the test set."""
    test_every: int = Field(1, ge=1, le=1_000_000)
    """Test after every so many rounds, and after the last."""
    image_pixels: int = Field(32, ge=1, le=1024)
    """The side to which a folder's images are scaled."""
    augment: Annotated[str | None, part_name("learning.augment")] = Field(
        None, description=f"Augmentation of each training batch: {choices('learning.augment')}."
    )
    augment_options: Options = Field(default_factory=dict)
    """The augmentation's options, such as `padding` and `flip` of `crop-flip`."""
    algorithm: Annotated[str, part_name("learning.algorithm")] = Field(
        FEDSGD, description=f"How the devices train in a round: {choices('learning.algorithm')}."
    )
    algorithm_options: Options = Field(default_factory=dict)
    """The algorithm's options, such as `mu` of `fedprox`."""
    optimiser: Literal["adam", "sgd"] = "adam"
    """The server's optimiser. Under every algorithm but `fedsgd` the default is `sgd`."""
    rate: float = Field(0.01, gt=0, le=1e6)
    """The server's learning rate. For `sgd` under every algorithm but `fedsgd` the default is 1,
    which adds the devices' mean change as it is."""
    momentum: float = Field(0.0, ge=0, lt=1)
    """Momentum of the server's `sgd`."""
    schedule: Annotated[str, part_name("learning.schedule")] = Field(
        "constant",
        description="Learning-rate schedule, on `rate` under `fedsgd` and otherwise on "
        f"`local_rate`: {choices('learning.schedule')}.",
    )
    schedule_options: Options = Field(default_factory=dict)
    """The schedule's options, such as `every` and `factor` of `step`."""
    weight_decay: float = Field(0.0, ge=0, le=1e6)
    """As in `torch.optim`: of the server's optimiser under `fedsgd`, and otherwise the devices'."""
    local_steps: int = Field(1, ge=1, le=10_000)
    """Batches that a device steps through in a round."""
    local_epochs: int | None = Field(None, ge=1, le=10_000)
    """Passes over all of a device's samples in a round, in place of `local_steps`."""
    local_optimiser: Literal["sgd", "adam", "adamw"] = "sgd"
    """The devices' optimiser. It starts afresh in each round."""
    local_rate: float = Field(0.05, gt=0, le=1e6)
    """The devices' learning rate."""
    local_momentum: float = Field(0.0, ge=0, lt=1)
    """Momentum of the devices' `sgd`."""
    accelerator: Annotated[str, AfterValidator(_torch_device)] = "cpu"
    """Where the model is trained and tested: `cpu`, `auto`, or a torch device such as `cuda:1`."""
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

    @property
    def sends_gradients(self) -> bool:
        """Whether the devices send their gradients, and not the change of their weights."""
        return self.algorithm == FEDSGD

    @model_validator(mode="after")
    def _server_adds_the_change(self) -> Self:
        """Defaults that follow the algorithm. A stored configuration has them written out."""
        if not self.sends_gradients:
            if "optimiser" not in self.model_fields_set:
                vars(self)["optimiser"] = "sgd"
            if "rate" not in self.model_fields_set and self.optimiser == "sgd":
                vars(self)["rate"] = 1.0
        return self

    @field_validator("target_column", "device_column", mode="before")
    @classmethod
    def _name_or_number(cls, column: object) -> object:
        return str(column) if type(column) is int else column

    @field_validator("input_columns", "drop_columns", "categorical_columns", mode="before")
    @classmethod
    def _one_or_several(cls, columns: object, info: ValidationInfo) -> object:
        if info.field_name == "categorical_columns" and str(columns).strip().lower() == "auto":
            return "auto"
        if isinstance(columns, str) or type(columns) is int:
            return [name.strip() for name in str(columns).split(",")]
        return () if columns is None else columns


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
