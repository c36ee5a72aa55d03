"""CIFAR-10, through torchvision."""

from pathlib import Path

import numpy as np

from fl.data.download import cache_folder, download
from fl.data.samples import Dataset, Samples

_FOLDER = "cifar-10-batches-py"
_FILES = (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch", "batches.meta")


def cifar10_files(folder: Path) -> list[Path]:
    """Those of the set's files that lie in `cifar-10-batches-py` below the folder, or in it."""
    return list(filter(Path.is_file, (_batches_folder(folder) / name for name in _FILES)))


def load_cifar10(folder: Path | None) -> Dataset:
    """CIFAR-10 from the folder that holds its batches, or its parent, or else downloaded."""
    from torchvision.datasets import CIFAR10

    class InAnyFolder(CIFAR10):
        base_folder = ""

    place = _batches_folder(folder or cache_folder())
    if folder is None and _bad_file(place):
        download("CIFAR10", f"the unpacked {CIFAR10.filename}")
    if bad := _bad_file(place):
        raise ValueError(
            f"{bad} is missing or differs from the published file; "
            f"unpack {CIFAR10.filename} in {folder or cache_folder()}"
        )
    parts = InAnyFolder(str(place), train=True), InAnyFolder(str(place), train=False)
    train, test = (
        Samples(part.data.transpose(0, 3, 1, 2), np.array(part.targets, np.int64)) for part in parts
    )
    return Dataset(train, test, f"CIFAR-10 from {place}", class_names=tuple(parts[0].classes))


def _batches_folder(folder: Path) -> Path:
    here = not (folder / _FOLDER).is_dir() and any((folder / name).is_file() for name in _FILES)
    return folder if here else folder / _FOLDER


def _bad_file(place: Path) -> Path | None:
    """These files are pickles, so only the published ones, by checksum, are ever opened."""
    from torchvision.datasets import CIFAR10
    from torchvision.datasets.utils import check_integrity

    meta = CIFAR10.meta["filename"], CIFAR10.meta["md5"]
    for name, md5 in (*CIFAR10.train_list, *CIFAR10.test_list, meta):
        if not check_integrity(place / name, md5):
            return place / name
    return None
