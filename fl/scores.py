"""How well a model does on the test samples."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from fl.data import Samples
from fl.dense import dense_outputs, is_dense_stack
from fl.losses import CrossEntropy, Metric, UsersFunction, class_scores, terms
from fl.network import Network
from fl.seeds import seeded_globals, stream
from fl.tensors import Batch, as_tensor, concatenate

_PASS_VALUES = 200_000  # 255 digits: their floats stay in the cache
_PASS_TEXTS = 256  # each id becomes a whole embedding


class Scores(NamedTuple):
    """accuracy: 0 to 1, or None unless the model scores classes. metric: the user's, if any."""

    accuracy: float | None
    loss: float
    metric: float | None = None


@torch.no_grad()
def score(network: Network, test: Samples, metric: Metric | None = None) -> Scores:
    """The loss and the metric each see all test samples at once, so neither need be a mean."""
    model, loss = network.model.eval(), network.loss
    users = [each for each in (loss, metric) if isinstance(each, UsersFunction)]
    if is_dense_stack(model) and not users:
        outputs = dense_outputs(model, test.input_arrays[0])
        return _scores(network, outputs, Batch(None, _targets(test)), None)
    with seeded_globals(stream(0, "test")):  # a model may sample, as a VAE does
        size = samples_in_a_pass(network, test)
        parts = (test.take(slice(at, at + size)) for at in range(0, len(test), size))
        outputs = concatenate([network.run(part)[0] for part in parts])
        if any("inputs" in each.extras for each in users):
            return _scores(network, outputs, network.feed.batch(test), metric)
        return _scores(network, outputs, Batch(None, _targets(test)), metric)


def samples_in_a_pass(network: Network, test: Samples) -> int:
    """How many test samples go through the model at a time."""
    size = max(1, _PASS_VALUES // sum(array[0].size for array in test.input_arrays))
    return min(size, len(test), _PASS_TEXTS if network.feed.integers else size)


def _targets(test: Samples) -> torch.Tensor:
    return as_tensor(test.labels, integers=test.labels.dtype == np.int64)


def _scores(network: Network, outputs: Any, batch: Batch, metric: Metric | None) -> Scores:
    targets, classes = batch.targets, network.classes
    logits = class_scores(outputs, targets, classes) if classes else None
    if isinstance(network.loss, CrossEntropy) and logits is not None and logits.ndim == 2:
        # Classes first: a reduction along a short last axis does not vectorise.
        by_class = logits.T.contiguous()
        accuracy: float | None = float(np.mean(by_class.numpy().argmax(0) == targets.numpy()))
        loss = cross_entropy(by_class[None], targets[None])
    else:
        accuracy = None
        # Under another loss, spare outputs mean that they are no scores: an autoencoder's, say.
        spare = logits is not None and logits.shape[1] != classes
        if logits is not None and (isinstance(network.loss, CrossEntropy) or not spare):
            accuracy = int((logits.argmax(1) == targets).sum()) / max(1, terms(targets))
        loss = network.loss(outputs, batch)
    return Scores(accuracy, loss.item(), metric(outputs, batch) if metric else None)
