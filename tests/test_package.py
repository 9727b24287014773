"""The package as a whole: its exports, its layers and its command line."""

import re
import subprocess
import sys

import matplotlib.image
import pytest

import pymc_icar as pmi
from pymc_icar.__main__ import _example_map, _main


def test_every_export_loads():
    assert [getattr(pmi, name).__name__ for name in pmi.__all__] == pmi.__all__
    with pytest.raises(AttributeError, match="no attribute 'ICAR'"):
        _ = pmi.ICAR


def test_the_example_runs_without_importing_pymc(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "pymc_icar"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert re.search(r"beta\[INC\] +-1.0177", run.stdout)
    assert not re.search(r"\| +(pymc|pytensor)$", run.stderr, re.MULTILINE)
    assert matplotlib.image.imread(tmp_path / "pymc_icar_map.png").std() > 0


@pytest.mark.slow
def test_a_disease_map_needs_no_pymc_either(tmp_path):
    model = [str(_example_map()), "CP ~ INC", "--family", "bernoulli", "--spatial", "bym2"]
    command = [sys.executable, "-X", "importtime", "-m", "pymc_icar", *model]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "ep (independent draws)" in run.stdout
    assert not re.search(r"\| +(pymc|pytensor)$", run.stderr, re.MULTILINE)


def test_a_map_file_and_a_formula(tmp_path, capsys):
    output = tmp_path / "map.svg"
    assert _main([str(_example_map()), "HOVAL ~ OPEN", "--method", "sgs", "-o", str(output)]) == 0
    assert re.search(r"sgs.*beta\[OPEN\]", capsys.readouterr().out, re.DOTALL)
    assert "<svg" in output.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.shp", "y ~ x"], "no file absent.shp"),
        ([__file__, "y ~ x"], "cannot be read as a map"),
        ([str(_example_map()), "y ~ x"], "The columns are"),
        (["-o", "absent/map.png"], "Cannot write"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(arguments, message, capsys):
    assert _main(arguments) == 1
    assert message in capsys.readouterr().err


LAZY_JAX = """
import sys, threading, types
import numpy as np, pandas as pd, pymc_icar as pmi

graph = pmi.ArealGraph.lattice(4, 4)
fit = pmi.fit("y ~ 1", pd.DataFrame({"y": [k**3 % 7 for k in range(16)]}), graph)

class Lazy(types.ModuleType):
    def __getattr__(self, name):
        if name == "Array":
            assert threading.current_thread() is threading.main_thread()
            np.random.random()
            self.Array = type("Array", (), {})
            self.core = types.SimpleNamespace(Tracer=self.Array)
        return object.__getattribute__(self, name)

sys.modules["jax"] = Lazy("jax")
np.random.seed(1)
pmi.ArealGraph.lattice(30, 30, "queen").rho_range
fit.effects()
sys.modules["jax"] = Lazy("jax")
pmi.fit("y ~ 1", pd.DataFrame({"y": np.arange(16)}), graph, family="poisson", random_seed=1)
assert np.random.random() == np.random.RandomState(1).random()
"""


@pytest.mark.slow
def test_a_lazily_imported_jax_is_not_first_touched_by_a_worker_thread():
    run = subprocess.run([sys.executable, "-c", LAZY_JAX], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
