import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

from fl import models
from fl.dense import is_dense_stack
from fl.devices import Devices
from fl.local import LocalTraining
from fl.network import Network, tensors
from fl.workers import Workers


def frozen():
    model = models.mlp((1, 28, 28), 4)
    model[1].weight.requires_grad_(False)
    return model


def stack(*middle):
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 6, bias=False), *middle, nn.Linear(6, 4))


def tied():
    twice = nn.Linear(6, 6)
    return stack(twice, nn.Tanh(), twice)


def hooked(register):
    model = stack(nn.Tanh())
    register(model)
    return model


def clip(weight):
    weight.grad.clamp_(-0.01, 0.01)


HOOKS = {
    "tensor hook": lambda model: model[1].weight.register_hook(lambda grad: grad * (grad > 0)),
    "post-accumulate hook": lambda model: model[1].weight.register_post_accumulate_grad_hook(clip),
    "backward pre-hook": lambda model: model[3].register_full_backward_pre_hook(
        lambda _, deltas: (deltas[0] / deltas[0].norm(),)
    ),
    "backward hook": lambda model: model[2].register_full_backward_hook(
        lambda _, deltas, __: (deltas[0] / deltas[0].norm(),)
    ),
}
MODELS = {
    "mlp": lambda: models.mlp((1, 28, 28), 4),
    "deep": lambda: stack(nn.Tanh(), nn.Linear(6, 6), nn.GELU()),
    "cnn": lambda: models.cnn((1, 28, 28), 4),
    "frozen": frozen,
    "tied": tied,
    "in place": lambda: stack(nn.ReLU(inplace=True)),
    "batch norm": lambda: stack(nn.BatchNorm1d(6), nn.ReLU()),
}


def shards_of(*sizes):
    """With a batch as large as any shard, a device's batch is known: it is its shard."""
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def loss_on(model, images, shard):
    inputs = torch.tensor(images.train.inputs[shard] / 255, dtype=torch.float32)
    return cross_entropy(model(inputs), torch.tensor(images.train.labels[shard]))


def compute(model, images, shards, training, ids=None, round=1):
    network = Network(model, images)
    devices = Devices(Workers(network), images, shards, training, seed=3)
    return devices.compute(round, ids or range(len(shards)), network.initial)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [*((name, (3, 7, 2, 5)) for name in MODELS), ("mlp", (1,) * 53), ("deep", (1, 1, 1))],
)
def test_gradients_are_those_of_a_plain_autograd_loop(images, name, sizes):
    model, shards = MODELS[name](), shards_of(*sizes)
    plain = copy.deepcopy(model)
    found = compute(model, images, shards, LocalTraining(batch=(7, 7)))
    assert found.batch_sizes.tolist() == list(sizes)
    for device, shard in enumerate(shards):
        plain.zero_grad()
        loss = loss_on(plain, images, shard)
        loss.backward()
        expected = torch.cat([w.grad.flatten() for w in plain.parameters() if w.requires_grad])
        np.testing.assert_allclose(found.values[device], expected, rtol=1e-3, atol=2e-5)
        assert found.losses[device] == pytest.approx(loss.item(), rel=1e-5)


@pytest.mark.parametrize("name", HOOKS)
def test_hooks_see_each_devices_own_gradient(images, name):
    model, shards = hooked(HOOKS[name]), shards_of(3, 7)
    found = compute(model, images, shards, LocalTraining(batch=(7, 7)))
    for device, shard in enumerate(shards):
        model.zero_grad()
        loss_on(model, images, shard).backward()
        expected = torch.cat([weight.grad.flatten() for weight in model.parameters()])
        np.testing.assert_allclose(found.values[device], expected, rtol=1e-3, atol=2e-5)


def test_a_hook_on_all_modules_rules_out_the_shared_pass():
    with nn.modules.module.register_module_full_backward_pre_hook(lambda *_: None):
        assert not is_dense_stack(MODELS["mlp"]())


def test_a_masked_layer_is_not_promised_to_be_of_low_rank(images):
    kinds = [each.kind for each in tensors(Network(hooked(HOOKS["tensor hook"]), images))]
    assert kinds == ["other", "dense"]


@pytest.mark.parametrize("name", ["mlp", "cnn"])
def test_micro_batches_give_the_whole_batchs_gradient(images, name):
    model, shards = MODELS[name](), shards_of(7, 2)
    whole = compute(copy.deepcopy(model), images, shards, LocalTraining((7, 7), steps=2))
    seen = []
    model.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    split = compute(model, images, shards, LocalTraining((7, 7), steps=2, micro_batch=3))
    assert seen[-8:] == [3, 3, 1, 3, 3, 1, 2, 2]
    np.testing.assert_allclose(split.values, whole.values, atol=1e-6)
    np.testing.assert_allclose(split.losses, whole.losses, rtol=1e-6)


def test_only_models_whose_samples_cannot_interact_share_a_pass():
    assert {name for name, build in MODELS.items() if is_dense_stack(build())} == {"mlp", "deep"}


def test_local_steps_send_the_mean_of_the_steps_that_torch_takes(images):
    model, shards = MODELS["mlp"](), shards_of(4, 6)
    start = copy.deepcopy(model)
    found = compute(model, images, shards, LocalTraining(batch=(6, 6), steps=3, rate=0.02))
    assert found.batch_sizes.tolist() == [12, 18]
    for device, shard in enumerate(shards):
        local = copy.deepcopy(start)
        optimiser = torch.optim.SGD(local.parameters(), lr=0.02)
        for _ in range(3):
            optimiser.zero_grad()
            loss_on(local, images, shard).backward()
            optimiser.step()
        moved = parameters_to_vector(start.parameters()) - parameters_to_vector(local.parameters())
        np.testing.assert_allclose(found.values[device], moved.detach() / 0.06, atol=1e-5)


def test_each_device_updates_batch_norm_from_the_servers_statistics(images):
    model, shards = MODELS["batch norm"](), shards_of(5, 4, 1)
    first_layers = copy.deepcopy(model[:2])
    found = compute(model, images, shards, LocalTraining(batch=(5, 5)))
    for device in (0, 1):
        inputs = torch.tensor(images.train.inputs[shards[device]] / 255, dtype=torch.float32)
        seen = first_layers(inputs).detach()
        expected = torch.cat([0.1 * seen.mean(0), 0.9 + 0.1 * seen.var(0)])
        np.testing.assert_allclose(found.buffers[device], expected, atol=1e-6)
    # One sample has no variance. torch would refuse it; here it uses the running statistics.
    assert found.buffers[2].tolist() == [0] * 6 + [1] * 6
    assert np.abs(found.values[2]).max() > 0


@pytest.mark.parametrize("batch", [(1, 1), (1, 30)])
@pytest.mark.parametrize(
    "build", [MODELS["mlp"], lambda: stack(nn.BatchNorm1d(6, momentum=None), nn.Dropout())]
)
def test_a_device_gets_the_same_bits_whichever_others_share_its_node(images, build, batch):
    model, shards = build(), [np.arange(k, k + 40) for k in range(61)]
    everyone = compute(copy.deepcopy(model), images, shards, LocalTraining(batch))
    for ids in ([60], [52, 3, 17], list(range(1, 61, 2)), list(range(49, -1, -1))):
        some = compute(copy.deepcopy(model), images, shards, LocalTraining(batch), ids)
        for field, values in vars(some).items():
            np.testing.assert_array_equal(values, getattr(everyone, field)[ids])


def test_an_unknown_device_is_refused(images):
    with pytest.raises(ValueError, match="no device -1; ids run from 0 to 1"):
        compute(MODELS["mlp"](), images, shards_of(2, 2), LocalTraining(), [0, -1])
