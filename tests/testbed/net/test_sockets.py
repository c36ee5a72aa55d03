from contextlib import closing

import numpy as np
import psutil
import pytest

from testbed.config import load_config
from testbed.errors import InputError
from testbed.net import keys
from testbed.net.messages import Ping, State
from testbed.net.sockets import Access, Hub, Spoke, public_access

OPEN = Access("127.0.0.1", "run")


def test_a_hub_binds_loopback_alone():
    with closing(Hub(OPEN)) as hub:
        listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
        assert [address.ip for address in listening if address.port == hub.port] == ["127.0.0.1"]


def test_an_ipv6_address_is_bound_and_reached():
    access = public_access(load_config({"network": {"host": "::1"}}))
    try:
        hub = Hub(access)
    except InputError:
        pytest.skip("this machine has no IPv6")
    with closing(hub), closing(Spoke(access, hub.port)) as spoke:
        assert spoke.send(Ping(), 30)
        assert hub.receive(30)


def test_a_host_with_a_port_is_not_taken_for_ipv6():
    with pytest.raises(InputError, match="give the server's IP address"):
        public_access(load_config({"network": {"host": "127.0.0.1:5757"}}))


def test_a_full_queue_refuses_and_loses_nothing():
    load = {"x": np.zeros(4096, np.float32)}
    with closing(Hub(OPEN)) as hub, closing(Spoke(OPEN, hub.port)) as spoke:
        assert spoke.send(Ping(), 30)
        name, _ = hub.receive(30)
        accepted = [n for n in range(6000) if hub.send(name, State(ticket=n, arrays=load))]
        assert len(accepted) < 6000
        assert [spoke.receive(30).ticket for _ in accepted] == accepted

        accepted = [n for n in range(6000) if spoke.send(State(ticket=n, arrays=load), 0)]
        assert len(accepted) < 6000
        assert [hub.receive(30)[1].ticket for _ in accepted] == accepted


def test_another_runs_messages_are_counted_and_dropped():
    with closing(Hub(OPEN)) as hub, closing(Spoke(Access(OPEN.host, "other"), hub.port)) as spoke:
        spoke.send(Ping(), 30)
        assert hub.receive(30) is None
        assert hub.dropped == {"unknown sender": 1}


def test_a_taken_port_is_named():
    with closing(Hub(OPEN)) as hub, pytest.raises(InputError, match=rf":{hub.port}.*network\.port"):
        Hub(OPEN, hub.port)


def test_only_the_holders_of_the_keys_get_in(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    keys.generate(ours)
    keys.generate(theirs)
    (theirs / "server.key").write_bytes((ours / "server.key").read_bytes())  # it is public
    with closing(Hub(Access(OPEN.host, "run", str(ours)))) as hub:
        folders = [None, str(theirs), str(ours)]
        spokes = [Spoke(Access(OPEN.host, "run", folder), hub.port) for folder in folders]
        for ticket, spoke in enumerate(spokes):
            spoke.send(Ping(ticket=ticket), 30 if ticket == 2 else 0.3)
        assert hub.receive(30)[1].ticket == 2
        assert hub.receive(0.3) is None
        for spoke in spokes:
            spoke.close()


def test_keys_are_private_and_never_replaced(tmp_path):
    keys.generate(tmp_path)
    before = (tmp_path / "server.key_secret").read_bytes()
    assert (tmp_path / "server.key_secret").stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="is not replaced"):
        keys.generate(tmp_path)
    assert (tmp_path / "server.key_secret").read_bytes() == before


def test_a_damaged_key_is_named(tmp_path):
    keys.generate(tmp_path)
    (tmp_path / "device.key").write_text("oops")
    with pytest.raises(InputError, match=r"device\.key is missing or is not a key"):
        Hub(Access(OPEN.host, "run", str(tmp_path)))


@pytest.mark.parametrize(
    ("name", "line", "damage", "end"),
    [
        ("server.key_secret", "secret-key", "~", Hub),
        ("server.key_secret", "secret-key", "00000", Hub),
        ("server.key_secret", "public-key", "#####", Hub),
        ("device.key", "public-key", ",", Hub),
        ("device.key", "public-key", "00000", Hub),
        ("device.key_secret", "secret-key", "é", Spoke),
        ("server.key", "public-key", "_", Spoke),
    ],
)
def test_a_key_of_the_right_length_with_wrong_characters_is_named(
    tmp_path, name, line, damage, end
):
    keys.generate(tmp_path)
    text = (tmp_path / name).read_bytes()
    at = text.index(f'{line} = "'.encode()) + len(line) + 4 + 10
    (tmp_path / name).write_bytes(text[:at] + damage.encode() + text[at + len(damage.encode()) :])
    with closing(Hub(OPEN)) as ours, pytest.raises(InputError, match=f"{name} is damaged"):
        end(Access("127.0.0.1", "run", str(tmp_path)), ours.port if end is Spoke else 0)


def test_off_loopback_needs_keys():
    with pytest.raises(InputError, match="airgrad keygen"):
        public_access(load_config(None, {"network.host": "0.0.0.0"}))


def test_a_spoke_that_is_told_its_port_twice_connects_once():
    with closing(Hub(OPEN)) as hub, closing(Spoke(OPEN)) as spoke:
        spoke.connect(None)
        assert not spoke.send(State(), 0)
        spoke.connect(hub.port)
        spoke.connect(hub.port)
        assert all(spoke.send(State(ticket=n), 30) for n in range(20))
        assert [hub.receive(30)[1].ticket for _ in range(20)] == list(range(20))
