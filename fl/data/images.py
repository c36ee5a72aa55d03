"""Colour images through torchvision: CIFAR-10, and folders with a sub-folder for each class."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from torchvision.datasets import CIFAR10, ImageFolder
from torchvision.datasets.folder import IMG_EXTENSIONS
from torchvision.datasets.utils import check_integrity

from fl.data.download import cache_folder, download
from fl.data.samples import Dataset, Samples, hold_out

MAX_FOLDER_BYTES = 4 << 30
_TEST_FOLDERS = ("test", "val", "valid", "validation")


def load_cifar10(folder: Path | None) -> Dataset:
    """CIFAR-10 from the folder `cifar-10-batches-py` or its parent, or else downloaded."""
    root = folder or cache_folder()
    if root.name == CIFAR10.base_folder:
        root = root.parent
    if folder is None and _bad_cifar_file(root):
        download("CIFAR10", f"the unpacked {CIFAR10.filename}")
    if bad := _bad_cifar_file(root):
        raise ValueError(
            f"{bad} is missing or differs from the published file; "
            f"unpack {CIFAR10.filename} in {root}"
        )
    train, test = (
        Samples(part.data.transpose(0, 3, 1, 2), np.array(part.targets, np.int64))
        for part in (CIFAR10(str(root), train=True), CIFAR10(str(root), train=False))
    )
    return Dataset(train, test, f"CIFAR-10 from {root / CIFAR10.base_folder}")


def _bad_cifar_file(root: Path) -> Path | None:
    """These files are pickles, so only the published ones, by checksum, are ever opened."""
    meta = CIFAR10.meta["filename"], CIFAR10.meta["md5"]
    for name, md5 in (*CIFAR10.train_list, *CIFAR10.test_list, meta):
        if not check_integrity(path := root / CIFAR10.base_folder / name, md5):
            return path
    return None


def load_image_folder(folder: Path, side_pixels: int) -> Dataset:
    """`train/CLASS/*` with `test/CLASS/*`, or `CLASS/*` of which a fifth is held out.

    Each image is scaled and cropped to its central square, as RGB.
    """
    source = f"the images in {folder}"
    if not (folder / "train").is_dir():
        return hold_out(_read_images(_list_images(folder), side_pixels), source)
    train = _list_images(folder / "train")
    held_out = next((folder / name for name in _TEST_FOLDERS if (folder / name).is_dir()), None)
    if held_out is None:
        return hold_out(_read_images(train, side_pixels), source)
    test = _list_images(held_out)
    if odd := sorted(set(train.classes) ^ set(test.classes)):
        raise ValueError(
            f"{train.root} and {held_out} differ in the classes {', '.join(odd)}; "
            "give both the same sub-folders"
        )
    return Dataset(_read_images(train, side_pixels), _read_images(test, side_pixels), source)


def _list_images(folder: Path) -> ImageFolder:
    try:
        return _VisibleImages(folder, is_valid_file=_is_visible_image)
    except OSError as error:
        raise ValueError(
            f"{folder} needs a sub-folder of images for each class: {error}"
        ) from error


class _VisibleImages(ImageFolder):
    """Ignores what notebooks and file managers leave behind, such as `.ipynb_checkpoints`."""

    def find_classes(self, directory: str | Path) -> tuple[list[str], dict[str, int]]:
        names = [name for name in super().find_classes(directory)[0] if name[0] != "."]
        return names, {name: label for label, name in enumerate(names)}


def _is_visible_image(path: str) -> bool:
    return Path(path).name[0] != "." and path.lower().endswith(IMG_EXTENSIONS)


def _read_images(listing: ImageFolder, side_pixels: int) -> Samples:
    if len(listing) * 3 * side_pixels**2 > MAX_FOLDER_BYTES:
        raise ValueError(
            f"the {len(listing):,} images in {listing.root} take over 4 GiB at {side_pixels} "
            "pixels a side; lower learning.image_pixels, or use fewer images"
        )
    images = np.empty((len(listing), 3, side_pixels, side_pixels), np.uint8)
    for row, (path, _) in enumerate(listing.samples):
        try:
            square = ImageOps.fit(listing.loader(path), (side_pixels, side_pixels))
        except (OSError, ValueError, Image.DecompressionBombError) as error:
            raise ValueError(f"{path} cannot be read: {error}; replace or remove it") from error
        images[row] = np.asarray(square).transpose(2, 0, 1)
    return Samples(images, np.array(listing.targets, np.int64))
