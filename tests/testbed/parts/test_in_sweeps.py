import pytest
from torch import nn

import airgrad


@pytest.mark.medium
def test_parts_and_their_options_are_axes_of_a_sweep(examples, small, rounds):
    fixed = {"channel.model": examples.Ris, "learning.participation": 0.5}
    fixed |= {"learning.partition": "custom_parts:unequal_sizes"}
    grid = {"learning.selection": ["round-robin", examples.gain_times_norm]}
    grid["channel.model_options.elements"] = [4, 16]
    table = airgrad.sweep(grid=grid, workers=1, progress=False, **small | fixed).table()
    last = table[table["round"] == 3].set_index([*grid])["loss"]
    assert last.nunique() == 4
    alone = {"learning.selection": examples.gain_times_norm, "channel.model_options.elements": 16}
    assert last["gain_times_norm", 16] == rounds(**fixed | alone)[-1]["loss"]


@pytest.mark.medium
def test_a_compression_and_its_options_are_axes_of_a_sweep(examples, small, rounds):
    fixed = {"compression": "custom_parts:RandomK", "scheme": "aircomp"}
    # Airtime comes in whole OFDM symbols, and the small model fills less than one.
    fixed["model"] = lambda: nn.Sequential(nn.Linear(24, 400), nn.Linear(400, 4))
    grid = {"compression_options.share": [0.1, 0.5]}
    study = airgrad.sweep(grid=grid, workers=1, progress=False, **small | fixed)
    short, long = study.summary().to_dict("records")
    assert short["airtime_s"] < long["airtime_s"]
    assert long["loss"] == rounds(**fixed | {"compression_options.share": 0.5})[-1]["loss"]


def test_a_sweep_refuses_a_faulty_part_before_any_cell(small):
    with pytest.raises(airgrad.InputError, match="taps, antennas, devices"):
        airgrad.sweep(seeds=2, workers=1, progress=False, channel={"model": lambda: 1}, **small)
