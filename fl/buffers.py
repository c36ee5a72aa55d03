"""A model's buffers: the statistics that are averaged over the devices, and all the others."""

from typing import Any

import torch
from torch import nn

Place = tuple[nn.Module, str]


def buffer_shapes(model: nn.Module) -> dict[str, torch.Size]:
    """By name. A lazy layer's have none yet."""
    return {n: b.shape for n, b in model.named_buffers() if not nn.parameter.is_lazy(b)}


class Buffers:
    """The statistics are the saved buffers of real or complex numbers, such as BatchNorm's.

    Counters and masks are not averaged. They are reset, so that no device sees another's.
    caches: the names of buffers that the model resizes. They are left to the model.
    """

    def __init__(self, model: nn.Module, caches: set[str]) -> None:
        saved, modules = model.state_dict(keep_vars=True), dict(model.named_modules())
        for name, buffer in model.named_buffers():
            if buffer.is_conj():  # which has no real view
                setattr(
                    modules[name.rpartition(".")[0]], name.split(".")[-1], buffer.resolve_conj()
                )
        self._statistics: dict[str, tuple[Place, torch.Size]] = {}
        self._constants: dict[Place, torch.Tensor] = {}
        self._doubles: dict[Place, torch.Tensor] = {}
        for name, buffer in model.named_buffers():
            owner, _, leaf = name.rpartition(".")
            place, numbers = (modules[owner], leaf), _as_real(buffer)
            if name in caches:
                continue
            if name in saved and numbers.is_floating_point() and numbers.isfinite().all():
                self._statistics[name] = place, buffer.shape
                if numbers.dtype == torch.float64:
                    self._doubles[place] = numbers.clone()
            else:
                self._constants[place] = buffer.clone()

    def statistics(self) -> list[torch.Tensor]:
        """As they are now, with a complex number as two real ones."""
        found = []
        for name, (place, shape) in self._statistics.items():
            if getattr(buffer := getattr(*place), "shape", None) != shape:
                raise ValueError(
                    f"the model has resized its buffer {name}, which is averaged over the devices; "
                    "if it is a cache, register it with persistent=False"
                )
            found.append(_as_real(buffer))
        return found

    def reset(self) -> None:
        """After the statistics were loaded from float32: put all else back as it was made."""
        for place, value in self._constants.items():
            buffer: Any = getattr(*place)
            if getattr(buffer, "shape", None) == value.shape:  # or it is a cache after all
                buffer.copy_(value)
        for place, exact in self._doubles.items():
            numbers = _as_real(getattr(*place))
            numbers.copy_(torch.where(numbers == exact.float(), exact, numbers))

    def move(self, device: torch.device) -> None:
        """Follow the model to a torch device."""
        self._constants = {place: value.to(device) for place, value in self._constants.items()}
        self._doubles = {place: value.to(device) for place, value in self._doubles.items()}


def _as_real(buffer: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(buffer) if buffer.is_complex() else buffer
