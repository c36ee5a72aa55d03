"""The kinds of part: the key that names each, its built-in choices, and what it may ask for.

A built-in name is short for a `module:name`, and is loaded exactly as a user's is. A new kind of
part is a row here, a key in the schema, and a call of `config.part(key)` where it acts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class PartKind:
    """One replaceable stage of an experiment.

    built_in: each short name, and the `module:name` that it stands for.
    offered: the arguments that the part may ask for by name, whenever it is called.
    settings: further arguments, each with the configuration key that gives its value. A part gets
        one only if it has no default of its own for it.
    options_key: the key that holds the part's options. A class is instantiated with them.
    """

    built_in: Mapping[str, str] = field(default_factory=dict)
    offered: tuple[str, ...] = ()
    settings: Mapping[str, str] = field(default_factory=dict)
    options_key: str | None = None


def _functions(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}:{name.replace('-', '_')}" for name in names}


PROFILES = ("uniform", "exponential", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e")
ERROR_FREE, FEDSGD, GRADIENTS, NO_COMPRESSION = "error-free", "fedsgd", "gradients", "none"
_SCHEME_CLASSES = "Separate Truncated AirComp OneBit Blind Vote Energy Digital Factors"
SCHEMES = {
    name.lower(): f"testbed.schemes.{name.lower()}:{name}" for name in _SCHEME_CLASSES.split()
}

KINDS = {
    "source": PartKind(
        _functions("testbed.setup.vectors", "gaussian"),
        offered=("devices", "round", "rng"),
        settings={"entries": "entries"},
        options_key="source_options",
    ),
    "dataset": PartKind(offered=("data",)),
    "model": PartKind(offered=("input_shape", "classes")),
    "learning.loss": PartKind(),
    "learning.metric": PartKind(),
    "learning.partition": PartKind(
        _functions("fl.partition", "one-class", "iid", "dirichlet", "shards"),
        offered=("labels", "devices", "rng"),
        settings={"samples": "learning.samples", "alpha": "learning.alpha"},
        options_key="learning.partition_options",
    ),
    "learning.selection": PartKind(
        _functions("testbed.selection", "random", "best-channel", "round-robin", "largest-update"),
        offered=("count", "round", "rng", "candidates", "gains", "channel", "norms", "losses"),
        options_key="learning.selection_options",
    ),
    "learning.algorithm": PartKind(
        _functions("fl.algorithms", FEDSGD, "fedavg", "fedprox")
        | {"scaffold": "fl.algorithms:Scaffold"},
        offered=("model", "batches", "round", "device", "rng", "backward", "broadcast"),
        settings={"rate": "learning.local_rate", "optimiser": "learning.local_optimiser"},
        options_key="learning.algorithm_options",
    ),
    "learning.schedule": PartKind(
        _functions("fl.schedules", "constant", "step", "cosine", "inverse-sqrt"),
        offered=("round", "rounds"),
        options_key="learning.schedule_options",
    ),
    "learning.augment": PartKind(
        _functions("fl.augment", "crop-flip"),
        offered=("inputs", "rng"),
        options_key="learning.augment_options",
    ),
    "compression": PartKind(
        {name: f"testbed.compression.{name}:{name.title()}" for name in ("projection", "subspace")},
        options_key="compression_options",
    ),
    "scheme": PartKind(
        SCHEMES | {ERROR_FREE: "testbed.schemes.error_free:ErrorFree"},
        options_key="options",
    ),
    "channel.model": PartKind(
        dict.fromkeys(PROFILES, "testbed.setup.channel_models:Multipath")
        | {"awgn": "testbed.setup.channel_models:Awgn"},
        offered=("round", "antennas", "devices", "rng"),
        options_key="channel.model_options",
    ),
    "receiver": PartKind(
        _functions("receivers", "cs", "cs_paper", "lmmse", "mrc")
        | {"lowrank": "receivers:lowrank_mean"}
    ),
}
