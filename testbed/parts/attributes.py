"""An instance's attributes as two arrays of bytes, for a checkpoint or a message, with no pickle.

"layout" is JSON: numbers and text as they are, and everything else as [kind, details...]. "values"
holds the bytes of the arrays and tensors in it, end to end.
"""

import json
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
STORABLE = (
    "numbers, text, tensors, NumPy's arrays and generators, and lists or dictionaries of these"
)

_COLLECTIONS = {"list": list, "tuple": tuple, "set": set}


class _Unstorable(Exception):
    pass


def pack_attributes(target: Any) -> tuple[Arrays, list[str]]:
    """A copy of the attributes that can be stored, and the names of the others."""
    layout, others, pieces = {}, [], [np.empty(0, np.uint8)]
    for name, value in getattr(target, "__dict__", {}).items():
        own: list[np.ndarray] = []
        try:
            layout[name] = _described(value, own)
        except (_Unstorable, RecursionError):
            others.append(name)
        else:
            pieces += own
    text = np.frombuffer(json.dumps(layout).encode(), np.uint8)
    return {"layout": text, "values": np.concatenate(pieces)} if layout else {}, others


def unpack_attributes(
    arrays: Mapping[str, np.ndarray], torch_device: Any = "cpu"
) -> dict[str, Any]:
    """New objects from what `pack_attributes` gave. ValueError if the arrays are damaged."""
    used = 0

    def take(count: int) -> np.ndarray:
        nonlocal used
        used += count
        return arrays["values"][used - count : used]

    def built(item: Any) -> Any:
        match item:
            case ["array", dtype, shape, count, is_scalar]:
                array = take(count).copy().view(dtype).reshape(shape)
                return array[()] if is_scalar else array
            case ["tensor", dtype, shape, count]:
                import torch

                tensor = torch.empty(shape, dtype=getattr(torch, dtype))
                tensor.view(-1).view(torch.uint8).numpy()[:] = take(count)
                return tensor.to(torch_device)
            case ["generator", state]:
                generator = np.random.default_rng()
                generator.bit_generator.state = state
                return generator
            case ["complex", real, imaginary]:
                return complex(real, imaginary)
            case ["dict", pairs]:
                return {built(key): built(value) for key, value in pairs}
            case [kind, items]:
                return _COLLECTIONS[kind](map(built, items))
        return item

    try:
        layout = json.loads(arrays["layout"].tobytes()) if arrays else {}
        return {name: built(item) for name, item in layout.items()}
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"a part's stored state is damaged ({error!r})") from error


def _described(value: Any, pieces: list[np.ndarray]) -> Any:
    torch = sys.modules.get("torch")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "cfiub":
        pieces.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        return ["array", value.dtype.str, value.shape, value.nbytes, isinstance(value, np.generic)]
    if torch and isinstance(value, torch.Tensor) and value.layout == torch.strided:
        flat = (
            value.detach()
            .cpu()
            .resolve_conj()
            .flatten()
            .clone(memory_format=torch.contiguous_format)
        )
        pieces.append(flat.view(torch.uint8).numpy())
        return ["tensor", str(value.dtype).removeprefix("torch."), [*value.shape], len(pieces[-1])]
    if type(value) in (bool, int, float, str, type(None)):
        return value
    if type(value) is complex:
        return ["complex", value.real, value.imag]
    if isinstance(value, np.random.Generator) and type(value.bit_generator) is np.random.PCG64:
        return ["generator", value.bit_generator.state]
    if type(value).__name__ in ("dict", "OrderedDict"):  # the latter is a module's state_dict
        return ["dict", [[_described(part, pieces) for part in pair] for pair in value.items()]]
    if type(value) in _COLLECTIONS.values():
        return [type(value).__name__, [_described(item, pieces) for item in value]]
    raise _Unstorable
