"""What a run tells its user about its data and its training, before the first round."""

import numpy as np

from fl.data.arrays import channels_last
from testbed.config.conditions import unmet
from testbed.config.learning import Learning
from testbed.parts.given import is_users, title
from testbed.setup.task import Task


def data_in_use(task: Task) -> str:
    """Which data this is, and how much of it the devices hold and the server tests on."""
    dataset, sizes = task.dataset, [len(own) for own in task.held]
    used, total = len(np.unique(np.concatenate(task.held))), len(dataset.train)
    each = f"{min(sizes):,}" + f" to {max(sizes):,}" * (max(sizes) > min(sizes))
    text = (
        f"{dataset.description}; {len(sizes):,} device(s) hold "
        f"{'all ' * (used == total)}{used:,} of the training samples, {each} each"
    )
    text += ", some of them shared" * (sum(sizes) > used)
    return text + f"; the test uses {len(task.test):,}" * (len(task.test) < len(dataset.test))


def training_in_use(task: Task) -> str:
    """The algorithm with the settings that reach it, and where it runs."""
    config, learning = task.config, task.config.learning
    epochs = None if learning.sends_gradients else learning.local_epochs
    work = f"{epochs} local epoch(s)" if epochs else f"{learning.local_steps} local step(s)"
    sizes = config.batch if isinstance(config.batch, int) else "{} to {}".format(*config.batch)
    text = f"{title(learning.algorithm)}, {work} on batches of {sizes}"
    if not unmet(config, "learning.local_optimiser"):
        text += f" by {learning.local_optimiser}"
    if not unmet(config, "learning.local_rate"):
        text += f" at rate {learning.local_rate:g}"
    server = f"takes a step of {learning.optimiser} at rate {learning.rate:g}"
    if not learning.sends_gradients and (learning.rate, learning.momentum) == (1, 0):
        server = "adds the mean change" if learning.optimiser == "sgd" else server
    uploads = f", and uploads {task.upload_size:,} more values" * bool(task.upload_size)
    return f"{text}{uploads}; the server {server}; on {task.accelerator}"


def notes(task: Task) -> list[str]:
    """What was assumed, converted or skipped."""
    from fl.activations import is_mean

    dataset, found = task.dataset, [*task.dataset.notes, *_sharing_notes(task)]
    if is_users(task.config.model) and channels_last(dataset.input_shape):
        found.append(
            f"samples of shape {dataset.input_shape} seem to have their channels last, "
            "and reach your model as they are; torch's layers take channels first"
        )
    if dataset.classes is None:
        found.append(f"the labels are read as values to predict, {dataset.outputs:,} a sample")
    if not is_mean(task.network):
        found.append(
            "the loss is not a mean over the batch, so the mean of the devices' gradients is "
            "not the gradient on all their samples together"
        )
    if reason := task.workers.why_alone:
        found.append(f"training and testing run on one core, since {reason}")
    return found


def _sharing_notes(task: Task) -> list[str]:
    """What takes the place of `learning.partition`, and how to use the samples that are left."""
    dataset, learning, devices = task.dataset, task.config.learning, task.config.devices
    found, dealt = [], sum(map(len, task.held))
    if dataset.shards:
        found.append(
            f"the data is split among {len(dataset.shards):,} devices, in place of a partition"
            + (f"; the first {devices:,} take part" if devices < len(dataset.shards) else "")
        )
    elif not dataset.train.one_class_each and learning.partition == Learning().partition:
        found.append("the samples have no single class, so they are dealt out as by partition iid")
    there = sum(map(len, dataset.shards[:devices])) or len(dataset.train)
    if learning.samples != "all" and dealt < there and not unmet(task.config, "learning.samples"):
        found.append(
            f"a device keeps at most {learning.samples:,} samples; "
            "set learning.samples=all to use them all"
        )
    return found
