"""Whether a stored run may go on under a given configuration."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testbed.config import Config, load_config
from testbed.config.given import is_given
from testbed.errors import InputError
from testbed.runs import contents
from testbed.runs.checkpoint import Checkpoint
from testbed.runs.reading import read_lines

# How long, on how many processes, and where things are plugged in today. A USB URI changes whenever
# a radio is plugged in again. Whether moved data is the same data is checked on the model.
_MAY_CHANGE = re.compile(
    r"rounds|data|network\.(?!score$).*|radio\.(transmitters\.\d+|receivers\.\d+\.uri)"
)


def changes(old: Config, new: Config) -> dict[str, tuple[Any, Any]]:
    """Dotted key -> (old value, new value), for each that differs."""
    before, after = (dict(leaves(config.model_dump(mode="json"))) for config in (old, new))
    return {
        key: (before.get(key), after.get(key))
        for key in before | after
        if before.get(key) != after.get(key)
    }


def conflicts(old: Config, new: Config) -> dict[str, tuple[Any, Any]]:
    """The changes that would make it another experiment."""
    return {
        key: pair
        for key, pair in changes(old, new).items()
        if not (_MAY_CHANGE.fullmatch(key) or _same_object(*pair))
    }


def _same_object(old: Any, new: Any) -> bool:
    """Objects of one name are numbered as they come, so the number says nothing about them."""
    return is_given(old) and is_given(new) and old.split(".")[0] == new.split(".")[0]


def resume_point(path: Path, config: Config) -> Checkpoint:
    """Where the run in `path` goes on. Changes nothing; InputError if it cannot go on."""
    if found := conflicts(load_config(path / contents.CONFIG), config):
        listed = [f"{key} was {old} and is now {new}" for key, (old, new) in found.items()]
        raise InputError(
            f"{path} holds another experiment: {'; '.join(listed[:5])}"
            f"{'; and more' if len(listed) > 5 else ''}. To go on with it, give only "
            "--out and --resume; to start this one, choose another --out"
        )
    checkpoint = Checkpoint.read(path / contents.CHECKPOINT)
    if config.rounds < checkpoint.round:
        raise InputError(
            f"rounds is {config.rounds}, but {path} already has {checkpoint.round}; "
            f"set rounds to {checkpoint.round} or more"
        )
    for name in (contents.ROUNDS, contents.COSTS):
        # A crash leaves one line more at most. Any other count means that a file was lost, and
        # cutting the results down to an older checkpoint would destroy them.
        lines = sum(1 for _ in read_lines(path / name))
        if lines - checkpoint.round not in (0, 1):
            raise InputError(
                f"{path / name} has {lines} rounds, but {contents.CHECKPOINT} has "
                f"{checkpoint.round}; restore both from one copy, or start in another --out"
            )
    return checkpoint


def leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """(dotted key, value) of all that is not a group or a list."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, value
