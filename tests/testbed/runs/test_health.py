"""The health with which a run closes, and how its events are counted."""

import json
import re

import pytest

import airgrad
from testbed.cli import main
from testbed.runs.health import EventCounter, Health

FLICKERING = {"devices": 4, "antennas": 4, "rounds": 10, "sync.kalman": True}
FLICKERING |= {"radio.carrier_hz": 2450e6, "impairments.allan_deviation": 1e-9}


def fault(cause, count, *where):
    return {"cause": cause, "remedy": f"mend {cause}", "count": count, "where": list(where)}


def test_the_most_likely_cause_is_that_of_the_most_rounds():
    lines = [{"frames_repeated": 9, "faults": [fault("a cable", 9, "ip:127.0.0.1")], "heard": [0]}]
    for device in (2, 3):
        drift = [fault("drift", 1, f"device {device}")]
        lines.append({"frames_used_bad": 1, "faults": drift, "left_out": {str(device): "why"}})
    assert Health(lines).rows(on_radios=True) == {
        "Frames": "9 repeated, 2 used though bad",
        "Left out": "2 gradient(s) of devices 2-3; 2 round(s) did not reach the model",
        "Cause": "most likely, drift (devices 2-3; in 2 of 3 rounds)",
        "Remedy": "mend drift",
    }


def test_a_cause_that_lost_gradients_comes_before_one_that_cost_nothing():
    mild = {"faults": [fault("drift", 4)], "heard": [0, 1]}
    pulled = {"faults": [fault("a cable", 1)], "heard": [0], "left_out": {"1": "why"}}
    assert Health([mild] * 9 + [pulled]).rows(True)["Remedy"] == "mend a cable"
    assert Health([mild]).rows(True)["Cause"].startswith("nothing was lost, but drift")


def test_a_link_without_radios_or_losses_has_nothing_to_say():
    assert Health([{"heard": [0], "left_out": {}}]).sentence(on_radios=False) == ""
    chosen = Health([{"heard": [0], "left_out": {"1": "silent, by the scheme's choice"}}])
    assert "scheme's choice" in chosen.rows(on_radios=False)["Cause"]
    assert not chosen.harmed


def test_every_event_is_shown_or_counted():
    counter, shown = EventCounter(), []
    for round in range(1, 51):
        turned = [
            f"device {round % 4}: its phase turned by {turn:+.2f} rad" for turn in (0.4, -0.5)
        ]
        shown += counter.to_show(round, turned + ["a radio is back"] * (round == 40))
    assert shown == [
        *(f"Round {n}: device {n}: its phase turned by +0.40 rad (2 times)" for n in (1, 2, 3)),
        "Round 40: a radio is back",
    ]
    (rest,) = counter.withheld()
    assert rest.startswith("94 more event(s) like this one in round 50: device 2")


@pytest.mark.medium
def test_flickering_crystals_are_named_and_the_remedy_helps(tmp_path, capsys):
    keys = [f"--set={key}={value}" for key, value in FLICKERING.items()]
    assert main(["run", "impaired", "--out", str(tmp_path), *keys]) == 0
    summary, log = capsys.readouterr().out, (tmp_path / "log.txt").read_text()
    lines = list(map(json.loads, (tmp_path / "rounds.jsonl").read_text().splitlines()))
    repeated, bad = (
        sum(line[key] for line in lines) for key in ("frames_repeated", "frames_used_bad")
    )
    assert re.search(rf"Frames +{repeated} repeated, {bad} used though bad", summary)
    assert "most likely, the crystals are not steady enough" in summary
    assert "Link health." in log

    said = re.findall(r"Round \d+: the frame is sent again(?: \((\d+) times)?", log)
    counted = re.findall(r"(\d+) more event.*the frame is sent again", log)
    assert len(said) == 3
    assert sum(int(count or 1) for count in said + counted) == repeated > 5

    symbols = int(re.search(r"set frame.max_symbols: (\d+)", summary)[1])
    cured = airgrad.run("impaired", **FLICKERING, frame={"max_symbols": symbols}).rounds
    assert sum(line["frames_repeated"] for line in cured) < repeated / 3


@pytest.mark.medium
def test_a_run_that_shows_no_progress_warns_of_a_weak_device():
    weak = {"snr_db": 35, "path_loss_spread_db": 0, "allan_deviation": 7e-10}  # a mild drift too
    keys = {"devices": 2, "antennas": 2, "rounds": 1, "sync": {"max_search_s": 0.01}}
    with pytest.warns(UserWarning, match=r"Link health.*too weak.*device 1.*impairments\.snr_db"):
        airgrad.run("impaired", impairments=weak, channel={"path_loss_db": [0, 70]}, **keys)


def test_without_the_scorer_the_summary_has_the_estimate(tmp_path, capsys):
    keys = ["link=model", "devices=4", "antennas=2", "rounds=2", "network.score=false"]
    assert main(["run", "--out", str(tmp_path), *(f"--set={key}" for key in keys)]) == 0
    shown = capsys.readouterr()
    assert "estimated NMSE of the mean" in shown.err
    assert re.search(r"Mean NMSE +-?\d.*estimated from pilots and residuals", shown.out)
