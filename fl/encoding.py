"""Detecting the character encoding of a text file that an editor or a spreadsheet saved."""

import codecs

_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def detect_encoding(content: bytes, fallback: str = "utf-8") -> str:
    """The codec for UTF-8, UTF-16 or UTF-32 text, and `fallback` for anything else."""
    for name, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return name
    # In UTF-16 without a mark, ASCII characters have a zero byte: most do, or at least the first.
    head = content[:200]
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    if head[:2].count(0) == 1 and content.count(0) > 1:
        return "utf-16-le" if head[0] else "utf-16-be"
    try:
        content.isascii() or content.decode()
    except UnicodeDecodeError:
        return fallback
    return "utf-8"
