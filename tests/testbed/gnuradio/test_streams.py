import numpy as np
import pytest
import zmq

from dsp.seeds import complex_normal
from testbed.config.gnuradio import GnuRadio
from testbed.errors import InputError
from testbed.gnuradio import wire
from testbed.gnuradio.streams import Inlet

SAMPLES = complex_normal(np.random.default_rng(0), (1, 30), 1.0)
THIRDS = [wire.pack(third, None) for third in np.split(SAMPLES, 3, axis=1)]
TAGGED = [wire.pack(SAMPLES[:, :10], 0), *THIRDS[1:]]
HEADER = TAGGED[0][:-80]


def read(ports, parts, **settings):
    """What an inlet makes of one message from a sink."""
    used = {"transmit_port": ports["transmit"], "receive_port": ports["receive"]}
    context, published = zmq.Context(), settings.get("pattern") == "pub"
    try:
        sink = context.socket(zmq.XPUB if published else zmq.PUSH)
        sink.bind(f"tcp://127.0.0.1:{ports['receive']}")
        inlet = Inlet(context, GnuRadio.model_construct(**used, **settings), streams=1)
        if published:
            assert sink.poll(30_000)
        sink.send_multipart(parts)
        return inlet.read(30, timeout_s=5)
    finally:
        context.destroy(0)


@pytest.mark.parametrize(
    ("parts", "settings"),
    [
        (THIRDS, {}),
        ([b"", *THIRDS, b""], {}),
        (TAGGED, {"pass_tags": True}),
        ([HEADER, *THIRDS], {"pass_tags": True}),
        (TAGGED, {"pattern": "pub", "pass_tags": True}),
        ([b"key", *TAGGED], {"pattern": "pub", "pass_tags": True}),
        ([b"8 bytes!", *TAGGED], {"pattern": "pub", "pass_tags": True}),
        (THIRDS, {"pattern": "pub"}),
        ([b"8 bytes!", *THIRDS], {"pattern": "pub"}),
    ],
)
def test_every_part_of_a_message_is_read_but_for_a_key(ports, parts, settings):
    np.testing.assert_array_equal(read(ports, parts, **settings), SAMPLES)


def test_a_header_in_a_later_part_is_not_played_as_samples(ports):
    with pytest.raises(InputError, match=r"later part .* has a header"):
        read(ports, [TAGGED[0]] * 3, pass_tags=True)
