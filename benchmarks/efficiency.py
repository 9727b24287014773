"""Effective draws a second, against non-centred pm.ICAR under nutpie with the same priors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import least_ess, median_seconds, print_machine, timed, verdict, worst_error


def sample_pm_icar(problem: problems.Problem) -> tuple[float, Any]:
    """Only sampling is timed. The covariates are made orthonormal, which also favours it."""
    graph, (X, y) = problem.build(), problem.arrays()
    basis, triangle = np.linalg.qr(X)
    unit = np.std(y - basis @ (basis.T @ y))
    with pm.Model() as model:
        coordinates = basis.T @ y + unit * pm.Flat("theta", shape=X.shape[1])
        pm.Deterministic("beta", np.linalg.inv(triangle) @ coordinates)
        sigma2 = pmi.LogFlat("sigma2", initval=unit**2)
        tau = pmi.ReferencePrior("tau", W=graph, X=X)
        field = pm.ICAR("field", W=graph.adjacency.toarray().astype(int))
        # Centred again, because pm.ICAR's soft constraint would widen the intercept's posterior.
        mean = basis @ coordinates + pm.math.sqrt(sigma2 / tau) * (field - field.mean())
        pm.Normal("y", mean, pm.math.sqrt(sigma2), observed=y)
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": 1000, "tune": 1000, "chains": 4, "seed": 1, "progress_bar": False}
    return timed(partial(nutpie.sample, compiled, **options))


def compare(problem: problems.Problem) -> None:
    exact = problem.fit().summary()

    def rate(label: str, seconds: float, idata: Any) -> float:
        ess, error = least_ess(idata), worst_error(idata, exact)
        print(
            f"  {label}: {seconds:.3f} s, ESS {ess:.0f}, {ess / seconds:.1f} a second, "
            f"medians within {error:.3f} widths"
        )
        return ess / seconds

    print(problem.name)
    baseline = rate("pm.ICAR", *sample_pm_icar(problem))

    def report(label: str, draw: Callable[[], Any], target: float) -> None:
        ours = rate(label, median_seconds(draw, repeats=9)[0], draw())
        print(f"    {verdict(ours / baseline, at_least=target)}")

    report("default fit, from the edges", lambda: problem.fit().idata, 1000)
    report("the same with every effect", lambda: problem.fit().sample_effects(), 100)
    spectral = partial(problem.fit, problem.build(), engine="spectral")
    report("exact, spectrum at hand", lambda: spectral(method="exact").idata, 1000)
    report("sgs, spectrum at hand", lambda: spectral(method="sgs").idata, 200)


if __name__ == "__main__":
    print_machine()
    compare(problems.lattice(60))
    compare(problems.counties())
