"""The fingerprint of a Python object that stands in a configuration, such as a notebook's scheme.

It changes with the object's code and data, and with the global values that its code uses. It
stays when a notebook is run again, which a plain pickle does not: that holds the cell's file name,
a random number for each class, and the addresses of tensors. Nothing here is ever unpickled.
"""

import hashlib
import sys
import types
from typing import Any

import cloudpickle

_BOOKKEEPING = ("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl")
_CODE = (
    *("co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags", "co_exceptiontable"),
)


def fingerprint(value: Any) -> tuple[str, set[str]]:
    """A digest, and the modules that the object refers to by name, whose files count as well."""
    pickler = _Fingerprinter()
    pickler.dump(value)
    return pickler.digest.hexdigest(), pickler.modules


class _Fingerprinter(cloudpickle.Pickler):
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.modules: set[str] = set()
        self._classes: dict[type, int] = {}
        super().__init__(types.SimpleNamespace(write=self.digest.update))

    def persistent_id(self, value: Any) -> Any:
        """What is written in place of the value, or None for the value itself."""
        if isinstance(value, types.CodeType):
            return [getattr(value, name) for name in _CODE]
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            flat = value.detach().to_dense().cpu().contiguous().reshape(-1)
            content = flat.view(torch.uint8).numpy()
            return [str(value.dtype), tuple(value.shape), value.requires_grad, content]
        if isinstance(value, types.ModuleType):
            self.modules.add(value.__name__)
        elif isinstance(value, type | types.FunctionType):
            self.modules.add(str(value.__module__))
        if isinstance(value, type) and _is_the_callers(value):
            if value in self._classes:  # its methods may name it
                return self._classes[value]
            self._classes[value] = len(self._classes)
            members = {key: each for key, each in vars(value).items() if key not in _BOOKKEEPING}
            return [value.__qualname__, value.__bases__, members]
        return None


def _is_the_callers(kind: type) -> bool:
    return kind.__module__ == "__main__" or "<locals>" in kind.__qualname__
