"""What a run tells its user about its data and its training, before the first round."""

import numpy as np

from fl.data import Samples
from fl.data.arrays import channels_last
from fl.data.samples import Doubt
from testbed.config.conditions import unmet
from testbed.config.learning import Learning
from testbed.parts.given import is_users, title
from testbed.setup.sample_count import beyond_the_limit, lost_samples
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


def doubts(task: Task) -> list[str]:
    """Warnings: of samples that are lost though nobody asked for that, of columns, of the model."""
    from fl.losses import CrossEntropy

    found = [*lost_samples(task), *task.network.doubts]
    if isinstance(task.network.loss, CrossEntropy) and _labels_are_inputs(task.dataset.train):
        found.append(
            "the labels are the inputs, so under cross-entropy the model learns to copy them; to "
            "predict the next token, shift the labels by one, or have the model return its own "
            "loss and leave learning.loss out"
        )
    return found + [note for note in task.dataset.notes if isinstance(note, Doubt)]


def _labels_are_inputs(samples: Samples) -> bool:
    """Whether they are the same sequences of tokens, but for padding."""
    labels = samples.labels
    alike = (ids for ids in samples.input_arrays if ids.ndim == 2 and ids.shape == labels.shape)
    return any(((ids == labels) | (labels < 0)).all() for ids in alike)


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
    from fl.losses import OwnLoss

    dataset = task.dataset
    found = [note for note in dataset.notes if not isinstance(note, Doubt)]
    found += [*_sharing_notes(task), *task.network.notes]
    if task.former_rules:
        found.append(
            "this run began in an earlier release, and goes on with the shards, the test set and "
            "the loss that it had there; a new run may differ from it"
        )
    if isinstance(loss := task.network.loss, OwnLoss):
        found.append(
            f"the model is given the labels as `{task.network.feed.labels_as}`, and is trained on "
            "the loss that it returns"
            + "; it shifts them, so the accuracy is that of the next token"
            * loss.shifted
        )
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
    found = []
    if dataset.shards:
        found.append(
            f"the data is split among {len(dataset.shards):,} devices, in place of a partition"
            + (f"; the first {devices:,} take part" if devices < len(dataset.shards) else "")
        )
    elif not dataset.train.one_class_each and learning.partition == Learning().partition:
        found.append("the samples have no single class, so they are dealt out as by partition iid")
    if beyond_the_limit(task):
        found.append(
            f"a device keeps at most {learning.samples:,} samples; "
            "set learning.samples=all to use them all"
        )
    return found
