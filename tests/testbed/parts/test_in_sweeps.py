import pytest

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


def test_a_sweep_refuses_a_faulty_part_before_any_cell(small):
    with pytest.raises(airgrad.InputError, match="taps, antennas, devices"):
        airgrad.sweep(seeds=2, workers=1, progress=False, channel={"model": lambda: 1}, **small)
