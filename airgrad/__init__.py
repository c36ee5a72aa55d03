"""A testbed for federated learning over the air.

    import airgrad

    run = airgrad.run("loopback", devices=8)
    print(run.table()[["round", "accuracy", "mean_nmse_db"]])

Each name is imported when it is first used, so importing this package is quick and loads no torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from testbed.errors import AirgradError, InputError, RunError

if TYPE_CHECKING:
    from testbed.compression import Compression
    from testbed.results import Run, load, run
    from testbed.schemes import Answer, Estimate, Scheme
    from testbed.study.from_python import Study, compare, sweep
    from testbed.uplink import Uplink

_HOMES = {
    "testbed.compression": ("Compression",),
    "testbed.results": ("Run", "load", "run"),
    "testbed.schemes": ("Answer", "Estimate", "Scheme"),
    "testbed.study.from_python": ("Study", "compare", "sweep"),
    "testbed.uplink": ("Uplink",),
}

__all__ = [
    "AirgradError",
    "Answer",
    "Compression",
    "Estimate",
    "InputError",
    "Run",
    "RunError",
    "Scheme",
    "Study",
    "Uplink",
    "compare",
    "load",
    "run",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in ("schemes", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'airgrad' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
