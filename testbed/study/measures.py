"""What a worker does with a configuration."""

import warnings

from testbed.config import Config
from testbed.config.conditions import unmet
from testbed.links.decoding import Decoder
from testbed.runs.folder import UnsavedRun
from testbed.selection import Selector
from testbed.setup.channels import channel_source
from testbed.setup.memory import check_memory, least_size
from testbed.setup.task import load_job
from testbed.study.cells import Json
from testbed.training import train


def check(config: Config) -> Json:
    """Raise the InputError with which a run would end before its first round, if there is one."""
    check_memory(config, least_size(config))
    Decoder(config)
    Selector(config)
    if not unmet(config, "channel"):
        channel_source(config).draw(1)
    return {"memory_bytes": check_memory(config, load_job(config).size)}


def training(config: Config) -> Json:
    """An ordinary run. Only the rounds' scalar metrics, the warnings and the provenance stay."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="testbed")  # the sweep shows each kind once
        train(config, run := UnsavedRun(config))
    rounds = [
        {key: value for key, value in line.items() if not isinstance(value, list | dict)}
        | {"heard": len(line["heard"]), "decode_seconds": costs["stage_seconds"].get("decode")}
        for line, costs in run.rounds
    ]
    return {"rounds": rounds, "warnings": run.warnings} | run.meta
