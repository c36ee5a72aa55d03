"""Tasks other than classifying floats, against closed forms and plain autograd."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from sklearn.metrics import r2_score
from torch import nn
from torch.nn import functional

from fl import scores
from fl.activations import measure, why_not_split
from fl.data.custom import as_dataset
from fl.devices import Devices
from fl.faults import TaskError
from fl.local import LocalTraining
from fl.losses import MeanSquare, Metric, UsersLoss
from fl.network import Network
from fl.workers import Workers

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(12, 3)), RNG.normal(size=12)
IDS, CLASSES = RNG.integers(0, 9, (12, 5)), np.arange(12) % 2


def data(inputs, labels, targets="auto"):
    return as_dataset([(inputs, labels)] * 2, "test", targets)


def users(function, model, dataset):
    return Network(model, dataset, UsersLoss(function, "the loss", model))


def gradients(network, dataset, **options):
    """Of two devices, which hold the first five samples and the other seven."""
    shards, training = [np.arange(5), np.arange(5, 12)], LocalTraining((7, 7), **options)
    return Devices(Workers(network), dataset, shards, training, 0).compute(
        1, [0, 1], network.initial
    )


def score(network, test, metric=None):
    return scores.Tester(Workers(network), test, metric)(network.initial)


def autograd(loss, model):
    return torch.cat(
        [g.to_dense().flatten() for g in torch.autograd.grad(loss, model.parameters())]
    )


@pytest.mark.parametrize("shared_pass", [True, False])
@pytest.mark.parametrize("labels", [Y, Y[:, None]])
def test_mse_has_the_gradient_of_least_squares(shared_pass, labels):
    layer, dataset = nn.Linear(3, 1, bias=False), data(X, labels)
    model = nn.Sequential(nn.Flatten(), layer) if shared_pass else layer
    network = Network(model, dataset, MeanSquare(None))
    errors = X @ network.initial["weights"] - Y
    found = gradients(network, dataset)
    np.testing.assert_allclose(found.values[1], 2 * X[5:].T @ errors[5:] / 7, rtol=1e-4)
    assert found.losses[0] == pytest.approx(np.mean(errors[:5] ** 2))
    assert score(network, dataset.test)[:3] == (None, pytest.approx(np.mean(errors**2)), {})


def test_mse_on_classes_aims_at_one_hot_rows_and_has_an_accuracy():
    model, dataset = nn.Linear(3, 2), data(X, CLASSES)
    outputs = model(torch.tensor(X).float()).detach().numpy()
    accuracy, loss, *_ = score(Network(model, dataset, MeanSquare(2)), dataset.test)
    assert loss == pytest.approx(np.mean((outputs - np.eye(2)[CLASSES]) ** 2))
    assert accuracy == np.mean(outputs.argmax(1) == CLASSES)


def test_an_autoencoders_bytes_are_scaled_on_both_sides():
    pixels = RNG.integers(0, 256, (12, 1, 2, 2), np.uint8)
    model, dataset = nn.Sequential(nn.Flatten(), nn.Linear(4, 4, bias=False)), data(pixels, pixels)
    nn.init.eye_(model[1].weight)
    assert score(Network(model, dataset, MeanSquare(None)), dataset.test).loss < 1e-12


def test_a_loss_may_ask_for_the_inputs_and_the_model():
    def loss(outputs, targets, inputs, model):
        return functional.l1_loss(outputs, inputs) + model.weight.square().sum()

    model, dataset, inputs = nn.Linear(3, 3), data(X, CLASSES), torch.tensor(X[:5]).float()
    expected = autograd(loss(model(inputs), None, inputs, model), model)
    network = users(loss, model, dataset)
    np.testing.assert_allclose(gradients(network, dataset).values[0], expected, rtol=1e-5)
    assert score(network, dataset.test).accuracy is None  # three outputs are no scores of two


def test_the_metric_sees_the_whole_test_set_in_its_own_order_of_arguments(monkeypatch):
    monkeypatch.setattr(scores, "_PASS_VALUES", 15)
    model, dataset = nn.Linear(3, 1), data(X, Y)
    expected = r2_score(Y, model(torch.tensor(X).float()).detach())
    network = Network(model, dataset, MeanSquare(None))
    assert score(network, dataset.test, Metric(r2_score, "R²", model)).metrics == {
        "metric": pytest.approx(expected)
    }


def test_outputs_of_several_parts_reach_the_loss_whole(monkeypatch):
    monkeypatch.setattr(scores, "_PASS_VALUES", 15)
    Outputs = namedtuple("Outputs", "guess rest")

    class Model(nn.Linear):
        def forward(self, inputs):
            return Outputs(super().forward(inputs)[:, 0], {"penalty": self.bias.square().sum()})

    def loss(outputs, targets):
        return (outputs.guess - targets).square().mean().sqrt() + outputs.rest["penalty"]

    model, dataset = Model(3, 1), data(X, Y)
    expected = loss(model(torch.tensor(X).float()), torch.tensor(Y)).item()
    assert score(users(loss, model, dataset), dataset.test).loss == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [np.int64, np.int32, np.uint8])
@pytest.mark.parametrize("sparse", [False, True])
def test_token_ids_reach_an_embedding_as_they_are(dtype, sparse):
    model, dataset = nn.EmbeddingBag(9, 2, sparse=sparse), data(IDS.astype(dtype), CLASSES)
    loss = functional.cross_entropy(model(torch.tensor(IDS[:5])), torch.tensor(CLASSES[:5]))
    found = gradients(Network(model, dataset), dataset).values[0]
    np.testing.assert_allclose(found, autograd(loss, model), atol=1e-6)


def test_integers_are_floats_for_a_model_that_takes_floats():
    assert not Network(nn.Linear(5, 2), data(IDS, CLASSES)).feed.integers


@pytest.mark.parametrize("micro_batch", [None, 2])
def test_a_class_for_each_position_leaves_padding_out(micro_batch):
    labels = np.where(RNG.random(IDS.shape) < 0.4, -100, np.roll(IDS, 1))
    model, dataset = nn.Embedding(9, 9), data(IDS, labels, "classes")
    logits, targets = model(torch.tensor(IDS)), torch.tensor(labels)
    loss = functional.cross_entropy(logits[5:].flatten(0, 1), targets[5:].flatten())
    network = Network(model, dataset)
    found = gradients(network, dataset, micro_batch=micro_batch).values[1]
    np.testing.assert_allclose(found, autograd(loss, model), atol=1e-6)
    right = (logits.argmax(2) == targets)[targets >= 0]
    assert score(network, dataset.test).accuracy == pytest.approx(right.float().mean())


class ByKeyword(nn.EmbeddingBag):
    def forward(self, gain, ids):
        return {"logits": super().forward(ids) * gain[:, None]}


class Whole(ByKeyword):
    def forward(self, batch):
        return super().forward(**batch)["logits"]


@pytest.mark.parametrize("kind", [ByKeyword, Whole])
def test_a_dictionary_is_passed_as_the_model_asks(kind):
    model, dataset = kind(9, 2), data({"ids": IDS, "gain": Y}, CLASSES)
    logits = model.weight[IDS[:5]].mean(1) * torch.tensor(Y[:5, None])
    expected = autograd(functional.cross_entropy(logits, torch.tensor(CLASSES[:5])), model)
    found = gradients(Network(model, dataset), dataset).values[0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda out, y: (out[:, 0] - y) ** 2, r"returns shape \(2,\) .* add \.mean\(\)"),
        (lambda out, y: out.sum().item(), "returns a float for a batch of 2; .* scalar tensor"),
        (lambda out, y: out.detach().sum(), "has no gradient"),
        (lambda out, y: (out - y).square().mean(), r"broadcast to \(2, 2\)"),
        (lambda out, y: functional.l1_loss(out, y), r"broadcast to \(2, 2\)"),
        (lambda out, y: 1 / 0, r"ZeroDivisionError.*test_losses\.py, line"),
        (lambda out: out.sum(), "takes 1 positional argument"),
    ],
)
def test_a_wrong_loss_is_refused_before_training(loss, message):
    with pytest.raises(TaskError, match=message):
        users(loss, nn.Linear(3, 1), data(X, Y))


@pytest.mark.parametrize(
    ("loss", "labels"), [(nn.L1Loss(), Y), (functional.binary_cross_entropy_with_logits, CLASSES)]
)
def test_torchs_losses_get_targets_that_fit_one_output(loss, labels):
    dataset, model = data(X, labels), nn.Linear(3, 1)
    x, y = (torch.tensor(values[:5]).float() for values in (X, labels))
    expected = autograd(loss(model(x)[:, 0], y), model)
    found = gradients(users(loss, model, dataset), dataset).values[0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_bytes_stay_ids_for_a_model_that_casts_them_itself():
    class Casting(nn.EmbeddingBag):
        def forward(self, ids):
            return super().forward(ids.long())

    dataset, model = data(IDS.astype(np.uint8), CLASSES), Casting(9, 2)
    outputs, _ = Network(model, dataset).run(dataset.train)
    assert torch.equal(outputs, model(torch.tensor(IDS)))


def test_complex_weights_are_refused_rather_than_made_real():
    with pytest.raises(ValueError, match="weight is complex"):
        Network(nn.Linear(3, 2, dtype=torch.cfloat), data(X, CLASSES))


def test_an_id_beyond_the_embedding_is_found_before_training():
    ids = IDS.copy()
    ids[6, 2] = 9
    with pytest.raises(TaskError, match="fails on ids from 0 to 9"):
        Network(nn.EmbeddingBag(9, 2), data(ids, CLASSES))


def test_mse_never_broadcasts():
    with pytest.raises(TaskError, match=r"returns \(2, 4\) .* one output for each target value"):
        Network(nn.Linear(3, 4), data(X, Y), MeanSquare(None))


class Centred(nn.Module):
    def forward(self, values):
        return values - values.mean(0)


@pytest.mark.parametrize(
    ("layer", "reduction", "reason"),
    [
        (nn.Dropout(), "mean", "None"),
        (nn.BatchNorm1d(8), "mean", "statistics of each batch"),
        (Centred(), "mean", "depends on the others"),
        (nn.ReLU(), "sum", "not a mean"),
    ],
)
def test_a_batch_is_split_only_where_that_is_exact(layer, reduction, reason):
    model = nn.Sequential(nn.Linear(3, 8), layer, nn.Linear(8, 2))
    network = users(nn.CrossEntropyLoss(reduction=reduction), model, data(X, CLASSES))
    assert reason in str(why_not_split(network))
    np.testing.assert_array_equal(network.buffers(), network.initial["buffers"])


def test_activations_are_counted_for_each_sample():
    model = nn.Sequential(nn.Linear(3, 1000), nn.Tanh(), nn.Linear(1000, 500), nn.Tanh())
    found = measure(Network(model.append(nn.Linear(500, 2)), data(X, CLASSES)))
    assert found.saved == pytest.approx(4 * 1500, rel=0.01)
    assert (found.largest, found.outputs) == (4 * 1000, 4 * 2)
