"""The ways of sending gradients, one file each, and how a configuration chooses one."""

import copy
import importlib
import inspect
import numbers
from collections.abc import Sequence
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from receivers.side import Layer
from testbed.config import Config
from testbed.config.schema import SCHEMES as BUILT_IN
from testbed.errors import InputError
from testbed.schemes.scheme import Answer, Block, Device, Estimate, Observation, Scheme
from testbed.setup.plugins import blamed_on, resolve

__all__ = ["BUILT_IN", "Answer", "Block", "Device", "Estimate", "Observation", "Scheme"]

_MAX_RESOURCES = 2**31  # of one block


def make_scheme(config: Config) -> Scheme:
    """A new instance with the configuration's options. InputError if it cannot run as set up."""
    name, options = config.scheme, config.options
    if config.receiver == "perfect" and name != "separate":  # nothing is sent
        name, options = "separate", {}
    if ":" in name:
        found = resolve(name, "scheme")
    else:
        found = getattr(importlib.import_module(f"{__name__}.{name}"), name.capitalize())
    if isinstance(found, Scheme):
        found = _copier(found)
    arguments = _arguments(name, found, options)
    with blamed_on("scheme", name, InputError):
        scheme = found(**arguments)
    if not isinstance(scheme, Scheme):
        raise InputError(
            f"scheme is {name}, which gave a {type(scheme).__name__}; name a subclass of "
            "airgrad.Scheme"
        )
    try:
        _check(scheme, config)
    except ValueError as error:
        raise InputError(f"scheme is {name}, but {error}") from error
    return scheme


def attach_scheme(
    scheme: Scheme, config: Config, size: int, layers: Sequence[Layer]
) -> list[tuple[int, int]]:
    """Tell a scheme of the model. Returns (start, entries) of each of its blocks."""
    with blamed_on("scheme", config.scheme, InputError):
        Scheme.attach(scheme, config, size, layers)  # whether or not an override calls it
        scheme.attach(config, size, layers)
        blocks = scheme.blocks()
        counts = {entries: scheme.resources(entries) for _, entries in blocks}
    for entries, count in counts.items():
        if not (isinstance(count, numbers.Integral) and 0 < int(count) <= _MAX_RESOURCES):
            raise InputError(
                f"the scheme {config.scheme} asks for {count!r} resources for {entries} entries; "
                f"`resources` must return a whole number from 1 to {_MAX_RESOURCES:,}"
            )
    return blocks


def _copier(scheme: Scheme) -> Any:
    return lambda: copy.deepcopy(scheme)


def _arguments(name: str, maker: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options, checked against the constructor's parameters and their annotations."""
    if not callable(maker):
        raise InputError(f"scheme is {name}, a {type(maker).__name__}; name a subclass of Scheme")
    try:
        parameters = inspect.signature(maker, eval_str=True).parameters
    except NameError:
        parameters = inspect.signature(maker).parameters
    except ValueError:  # built-in types have no signature
        return dict(options)
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    arguments = dict(options)
    for key, value in options.items():
        if key not in parameters and not open_ended:
            raise InputError(
                f"options.{key} is set, but the scheme {name} takes "
                f"{', '.join(parameters) or 'no options'}; remove it"
            )
        kind = parameters[key].annotation if key in parameters else Any
        if kind is inspect.Parameter.empty or isinstance(kind, str):
            continue
        rules = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
        try:
            strict = isinstance(value, bool)  # or it would pass for the number 1
            arguments[key] = TypeAdapter(kind, config=rules).validate_python(value, strict=strict)
        except ValidationError as error:
            rule = error.errors()[0]["msg"].replace("Input", "it", 1)
            raise InputError(f"options.{key} is {value!r}; for the scheme {name} {rule}") from None
    return arguments


def _check(scheme: Scheme, config: Config) -> None:
    required = ("resources", "encode", "decode")
    if missing := [n for n in required if getattr(type(scheme), n) is getattr(Scheme, n)]:
        raise ValueError(f"it has no {' and no '.join(missing)}; write {', '.join(required)}")
    if scheme.pilots not in ("each", "shared", "none"):
        raise ValueError(f"its pilots are {scheme.pilots!r}; set each, shared or none")
    if scheme.channel_at_devices and not config.allow_incoherent:
        ways_out = "use `vote` or `energy`, or set allow_incoherent: true to see it fail"
        if config.free_running and not config.radio.shared_clock:
            raise ValueError(
                "its devices must know their channel's phase when they send, and free-running "
                f"crystals turn it after every sounding; set radio.shared_clock: true, {ways_out}"
            )
        if config.gnuradio.replaces_air:
            raise ValueError(
                "its data must follow the sounding at a known time and phase, which a GNU Radio "
                f"flowgraph does not promise; {ways_out}"
            )
    scheme.check(config)
