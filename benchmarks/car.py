"""The proper CAR fit against pm.CAR under nutpie, and at 85,000 areas."""

import resource
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import scipy.sparse as sp

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import least_ess, median_seconds, print_machine, timed, verdict, worst_error


def as_pm_car(problem: problems.Problem) -> tuple[problems.Problem, np.ndarray]:
    """pm.CAR has precision D - alpha W: ours on D^-1/2 W D^-1/2, with the degrees as weights."""
    W = problem.build().adjacency
    degree = W.sum(axis=1)
    scaled = sp.csr_array(sp.diags_array(degree**-0.5) @ W @ sp.diags_array(degree**-0.5))
    build = partial(pmi.ArealGraph, (scaled + scaled.T) / 2)
    return problems.Problem(problem.name, problem.formula, problem.table, build), degree


def sample_pm_car(problem: problems.Problem, sparse: bool) -> tuple[float, float, Any]:
    """Seconds to compile, which finds the eigenvalues, and to sample. The prior is uniform."""
    W, (X, y) = problem.build().adjacency, problem.arrays()
    # A dense W is so slow that it gets a quarter of the draws and of the tuning.
    draws = 1000 if sparse else 250
    basis, triangle = np.linalg.qr(X)
    unit = np.std(y - basis @ (basis.T @ y))
    with pm.Model() as model:
        coordinates = basis.T @ y + unit * pm.Flat("theta", shape=X.shape[1])
        pm.Deterministic("beta", np.linalg.inv(triangle) @ coordinates)
        sigma2, rho = pmi.LogFlat("sigma2", initval=unit**2), pm.Uniform("rho", -1, 1)
        W = sp.csr_matrix(W) if sparse else W.toarray()
        pm.CAR("y", basis @ coordinates, W, rho, 1 / sigma2, observed=y)
    compiling, compiled = timed(partial(nutpie.compile_pymc_model, model))
    options = {"draws": draws, "tune": draws, "chains": 4, "seed": 1, "progress_bar": False}
    return compiling, *timed(partial(nutpie.sample, compiled, **options))


def against_pm_car() -> None:
    counties = problems.counties()
    problem, degree = as_pm_car(counties)
    fit = partial(problem.fit, spatial="car", prior="uniform", weights=degree)
    exact = fit().summary()

    def rate(label: str, seconds: float, idata: Any) -> float:
        ess, error = least_ess(idata), worst_error(idata, exact)
        print(
            f"  {label}: {seconds:.3f} s, ESS {ess:.0f}, {ess / seconds:.1f} a second, "
            f"medians within {error:.3f} widths"
        )
        return ess / seconds

    print(problem.name)
    whole = rate("fit, from the edges", median_seconds(lambda: fit().idata)[0], fit().idata)
    refit = partial(fit, problem.build())
    again = rate("fit again on that graph", median_seconds(lambda: refit().idata)[0], refit().idata)
    many = partial(fit, draws=250_000)
    rate("fit, from the edges, 4 x 250,000 draws", *timed(lambda: many().idata))
    for storage in ("dense", "sparse"):
        compiling, sampling, idata = sample_pm_car(counties, storage == "sparse")
        total = rate(f"pm.CAR, {storage} W, all told", compiling + sampling, idata)
        print(f"    from the edges: {verdict(whole / total, at_least=1000)}")
        bare = rate(f"pm.CAR, {storage} W, sampling alone", sampling, idata)
        print(f"    from the edges: {verdict(whole / bare, at_least=1000)}")
        print(f"    again on that graph: {verdict(again / bare, at_least=1000)}")


def large() -> None:
    problem = problems.delaunay(85_000)
    print(problem.name)
    missing = problem.table.assign(y=problem.table["y"].where(np.arange(85_000) % 10 > 0))
    seconds, result = timed(partial(problem.fit, spatial="car"))
    print(f"  fit: {seconds:.1f} s; summary: {timed(result.summary)[0]:.1f} s")
    again = partial(pmi.fit, problem.formula, missing, result.graph, spatial="car")
    seconds, result = timed(partial(again, progressbar=False))
    print(f"  again, a tenth missing: {seconds:.1f} s; predict: {timed(result.predict)[0]:.1f} s")
    print(f"  peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    print_machine()
    large()
    against_pm_car()
