"""Judging a sounding or a data burst: who is out of place, and whether the rest can be used."""

from collections.abc import Sequence

import numpy as np

from dsp.sync.tracking import LinkQuality

_DISTORTION = 0.01  # share of the received power that may go unexplained beyond the known noise


def missing_streams(
    links: LinkQuality, transmitters: Sequence[int], radios: Sequence[int]
) -> tuple[dict[int, str], list[int]]:
    """The transmitters that were out of place, each with the reason, and the radios that were.

    A radio is at fault if it has none of the transmitters that another radio has.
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
    return lost, deaf


def has_interference(
    links: LinkQuality, prefix_noise: np.ndarray, prefix_samples: int, sounded: Sequence[float]
) -> bool:
    """Whether the pilots, or any one symbol, have more noise and interference than the sounding.

    prefix_noise: (antennas, symbols), each from `prefix_samples` samples. sounded: (antennas,).
    """
    usual = np.array(sounded)
    live = usual > 0
    if not live.any():
        return False
    allowed = (2 * usual + _DISTORTION * links.power.sum(axis=0))[live]
    by_symbol = (prefix_noise[live] / allowed[:, None]).mean(axis=0)
    chance = 4 / np.sqrt(prefix_samples * live.sum())
    return bool((links.unexplained[live] / allowed).mean() > 1 or by_symbol.max() > 1 + chance)
