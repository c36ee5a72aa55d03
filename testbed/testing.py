"""One check for each kind of part. The built-in parts pass them, and yours should.

Each takes a built-in name, a `module:name` or the object, and the part's `options`. Further
keywords are configuration keys, for a part that needs a set-up of its own. Each takes a few
seconds, and raises an AssertionError, or the InputError of a run, that says what is wrong.
"""

import tempfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from testbed.config import load_config
from testbed.parts.kinds import KINDS
from testbed.results import run
from testbed.setup.channels import channel_source
from testbed.setup.task import load_task
from testbed.uplink import Uplink

Options = Mapping[str, Any] | None

_SMALL = {"link": "model", "devices": 6, "antennas": 4, "batch": 8}
_ROUNDS = 4
_MIN_COSINE = 0.3  # between the true mean and the estimate; signs alone reach about 0.6


def check_scheme(scheme: Any, options: Options = None, **keys: Any) -> None:
    """At a high SNR its mean points the right way, over IQ samples too; and it repeats and resumes.

    The weights are unequal, and one gradient is all zeros.
    """
    keys = _keys("scheme", scheme, options, keys)
    for link in ("model", "zmq"):
        _check_mean(keys | {"link": link})
    _check_training(keys)


def check_compression(compression: Any, options: Options = None, **keys: Any) -> None:
    """Its expanded mean points the right way, over IQ samples too; and it repeats and resumes."""
    keys = _keys("compression", compression, options, {"scheme": "aircomp"} | keys)
    for link in ("model", "zmq"):
        _check_mean(keys | {"link": link}, shape=(60, 50))
    _require_learning(_check_training(keys))


def check_receiver(receiver: Any, **keys: Any) -> None:
    """With many antennas and a high SNR it recovers the mean; and it repeats and resumes."""
    keys = _keys("receiver", receiver, None, keys)
    _check_mean(keys)
    _check_training(keys)


def check_selection(selection: Any, options: Options = None, **keys: Any) -> None:
    """It returns valid rows, chooses somebody, follows the seed, and survives a resume."""
    keys = _keys("learning.selection", selection, options, {"learning.participation": 0.5} | keys)
    rounds = _check_training(keys)
    _require(any(line["heard"] for line in rounds), f"it chose no device in {_ROUNDS} rounds")


def check_partition(partition: Any, options: Options = None, **keys: Any) -> None:
    """Each device gets valid indices, none of them twice, and the same in every process."""
    config = load_config(_SMALL, _keys("learning.partition", partition, options, keys))
    first, second = (load_task(config).held for _ in range(2))
    for device, (own, again) in enumerate(zip(first, second, strict=True)):
        _require(len(np.unique(own)) == len(own), f"device {device} holds a sample twice")
        _require(np.array_equal(own, again), "one seed gave two splits; draw only from `rng`")


def check_channel(model: Any, options: Options = None, **keys: Any) -> None:
    """It fits the frame, follows the seed, survives a resume, and has the gain that it declares."""
    keys = _keys("channel.model", model, options, keys)
    config = load_config(_SMALL, keys)
    source = channel_source(config)
    gain = np.mean([np.square(np.abs(source.draw(n))).sum(axis=0) for n in range(1, 201)])
    _require(gain > 0, "its channel is all zeros")
    if config.declared("channel.model", "unit_gain", False) and not source.path_loss_db.any():
        _require(0.8 < gain < 1.25, f"it declares unit_gain, but its mean |h|² is {gain:.3g}")
    _check_training(keys)


def check_algorithm(algorithm: Any, options: Options = None, **keys: Any) -> None:
    """It trains, gives the same result on any number of cores and resumes."""
    keys = _keys("learning.algorithm", algorithm, options, {"receiver": "lmmse"} | keys)
    alone = _check_training({"network.threads": 1} | keys)
    _require_learning(alone)
    shared = _check_training({"network.threads": 3} | keys)
    _require(
        shared == alone,
        "three threads gave another result than one; keep a device's state in the attributes of a "
        "class, and not in a module or a closure",
    )


def check_task(**keys: Any) -> None:
    """Your `model` and `dataset`, `learning.loss` or `learning.metric` train, repeat and resume."""
    _require_learning(_check_training({"receiver": "lmmse"} | keys))


def _require_learning(rounds: list[dict[str, Any]]) -> None:
    losses = {line["loss"] for line in rounds if line.get("tested", True)}
    _require(None not in losses, "the test loss is not finite; lower learning.rate")
    _require(len(losses) > 1, f"the test loss did not change in {_ROUNDS} rounds")


def _keys(key: str, part: Any, options: Options, keys: dict[str, Any]) -> dict[str, Any]:
    return keys | {key: part} | ({str(KINDS[key].options_key): dict(options)} if options else {})


def _check_mean(keys: dict[str, Any], shape: tuple[int, ...] = (3000,)) -> None:
    set_up = _SMALL | {"antennas": 16, "channel": {"snr_db": 30}}
    del set_up["batch"]
    with Uplink(set_up, **keys) as uplink:
        rng, devices = np.random.default_rng(0), uplink.config.devices
        gradients = rng.standard_t(3, (devices, 3000)).astype(np.float32)
        gradients[1:2] = 0
        weights = np.arange(1.0, devices + 1)
        result = uplink.mean([[each.reshape(shape)] for each in gradients], list(weights))
    heard = result.figures.heard
    _require(heard, f"no device was heard: {'; '.join(result.events)}")
    true = weights[heard] @ gradients[heard]
    cosine = true @ result.mean / (np.linalg.norm(true) * np.linalg.norm(result.mean) or 1)
    _require(
        cosine > _MIN_COSINE,
        f"on link: {uplink.config.link} at 30 dB, the cosine between its mean and the true one is "
        f"{cosine:.2f}, and should be above {_MIN_COSINE}",
    )


def _check_training(keys: dict[str, Any]) -> list[dict[str, Any]]:
    """A run that repeats, and that gives the same rounds when it is stopped half-way."""

    keys = keys | {"rounds": _ROUNDS}

    def rounds(count: int, out: str | None = None) -> list[dict[str, Any]]:
        def stop(line: dict[str, Any]) -> bool:
            return bool(line["round"] == count)

        found = run(_SMALL, out, resume=bool(out), progress=False, on_round=stop, **keys)
        return [line | {"seconds": 0} for line in found.rounds]

    unbroken = rounds(_ROUNDS)
    with tempfile.TemporaryDirectory(prefix="airgrad-check-") as folder:
        _require(
            rounds(_ROUNDS // 2, folder) == unbroken[: _ROUNDS // 2],
            "one seed gave two results; draw only from the generators that it is given, and keep "
            "its state in an instance of a class, and not in a module or a closure",
        )
        _require(
            rounds(_ROUNDS, folder) == unbroken,
            "a resumed run differs from an unbroken one, so it keeps state that the checkpoint "
            "does not hold; write `state` and `restore` or, on a device, use device.memory",
        )
    return unbroken


def _require(condition: object, problem: str) -> None:
    if not condition:  # not `assert`, which python -O removes
        raise AssertionError(problem)
