"""The two measurements that look inside a run's frames. They run in a sweep's workers."""

from collections import defaultdict
from statistics import fmean

import numpy as np

from dsp import payload
from testbed.config import Config
from testbed.experiment.task import load_task
from testbed.links.decoding import Decoder, FrameRecord
from testbed.links.layout import Layout
from testbed.links.link import Delivery
from testbed.links.result import Figures
from testbed.links.rounds import FrameHook, Rounds
from testbed.study.cells import Json
from testbed.study.paper.experiments import RECEIVERS

LEVELS = np.linspace(0, 1, 101)
_TIMED_EVERY = 10  # rounds
_TIMINGS = 2  # of each frame; the shorter counts


def magnitudes(config: Config) -> Json:
    """What the devices send on a resource, over all resources of all rounds.

    cdf: the share of magnitudes that are at most each of LEVELS times their resource's largest.
        A resource on which all are zero has no largest, and is left out.
    active: the share of resources with 0, 1, ..., K non-zero devices.
    """
    layout = Layout(config, range(config.devices))
    levels, active = np.zeros(len(LEVELS)), np.zeros(config.devices + 1)

    def count(record: FrameRecord, delivery: Delivery) -> None:
        manifest = record.manifest
        gradients = np.stack([delivery.truth[device] for device in manifest.devices])
        unit = payload.normalise(gradients, np.array(manifest.norms))
        sent = np.abs(layout.scrambling(manifest.entries, manifest.devices).apply(unit))
        largest = sent.max(axis=0)
        steps = np.ceil(sent[:, largest > 0] / largest[largest > 0] * (len(LEVELS) - 1))
        levels[:] += np.bincount(steps.astype(np.intp).ravel(), minlength=len(levels))
        active[:] += np.bincount(np.count_nonzero(sent, axis=0), minlength=len(active))

    _train(config, count)
    return {"cdf": levels.cumsum() / levels.sum(), "active": active / active.sum()}


def complexity(config: Config) -> Json:
    """The mean number of steps over a run, and each receiver's seconds on the very same frames."""
    decoders = {name: Decoder(config.model_copy(update={"receiver": name})) for name in RECEIVERS}
    seconds = defaultdict(list)
    timed = range(min(_TIMED_EVERY // 2, config.rounds), config.rounds + 1, _TIMED_EVERY)

    def time(record: FrameRecord, delivery: Delivery) -> None:
        for name, decoder in decoders.items() if record.manifest.round in timed else ():
            times = [decoder.decode(record).seconds["decode"] for _ in range(_TIMINGS)]
            seconds[name].append(min(times))

    steps = fmean(figures.support_mean or 0 for figures in _train(config, time))
    return {"steps": steps, "seconds": {name: fmean(times) for name, times in seconds.items()}}


def _train(config: Config, on_frame: FrameHook) -> list[Figures]:
    task, figures = load_task(config), []
    server = task.server()
    with Rounds(config) as link:
        link.attach(task, on_frame)
        for number in range(1, config.rounds + 1):
            aggregate = link.exchange(number, server.parameters())
            server.step(aggregate.mean, aggregate.reports.get("buffers"))
            figures.append(aggregate.figures)
    return figures
