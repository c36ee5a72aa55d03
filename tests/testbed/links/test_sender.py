import numpy as np

from testbed.config import load_config
from testbed.links.sender import Sender
from testbed.net.messages import Compute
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
