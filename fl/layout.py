"""Convolutions on images with their channels last in memory, which is quicker on a CPU.

The weights and the inputs stay as the user's code expects them. Only what a convolution computes is
laid out anew, and the layers after it keep that layout.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class ChannelsLast(TorchFunctionMode):
    """Applies to this thread's calls inside a `with` block."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.conv2d and args and args[0].ndim == 4:
            # `to`, because `contiguous` would take an image of one channel as it is.
            args = (args[0].to(memory_format=torch.channels_last), *args[1:])
        elif function in _VIEWS and args[0].is_contiguous(memory_format=torch.channels_last):
            args = (args[0].contiguous(), *args[1:])
        return function(*args, **kwargs or {})


_VIEWS = (torch.Tensor.view, torch.Tensor.view_as)  # such as x.view(len(x), -1), which would fail
