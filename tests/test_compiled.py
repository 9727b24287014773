"""The kernels give the same bits whatever is in numba's cache, and run without one."""

import errno
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

import pymc_icar as pmi
from pymc_icar.latent._kernel import log_density
from tests.short_fits import digests

PACKAGE = Path(pmi.__file__).parent


def output(code, folder=PACKAGE.parent, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


ELSEWHERE = """
import json
from pymc_icar.latent._kernel import log_density
from tests.short_fits import digests
print(json.dumps([digests(), bool(log_density.stats.cache_hits)]))
"""


@pytest.mark.slow
def test_fresh_and_cached_kernels_give_the_same_draws(tmp_path):
    """This process is one side, which spares a compilation if its cache began empty, as in CI."""
    here, cached_here = digests(), bool(log_density.stats.cache_hits)
    empty = {"NUMBA_CACHE_DIR": str(tmp_path)} if cached_here else {}
    assert output(ELSEWHERE, **empty) == [here, not cached_here]


def test_every_kernel_is_strict_and_uses_the_shared_decorator():
    sources = {path.name: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    options = re.compile(r"fastmath=(?!False)|cache=True|from numba import")
    assert [name for name, text in sources.items() if options.search(text)] == ["_compiled.py"]


@pytest.mark.parametrize("length", [0, 1, 7, 8, 9, 16, 101])
def test_the_dot_product_runs_over_its_first_argument(length):
    from pymc_icar._compiled import dot

    first, second = np.random.default_rng(0).integers(-99, 99, (2, 110)).astype(float)
    assert dot(first[1 : length + 1], second) == first[1 : length + 1] @ second[:length]


NO_CACHE = """
import importlib, pathlib, numpy as np
for path in pathlib.Path("pymc_icar").rglob("*.py"):
    if "@compiled" in path.read_text("utf-8") or "@njit" in path.read_text("utf-8"):
        importlib.import_module(".".join(path.with_suffix("").parts))
from pymc_icar.latent._field import mean_unit
assert mean_unit.stats.cache_path is None
print(mean_unit(1.0, 1.0, 1.0, 2.0))
"""


@pytest.mark.slow
def test_kernels_compile_with_nowhere_to_cache(tmp_path):
    """Files stand where the folders would go, since permissions do not stop root."""
    copy = tmp_path / "pymc_icar"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], f"{copy}/py.typed/x")
    assert output(NO_CACHE, tmp_path, **nowhere) == 0.25


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Loads a small kernel anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    path = tmp_path / "kernel.py"

    def load(value):
        source = f"from pymc_icar._compiled import compiled\n@compiled\ndef f(): return {value}"
        if not path.exists() or path.read_text() != source:
            path.write_text(source)
        return runpy.run_path(str(path), run_name=__name__)["f"]

    return load


def test_a_full_disk_neither_fails_nor_revives_old_code(kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert kernel(1)() == 1
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert kernel(22)() == 22
    assert kernel(22)() == 22


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_truncated_cache_is_replaced(kernel, tmp_path, pattern):
    kernel(1)()
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[:30])
    assert kernel(1)() == 1
    again = kernel(1)
    assert again() == 1
    assert again.stats.cache_hits
