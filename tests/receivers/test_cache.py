"""The kernels' cache when processes share it, when it is damaged and when it is full."""

import errno
import os
import tempfile

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from receivers.kernels import cache
from receivers.kernels.compiling import cached


def double(value):
    return 2 * value


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    cache.warn_uncached.cache_clear()
    return tmp_path


@pytest.mark.parametrize(
    "other", [("float32", "avx2", "code"), ("float64", "avx512", "code")], ids=["cpu", "signature"]
)
def test_a_process_never_loads_what_another_compiled_at_the_same_time(other):
    first, second = (cache.KernelCache(double, "")._cache_file for _ in range(2))
    own, write = ("float32", "avx512", "code"), first._save_data

    def write_after_the_other(name, data):
        second._load_index = dict  # it looked into the folder before the first one wrote to it
        second.save(other, "the other's")
        del second._load_index
        write(name, data)

    first._save_data = write_after_the_other
    first.save(own, "its own")
    assert (second.load(other), first.load(own)) == ("the other's", "its own")


@pytest.mark.parametrize("damage", ["exchanged", "cut short"])
def test_a_file_with_the_wrong_content_is_compiled_again(folder, damage):
    def results():
        jitted = cached(double)
        return repr([jitted(3), jitted(0.25)]), len(jitted.stats.cache_hits)

    assert results() == ("[6, 0.5]", 0)
    files = list(folder.rglob("*.nbc"))
    contents = [file.read_bytes() for file in files]
    wrong = contents[::-1] if damage == "exchanged" else [each[:200] for each in contents]
    for file, content in zip(files, wrong, strict=True):
        file.write_bytes(content)
    assert [results(), results()] == [("[6, 0.5]", 0), ("[6, 0.5]", 2)]


@pytest.mark.parametrize(
    ("owner", "name", "number"),
    [
        (IndexDataCacheFile, "_open_for_write", errno.ENOSPC),
        (tempfile, "TemporaryFile", errno.EDQUOT),  # with which Numba probes the folder
    ],
)
def test_a_full_cache_gives_one_warning_and_the_result(monkeypatch, owner, name, number):
    def full(*_, **__):
        raise OSError(number, os.strerror(number))

    jitted = cached(double)
    monkeypatch.setattr(owner, name, full)
    with pytest.warns(UserWarning, match=f"{os.strerror(number)}.*NUMBA_CACHE_DIR") as warned:
        assert [jitted(3), jitted(0.25)] == [6, 0.5]
    assert len(warned) == 1
