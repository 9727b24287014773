"""Work at 85,000 areas that spans a wide range of tau or rho, against a simplicial factor.

The yardstick is the last commit that had one, taken from git. It factorised at every node.
"""

import json
import subprocess
import sys
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

import numpy as np

from benchmarks.measure import print_machine, timed, verdict

YARDSTICK = "939c01e"
ROOT = Path(__file__).parents[1]


def measure(areas: int) -> dict[str, tuple[float, list[float]]]:
    """Seconds, and results in units in which they should agree."""
    import pymc as pm

    import pymc_icar as pmi
    from benchmarks import problems

    def standardised(seconds: float, table) -> tuple[float, list[float]]:
        return seconds, (table / table["sd"].median()).to_numpy()[::100].ravel().tolist()

    found = {}
    fit = problems.delaunay(areas, signal="pure noise").fit()
    seconds, effects = timed(fit.effects)
    found["effects() on pure noise"] = standardised(seconds, effects.drop(columns="prob_positive"))

    problem = problems.delaunay(areas)
    missing = problem.table.assign(y=problem.table["y"].where(np.arange(areas) % 10 > 0))
    fit = pmi.fit(problem.formula, missing, problem.build(), spatial="car", progressbar=False)
    found["predict() of a CAR, a tenth missing"] = standardised(*timed(fit.predict))
    del fit

    def block() -> pm.Model:
        with pm.Model() as model:
            beta, sigma2 = pm.Flat("beta", shape=X.shape[1]), pmi.LogFlat("sigma2")
            tau = pmi.ReferencePrior("tau", W=graph, X=X)
            pmi.MarginalICAR("y", W=graph, X=X, beta=beta, sigma2=sigma2, tau=tau, observed=y)
            pmi.SGS()
        return model

    graph, (X, y) = problem.build(), problem.arrays()
    seconds, model = timed(block)
    density, point = model.compile_logp(), {"beta": np.ones(X.shape[1]), "sigma2_log__": 0.0}
    heights = [float(density(point | {"tau_log__": psi})) for psi in np.linspace(-3, 9, 13)]
    found["ReferencePrior and SGS()"] = seconds, heights
    return found


def measured_in(folder: Path) -> dict[str, tuple[float, list[float]]]:
    """With the package in this folder, once a small map has compiled all that it needs."""
    code = (
        f"import json, sys; sys.path[:0] = {[str(folder), str(ROOT)]!r}; "
        "from benchmarks.wide_posteriors import measure; "
        "measure(8000); print(json.dumps(measure(85_000)))"
    )
    return json.loads(subprocess.check_output([sys.executable, "-c", code]))


if __name__ == "__main__":
    print_machine()
    with TemporaryDirectory() as folder:
        command = ["git", "-C", ROOT, "archive", "--format=zip", YARDSTICK, "pymc_icar"]
        ZipFile(BytesIO(subprocess.check_output(command))).extractall(folder)
        simplicial = measured_in(Path(folder))
    for name, (seconds, results) in measured_in(ROOT).items():
        before, expected = simplicial[name]
        print(f"{name}: {seconds:.3g} s against {before:.3g} s")
        print(f"  results differ by {np.abs(np.subtract(results, expected)).max():.0e}")
        print(f"  {verdict(before / seconds, at_least=4)}")
