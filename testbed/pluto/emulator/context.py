"""A radio's IIO devices and channels, and the XML from which libiio learns them."""

import errno
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

from testbed.pluto.emulator.chip import Attribute

# libiio validates the description, and complains on stderr unless it brings its own grammar.
_GRAMMAR = {
    "context": ("name", "description"),
    "context-attribute": ("name", "value"),
    "device": ("id", "name"),
    "channel": ("id", "name", "type"),
    "scan-element": ("index", "format"),
    "attribute": ("name",),
    "debug-attribute": ("name",),
}


@dataclass(frozen=True)
class IioChannel:
    """A channel of an IIO device. If it can stream, `scan` is its index and sample format."""

    id: str
    output: bool
    attributes: Mapping[str, Attribute]
    name: str | None = None
    scan: tuple[int, str] | None = None


@dataclass(frozen=True)
class IioDevice:
    """A device of the IIO context. If it streams, `side` is RX or TX."""

    id: str
    name: str
    channels: Sequence[IioChannel]
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    debug_attributes: Mapping[str, Attribute] = field(default_factory=dict)
    side: int | None = None

    def attribute(self, path: Sequence[str]) -> Attribute:
        """The attribute at `NAME`, `DEBUG NAME` or `INPUT|OUTPUT CHANNEL NAME`, or OSError."""
        match path:
            case [name] if name in self.attributes:
                return self.attributes[name]
            case ["DEBUG", name] if name in self.debug_attributes:
                return self.debug_attributes[name]
            case [("INPUT" | "OUTPUT") as direction, wanted, name]:
                for channel in self.channels:
                    named = (channel.id, channel.output) == (wanted, direction == "OUTPUT")
                    if named and name in channel.attributes:
                        return channel.attributes[name]
        raise OSError(errno.ENOENT, " ".join(path))


def describe(facts: Mapping[str, str], devices: Sequence[IioDevice]) -> str:
    """The context's XML, with `facts` as its attributes."""
    root = Element("context", name="local", description="An ADALM-Pluto emulated by airgrad")
    for name, value in facts.items():
        SubElement(root, "context-attribute", name=name, value=value)
    for device in devices:
        node = SubElement(root, "device", id=device.id, name=device.name)
        node.extend([_channel_element(channel) for channel in device.channels])
        node.extend([Element("attribute", name=name) for name in device.attributes])
        node.extend([Element("debug-attribute", name=name) for name in device.debug_attributes])
    grammar = "".join(
        f"<!ELEMENT {tag} ANY>" + "".join(f"<!ATTLIST {tag} {key} CDATA #IMPLIED>" for key in keys)
        for tag, keys in _GRAMMAR.items()
    )
    return f'<?xml version="1.0"?><!DOCTYPE context [{grammar}]>{tostring(root, "unicode")}'


def _channel_element(channel: IioChannel) -> Element:
    node = Element("channel", id=channel.id, type="output" if channel.output else "input")
    if channel.name:
        node.set("name", channel.name)
    if channel.scan:
        SubElement(node, "scan-element", index=str(channel.scan[0]), format=channel.scan[1])
    node.extend([Element("attribute", name=name) for name in channel.attributes])
    return node
