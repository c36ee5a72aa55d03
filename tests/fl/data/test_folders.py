"""Layouts of image folders. Listing opens no image, so the files here are empty."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl.data.folders import list_images


def make(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).touch()
    return root


def understood(root):
    listing = list_images(root)
    return [
        {name: [path.relative_to(root).as_posix() for path in own] for name, own in part.items()}
        for part in (listing.train, listing.test)
    ]


def test_litter_is_left_out_and_counted(tmp_path):
    litter = "a/.ipynb_checkpoints/0.png", "__MACOSX/a/._0.png", "b/._0.png", "b/@eaDir/0.png"
    make(tmp_path, "a/0.png", "a/1.JFIF", "b/0.gif", "b/1.heic", "cover.png", *litter)
    assert understood(tmp_path) == [{"a": ["a/0.png", "a/1.JFIF"], "b": ["b/0.gif"]}, {}]
    notes = "\n".join(list_images(tmp_path).notes)
    assert "1 file(s) of no known image type: 1 .heic" in notes
    assert "4 hidden file(s) or folder(s): ._*, .ipynb_checkpoints, @eaDir, __MACOSX" in notes
    assert "1 image(s) outside those classes, in cover.png" in notes


@pytest.mark.parametrize(
    ("train", "test", "other"),
    [
        ("training", "testing", "README"),
        ("Train", "Validation", "README"),
        ("train_set", "testSet", "README"),
        ("trn", "tst", "README"),
        ("trainval", "test", "README"),
        ("images_background", "images_evaluation", "README"),
        ("train2017", "val2017", "README"),
        ("seg_train/seg_train", "seg_test/seg_test", "seg_pred/seg_pred/0.png"),
        ("archive/train", "archive/test", "archive/val/a/0.png"),
        ("train", "val", "test/0.png"),
        ("train", "val", "test/images/0.png"),
    ],
)
def test_splits_are_known_by_their_names(tmp_path, train, test, other):
    make(tmp_path, other, *(f"{split}/{name}/0.png" for split in (train, test) for name in "ab"))
    expected = [{name: [f"{split}/{name}/0.png"] for name in "ab"} for split in (train, test)]
    assert understood(tmp_path) == expected


@pytest.mark.parametrize("names", [("car", "train"), ("beaker", "test tube"), ("rest", "training")])
def test_a_class_may_have_the_name_of_a_split(tmp_path, names):
    make(tmp_path, *(f"{name}/0.png" for name in names))
    assert tuple(list_images(tmp_path).train) == names


@pytest.mark.parametrize(
    "paths", [("train/cat.0.jpg", "test/0.jpg"), ("val/a/0.png", "val/b/0.png", "test/a/0.png")]
)
def test_splits_never_become_classes(tmp_path, paths):
    with pytest.raises(ValueError, match="which are the names of splits"):
        list_images(make(tmp_path, *paths))


def test_splits_may_lie_inside_the_classes(tmp_path):
    make(tmp_path, *(f"{name}/{split}/0.png" for name in "ab" for split in ("train", "val", "x")))
    expected = [{name: [f"{name}/{split}/0.png"] for name in "ab"} for split in ("train", "val")]
    assert understood(tmp_path) == expected


def test_classes_one_level_down_get_a_warning(tmp_path):
    make(tmp_path, *(f"phone{k}/{name}/0.png" for k in (0, 1) for name in ("cat", "dog")))
    assert "every class has the sub-folders cat, dog" in list_images(tmp_path).notes[-1]


def test_links_are_followed_but_not_round_a_loop(tmp_path):
    make(tmp_path, "data/a/0.png", "elsewhere/0.png")
    (tmp_path / "data/b").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "data/a/up").symlink_to(tmp_path)
    assert understood(tmp_path / "data") == [{"a": ["a/0.png"], "b": ["b/0.png"]}, {}]


NAMES = st.sampled_from(["a", "b", "a", "b", "train", "test", "val", "Training", ".x", "my test"])
PATHS = st.tuples(st.lists(NAMES, max_size=3), st.sampled_from(["0.png", "1.jpg", "2.txt"]))


@settings(max_examples=150)
@given(st.lists(PATHS.map(lambda path: "/".join([*path[0], path[1]])), min_size=3, max_size=14))
def test_a_copy_of_the_listed_files_is_understood_alike(tmp_path_factory, paths):
    first, copy = make(tmp_path_factory.mktemp("first"), *paths), tmp_path_factory.mktemp("copy")
    try:
        files = list_images(first).files
    except ValueError:
        return
    make(copy, *(file.relative_to(first) for file in files))
    assert understood(copy) == understood(first)
