"""What an algorithm uploads after the model's update may have a very different magnitude."""

import os
from dataclasses import replace

import numpy as np
import pytest

import airgrad
from receivers.side import UPLOAD, Layer
from testbed.cli import main
from testbed.config import load_config
from testbed.round import Handed, Rounds
from testbed.schemes import BUILT_IN
from testbed.setup.task import Task

DEVICES, SIZE = 4, 1230
MODEL = [Layer("weight", "dense", (30, 40), 0), Layer("bias", "other", (30,), 1200)]
UPLOADS = {
    "copy": [replace(layer, kind="other") for layer in MODEL],
    "flat": [Layer("values", "other", (2000,), 0)],
}
LINK = {"link": "model", "devices": DEVICES, "antennas": 8, "channel": {"snr_db": 10}}
LINK |= {"frame": {"fft_size": 128, "max_symbols": 8}}
every_scheme = pytest.mark.parametrize("scheme", BUILT_IN)


def updates(seed, size):
    """The devices' have much in common, and their first 1,200 entries are nearly of rank 1."""
    rng = np.random.default_rng(seed)
    common = rng.standard_normal(size)
    common[:1200] = np.outer(rng.standard_normal(30), rng.standard_normal(40)).ravel()
    return np.float32(common + 0.3 * rng.standard_normal((DEVICES, size)))


def means(rows, layers, **keys):
    with Rounds(load_config(LINK, keys), learning=False) as link:
        link.attach_gradients(rows.shape[1], layers)
        handed = Handed(list(range(DEVICES)), rows, np.ones(DEVICES), np.ones(DEVICES))
        return np.array([link.exchange(round, handed).mean for round in (1, 2, 3)])


def nmse_db(found, rows):
    true = rows.mean(axis=0)
    return 10 * np.log10(np.mean((found - true) ** 2) / np.mean(true**2))


def after_the_model(layers):
    return [replace(each, name=UPLOAD + each.name, start=SIZE + each.start) for each in layers]


@every_scheme
@pytest.mark.parametrize(("upload", "size"), [("copy", SIZE), ("flat", 2000)])
def test_each_segment_fares_as_it_would_alone(scheme, upload, size):
    first, second = updates(0, SIZE), updates(1, size)
    alone = [
        nmse_db(means(rows, layers, scheme=scheme), rows)
        for rows, layers in [(first, MODEL), (second, UPLOADS[upload])]
    ]
    for ratio in np.float32([1000, 0.001]):
        layers = MODEL + after_the_model(UPLOADS[upload])
        found = means(np.hstack([first, ratio * second]), layers, scheme=scheme)
        together = nmse_db(found[:, :SIZE], first), nmse_db(found[:, SIZE:] / ratio, second)
        assert together == pytest.approx(alone, abs=1)


def test_a_flat_upload_gets_its_airtime_under_a_budget_for_the_factors():
    rows = np.hstack([updates(0, SIZE), updates(1, 2000)])
    layers = MODEL + after_the_model(UPLOADS["flat"])
    found = means(rows, layers, scheme="factors", options={"uses": 0.1})
    assert nmse_db(found[:, SIZE:], rows[:, SIZE:]) < -10


@every_scheme
def test_an_upload_longer_than_the_model_resumes_and_replays(tmp_path, capsys, monkeypatch, scheme):
    def blobs():
        x = np.random.default_rng(0).standard_normal((100, 20), np.float32)
        return ((x, x[:, :3].argmax(axis=1)),) * 2

    layers = Layer("weight", "dense", (4, 5), 0), Layer(UPLOAD + "weight", "other", (15, 20), 20)
    monkeypatch.setattr(Task, "layers", layers)
    keys = {"scheme": scheme, "dataset": blobs, "learning": {"partition": "iid"}}
    airgrad.run(LINK, out=tmp_path, record=True, rounds=1, **keys)
    resumed = airgrad.run(LINK, out=tmp_path, resume=True, rounds=3, **keys)
    assert resumed.rounds[-1]["loss"] == airgrad.run(LINK, rounds=3, **keys).rounds[-1]["loss"]
    assert main(["replay", os.fspath(tmp_path)]) == 0
    assert "all 3 round(s) are the run's own, bit for bit" in capsys.readouterr().out
