"""Judging a sounding or a data burst: who is out of place, and whether the rest can be used."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsp.sync.tracking import Links

_DISTORTION = 0.01  # share of the received power that may go unexplained beyond the known noise


@dataclass(frozen=True)
class Absent:
    """What was not in place."""

    transmitters: dict[int, str]
    radios: list[int]


def absent(links: Links, transmitters: Sequence[int], radios: Sequence[int]) -> Absent:
    """Blame a radio that has none of the transmitters that another has, else the transmitter.

    `transmitters` names the rows of `links`; `radios` are those that were to listen.
    """
    hearing = links.good.sum(axis=0) > 0
    deaf = [radio for radio in radios if not hearing[radio]] if hearing.any() else []
    # If no radio has anyone, the reasons have to come from all of them.
    judges = hearing if hearing.any() else ~hearing
    lost = {}
    for row, transmitter in enumerate(transmitters):
        broken = links.broken[row] & judges
        if (broken & links.changed[row]).any():
            lost[transmitter] = "its pilots changed within the burst"
        elif broken.any():
            lost[transmitter] = "the pilots in its place were not its own"
        elif not links.good[row].any():
            lost[transmitter] = "its pilots were not in their place"
    return Absent(lost, deaf)


def intruded(
    links: Links, prefix_noise: np.ndarray, prefix_samples: int, usual: np.ndarray
) -> bool:
    """Whether the pilots, or any one symbol, hold more than the sounding left unexplained.

    prefix_noise: (antennas, symbols), each from `prefix_samples` samples. usual: (antennas,).
    """
    live = usual > 0
    if not live.any():
        return False
    allowed = (2 * usual + _DISTORTION * links.power.sum(axis=0))[live]
    by_symbol = (prefix_noise[live] / allowed[:, None]).mean(axis=0)
    chance = 4 / np.sqrt(prefix_samples * live.sum())
    return bool((links.unexplained[live] / allowed).mean() > 1 or by_symbol.max() > 1 + chance)
