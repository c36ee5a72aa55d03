"""What a device's host and the server must agree on, before the device may join."""

from pydantic_core import to_jsonable_python

from testbed.config import Config
from testbed.net.messages import Json
from testbed.schemes import Scheme

# A key in the state of a node's welcome, if an earlier release began the run.
FORMER_RULES = "former_rules"


def shared_settings(scheme: Scheme, sizes: bool = True) -> Json:
    """By dotted key: what the schema marks as `Shared`, and what the attached scheme declares.

    Paths, URIs and the accelerator are a host's own. The scheme's frames are compared too, in case
    they follow from a key that it has not declared. `sizes=False` leaves the frames and the
    model's size out.
    """
    config, lengths = scheme.config, sorted({entries for _, entries in scheme.blocks()})
    found: Json = {}
    if sizes:
        found["the scheme's frame layout"] = [[n, int(scheme.resources(n))] for n in lengths]
        found["the model's size"] = scheme.size
    found["the scheme in use"] = config.scheme_in_use
    found["transmitters"] = len(config.radio.transmitters)
    for key in (*Config.shared_keys(), *scheme.shared_keys):
        value = to_jsonable_python(config.value(key))
        inner = value if isinstance(value, dict) and not key.endswith("options") else {None: value}
        found |= {f"{key}.{name}" if name else key: item for name, item in inner.items()}
    del found["learning.accelerator"]
    return found


def disagreement(server: Json, node: Json) -> str | None:
    """The first of the `shared_settings` that differs, in words."""
    for key in reversed(server):  # a wrong key is more telling than the size that follows from it
        if server[key] != node.get(key):
            return (
                f"{key} is {node.get(key)!r:.80} on the device and {server[key]!r} on the server; "
                "give both the same configuration"
            )
    return None
