"""Importing, compiling and caching, each in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dsp
import receivers

COUNT_COMPILATIONS = """
import numpy as np, receivers
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    for name in {names}:
        for shape in (1, 1, 1), (3, 3, 3):
            getattr(receivers, name)(np.ones(shape), np.ones(shape, np.complex64), 1)
print(len(recorder.buffer), receivers.__file__)
"""


def python(script, folder, **environment):
    """What the script prints, and its warnings."""
    command, variables = [sys.executable, "-c", script], os.environ | environment
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """A copy of the packages, with a file in place of each `__pycache__`: root obeys that too."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    site = tmp_path / "site"
    for package in dsp, receivers:
        source = Path(package.__file__).parent
        shutil.copytree(source, site / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(site.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    return site


def test_a_second_run_compiles_nothing_and_loads_no_torch(tmp_path):
    names = ["cs", "cs_paper", "lmmse", "mrc"]
    for name in names:
        getattr(receivers, name)(np.ones((2, 2, 2)), np.ones((2, 2, 2)), 0.5)
    script = (
        COUNT_COMPILATIONS.format(names=names) + "import sys; assert 'torch' not in sys.modules"
    )
    assert python(script, tmp_path)[0].startswith("0 ")


@pytest.mark.medium
def test_a_read_only_installation_caches_in_the_home_folder(read_only, tmp_path):
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    script = COUNT_COMPILATIONS.format(names=["mrc"])
    first, second = (python(script, read_only, **home)[0] for _ in range(2))
    assert not first.startswith("0 ")
    assert second.startswith(f"0 {read_only}")


def test_with_nowhere_to_cache_it_works_and_says_what_to_do(read_only):
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(read_only / "dsp" / "__pycache__"))
    _, warnings = python(COUNT_COMPILATIONS.format(names=["mrc"]), read_only, **home)
    assert warnings.count("set NUMBA_CACHE_DIR") == 1


@pytest.mark.medium
def test_a_processor_without_vector_extensions_gives_the_same_symbols(sparse_frame, tmp_path):
    _, y, h = sparse_frame(117, 21, symbols=19)
    np.savez(tmp_path / "frame.npz", y=y, h=h)
    script = """
import numpy as np, receivers
assert receivers.kernels.emit.LANES == 8
frame = np.load("frame.npz")
np.save("x.npy", [f(**frame, noise_var=1) for f in (receivers.cs, receivers.lmmse)])
"""
    python(script, tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    here = [receivers.cs(y, h, 1), receivers.lmmse(y, h, 1)]
    assert np.isclose(np.load(tmp_path / "x.npy"), here, atol=1e-3).all(axis=3).mean() >= 0.99


def test_a_change_to_what_a_kernel_calls_is_compiled(read_only, tmp_path):
    folder = read_only / "receivers"
    (folder / "step.py").write_text("STEP = 1\n")
    start = "from receivers.kernels.compiling import kernel, part\n"
    (folder / "inner.py").write_text(
        f"{start}from receivers.step import STEP\n@part\ndef inner(n): return n + STEP\n"
    )
    (folder / "outer.py").write_text(
        f"{start}from receivers.inner import inner\n@kernel\ndef outer(n): return 2 * inner(n)\n"
    )
    script = "from receivers.outer import outer; print(outer(10), len(outer.stats.cache_hits))"

    def run():
        return python(script, read_only, NUMBA_CACHE_DIR=str(tmp_path / "cache"))[0].split()

    assert [run(), run()] == [["22", "0"], ["22", "1"]]
    (folder / "step.py").write_text("STEP = 5\n")
    assert run() == ["30", "0"]
