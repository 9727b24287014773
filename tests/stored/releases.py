"""Run the tests' own functions on the package as it was at an earlier commit."""

import os
import subprocess
import sys
from io import BytesIO
from pathlib import Path
from shutil import which
from zipfile import ZipFile

import pytest

ROOT = Path(__file__).parents[2]
OTHER_PYTHON = os.environ.get("PYMC_ICAR_OTHER_PYTHON", sys.executable)
"""That of an environment with another PyMC, ArviZ and SciPy, if one is named."""


def _extract(commit, folder):
    if not which("git") or not (ROOT / ".git").exists():
        pytest.skip("earlier releases come from the git history, and this is not a clone")
    command = ["git", "-C", ROOT, "archive", "--format=zip", commit, "pymc_icar"]
    archive = subprocess.run(command, capture_output=True)
    assert archive.returncode == 0, f"{commit} is not in this clone: git fetch --unshallow"
    ZipFile(BytesIO(archive.stdout)).extractall(folder)


def run_at(commit, folder, *functions, python=sys.executable):
    """Call each function with the folder, in a new process. No commit means today's package."""
    if commit:
        _extract(commit, folder)
    package = str((folder if commit else ROOT) / "pymc_icar")
    lines = ["import os, pymc_icar", f"assert os.path.samefile(pymc_icar.__path__[0], {package!r})"]
    for function in functions:
        lines += [f"from {function.__module__} import {function.__name__} as f", "f(os.getcwd())"]
    # Optimising would take longer than these small fits, and must not reach a shared cache.
    settings = {
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "NUMBA_OPT": "0",
        "PYTENSOR_FLAGS": "mode=FAST_COMPILE,cxx=",
    }
    settings |= {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    # nutpie would compile the model.
    code = "\n".join(["import sys", "sys.modules['nutpie'] = None", *lines])
    run = subprocess.run(
        [python, "-c", code], cwd=folder, env=os.environ | settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return folder
