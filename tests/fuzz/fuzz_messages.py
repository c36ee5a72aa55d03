"""Fuzz the message decoder: `python tests/fuzz/fuzz_messages.py -max_total_time=120`.

Needs `pip install atheris`. An input is a message's frames with SEPARATOR between them. JSON is
parsed in C, where the fuzzer is blind, so most mutations swap values inside a valid header.
"""

import json
import math
import random
import sys
import tempfile
from pathlib import Path

import numpy as np

SEPARATOR = b"\n--frame--\n"
ODD_VALUES = [
    *(None, True, 0, 1, 2, -1, 2**31 - 1, 2**63, 10**400, 0.5, 1e308, math.nan, math.inf),
    *("", "1", "nan", "1e999", "\ud800", "<f4", "<c8", "|u1", "|O", "<U1", "Hello", "Iq"),
    *([], {}, [[]], [0, 0], [2**31 - 1, 0], [0, 2**31 - 1], [1] * 70, {"1": "x"}, {"$frame": 1}),
]


def seeds():
    from testbed.net import messages as m
    from testbed.net import wire

    rows, streams = np.ones((2, 3), np.float32), np.ones((2, 3), np.complex64)
    layer = {"name": "a", "kind": "dense", "shape": (1, 2), "start": 0, "bias_start": 2}
    two = {"devices": [0, 1], "batch_sizes": [1, 1]}
    manifest = m.Manifest(round=1, entries=3, symbols=1, devices=[0, 1])
    cue = m.Cue(devices=[0, 1], shares=[0.5, 0.5], slots=[0, 1], senders=2, feedback=streams)
    encoded = m.Encoded(devices=[0, 1], headers=rows.astype(float), energy=[1, 2])
    known = m.KnownChannel(taps=streams[None], noise_power=1)
    record = m.FrameRecord(manifest=manifest, domain="time", samples=streams, known=known)
    examples = [
        m.Hello(role="node", devices=[0], settings={"a": [1, {"b": 0.5}]}),
        m.Failure(text="no"),
        m.State(arrays={"a": rows, "empty": rows[:0]}),
        m.Compute(round=1, devices=[0, 1], parameters={"weights": rows[0]}, gradients=rows),
        m.Welcome(size=3, layers=[layer]),
        m.Burst(manifest=manifest, devices=[0, 1], cue=cue),
        m.Sent(devices=[0], encoded=[encoded], energy={0: 1}),
        m.Ready(announced=rows.astype(float), losses=[1, 2], buffers=rows[:, :0], **two),
        m.Collected(done=True, record=record, lost={1: "x"}, clock_ppm={0: 1}),
        m.Iq(devices=[0, 1], samples=streams, firsts=[0, -5]),
        m.Listen(manifest=manifest, devices=[0], windows=[(-1, 2)]),
        m.Heard(captures=[streams, streams], known=known),
    ]
    return [SEPARATOR.join(map(bytes, wire.encode(message))) for message in examples]


def check(data):
    """Either BadMessage, or a message that is finite, of a sane size, and can be sent on."""
    from testbed.net import messages, wire

    try:
        message = messages.decode(data.split(SEPARATOR))
    except wire.BadMessage:
        return
    for holder, key in slots(message.model_dump()):
        value = holder[key]
        assert not isinstance(value, float | np.ndarray) or np.isfinite(value).all()
        assert not isinstance(value, np.ndarray) or max(value.shape, default=0) <= 1 << 24
        assert not isinstance(value, int) or abs(value) < 2**64
    frames = [bytes(frame) for frame in wire.encode(message)]
    assert [bytes(frame) for frame in wire.encode(messages.decode(frames))] == frames


def slots(value):
    """(container, key) of everything inside `value`."""
    if isinstance(value, dict | list | tuple):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from slots(value[key])


def swap_values(data, rng):
    """`data` with a few values of its header replaced, exchanged or removed."""
    header, *frames = data.split(SEPARATOR)
    header = json.loads(header)
    for _ in range(rng.randint(1, 3)):
        (holder, key), (other, other_key) = rng.choices(list(slots(header)), k=2)
        first, second, odd = json.loads(
            json.dumps([holder[key], other[other_key], rng.choice(ODD_VALUES)])
        )
        match rng.randrange(5):
            case 0:
                del holder[key]
            case 1 | 2:
                holder[key], other[other_key] = second, rng.choice([first, odd])
            case _:
                holder[key] = odd
    return SEPARATOR.join([json.dumps(header).encode(), *frames])


def main():
    import atheris

    with atheris.instrument_imports(include=["testbed"]):
        import testbed.net.messages  # noqa: F401

    def mutate(data, max_size, seed):
        rng = random.Random(seed)
        try:
            if rng.random() < 0.7:
                return swap_values(data, rng)[:max_size]
        except (ValueError, IndexError, RecursionError):  # no JSON left to work on
            pass
        return atheris.Mutate(data, max_size)

    corpus = Path(tempfile.mkdtemp(prefix="airgrad-fuzz-"))
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    arguments = [sys.argv[0], "-timeout=10", *sys.argv[1:], str(corpus)]
    atheris.Setup(arguments, check, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
