"""The health of a run's link, from its rounds: what was lost, the most likely cause, the remedy."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from fl.wording import listed, ranges

_SHOWN_ROUNDS = 3  # in which one kind of event is written out
_DEVICE = re.compile(r"device (\d{1,9})")
_MEASURED = re.compile(r"[-+]?\d+\.\d+|[-+]\d+|\d+%")
_ANY_NUMBERS = re.compile(r"s? ?[-+]?\d[-\d.,:% ]*")


@dataclass
class _Cause:
    harm: int = 0  # its rounds that repeated a frame, and twice those that lost or spoiled anything
    rounds: int = 0
    count: int = 0
    remedy: str = ""
    where: Counter[str] = field(default_factory=Counter)

    @property
    def rank(self) -> tuple[int, int, int]:
        return self.harm, self.rounds, self.count


class Health:
    """Adds up lines of rounds.jsonl. They may be anybody's, so a field that is odd is skipped."""

    def __init__(self, lines: Iterable[Mapping[str, Any]] = ()) -> None:
        self._rounds = self._repeated = self._used_bad = self._dropped = 0
        self._left_out: Counter[str] = Counter()
        self._reasons: Counter[str] = Counter()
        self._causes: defaultdict[str, _Cause] = defaultdict(_Cause)
        for line in lines:
            self.add(line)

    def add(self, line: Mapping[str, Any]) -> None:
        """Count one round."""
        left_out = _typed(line, "left_out", dict)
        repeated, used_bad = (
            _typed(line, f"frames_{kind}", int) for kind in ("repeated", "used_bad")
        )
        self._rounds += 1
        self._repeated += repeated
        self._used_bad += used_bad
        self._dropped += bool(left_out and not line.get("heard"))
        self._left_out.update(f"device {device}" for device in left_out)
        self._reasons.update(map(str, left_out.values()))
        for fault in _typed(line, "faults", list):
            if isinstance(fault, dict):
                cause = self._causes[str(fault.get("cause"))]
                cause.rounds, cause.remedy = cause.rounds + 1, str(fault.get("remedy"))
                cause.harm += 2 if left_out or used_bad else bool(repeated)
                cause.count += _typed(fault, "count", int)
                cause.where.update(map(str, _typed(fault, "where", list)))

    @property
    def harmed(self) -> bool:
        """Whether a fault has kept a gradient from the model, or let a bad frame reach it."""
        return bool(self._causes and (self._used_bad or self._left_out))

    def rows(self, on_radios: bool) -> dict[str, str]:
        """By heading. Frames are checked only on radios; another link with no loss has no rows."""
        rows = {}
        if on_radios:
            rows["Frames"] = f"{self._repeated:,} repeated, {self._used_bad:,} used though bad"
        if self._left_out:
            rows["Left out"] = f"{self._left_out.total():,} gradient(s) of {_named(self._left_out)}"
            if self._dropped:
                rows["Left out"] += f"; {self._dropped:,} round(s) did not reach the model"
        elif on_radios:
            rows["Left out"] = "no device"
        if self._causes:
            text, own = max(self._causes.items(), key=lambda item: item[1].rank)
            where = f"{_named(own.where)}; " if own.where else ""
            lead = "most likely," if own.harm else "nothing was lost, but"
            rows["Cause"] = f"{lead} {text} ({where}in {own.rounds} of {self._rounds} rounds)"
            rows["Remedy"] = own.remedy
        elif self._reasons:
            rows["Cause"] = f"most often: {self._reasons.most_common(1)[0][0]}"
        return rows

    def sentence(self, on_radios: bool) -> str:
        """The rows as one line, for a log or a warning."""
        rows = " ".join(f"{name}: {text}." for name, text in self.rows(on_radios).items())
        return rows and f"Link health. {rows}"


class EventCounter:
    """Lets events of one kind through for a few rounds, and then only counts them.

    Events are of one kind if they differ only in numbers.
    """

    def __init__(self) -> None:
        self._rounds: Counter[str] = Counter()
        self._withheld: Counter[str] = Counter()
        self._latest: dict[str, str] = {}

    def to_show(self, round: int, events: Iterable[str]) -> list[str]:
        """Of a round's events, the first for each device and kind, with its count if above 1."""
        alike = defaultdict(list)
        for event in events:
            alike[_ANY_NUMBERS.sub("#", event), _MEASURED.sub("#", event)].append(event)
        self._rounds.update({kind for kind, _ in alike})
        shown = []
        for (kind, _), own in alike.items():
            if self._rounds[kind] <= _SHOWN_ROUNDS:
                shown.append(f"Round {round}: {own[0]}" + f" ({len(own)} times)" * (len(own) > 1))
            else:
                self._withheld[kind] += len(own)
                self._latest[kind] = f"in round {round}: {own[-1]}"
        return shown

    def withheld(self) -> list[str]:
        """A line for each kind of which some were only counted."""
        return [
            f"{count:,} more event(s) like this one {self._latest[kind]}"
            for kind, count in self._withheld.most_common()
        ]


def _typed(fields: Mapping[str, Any], key: str, kind: type) -> Any:
    return value if type(value := fields.get(key)) is kind else kind()


def _named(places: Counter[str]) -> str:
    """Such as "devices 0-2, receiving radio 1"."""
    found = {place: _DEVICE.fullmatch(place) for place, _ in places.most_common()}
    ids = sorted(int(match[1]) for match in found.values() if match)
    names = [f"device{'s' * (len(ids) > 1)} {listed(ranges(ids), 8)}"] * bool(ids)
    return listed(names + [place for place, match in found.items() if not match], 8)
