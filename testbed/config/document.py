"""Reading YAML that people wrote: any Unicode encoding, bounded, with the line of every key.

Values are built from the parser's events rather than by PyYAML's constructor. That one takes a
repeated key silently, expands aliases without bound, and follows YAML 1.1, where `915e6` is text,
`010` is eight, `1:30` is ninety and `off` is false.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from fl.encoding import detect_encoding
from testbed.errors import InputError

MAX_BYTES = 1 << 20
MAX_VALUES = 100_000  # with every alias expanded
MAX_DEPTH = 16
MAX_TEXT = 4096  # characters in one value

Keys = tuple[str | int, ...]

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9](_?[0-9]){0,39})")
_FLOAT = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff\ud800-\udfff]")
_GAP = re.compile("(?<![^\n:,])[ \u00a0]+|\u00a0$", re.MULTILINE)
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")}


@dataclass(frozen=True)
class Place:
    """Where a value was written. Relative paths in it start from `folder` (None: from here)."""

    source: str
    line: int | None = None
    folder: Path | None = None
    is_users: bool = True  # False in a preset and in a stored run's configuration
    in_python: bool = False  # as a keyword, or in a dictionary of nested keys

    def __str__(self) -> str:
        return self.source if self.line is None else f"{self.source}, line {self.line}"


@dataclass(frozen=True)
class Document:
    """Plain dicts, lists and scalars, and the place of each. `places[()]` is the whole's."""

    data: Any
    places: dict[Keys, Place] = field(default_factory=dict)

    def place(self, *keys: str | int) -> Place:
        """Where `data[keys[0]][keys[1]]...` stands, or else the nearest value that holds it."""
        while keys and keys not in self.places:
            keys = keys[:-1]
        return self.places.get(keys, Place("configuration"))

    def error(self, keys: Keys, problem: str) -> InputError:
        """An error that starts with the file and line of `keys`."""
        return InputError(f"{self.place(*keys)}: {problem}")


def read_yaml(path: str | Path) -> Document:
    """Read a file that holds a mapping, or nothing. Every failure is an InputError."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); give a YAML file") from error
    return parse_yaml(content, str(path), Path(path).absolute().parent)


def parse_yaml(content: bytes, source: str, folder: Path | None = None) -> Document:
    """`read_yaml` for bytes that are already in memory. `source` names them in messages."""
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{source}: is larger than {MAX_BYTES:,} bytes, the limit for a YAML file; "
            "check that it is the right file"
        )
    document = _Builder(_decode(content), source, folder).document()
    if document.data is None:
        return Document({}, document.places)
    if not isinstance(document.data, dict):
        raise document.error((), "expected lines like `key: value`, with a space after the colon")
    return document


def parse_value(text: str, source: str) -> Any:
    """One value from the command line. Only lists, mappings and quotes are read as YAML."""
    text = text.strip()
    if text[:1] in ("[", "{", "'", '"'):
        return _Builder(text, source, None, numbered=False).document().data
    return _plain(text)


def dump_yaml(data: Any) -> str:
    """YAML that `read_yaml` and PyYAML both read back as `data`."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, width=100)


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.Node:
        style = None if _plain(text) == text else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def represent_items(self, items: list[Any]) -> yaml.Node:
        flat = not any(isinstance(item, dict | list) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(list, _Dumper.represent_items)


def _decode(content: bytes) -> str:
    # A legacy code page does no harm in a comment. In a value it is refused, with its line.
    text = content.decode(detect_encoding(content), errors="replace").lstrip("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Web pages put no-break spaces into what is copied from them. Inside a path they are kept.
    return _GAP.sub(lambda gap: " " * len(gap[0]), text)


def _plain(text: str) -> Any:
    """The meaning of an unquoted scalar. What is in doubt stays text, for its key to interpret."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text) and not text.lstrip("+-").isdigit():
        return float(text)
    return text


class _Builder:
    """Turns the parser's events into a Document, and counts as it goes."""

    def __init__(self, text: str, source: str, folder: Path | None, numbered: bool = True) -> None:
        self.lines = text.split("\n")
        self.source, self.folder, self.numbered = source, folder, numbered
        self.places: dict[Keys, Place] = {(): Place(source, None, folder)}
        self.anchors: dict[str, Any] = {}
        self.values = 0
        self.events: Iterator[Any] = iter(())

    def document(self) -> Document:
        self.events = yaml.parse(self._checked_text(), _PARSER)
        try:
            next(self.events)
            if isinstance(next(self.events), yaml.StreamEndEvent):
                return Document(None, self.places)
            data = self._value(next(self.events), ())
            next(self.events)
            while not isinstance(event := next(self.events), yaml.StreamEndEvent):
                if isinstance(event, yaml.NodeEvent) and getattr(event, "value", None) != "":
                    raise self._error(event, "a second document starts here; remove the `---`")
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from error
        return Document(data, self.places)

    def _checked_text(self) -> str:
        kept = []
        for index, line in enumerate(self.lines):
            words = line.lstrip(" \t")
            if found := _CONTROL.search(line):
                raise InputError(
                    f"{self._place(index)}: holds the character {found[0]!r}, so it is not "
                    "plain text; save the file as UTF-8"
                )
            if not words or words.startswith("#"):
                line = line.replace("\t", " ")
            elif "\t" in line[: -len(words)]:
                raise InputError(f"{self._place(index)}: is indented with a tab; use spaces")
            kept.append(line)
        return "\n".join(kept)

    def _value(self, event: Any, keys: Keys) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._error(
                    event, f"*{event.anchor} needs a complete value marked &{event.anchor} above it"
                )
            return self._copy(self.anchors[event.anchor], event, len(keys))
        self._count(event, len(keys))
        if event.tag is not None and event.tag not in _TAGS:
            raise self._error(event, f"the tag {event.tag!r} is not supported; remove it")
        value: Any
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(keys)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(keys)
        else:
            is_text = event.tag.endswith("str") if event.tag else bool(event.style)
            value = self._text(event) if is_text else _plain(self._text(event))
        if event.anchor is not None:
            self.anchors[event.anchor] = value
        return value

    def _sequence(self, keys: Keys) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.places[*keys, len(items)] = self._place_of(event)
            items.append(self._value(event, (*keys, len(items))))
        return items

    def _mapping(self, keys: Keys) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain name; write `key: value`")
            key = self._text(event)
            if key in mapping:
                first = self.places[*keys, key].line
                where = f" (first on line {first})" if first else ""
                raise self._error(event, f"the key {key!r} is repeated{where}; keep one of them")
            self.places[*keys, key] = self._place_of(event)
            mapping[key] = self._value(next(self.events), (*keys, key))
        merged = mapping.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise InputError(f"{self.places[*keys, '<<']}: `<<` takes a mapping, like *name")
            mapping |= {key: value for key, value in other.items() if key not in mapping}
        return mapping

    def _text(self, event: Any) -> str:
        if len(event.value) > MAX_TEXT:
            raise self._error(event, f"a value is longer than {MAX_TEXT:,} characters; shorten it")
        if "\ufffd" in event.value:
            raise self._error(event, f"{event.value!r} is not valid Unicode; save it as UTF-8")
        return str(event.value)

    def _copy(self, value: Any, alias: Any, depth: int) -> Any:
        self._count(alias, depth)
        if isinstance(value, dict):
            return {key: self._copy(item, alias, depth + 1) for key, item in value.items()}
        if isinstance(value, list):
            return [self._copy(item, alias, depth + 1) for item in value]
        return value

    def _count(self, event: Any, depth: int) -> None:
        self.values += 1
        if self.values > MAX_VALUES:
            raise self._error(
                event, f"expands to more than {MAX_VALUES:,} values; use fewer aliases or items"
            )
        if depth > MAX_DEPTH:
            raise self._error(event, f"is nested more than {MAX_DEPTH} deep; check the brackets")

    def _place(self, index: int) -> Place:
        return Place(self.source, index + 1 if self.numbered else None, self.folder)

    def _place_of(self, event: Any) -> Place:
        return self._place(event.start_mark.line)

    def _error(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._place_of(event)}: {problem}")

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        context, mark = error.context or "", error.problem_mark
        # The parser notices an open quote or bracket, or a missing colon, only further down.
        if any(word in context for word in ("quoted", "flow", "simple key")):
            mark = error.context_mark or mark
        index = min(getattr(mark, "line", 0), len(self.lines) - 1)
        if self.lines[index].startswith("```"):
            remedy = "remove the lines of backticks, which belong to the page it was copied from"
        elif "quoted" in context:
            remedy = "close the quote, and use 'single quotes' around text with backslashes"
        elif "flow" in context:
            remedy = "close the bracket, and separate its items with commas"
        else:
            remedy = (
                "check the indentation, and that this line and the one above "
                "read `key: value`, with a space after the colon"
            )
        return InputError(
            f"{self._place(index)}: {self.lines[index].strip()[:60]!r} is not valid YAML "
            f"({error.problem}); {remedy}"
        )
