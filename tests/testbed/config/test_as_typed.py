"""Files as people and their editors write them."""

import codecs
from operator import attrgetter

import pytest

TEXT = "# Göttingen\ndevices: 8\nlink: model\nradio:\n  carrier_hz: 868 MHz\n"


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        *[("radio.carrier_hz", text, 915e6) for text in ("915e6", "915 MHz", "0.915GHz", "915M")],
        *[("radio.sample_rate_hz", text, 2e6) for text in ("2e6", "2 MS/s", "2000 ksps", "'2E6'")],
        *[("rounds", text, 1000) for text in ("1_000", "1e3", "1000.0", "１０００")],
        ("seed", "010", 10),
        ("seed", "9007199254740993", 2**53 + 1),
        ("radio.buffer_s", "5 ms", 0.005),
        ("radio.tx_gain_db", "−10 dB", -10),
        ("impairments.crystal_ppm", "500 ppb", 0.5),
        ("learning.participation", "25%", 0.25),
        *[("link", text, "model") for text in ("Model", "MODEL", "ｍｏｄｅｌ")],
        ("receiver", "LMMSE", "lmmse"),
        ("receiver", "My_Module:Decode", "My_Module:Decode"),
        ("learning.partition", "One_Class", "one-class"),
        *[("frame.permute", text, False) for text in ("off", "No", "FALSE")],
        ("batch", "[1, 3e1]", (1, 30)),
    ],
)
def test_a_value_means_the_same_in_a_file_and_in_an_override(load, key, text, value):
    in_file = key.replace(".", ":\n  ") + f": {text}\n"
    assert attrgetter(key)(load(in_file)) == value
    assert attrgetter(key)(load("version: 1", f"{key}={text}")) == value


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_encodings_and_line_ends(load, refusal, mark, encoding, newline):
    def saved(text):
        return mark + text.replace("\n", newline).encode(encoding)

    config = load(saved(TEXT))
    assert (config.devices, config.link, config.radio.carrier_hz) == (8, "model", 868e6)
    assert "lab.yaml, line 6:" in refusal(saved(TEXT + "rounds: many\n"))


def test_paths_start_from_their_file_and_overrides_from_here(load, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere" / "base.yaml").write_text("data: digits")
    monkeypatch.chdir(tmp_path / "elsewhere")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert load("data: my data/set 1").data == tmp_path / "my data" / "set 1"
    assert load("data: 2024").data == tmp_path / "2024"
    assert load("data: ~/my data").data == tmp_path / "home" / "my data"
    assert load("extends: elsewhere/base.yaml").data == tmp_path / "elsewhere" / "digits"
    assert load("data: a", "data=b c").data == tmp_path / "elsewhere" / "b c"


@pytest.mark.parametrize(
    ("text", "line", "remedy"),
    [
        ("devices: 8\nrounds: 2\ndevices: 9", 3, "repeated (first on line 1); keep one"),
        ("frame:\n\tprefix: 64", 2, "tab; use spaces"),
        ("rounds: 2\nantenas: 4", 2, "did you mean antennas?"),
        ("frame:\n  prefx: 4", 2, "did you mean prefix?"),
        ("rounds: 2\nprefix: 4", 2, "indented under `frame:`"),
        ("seed: 1\ndevices: many", 2, "'many'; write a whole number from 1 to 4,096"),
        ("devices: 2.5", 1, "2.5; write a whole number"),
        ("devices: true", 1, "true; write a whole number"),
        ("devices:", 1, "is empty"),
        ("rounds: 1,000", 1, "_ or nothing between thousands"),
        ("radio:\n  carrier_hz: 915 ms", 2, "write a number in Hz"),
        ("channel:\n  noise_power: nan", 2, "write a number"),
        ("channel:\n  noise_power: 1e99", 2, "write a number from 0 to"),
        ("frame:\n  subcarriers: 1e12", 2, "from 1 to 16,384"),
        ("radio:\n  sample_rate_hz: 1e-320", 2, "in Hz from 1 to"),
        ("link: zqm", 1, "did you mean zmq?"),
        ("batch: [30, 1]", 1, "rising range"),
        ("seed: 1\nbatch: [1, 30\nrounds: 2", 2, "close the bracket"),
        ("seed: 1\nlink: model\naccess: sequential", 3, "set access: simultaneous"),
        ("seed: !!python/object/apply:os.getpid []", 1, "is not supported; remove it"),
        ("seed: 1\n---\nseed: 2", 3, "remove the `---`"),
        ("```yaml\nseed: 1\n```", 1, "remove the lines of backticks"),
        ("seed: 1\ndata: Göttingen".encode("cp1252"), 2, "save it as UTF-8"),
    ],
)
def test_a_mistake_is_refused_with_file_line_and_remedy(refusal, text, line, remedy):
    message = refusal(text)
    assert f"lab.yaml, line {line}:" in message
    assert remedy in message


@pytest.mark.parametrize("text", ["", "# nothing\n"])
def test_a_file_without_settings_does_not_run_the_defaults(refusal, text):
    assert "holds no settings" in refusal(text)
