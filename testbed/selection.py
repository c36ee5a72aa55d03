"""Device selection: which of the candidates transmit in a round.

A rule returns rows of the candidates. Every array that it may ask for has one row for each.
"""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from dsp.seeds import stream
from testbed.config import Config
from testbed.errors import InputError


def random(count: int, candidates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniformly at random, anew in each round."""
    return rng.permutation(len(candidates))[:count]


def best_channel(count: int, gains: np.ndarray) -> np.ndarray:
    """The devices whose channels have the largest mean |h|² in the round's sounding."""
    return np.argsort(gains, kind="stable")[-count:]


def round_robin(count: int, round: int, candidates: np.ndarray) -> np.ndarray:
    """The next `count` devices in the order of their ids, starting again after the last."""
    return ((round - 1) * count + np.arange(count)) % len(candidates)


def largest_update(count: int, norms: np.ndarray) -> np.ndarray:
    """The devices whose gradients have the largest Euclidean norms."""
    return np.argsort(norms, kind="stable")[-count:]


# These choose exactly `count`, so a round that has room for everybody need not consult them.
for _rule in (random, best_channel, round_robin, largest_update):
    vars(_rule)["fixed_count"] = True


class Selector:
    """The part that `learning.selection` names, as the server calls it in each round."""

    def __init__(self, config: Config) -> None:
        self._config, self.part = config, config.part("learning.selection")
        self.part.check_call()
        self.asks = self.part.asks
        if "losses" in self.asks and not config.learns:
            raise InputError(
                f"{self.part.title}, which asks for `losses`, but source is {config.source}, so "
                "there is no model; select by `norms` or `gains`"
            )

    def takes_all(self, candidates: int) -> bool:
        """Whether the rule would choose all of so many, whatever it were told."""
        return self.part.declared("fixed_count") and self._config.devices_per_round >= candidates

    def choose(self, round: int, ids: list[int], known: Mapping[str, np.ndarray]) -> list[int]:
        """Those of the candidates `ids` that are to send. `known` has a row for each."""
        count = min(self._config.devices_per_round, len(ids))
        rng = stream(self._config.seed, "selection", round)
        own = {name: known[name].copy() for name in self.asks & known.keys()}
        with self.part.running(round):
            result = self.part(count=count, round=round, rng=rng, candidates=np.array(ids), **own)
        return [ids[row] for row in _rows(result, len(ids), self.part.title)]


def _rows(result: Any, candidates: int, title: str) -> list[int]:
    """What a rule returned, as rising rows. It may also be a mask with a flag for each row."""
    try:
        rows = np.atleast_1d(sorted(result) if isinstance(result, Set) else result)
    except (TypeError, ValueError):
        rows = np.array([None])
    if rows.dtype == bool and rows.shape == (candidates,):
        rows = np.flatnonzero(rows)
    whole = rows.ndim == 1 and (rows.dtype.kind in "iu" or not rows.size)
    if not (whole and len(set(rows)) == len(rows) and set(rows) <= set(range(candidates))):
        raise InputError(
            f"{title}, which returned {result!r:.100}; it must return the rows of the chosen "
            f"devices, as whole numbers from 0 to {candidates - 1} with none twice"
        )
    return sorted(rows.astype(int).tolist())
