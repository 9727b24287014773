"""BYM2 on New York's traffic injuries, against the usual model built on pm.ICAR.

Both run under nutpie, in CPU time. Ours is the whole fit; the usual model's compilation is free.
"""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_icar as pmi
from benchmarks.measure import print_machine, verdict

RUN = {"chains": 2, "draws": 1000, "tune": 1000}


def cpu_timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def usual_model(table: pd.DataFrame, graph: pmi.ArealGraph) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=1, initval=[-6.0])
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        u = pm.ICAR("u", W=graph.adjacency.toarray().astype(int))
        v = pm.Normal("v", shape=graph.n)
        phi = sigma * (pm.math.sqrt(rho / graph.scaling_factor) * u + pm.math.sqrt(1 - rho) * v)
        mean = pm.math.exp(table["exposure"].to_numpy() + beta[0] + phi)
        pm.Poisson("y", mean, observed=table["events"])
    return model


def report(name: str, seconds: float, idata: Any) -> float:
    columns = {key: idata.posterior[key].to_numpy().squeeze() for key in ("beta", "sigma", "rho")}
    ess = min(float(az.ess(draws, method="bulk")) for draws in columns.values())
    steps, diverged = (idata.sample_stats[key].to_numpy() for key in ("n_steps", "diverging"))
    print(f"{name}: {seconds:.1f} s, least ESS {ess:.0f}, {ess / seconds:.2f} a second")
    print(f"  {steps.mean():.0f} gradients a draw, {diverged.sum()} divergences")
    for key, draws in columns.items():
        print(f"  {key} {draws.mean():.3f} (sd {draws.std():.3f}), R-hat {az.rhat(draws):.3f}")
    return ess / seconds


def main() -> None:
    folder = Path(os.environ["PYMC_ICAR_DATA"]) / "nyc_injuries"
    table = pd.read_csv(folder / "nyc_injuries.csv")
    # As in the Stan case study: some tracts have injuries and no residents.
    table["exposure"] = np.log(table["population"].clip(lower=10))
    graph = pmi.ArealGraph.from_edges(pd.read_csv(folder / "edges.csv"))
    options = {"family": "poisson", "spatial": "bym2", "offset": "exposure", "random_seed": 1}

    # Fills numba's cache, as the first fit after installing does.
    pmi.fit("events ~ 1", table, graph, **options, chains=1, draws=10, tune=100)
    seconds, fit = cpu_timed(lambda: pmi.fit("events ~ 1", table, graph, **options, **RUN))
    ours = report("pmi.fit", seconds, fit.idata)
    compiled = nutpie.compile_pymc_model(usual_model(table, graph))
    run = cpu_timed(lambda: nutpie.sample(compiled, **RUN, seed=1, progress_bar=False))
    print(verdict(ours / report("pm.ICAR", *run), at_least=3))


if __name__ == "__main__":
    print_machine()
    main()
