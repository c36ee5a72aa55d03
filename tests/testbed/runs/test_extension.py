"""The definition of the SigMF extension against what a recording holds."""

import json
import re
from importlib import resources
from pathlib import Path

import airgrad

HERE = Path(__file__).parent


def test_it_defines_every_field_that_is_recorded_and_no_other(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(HERE)
    keys = {"rounds": 1, "csi": "perfect", "network": {"nodes": None}}
    airgrad.run(HERE / "tiny.yaml", tmp_path, record=True, **keys)
    about = json.loads(next(tmp_path.glob("recordings/*.sigmf-meta")).read_text())["global"]
    (declared,) = about["core:extensions"]
    text = (resources.files("testbed.runs") / f"{declared['name']}.sigmf-ext.md").read_text()
    assert text.splitlines()[0].endswith(f"version {declared['version']}")

    defined = {
        section.split()[1]: set(names)
        for section in re.split(r"(?m)^##+ ", text)
        if (names := re.findall(r"(?m)^\| `(\w+)` \|", section))
    }
    own = {key[8:]: value for key, value in about.items() if key.startswith("airgrad:")}
    frame = own["frame"]
    written = {
        **{"Datatypes": frame["known"]["taps"], "Global": own, "Model": own["model"]},
        **{"Layer": own["model"]["layers"][0], "Frame": frame, "Manifest": frame["manifest"]},
        **{"Channel": frame["known"], "Block": own["block"]},
    }
    assert defined == {name: set(fields) for name, fields in written.items()}
