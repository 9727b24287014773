"""A short run of everything that leans on a dependency, for the environment of lowest bounds."""

import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import arviz as az
import geopandas as gpd
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from packaging.requirements import Requirement

import pymc_icar as pmi
from pymc_icar.__main__ import _example_map
from tests.distributions.helpers import interpreted, sample  # noqa: F401
from tests.short_fits import KINDS, SEEDED, example, fit

matplotlib.use("Agg")


def test_every_dependency_is_at_its_lowest_bound():
    command = [sys.executable, Path(__file__).with_name("lowest.py")]
    for pin in subprocess.check_output(command, text=True).splitlines():
        wanted = Requirement(pin)
        if wanted.marker is None or wanted.marker.evaluate():
            assert version(wanted.name) in wanted.specifier, pin


@pytest.mark.parametrize("kind", KINDS)
def test_a_short_run(kind):
    assert all(np.isfinite(np.asarray(each, float)).any() for each in KINDS[kind]())


def test_nuts():
    assert np.isfinite(fit(method="nuts").idata.posterior["tau"]).all()


def test_a_model_block():
    table, graph = example()
    with pm.Model():
        sigma2, tau = pmi.LogFlat("sigma2"), pmi.ReferencePrior("tau", W=graph, X=table[["x"]])
        mean = {"X": table[["x"]], "beta": pm.Flat("beta", shape=1)}
        pmi.MarginalICAR("y", W=graph, **mean, sigma2=sigma2, tau=tau, observed=table["y"])
        assert np.isfinite(sample(10, tune=10, step=pmi.SGS()).posterior["tau"]).all()


def test_a_model_block_by_expectation_propagation():
    table, graph = example()
    with pm.Model():
        phi = pmi.BYM2("phi", W=graph, sigma=pm.HalfNormal("sigma"), rho=pm.Beta("rho", 2, 2))
        eta = pm.Flat("a") + pm.Normal("b") * table["x"].to_numpy() + phi - phi.mean()
        pm.Poisson("y", pm.math.exp(eta), observed=table["count"])
        result = pmi.ep(draws=10, **SEEDED)
    assert np.isfinite(result.summary().iloc[:, :3].to_numpy()).all()
    assert np.isfinite(result.idata.posterior["phi"]).all()
    assert np.isfinite(result.loo().loo_i).all()


def test_a_map_is_read_fitted_and_drawn(tmp_path):
    result = pmi.fit("CRIME ~ INC + C(CP)", gpd.read_file(_example_map()), random_seed=1)
    assert np.isfinite(result.summary().to_numpy(float)).any()
    assert np.isfinite(result.predict()["mean"]).all()
    result.plot_map().figure.savefig(tmp_path / "map.png")


def test_a_formula_as_typed_in_r():
    table = gpd.read_file(_example_map()).assign(side=lambda t: t["EW"].map({0: "w", 1: "e"}))
    terms = "I(INC^2) + relevel(side, 'w') + cut(HOVAL, 2) + ns(X, 2) + offset(log(AREA))"
    result = pmi.fit(f"CRIME - INC ~ {terms}", table, area=table["NEIG"], random_seed=1)
    np.testing.assert_allclose(result.predict(table[:3], area=table["NEIG"]), result.predict()[:3])


def test_coverage_on_two_processes():
    truth = {"beta": [0, 1], "sigma2": 1, "tau": 1}
    assert len(pmi.coverage("y ~ x", *example(), **truth, replicates=4, n_jobs=2, **SEEDED))


def test_draws_are_saved_as_netcdf(tmp_path):
    idata = fit().idata
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    assert az.from_netcdf(tmp_path / "fit.nc").posterior.equals(idata.posterior)


def saved_and_loaded(original, path):
    original.save(path)
    loaded = pmi.load(path)
    assert az.from_netcdf(path).posterior["beta"].equals(original.idata.posterior["beta"])
    for name in ("summary", "effects", "predict"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(original, name)())
    return loaded


def test_a_gaussian_fit_is_saved_with_its_polygons_and_factor(tmp_path):
    table = gpd.read_file(_example_map()).assign(side=lambda t: t["EW"].map({0: "w", 1: "e"}))
    original = pmi.fit("CRIME ~ INC + side", table, random_seed=1)
    loaded = saved_and_loaded(original, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(table[:3]), original.predict(table[:3]))
    assert loaded.effects().geometry.tolist() == table.geometry.tolist()
    loaded.plot_map().figure.savefig(tmp_path / "map.png")


def test_a_count_fit_is_saved(tmp_path):
    original = fit("count", family="poisson", spatial="bym2")
    loaded = saved_and_loaded(original, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.relative_risk(), original.relative_risk())
