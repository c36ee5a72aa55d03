"""Names as users type them, and as error messages and notes show them."""

import difflib
import unicodedata
from collections.abc import Iterable
from itertools import groupby


def listed(names: Iterable[object], most: int = 12, characters: int | None = None) -> str:
    """Such as "a, b and 98 more": at most `most` names, each cut to so many `characters`."""
    words = [str(name)[:characters] for name in names]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def some(names: Iterable[object], most: int = 6) -> str:
    """A short `listed`, for the names of classes and columns, which can have any length."""
    return listed(names, most, 60)


def ranges(numbers: Iterable[int], to: str = "-") -> list[str]:
    """Whole numbers as rising runs, such as ["0-4", "7"]."""
    pairs = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in run] for _, run in pairs]
    return [f"{run[0]}{to}{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]


def letters(name: str) -> str:
    """A name without its case and punctuation, so that Fashion-MNIST and fashion_mnist are one."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).lower()))


def spelt_as(name: str, known: Iterable[str]) -> str | None:
    """The known name that has the same `letters`."""
    return next((each for each in known if letters(each) == letters(name)), None)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of a message, with the nearest known name. Empty if none is near."""
    nearest = difflib.get_close_matches(name[:80].lower(), list(known), 1)
    return f" (did you mean {nearest[0]}?)" if nearest else ""
