"""A user's own data, checked and turned into arrays."""

from typing import Any

import numpy as np

from fl.data.samples import Dataset, Samples

_RULE = "return (train, test), each a pair (inputs, labels) or a torch Dataset of such pairs"


def as_dataset(loaded: Any, source: str) -> Dataset:
    """`loaded` is what the user's function returned. A torch Dataset is read once, whole."""
    if not (isinstance(loaded, tuple | list) and len(loaded) == 2):
        raise ValueError(f"{source} returned a {type(loaded).__name__}; it must {_RULE}")
    parts = []
    for name, part in zip(("training", "test"), loaded, strict=True):
        try:
            parts.append(_checked(*_arrays(part)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"the {name} data of {source} cannot be used: {error}") from error
    return Dataset(parts[0], parts[1], source)


def _arrays(part: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(part, tuple | list) and len(part) == 2:
        return np.asarray(part[0]), np.asarray(part[1])
    if hasattr(part, "shape") or not (hasattr(part, "__len__") and hasattr(part, "__getitem__")):
        raise TypeError(f"it is a {type(part).__name__}; {_RULE}")
    pairs = [part[index] for index in range(len(part))]
    inputs = np.array([_sample(sample) for sample, _ in pairs])
    return inputs, np.array([np.asarray(label) for _, label in pairs])


def _sample(sample: Any) -> np.ndarray:
    if hasattr(sample, "getbands"):  # a PIL image, whose channels come last
        return np.atleast_3d(np.asarray(sample)).transpose(2, 0, 1)
    return np.asarray(sample)


def _checked(inputs: np.ndarray, labels: np.ndarray) -> Samples:
    if inputs.ndim < 2 or labels.shape != inputs.shape[:1]:
        raise ValueError(
            f"inputs have shape {inputs.shape} and labels {labels.shape}; give (n, ...) and (n,)"
        )
    if inputs.dtype.kind not in "buif":
        raise ValueError(f"inputs are {inputs.dtype}; give real numbers (I and Q as two channels)")
    if inputs.dtype != np.uint8:
        inputs = inputs.astype(np.float32, copy=False)
        if not np.isfinite(inputs).all():
            raise ValueError("inputs hold NaN or infinity; remove those samples")
    if labels.dtype.kind not in "buif" or not ((labels >= 0) & (labels == labels // 1)).all():
        raise ValueError(f"labels begin {labels[:5]}; all must be class numbers from 0")
    return Samples(inputs, labels.astype(np.int64))
