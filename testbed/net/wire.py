"""Messages on the wire: one frame of JSON, then one frame of raw bytes for each array.

Nothing here can run code, and nothing leaves `decode` unchecked.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar, get_origin

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator

VERSION = 3
_MAX_HEADER_BYTES = 1 << 22
# An empty array costs its sender nothing, whatever its shape, but its reader may loop or allocate.
_MAX_EMPTY_SHAPE = 1 << 24
_DTYPES = {np.dtype(code).str for code in ("<f4", "<f8", "<c8", "<c16", "<i4", "<i8", "u1", "i1")}

R = TypeVar("R", bound="Record")


class BadMessage(ValueError):
    """A message that has to be dropped. `reason` is what it is counted under."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason


class Record(BaseModel):
    """Checked, frozen fields that can travel in a message."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, allow_inf_nan=False
    )

    @field_validator("*", mode="before")
    @classmethod
    def _no_array_for_a_list(cls, value: Any, info: ValidationInfo) -> Any:
        """Pydantic would unpack it, at a hundred bytes or more for each one that was sent."""
        if info.context == "received" and isinstance(value, np.ndarray):
            annotation = cls.model_fields[str(info.field_name)].annotation
            if get_origin(annotation) in (list, tuple):
                raise ValueError("must be a list")
        return value


def _of_kind(dtype: type, dimensions: int) -> AfterValidator:
    def check(array: np.ndarray) -> np.ndarray:
        if array.dtype != dtype or array.ndim != dimensions:
            raise ValueError(f"must be {np.dtype(dtype)} with {dimensions} dimensions")
        return array

    return AfterValidator(check)


Rows = Annotated[np.ndarray, _of_kind(np.float32, 2)]
PreciseRows = Annotated[np.ndarray, _of_kind(np.float64, 2)]
Streams = Annotated[np.ndarray, _of_kind(np.complex64, 2)]
Taps = Annotated[np.ndarray, _of_kind(np.complex64, 3)]


def encode(message: Record) -> list[Any]:
    """The frames of a message. They share the arrays' memory: leave those alone afterwards."""
    arrays: list[np.ndarray] = []

    def describe(array: np.ndarray) -> dict[str, Any]:
        arrays.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        return {"$frame": len(arrays), "dtype": array.dtype.str, "shape": array.shape}

    header = {"version": VERSION, "kind": type(message).__name__, "fields": message.model_dump()}
    return [json.dumps(header, default=describe, separators=(",", ":")).encode(), *arrays]


def decode(frames: Sequence[Any], kinds: Mapping[str, type[R]], max_bytes: int = 1 << 30) -> R:
    """The message in these frames, if it is one of `kinds`. Otherwise BadMessage, and no other."""
    if not frames:
        raise BadMessage("malformed", "no frames")
    if len(frames[0]) > _MAX_HEADER_BYTES or sum(map(len, frames)) > max_bytes:
        raise BadMessage("oversized", f"{sum(map(len, frames))} bytes")
    unused = dict(enumerate(frames[1:], 1))
    try:
        header = json.loads(
            bytes(frames[0]),
            object_hook=lambda item: _array(item, unused) if "$frame" in item else item,
            parse_int=_bounded,
            parse_float=_finite,
            parse_constant=_finite,
        )
        if header["version"] != VERSION:
            raise BadMessage("other-version", "install the same airgrad on every host")
        if unused:
            raise ValueError("frames left over")
        return kinds[header["kind"]].model_validate(header["fields"], context="received")
    except BadMessage:
        raise
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise BadMessage("malformed", type(error).__name__) from error


def _bounded(text: str) -> int:
    if not -(2**63) <= (number := int(text)) < 2**63:
        raise ValueError("more than 64 bits")
    return number


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise BadMessage("non-finite", "in the header")
    return number


def _array(description: dict[str, Any], unused: dict[int, Any]) -> np.ndarray:
    shape = description["shape"]
    if description["dtype"] not in _DTYPES or not all(
        type(size) is int and 0 <= size < 2**31 for size in shape
    ):
        raise ValueError("not a plain array")
    flat = np.frombuffer(unused.pop(description["$frame"]), description["dtype"])
    array = flat.reshape(shape)
    if not array.size and math.prod(filter(None, shape)) > _MAX_EMPTY_SHAPE:
        raise ValueError("an empty array of a huge shape")
    if not np.isfinite(flat.view(flat.real.dtype)).all():
        raise BadMessage("non-finite", "in an array")
    return array if array.flags.aligned else array.copy()
