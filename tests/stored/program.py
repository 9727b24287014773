"""A user's program, written against the first release. It must never need an edit."""

import pickle
from contextlib import chdir
from pathlib import Path
from runpy import run_module
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor

import pymc_icar as pmi
from tests.stored.objects import SEEDED, graph, short_chains, table


def _workflows(folder):
    data, W, truth = table(), graph(), {"beta": [0, 1], "sigma2": 1.0}
    W.write(folder / "map.gal")
    read = pmi.ArealGraph.read(folder / "map.gal", format="gal")
    fit = pmi.fit("y ~ x + C(group)", data, read, engine="spectral", draws=5, chains=1, **SEEDED)
    fit.idata.to_netcdf(str(folder / "draws.nc"))
    fit.plot_map("sd").figure.savefig(folder / "sd.png")
    study = pmi.coverage("y ~ x", data, W, **truth, tau=1.0, replicates=2, n_jobs=1, **SEEDED)
    return {
        "summary": fit.summary(prob=0.9, hpd=False),
        "beta": fit.idata.posterior["beta"].shape,
        "phi": fit.sample_effects(random_seed=2).posterior["phi"].shape,
        "predict": fit.predict(data[:3], prob=0.8, noise=False),
        "select": pmi.select("y ~ x + w", data, W, keep="x", **SEEDED).table["probability"],
        "priors": pmi.compare_priors("y ~ x", data, W, ["reference", "best"], **SEEDED).table,
        "simulate": pmi.simulate("y ~ x", data, W, **truth, rho=0.1, spatial="car", **SEEDED).shape,
        "coverage": study.shape,
        "density": pmi.prior_density(W, values=[0.1, 1.0]),
        "divergence": pmi.kl_divergence(W, tau=[0.5, 2.0]),
        "correlation": pmi.neighbor_correlation(W, 0.5),
        "scaling": W.symmetrize("union").scaling_factor,
    }


def _model_blocks():
    data, W = table(), graph()
    X, short = data[["x"]].assign(one=1.0), {"tune": 5, "chains": 1, **SEEDED}
    short |= {"compute_convergence_checks": False}
    with pm.Model() as marginal:
        beta, sigma2 = pm.Flat("beta", shape=2), pmi.LogFlat("sigma2")
        tau = pmi.ReferencePrior("tau", W=W, X=X)
        pmi.MarginalICAR("y", W=W, X=X, beta=beta, sigma2=sigma2, tau=tau, observed=data["y"])
        chain = pm.sample(5, step=pmi.SGS(), **short)
        mode = pmi.spm(information="expected", draws=5, **SEEDED)
    with pm.Model() as field:
        phi = pmi.SumZeroICAR("phi", W=W, sigma=pmi.ApproxReferencePrior("sd", a=0.5))
        pm.Normal("y", phi, observed=data["y"])
        sweep = pm.sample(5, step=pmi.CenteredGibbs([phi]), **short)
    with pm.Model() as others:
        rho = pmi.CARJeffreysPrior("rho", W=W)
        pmi.ProperCAR("y", W=W, mu=0.0, sigma2=1.0, rho=rho, observed=data["y"])
        pmi.MoranEffect("phi", W=W, X=X, tau=2.0, attractive=3)
    maps = pm.draw(pmi.Autologistic.dist(W=W, logit_mu=0.0, eta=0.2), 2, random_seed=1)
    start = {"beta": np.zeros(2), "sigma2_log__": 0.0, "tau_log__": 0.0}
    return {
        "marginal": marginal.compile_logp()(start),
        "field": list(field.point_logps().values()),
        "others": list(others.point_logps().values()),
        "mode": [*mode.mode["beta"], mode.mode["tau"]],
        "shapes": [*chain.posterior["beta"].shape, *sweep.posterior["phi"].shape, *maps.shape],
    }


def _command_line(folder):
    table().to_file(folder / "map.gpkg")
    arguments = [
        "pymc_icar",
        "map.gpkg",
        "y ~ x",
        "--method",
        "exact",
        "--seed",
        "1",
        "-o",
        "a.svg",
    ]
    try:
        with chdir(folder), patch("sys.argv", arguments):
            run_module("pymc_icar", run_name="__main__")
    except SystemExit as stop:
        return {"status": stop.code, "picture": (folder / "a.svg").exists()}


def results(folder):
    with short_chains(), pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        found = _workflows(folder) | _model_blocks() | _command_line(folder)
    return {name: np.asarray(value, float) for name, value in found.items()}


def write_results(folder):
    Path(folder, "program.readings").write_bytes(pickle.dumps(results(Path(folder))))
