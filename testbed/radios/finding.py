"""One line of the doctor's report."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """Whatever is not `ok` has a remedy."""

    subject: str
    check: str
    text: str
    status: Literal["ok", "warn", "FAIL"] = "ok"
    remedy: str = ""
