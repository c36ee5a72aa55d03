import hashlib
import pickle
from urllib.error import URLError

import numpy as np
import pytest
from PIL import Image
from torchvision.datasets import CIFAR10

from fl.data.cifar import load_cifar10
from fl.data.images import load_image_folder

COLOURS = {"blue": (0, 0, 200), "red": (200, 0, 0)}


def write_images(folder, count, colours=COLOURS):
    for name, colour in colours.items():
        (folder / name).mkdir(parents=True)
        for number in range(count):
            Image.new("RGB", (20 + number, 11), colour).save(folder / name / f"{number}.png")


def test_a_folder_of_classes_has_a_fifth_held_out(tmp_path):
    write_images(tmp_path, 10)
    (tmp_path / ".ipynb_checkpoints").mkdir()
    (tmp_path / "red/._0.png").write_text("a file manager's note")
    dataset = load_image_folder(tmp_path, 8)
    assert dataset.train.inputs.shape == (16, 3, 8, 8)
    assert dataset.test.labels.tolist() == [0, 0, 1, 1]
    assert dataset.test.inputs[[0, -1], :, 4, 4].tolist() == [[0, 0, 200], [200, 0, 0]]


def test_a_folders_own_split_is_kept(tmp_path):
    write_images(tmp_path / "train", 2)
    write_images(tmp_path / "val", 3)
    dataset = load_image_folder(tmp_path, 8)
    assert (len(dataset.train), len(dataset.test)) == (4, 6)


def test_splits_with_different_classes_are_refused(tmp_path):
    write_images(tmp_path / "train", 2)
    write_images(tmp_path / "test", 2, {"red": "red", "green": "green"})
    with pytest.raises(ValueError, match="differ in the classes blue, green"):
        load_image_folder(tmp_path, 8)


def test_a_truncated_image_is_named(tmp_path):
    write_images(tmp_path, 5)
    path = tmp_path / "red/3.png"
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(ValueError, match=r"3\.png cannot be read"):
        load_image_folder(tmp_path, 8)


def test_a_folder_without_classes_says_what_it_needs(tmp_path):
    with pytest.raises(ValueError, match="needs a sub-folder of images for each class"):
        load_image_folder(tmp_path, 8)


def first_images(folder, *images, suffix="png", **options):
    """What is read of each image, as (side, side) grey values."""
    for split in ("train", "test"):
        for name, image in zip("ab", (images * 2)[:2], strict=True):
            (folder / split / name).mkdir(parents=True)
            image.save(folder / split / name / f"0.{suffix}", **options)
    return load_image_folder(folder, 8).train.inputs[: len(images), 0]


STRIPE = np.zeros((8, 8), np.uint8)
STRIPE[:2] = 1


@pytest.mark.parametrize(
    ("dtype", "suffix", "white"),
    [("u2", "png", 65535), ("u2", "png", 4095), ("i4", "tif", 65535), ("f4", "tif", 1)],
)
def test_deep_images_share_one_scale(tmp_path, dtype, suffix, white):
    images = (Image.fromarray((STRIPE * (white * part)).astype(dtype)) for part in (0.8, 0.2))
    read = first_images(tmp_path, *images, suffix=suffix)
    np.testing.assert_array_equal(read, [204 * STRIPE, 51 * STRIPE])


def test_a_spectrogram_in_decibels_spans_black_to_white(tmp_path):
    image = Image.fromarray((STRIPE * 60.0 - 90).astype("f4"))
    np.testing.assert_array_equal(first_images(tmp_path, image, suffix="tif")[0], 255 * STRIPE)


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
@pytest.mark.parametrize("ink", [0, 255])
def test_ink_on_a_transparent_ground_stays_visible(tmp_path, mode, ink):
    image = Image.fromarray(np.dstack([np.full((8, 8, 3), ink, np.uint8), 255 * STRIPE]))
    read = first_images(tmp_path, image.convert(mode))[0]
    np.testing.assert_array_equal(read, np.where(STRIPE, ink, 255 - ink))


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
@pytest.mark.parametrize(("tag", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_photographs_are_turned_upright(tmp_path, tag, turns, suffix):
    exif = Image.Exif()
    exif[0x0112] = tag
    stored = Image.fromarray(255 * np.rot90(STRIPE, turns))
    read = first_images(tmp_path, stored, suffix=suffix, exif=exif)[0]
    np.testing.assert_array_equal(read > 128, STRIPE)


def test_postscript_under_an_images_name_is_not_run(tmp_path):
    write_images(tmp_path, 5)
    Image.new("L", (8, 8)).save(tmp_path / "red/0.png", format="EPS")
    with pytest.raises(ValueError, match=r"0\.png cannot be read: cannot identify"):
        load_image_folder(tmp_path, 8)


@pytest.fixture
def cifar(tmp_path, monkeypatch):
    """Two images in CIFAR-10's format, with torchvision's checksums changed to theirs."""
    folder = tmp_path / CIFAR10.base_folder
    folder.mkdir()

    def write(name, content):
        (folder / name).write_bytes(pickle.dumps(content))
        return hashlib.md5(pickle.dumps(content)).hexdigest()

    batch = {"data": np.repeat(np.arange(6, dtype=np.uint8), 1024).reshape(2, -1), "labels": [3, 9]}
    for listing, name in (("train_list", "data_batch_1"), ("test_list", "test_batch")):
        monkeypatch.setattr(CIFAR10, listing, [[name, write(name, batch)]])
    monkeypatch.setitem(CIFAR10.meta, "md5", write("batches.meta", {"label_names": ["a"] * 10}))
    return folder


def test_cifar_is_read_with_channels_first(cifar):
    for folder in (cifar, cifar.parent):
        train = load_cifar10(folder).train
        assert train.inputs[:, :, 31, 7].tolist() == [[0, 1, 2], [3, 4, 5]]
        assert train.labels.tolist() == [3, 9]


def test_cifar_is_read_from_a_folder_of_any_name(cifar):
    renamed = cifar.rename(cifar.with_name("sent"))
    assert load_cifar10(renamed).test.labels.tolist() == [3, 9]


def test_a_changed_cifar_file_is_named_and_never_unpickled(cifar, monkeypatch):
    (cifar / "test_batch").write_bytes(pickle.dumps("something else"))
    monkeypatch.setattr(pickle, "load", lambda *args, **kwargs: pytest.fail("it was unpickled"))
    with pytest.raises(ValueError, match="test_batch is missing or differs"):
        load_cifar10(cifar)


def test_a_failed_cifar_download_says_what_to_do(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise URLError("no network")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(CIFAR10, "download", refuse)
    with pytest.raises(ValueError, match=r"cifar-10-python\.tar\.gz in a folder .* --data DIR"):
        load_cifar10(None)
