"""Users' own code, named in a configuration as `module:name` or given as an object."""

import contextlib
import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fl.hooks import copy_with_hooks
from testbed import namesakes
from testbed.errors import AirgradError, InputError, RunError
from testbed.parts.given import given_for, is_given

_OURS = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)


def load_plugin(reference: str, key: str, arguments: Sequence[str]) -> Callable[..., Any]:
    """The callable that configuration key `key` names. It must take `arguments`, by position."""
    function = _function(reference, key, resolve(reference, key))
    if signature := _signature(function):
        try:
            signature.bind(*arguments)
        except TypeError as error:
            raise InputError(_misfit(reference, key, signature, arguments)) from error
    return function


def call_plugin(reference: str, key: str, offered: Mapping[str, Any]) -> Any:
    """Call what `key` names, with those of the offered arguments that it asks for by name.

    A model or a data set that was given ready-made is not called, and a model is copied.
    """
    found = resolve(reference, key)
    if is_given(reference) and not callable(found):
        return found
    if hasattr(found, "named_parameters") and not isinstance(found, type):
        return copy_with_hooks(found)
    function = _function(reference, key, found)
    signature = _signature(function) or inspect.Signature()
    asked = {name: value for name, value in offered.items() if name in signature.parameters}
    try:
        signature.bind(**asked)
    except TypeError as error:
        misfit = _misfit(reference, key, signature, offered)
        raise InputError(f"{misfit}, with those names, any of which may be left out") from error
    with blamed_on(key, reference, InputError):
        return function(**asked)


@contextlib.contextmanager
def blamed_on(key: str, reference: str, kind: type[AirgradError] = RunError) -> Iterator[None]:
    """Turn an exception in a user's code into a message with its file and line."""
    try:
        yield
    except Exception as error:
        if ":" not in reference or isinstance(error, AirgradError | MemoryError):
            raise
        raise kind(f"{key} is {reference}, which raised {_explain(error)}") from error


def _misfit(reference: str, key: str, signature: inspect.Signature, wanted: Iterable[str]) -> str:
    name = reference.partition(":")[2]
    return (
        f"{key} is {reference}, which is defined as {name}{signature}; "
        f"it must be callable as {name}({', '.join(wanted)})"
    )


def resolve(reference: str, key: str) -> Any:
    """What the value of configuration key `key` names."""
    if is_given(reference):
        return given_for(key, reference).value
    module_name, _, name = reference.partition(":")
    if not all(part.isidentifier() for part in (*module_name.split("."), *name.split("."))):
        raise InputError(
            f"{key} is {reference!r}; write my_module:name, for `name` in my_module.py in the "
            "working folder or on PYTHONPATH"
        )
    found = _import(module_name, f"{key} is {reference}")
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


def _function(reference: str, key: str, found: Any) -> Callable[..., Any]:
    if not callable(found):
        raise InputError(f"{key} is {reference}, a {type(found).__name__}; name a function")
    return found


def _import(module_name: str, context: str) -> Any:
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
        raise InputError(f"{context}, but importing it raised {_explain(error)}") from error


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # compiled functions may not have one
        return None


def _explain(error: BaseException) -> str:
    """The error and the line of the user's code that led to it, in place of a traceback."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(_OURS) and "importlib" not in frame.filename
    ]
    place = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
