import numpy as np
from torch import nn

from testbed.config import load_config
from testbed.links.sender import Sender
from testbed.net.messages import Compute
from testbed.round import Rounds
from testbed.setup.task import load_task


def test_error_feedback_survives_a_move_to_another_node():
    config = load_config(None, {"devices": 3, "learning.top_k": 0.01})
    task = load_task(config)

    def sent(node, round, devices):
        node.attach(task.size, task.layers)
        node.compute(Compute(round=round, devices=devices, parameters=task.network.initial))
        return node.truth(0, task.size, [1])

    first, second, forgetful = (Sender(config, hosted, task) for hosted in ([0, 1, 2], [1], [1]))
    sent(first, 1, [0, 1, 2])
    second.restore(first.state())
    kept, moved, lost = (sent(node, 2, [1]) for node in (first, second, forgetful))
    np.testing.assert_array_equal(kept, moved)
    assert not np.array_equal(kept, lost)


def test_the_devices_buffers_are_averaged_by_their_batch_sizes():
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 10), nn.BatchNorm1d(10))
    config = load_config(None, {"link": "model", "devices": 3, "batch": [2, 30], "model": model})
    task = load_task(config)
    own = task.devices().compute(1, range(3), task.network.initial)
    with Rounds(config) as link:
        link.attach(task)
        found = link.exchange(1, task.network.initial).reports["buffers"]
    assert len(set(own.batch_sizes)) > 1
    np.testing.assert_allclose(found, np.average(own.buffers, 0, own.batch_sizes), rtol=1e-6)
