from pathlib import Path

import pytest

from testbed.config.document import parse_yaml, read_yaml
from testbed.errors import InputError
from testbed.study.sweep_file import expand

EXAMPLE = Path(__file__).resolve().parents[3] / "examples" / "sweep.yaml"


def sweep(text, *overrides):
    return expand(parse_yaml(text.encode(), "s.yaml"), overrides)


def test_cases_grid_and_seeds_are_crossed_over_the_base():
    found = sweep(
        """
        extends: paper
        set: {rounds: 7}
        cases:
          - {devices: 4, antennas: 2}
          - {devices: 6, antennas: 3}
        grid:
          batch: [1, [1, 30]]
          channel:
            noise_power: [1, 1e-2]
        seeds: [3, 9]
        """
    )
    assert found.keys == ("devices", "antennas", "batch", "channel.noise_power", "seed")
    assert [
        (c.devices, c.antennas, c.batch, c.channel.noise_power, c.seed) for c in found.configs
    ] == [
        (*size, batch, noise, seed)
        for size in [(4, 2), (6, 3)]
        for batch in [1, (1, 30)]
        for noise in [1, 0.01]
        for seed in [3, 9]
    ]
    assert {(c.rounds, c.receiver) for c in found.configs} == {(7, "cs_paper")}


def test_two_spellings_of_a_value_are_one_cell():
    text = "grid:\n  receiver: [cs, CS]\n  radio.carrier_hz: [915 MHz, 915e6, 2.4 GHz]"
    found = sweep(f"extends: impaired\n{text}")
    assert [config.radio.carrier_hz for config in found.configs] == [915e6, 2.4e9]


def test_an_axis_is_refused_unless_some_cell_uses_it():
    text = "grid:\n  learning.alpha: [0.1, 1]\n"
    with pytest.raises(InputError, match=r"varies learning\.alpha.*partition: dirichlet"):
        sweep(text)
    assert len(sweep(text + "  learning.partition: [iid, dirichlet]").configs) == 4
    assert len(sweep(text, "learning.alpha=1").configs) == 1


def test_an_override_replaces_an_axis_or_the_seeds():
    text = "grid: {antennas: [2, 3]}\nseeds: 2"
    assert [(c.antennas, c.seed) for c in sweep(text, "antennas=5").configs] == [(5, 0), (5, 1)]
    assert [(c.antennas, c.seed) for c in sweep(text, "seed=7").configs] == [(2, 7), (3, 7)]


def test_paths_start_from_the_sweep_file(tmp_path):
    (tmp_path / "base.yaml").write_text("devices: 3")
    (tmp_path / "s.yaml").write_text("extends: base.yaml\ngrid:\n  data: [one, two words]")
    configs = expand(read_yaml(tmp_path / "s.yaml")).configs
    assert [(c.devices, c.data) for c in configs] == [
        (3, tmp_path / "one"),
        (3, tmp_path / "two words"),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_example_reads_the_same_as_windows_saves_it(encoding):
    saved = EXAMPLE.read_text().replace("\n", "\r\n").encode(encoding)
    found = expand(parse_yaml(saved, "s.yaml"))
    assert found == expand(read_yaml(EXAMPLE))
    assert len(found.configs) == 2 * 2 * 2 * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seeds: 2\ngird: {}", "line 2: gird is not a key; did you mean grid"),
        ("seeds: 2\ndevices: 8", "line 2: devices is a key of a configuration; indent it"),
        ("grid:\n  antenas: [1]", "line 2: antenas is not a key; did you mean antennas"),
        ("grid:\n  antennas:\n  - 2\n  - 0", "line 4: antennas is 0"),
        ("grid:\n  antennas: 8, 16", "line 2: antennas is '8, 16'; .*brackets"),
        ("grid:\n  antennas: []", "line 2: antennas has no values"),
        ("grid:\n  a: [1]\n  a: [2]", "line 3: the key 'a' is repeated"),
        ("cases: [{devices: 2}]\ngrid:\n  devices: [3]", "line 3: devices is varied twice"),
        ("seeds: 2\nset:\n  seed: 4", "line 3: seed is set, and so is seeds"),
        ("seeds: [1, -1]", "line 1: seeds.1 is -1"),
        ("version: 2", "line 1: version is 2"),
        ("extends: papr", "line 1: .*did you mean paper"),
        ("extends: impaired\ngrid:\n  csi: [pilots, perfect]", "line 3: csi is perfect"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=f"s.yaml, {message}"):
        sweep(text)


def test_an_empty_file_starts_nothing():
    with pytest.raises(InputError, match="is empty"):
        sweep("# nothing yet")


def test_a_vast_grid_is_refused_before_it_is_expanded():
    axes = "".join(f"  key{index}: {list(range(100))}\n" for index in range(12))
    with pytest.raises(InputError, match="the limit is 10,000"):
        sweep(f"grid:\n{axes}")
