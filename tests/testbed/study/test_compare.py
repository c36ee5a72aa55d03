"""`airgrad compare`: what it plans, and what it writes."""

import re
from pathlib import Path

import pandas
import pytest
from PIL import Image

import airgrad
from testbed.cli import main
from testbed.schemes import BUILT_IN
from testbed.study import compare

SMALL = {"link": "model", "devices": 3, "antennas": 2, "rounds": 2}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plan(source=None, *overrides, **extent):
    return compare.plan(source, overrides, Path("out"), **extent)


def test_all_schemes_get_the_same_job_at_each_snr_and_seed():
    planned = plan(None, "scheme=truncated", "options.threshold=0.3", quick=True)
    assert set(planned.notes["schemes"]) == {"error-free", "separate+lowrank", *BUILT_IN}
    differ = {"scheme": True, "options": True, "receiver": True, "seed": True}
    differ["channel"] = {"snr_db"}
    assert len({cell.config.model_dump_json(exclude=differ) for cell in planned.cells}) == 1
    for cell in planned.cells:
        config, values = cell.config, cell.values
        assert config.options == ({"threshold": 0.3} if values["scheme"] == "truncated" else {})
        assert config.data is None
        if values["scheme"] != "error-free":
            assert (config.channel.snr_db or 0) == values["channel.snr_db"]
    assert len({cell.label for cell in planned.cells}) == (len(BUILT_IN) + 2) * 3 * 3


def test_a_scheme_that_the_set_up_does_not_allow_is_left_out_with_the_reason():
    refused = plan("impaired").notes["refused"]
    assert set(refused) == {"truncated", "aircomp", "onebit"}
    assert "shared_clock" in refused["aircomp"]
    assert not plan("impaired", "radio.shared_clock=true").notes["refused"]
    with pytest.raises(airgrad.InputError, match="shared_clock"):
        plan("impaired", schemes=["aircomp"])


def test_a_quick_comparison_needs_no_data_folder_and_yields_to_the_user():
    config = plan("paper", "rounds=25", quick=True).cells[0].config
    assert (config.dataset, config.rounds) == ("auto", 25)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--schemes aircmp", "aircomp"),
        ("--schemes separate+lmse", "lmmse"),
        ("--seeds 0", "seeds is 0"),
        ("--snr-db nan", "snr_db"),
        ("--set receiver=perfect", "part of every comparison"),
        ("--set options.keep=0.5 --schemes vote", "not among those compared"),
    ],
)
def test_a_comparison_that_makes_no_sense_says_why(arguments, cause, capsys):
    assert main(["compare", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.medium
def test_it_writes_the_numbers_of_single_runs_a_page_and_a_figure_and_resumes(capsys):
    Path("job.yaml").write_text(str(SMALL | {"receiver": "lmmse"}))
    command = "compare job.yaml --out out --schemes error-free separate blind --seeds 2"
    command = [*command.split(), "--snr-db", "-10", "0", "--workers", "1"]
    assert main(command) == 0
    table = pandas.read_csv("out/results.csv").set_index(["scheme", "channel.snr_db", "seed"])
    alone = airgrad.run(SMALL, scheme="blind", seed=1, channel={"snr_db": -10}).table()
    for figure in ("loss", "mean_nmse_db", "airtime_s", "energy"):
        own = table.sort_index()[figure]["blind", -10, 1]
        assert list(own) == pytest.approx(list(alone[figure]))
    last = table.query("round == 2").accuracy.sort_index()
    lead = 100 * (last["blind", 0] - last["error-free", 0]).mean()
    assert re.search(rf"\nblind .*% +{re.escape(f'{lead:+z.1f}')}\b", capsys.readouterr().out)
    page = Path("out/compare.html").read_text()
    titles = [f"Test accuracy against {x}" for x in ("rounds", "airtime", "energy")]
    for words in (*titles, "NMSE of the mean against SNR", "one pilot for all"):
        assert words in page
    assert Image.open("out/compare.png").width > 1000
    assert main(command) == 0
    assert "All 10 cell(s) are finished already" in capsys.readouterr().err
