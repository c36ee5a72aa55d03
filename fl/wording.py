"""Lists of names, as error messages and notes show them."""

from collections.abc import Iterable


def listed(names: Iterable[object], most: int = 12, characters: int | None = None) -> str:
    """Such as "a, b and 98 more": at most `most` names, each cut to so many `characters`."""
    words = [str(name)[:characters] for name in names]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def some(names: Iterable[object], most: int = 6) -> str:
    """A short `listed`, for the names of classes and columns, which can have any length."""
    return listed(names, most, 60)
