"""Numbers as people type them: `915e6`, `915 MHz`, `2 MS/s`, `5 ms`, `1_000`."""

import re
from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True)
class Unit:
    """What a key is measured in. Each spelling, in lower case, comes with its size."""

    symbol: str
    example: str
    spellings: tuple[tuple[str, str], ...]


HERTZ = Unit(
    "Hz",
    "2e6, 2 MHz or 2 MS/s",
    tuple(
        # Nobody means millihertz here, so letter case can be ignored.
        (prefix + name, size)
        for prefix, size in [("", "1"), ("k", "1e3"), ("m", "1e6"), ("g", "1e9")]
        for name in ("", "hz", "s/s", "sa/s", "sps")
    ),
)
SECONDS = Unit(
    "s",
    "0.005 or 5 ms",
    (
        *[("h", "3600"), ("min", "60"), ("s", "1"), ("sec", "1"), ("ms", "1e-3")],
        *[("us", "1e-6"), ("µs", "1e-6"), ("μs", "1e-6"), ("ns", "1e-9")],
    ),
)
DECIBELS = Unit("dB", "-10 or -10 dB", (("db", "1"), ("dbfs", "1")))
PPM = Unit("ppm", "25 or 25 ppm", (("ppm", "1"), ("ppb", "1e-3")))
DEGREES = Unit("degrees", "2 or 2 deg", (("deg", "1"), ("°", "1")))

_BY_SUFFIX = dict(hz=HERTZ, s=SECONDS, db=DECIBELS, dbfs=DECIBELS, ppm=PPM, deg=DEGREES)
_QUANTITY = re.compile(
    r"(?P<number>[-+]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,3})?)"
    r"\s*(?P<unit>\S*)"
)
_MINUS_SIGNS = str.maketrans("−–", "--")


def unit_of_key(key: str) -> Unit | None:
    """The unit that a name such as `clock_ppm` ends in. A rate such as `ppm_per_s` has none."""
    *rest, last = key.split("_")
    return _BY_SUFFIX.get(last) if rest and "per" not in rest else None


def parse_number(text: str, unit: Unit | None) -> Decimal | None:
    """The exact value in the base unit, or None if the text is no number of that unit."""
    found = len(text) <= 64 and _QUANTITY.fullmatch(text.strip().lower().translate(_MINUS_SIGNS))
    if not found:
        return None
    sizes = {"": "1", **dict(unit.spellings if unit else [("%", "0.01")])}
    if found["unit"] not in sizes:
        return None
    return Decimal(found["number"]) * Decimal(sizes[found["unit"]])
