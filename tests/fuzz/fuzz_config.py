"""Fuzz the configuration loader: `python tests/fuzz/fuzz_config.py -max_total_time=120`.

Needs `pip install atheris`. An input is a YAML file, then SEPARATOR before each `--set`. Half of
the mutations give a real key an odd value, which changing bytes would take long to reach.
"""

import random
import sys
import tempfile
from pathlib import Path

SEPARATOR = b"\n--set "
ODD_VALUES = [
    *("", "~", "none", "0", "1", "-1", "0.5", "1e99", "1e999", "1e-999", "-0.0", "9" * 45, "nan"),
    *(".inf", "1_000", "2 MS/s", "5 ms", "1e308 GHz", "50%", "True", "OFF", "auto", "all", "a:b"),
    *("[]", "{}", "[1, 30]", "[[1]]", "[null]", "[1e999]", "{a: 1}", "{1: 2}", "{uri: 1}"),
    *("&a [1]", "*a", "{<<: *a}", "!!str 1", "!!map x", '"\\0"', '"\\ud800"', '"\\U00110000"'),
    *("pluto", "model", "sequential", "perfect", "[ip:127.0.0.1]", "|\n  text", "? x", "é", "'"),
    *("[a, b]", "~x", "x" * 5000),
]


def seeds():
    from testbed.config import presets

    files = [path.read_bytes() for path in sorted(presets.FOLDER.glob("*.yaml"))]
    return [*files, b"extends: paper\nframe: &a {prefix: 64}\n--set batch=[1, 30]"]


def check(data):
    """Either an InputError that names its source, or a configuration that can be stored."""
    from testbed.config import load_config
    from testbed.config.document import dump_yaml, parse_yaml
    from testbed.errors import InputError

    content, *overrides = data.split(SEPARATOR)
    # As Python decodes a command line, which cannot hold a NUL.
    overrides = [text.replace(b"\0", b"").decode(errors="surrogateescape") for text in overrides]
    try:
        document = parse_yaml(content, "fuzz.yaml")
        if "/" in str(document.data.get("extends")):  # leave this machine's files alone
            return
        config = load_config(document, overrides)
    except InputError as error:
        message = str(error)
    else:
        config.warnings()
        stored = dump_yaml(config.model_dump(mode="json")).encode()
        assert load_config(parse_yaml(stored, "config.yaml")) == config
        return
    assert ".yaml" in message or "--set" in message, message


def set_a_key(data, rng):
    """`data` with one more real key, in the file or as an override."""
    from testbed.config import Config
    from testbed.config.kinds import keys_of

    keys, section = [], Config
    while section:
        key, kinds = rng.choice(list(keys_of(section).items()))
        keys.append(key)
        inner = [kind.type for kind in kinds if kind.is_section]
        section = inner[0] if inner and rng.random() < 0.9 else None
    value = rng.choice(ODD_VALUES)
    if rng.random() < 0.5:
        item = rng.choice(["", "", "", ".0", ".0.uri"])
        return data + SEPARATOR + f"{'.'.join(keys)}{item}={value}".encode()
    lines = "\n".join(f"{'  ' * depth}{key}:" for depth, key in enumerate(keys))
    return f"{lines} {value}\n".encode() + (data if rng.random() < 0.5 else b"")


def main():
    import atheris

    with atheris.instrument_imports(include=["testbed"]):
        import testbed.config  # noqa: F401

    def mutate(data, max_size, seed):
        rng = random.Random(seed)
        if rng.random() < 0.5:
            return set_a_key(data, rng)[:max_size]
        return atheris.Mutate(data, max_size)

    corpus = Path(tempfile.mkdtemp(prefix="airgrad-fuzz-"))
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    arguments = [sys.argv[0], "-timeout=10", *sys.argv[1:], str(corpus)]
    atheris.Setup(arguments, check, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
