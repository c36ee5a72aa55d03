import numpy as np
import pytest
import torch
from torch import nn

from fl import models
from fl.devices import Devices
from fl.local import LocalTraining
from fl.network import Network, tensors
from fl.workers import Workers


def test_the_mlp_is_the_papers():
    assert sum(w.numel() for w in models.mlp((1, 28, 28), 10).parameters()) == 15_910


@pytest.mark.parametrize(
    ("name", "shape"),
    [("cnn", (3, 32, 32)), ("cnn", (1, 5, 9)), ("squeezenet1_1", (1, 8, 8))],  # has to be enlarged
)
def test_models_fit_themselves_to_the_data(name, shape):
    assert models.build(name, shape, 7)(torch.zeros(2, *shape)).shape == (2, 7)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("resnet_18", (1, 28, 28), "did you mean resnet18"),
        ("resnet18", (2, 28, 28), "grey or RGB"),
        ("cnn", (784,), r"takes \(channels, height, width\)"),
    ],
)
def test_a_model_that_cannot_be_built_says_why(name, shape, message):
    with pytest.raises(ValueError, match=message):
        models.build(name, shape, 10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: "mlp", "is a str; return a torch.nn.Module"),
        (lambda: nn.Linear(784, 4), r"fails on a batch of shape \(2, 1, 28, 28\)"),
        (lambda: models.mlp((784,), 3), r"logits of shape \(2, 4\)"),
        (lambda: models.mlp((784,), 4).requires_grad_(False), "no trainable parameter"),
    ],
)
def test_a_model_that_does_not_fit_the_data_says_why(images, build, message):
    with pytest.raises(ValueError, match=message):
        Network(build(), images)


def test_loading_weights_leaves_frozen_ones_alone(images):
    model = models.mlp((784,), 4)
    frozen = model[1].requires_grad_(False).weight.clone()
    network = Network(model, images)
    network.load({"weights": np.arange(84, dtype=np.float32), "buffers": np.empty(0)})
    assert torch.equal(model[1].weight, frozen)
    assert model[3].bias.tolist() == [80, 81, 82, 83]
    with pytest.raises(ValueError, match="got 85 weights for a model that has 84"):
        network.load({"weights": np.zeros(85), "buffers": np.empty(0)})


def test_the_layout_covers_the_gradient_and_calls_only_low_rank_layers_dense(images):
    model = nn.Sequential(
        nn.Conv2d(1, 3, 7, stride=7),
        nn.BatchNorm2d(3),
        nn.Flatten(2),
        nn.Linear(16, 8),  # sees three rows a sample
        nn.Flatten(),
        nn.LazyLinear(9),
        nn.Tanh(),
        nn.Linear(9, 4, bias=False),
    )
    network = Network(model, images)
    devices = Devices(Workers(network), images, [np.arange(2)], LocalTraining((2, 2)), seed=0)
    gradient = devices.compute(1, [0], network.initial).values[0]
    covered, ranks = np.zeros(network.size, int), {}
    for tensor in tensors(network):
        places = tensor.start + np.arange(np.prod(tensor.shape)).reshape(tensor.shape[0], -1)
        if tensor.bias_start is not None:
            places = np.column_stack([places, tensor.bias_start + np.arange(len(places))])
        covered[places] += 1
        ranks[tensor.name, tensor.kind] = np.linalg.matrix_rank(gradient[places], rtol=1e-4)
    assert (covered == 1).all()
    assert {name: rank for (name, kind), rank in ranks.items() if kind == "dense"} == {
        "5.weight": 2,
        "7.weight": 2,
    }
    assert ranks["3.weight", "other"] > 2
    assert ("0.weight", "conv") in ranks
