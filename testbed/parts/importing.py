"""Finding what a `module:name` stands for, in the working folder or on Python's path."""

import importlib
import os
import sys
from typing import Any

from fl.faults import described
from testbed import namesakes
from testbed.errors import InputError
from testbed.parts.given import given_for, is_given


def resolve(reference: str, key: str, *, ours: bool = False) -> Any:
    """What the value of configuration key `key` names.

    `ours` means airgrad's own module, even if the user has a package of the same name.
    """
    if is_given(reference):
        return given_for(key, reference).value
    module_name, _, name = reference.partition(":")
    if not all(part.isidentifier() for part in (*module_name.split("."), *name.split("."))):
        raise InputError(
            f"{key} is {reference!r}; write my_module:name, for `name` in my_module.py in the "
            "working folder or on PYTHONPATH"
        )
    found = importlib.import_module(module_name) if ours else _import(module_name, key, reference)
    where = getattr(found, "__file__", None) or module_name
    home = found.__name__
    for part in name.split("."):
        if not hasattr(found, part):
            own = [
                each
                for each, value in vars(found).items()
                if callable(value) and getattr(value, "__module__", None) == home
            ]
            raise InputError(
                f"{key} is {reference}, but {where} has no {name}; "
                f"it defines {', '.join(own) or 'no function'}"
            )
        found = getattr(found, part)
    return found


def _import(module_name: str, key: str, reference: str) -> Any:
    context = f"{key} is {reference}"
    # Last on the path, so that a stray file such as random.py cannot replace a library.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    namesakes.look()
    try:
        return importlib.import_module(namesakes.import_name(module_name))
    except (Exception, SystemExit) as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and f"{module_name}.".startswith(f"{missing}."):
            hint = "leave out `.py`" if module_name.endswith(".py") else "or add it to PYTHONPATH"
            raise InputError(
                f"{context}, but there is no module {module_name} in {os.getcwd()} or on the "
                f"path; run from the folder that holds it, {hint}"
            ) from error
        raise InputError(f"{context}, but importing it raised {described(error)}") from error
