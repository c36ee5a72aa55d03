"""From pydantic's errors to sentences that give the file, the line, the value and the remedy."""

import difflib
import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from fl.wording import did_you_mean
from testbed.config.document import Document, Keys
from testbed.config.kinds import Kinds, describe, inside, keys_of

MAX_SHOWN = 8

_BRIEF = reprlib.Repr()
_BRIEF.maxstring, _BRIEF.maxlevel = 80, 2


class Conflict(ValueError):
    """A rule that spans several keys is broken. `keys` lists them, the likeliest culprit first."""

    def __init__(self, keys: str, message: str) -> None:
        super().__init__(message)
        self.keys = keys.split()


def explain(error: ValidationError, document: Document, whole: Kinds) -> str:
    """One line for each wrong key. `whole` is what the document should have been."""
    by_key: dict[Keys, list[Mapping[str, Any]]] = {}
    for detail in error.errors(include_url=False):
        by_key.setdefault(_written_keys(detail["loc"], document.data), []).append(detail)
    # A value that fits one alternative but for a part also fails all the others as a whole.
    parents = {keys[:length] for keys in by_key for length in range(len(keys))}
    wrong = [
        keys
        for keys, details in by_key.items()
        if keys not in parents or any(detail["type"] == "missing" for detail in details)
    ]
    lines = [_sentence(keys, by_key[keys], document, whole) for keys in wrong[:MAX_SHOWN]]
    if len(wrong) > MAX_SHOWN:
        lines.append(f"and {len(wrong) - MAX_SHOWN} more")
    return "\n".join(lines)


def _written_keys(location: Keys, value: Any) -> Keys:
    """Pydantic's location without the names that it gives to a union's alternatives."""
    keys: Keys = ()
    for part in location:
        in_list = isinstance(value, list | tuple) and isinstance(part, int) and part < len(value)
        if in_list or (isinstance(value, Mapping) and part in value):
            keys, value = (*keys, part), value[part]
    return keys


def _sentence(
    keys: Keys, details: list[Mapping[str, Any]], document: Document, whole: Kinds
) -> str:
    value, kinds, parent = document.data, whole, whole
    for key in keys:
        value, kinds, parent = value[key], inside(kinds, key), kinds
    by_type = {detail["type"]: detail for detail in details}
    name, place = _dotted(keys), document.place(*keys)
    if "extra_forbidden" in by_type:
        return f"{place}: {_unknown(keys, parent, whole, in_file=place.line is not None)}"
    is_group = isinstance(value, Mapping | None) and any(kind.is_section for kind in kinds)
    if is_group and "missing" in by_type:
        return f"{place}: {name} lacks the key {by_type['missing']['loc'][-1]}; add it"
    if "value_error" in by_type:
        error = by_type["value_error"]["ctx"]["error"]
        remedy = str(error)
        if is_group:
            return f"{document.place(*_blamed(error, keys, document))}: {remedy}"
    else:
        remedy = f"write {describe(kinds)}{_hint(value, kinds)}" if kinds else details[0]["msg"]
    return f"{place}: {name} is {_shown(value)}; {remedy}"


def _unknown(keys: Keys, parent: Kinds, whole: Kinds, in_file: bool) -> str:
    """Suggest the nearest key of this section, or one that fits better in another."""
    key = re.sub(r"[-\s]+", "_", str(keys[-1])[:80].lower())
    siblings = [
        (*keys[:-1], name) for kind in parent if kind.is_section for name in keys_of(kind.type)
    ]

    def likeness(candidate: Keys) -> float:
        own = str(candidate[-1])
        spellings = (own, "_".join(map(str, candidate)), own.rpartition("_")[0])
        ratios = [difflib.SequenceMatcher(None, key, text).ratio() for text in spellings]
        return max(*ratios[:2], 0.9 * ratios[2]) + (0.1 if candidate in siblings else 0)

    best = max([*siblings, *_all_keys(whole, ())], key=likeness)
    problem = f"{_dotted(keys)[:120]} is not a key"
    if likeness(best) < 0.72:
        where = f"of {_dotted(keys[:-1])}" if keys[:-1] else "at the top level"
        return f"{problem}; those {where} are {', '.join(str(name[-1]) for name in siblings)}"
    if not in_file:
        return f"{problem}; did you mean {_dotted(best)}?"
    if best in siblings:
        return f"{problem}; did you mean {best[-1]}?"
    where = f"indented under `{_dotted(best[:-1])}:`" if best[:-1] else "not indented"
    return f"{problem}; did you mean {best[-1]}, {where}?"


def _all_keys(kinds: Kinds, prefix: Keys) -> Iterator[Keys]:
    for kind in kinds:
        for name, inner in keys_of(kind.type).items() if kind.is_section else ():
            yield (*prefix, name)
            yield from _all_keys(inner, (*prefix, name))


def _blamed(error: ValueError, section: Keys, document: Document) -> Keys:
    """The key to point at when a rule spans several: the first of them that the user wrote."""
    listed = error.keys if isinstance(error, Conflict) else []
    named = [keys for key in listed if (keys := (*section, *key.split("."))) in document.places]
    overridden = [keys for keys in named if document.places[keys].line is None]
    own = [keys for keys in named if document.places[keys].source == document.place().source]
    return next(iter([*overridden, *own, *named]), section)


def _hint(value: Any, kinds: Kinds) -> str:
    types = {kind.type for kind in kinds}
    if str in types and isinstance(value, float):
        return ", in quotes"
    if not isinstance(value, str):
        return ""
    choices = [str(choice) for kind in kinds for choice in kind.choices]
    if hint := did_you_mean(value, choices):
        return hint
    if types & {int, float} and re.search(r"\d[,' ]\d", value):
        in_list = " A list stands in [brackets]." if list in types else ""
        return f". Use a point for decimals, and _ or nothing between thousands.{in_list}"
    units = [kind.unit for kind in kinds if kind.unit]
    return f", such as {units[0].example}" if units and not value[-1:].isdigit() else ""


def _shown(value: Any) -> str:
    if value is None:
        return "empty"
    return str(value).lower() if isinstance(value, bool) else _BRIEF.repr(value)


def _dotted(keys: Keys) -> str:
    return ".".join(map(str, keys))
