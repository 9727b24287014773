"""A fit that was saved or pickled today comes back as it was."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from geopandas.testing import assert_geodataframe_equal
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_icar as pmi
from pymc_icar._compat import groups_of, set_group
from tests import cases
from tests.marks import slow
from tests.stored import objects
from tests.stored.objects import (
    FITS,
    OBJECTS,
    assert_same_readings,
    readings,
    short_chains,
    table,
)
from tests.stored.releases import OTHER_PYTHON, run_at

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto:UserWarning")
# Each is stored as one of the others is.
VARIANTS = (
    "nuts",
    "bym2 by nuts",
    "sparse car",
    "sparse car ml",
    "transforms",
    "pieces",
    "gamma",
    "lattice",
    "bootstrap",
    "binomial",
    "bernoulli",
    "moran counts",
)
NAMES = [slow(name) if name in VARIANTS else name for name in FITS]
UNCOMPILED = ("exact", "car", "moran")


@cache
def _pickled(name):
    with short_chains():
        return pickle.dumps(OBJECTS[name]())


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(result):
        result.save(tmp_path / "fit.nc")
        return pmi.load(tmp_path / "fit.nc")

    return through_a_file


@pytest.mark.parametrize("name", NAMES)
def test_a_loaded_fit_reads_as_the_original(name, reloaded):
    with short_chains():
        original = FITS[name]()
    loaded = reloaded(original)
    assert_same_readings(readings(loaded), readings(original), 1e-11)
    assert repr(loaded) == repr(original)
    for group, values in groups_of(original.idata).items():
        xr.testing.assert_allclose(groups_of(loaded.idata)[group], values, 1e-11, 1e-11)
    if name not in ("negative binomial", "bernoulli"):
        phi = [each.sample_effects().posterior["phi"] for each in (loaded, original)]
        xr.testing.assert_allclose(*phi, 1e-9, 1e-9)
    for each in (original, loaded):
        stored = pickle.dumps(each)
        assert b"scipy" not in stored
        pd.testing.assert_frame_equal(pickle.loads(stored).predict(), each.predict())


@pytest.mark.parametrize("name", [name for name in OBJECTS if name not in FITS])
def test_other_pickles_hold_nothing_of_scipy(name):
    opened = pickle.loads(_pickled(name))
    expected = readings(opened)
    again = pickle.dumps(opened)
    assert b"scipy" not in _pickled(name) + again
    assert_same_readings(readings(pickle.loads(again)), expected)


@pytest.mark.parametrize("name", ["spm", *map(slow, ["exact", "car ml", "bym2", "exchange"])])
def test_a_loaded_fit_is_saved_again(name, reloaded):
    original = pickle.loads(_pickled(name))
    expected = readings(original)
    assert_same_readings(readings(reloaded(reloaded(original))), expected, 1e-11)


def _figures(result):
    tables = result.summary(), result.effects(), result.predict(table()[:4], noise=False)
    numbers = [each.select_dtypes("number").to_numpy() for each in tables]
    return [*numbers, result.idata.posterior["beta"].to_numpy()]


def write_a_few(folder):
    for name in UNCOMPILED:
        with short_chains():
            result = FITS[name]()
        Path(folder, f"{name}.pkl").write_bytes(pickle.dumps(result))
        result.save(Path(folder, f"{name}.nc"))
        np.savez(Path(folder, name), *_figures(result))


def write_with_draws(folder):
    result = objects.fit()
    with warnings.catch_warnings(action="ignore"):
        az.ess(result.idata)
    Path(folder, "draws.pkl").write_bytes(pickle.dumps([result, (result.idata,)]))


def test_files_and_pickles_cross_environments(tmp_path):
    run_at(None, tmp_path, write_a_few, write_with_draws, python=OTHER_PYTHON)
    rescued, (bare,) = pmi.load(tmp_path / "draws.pkl", allow_pickle=True)
    assert type(rescued.idata) is type(objects.fit().idata)
    xr.testing.assert_identical(groups_of(bare)["posterior"], groups_of(rescued.idata)["posterior"])
    for name in UNCOMPILED:
        pickled = pickle.loads((tmp_path / f"{name}.pkl").read_bytes())
        with np.load(tmp_path / f"{name}.npz") as expected:
            for result in (pmi.load(tmp_path / f"{name}.nc"), pickled):
                for pair in zip(_figures(result), expected.values(), strict=True):
                    np.testing.assert_allclose(*pair, 1e-7, 1e-7)


def test_arviz_opens_the_file_and_the_fit_keeps_what_was_added(reloaded, tmp_path):
    original = cases.columbus().fit(draws=50)
    original.sample_effects()
    original.loo()
    set_group(original.idata, "predictions", xr.Dataset({"z": ("place", [1.5])}, {"place": ["é"]}))
    original.idata.attrs = {"study": "crime"}
    loaded = reloaded(original)
    for idata in (loaded.idata, az.from_netcdf(tmp_path / "fit.nc")):
        assert type(idata) is type(original.idata)
        assert idata.attrs["study"] == "crime"
        for name, group in groups_of(original.idata).items():
            xr.testing.assert_identical(groups_of(idata)[name], group)
    assert groups_of(loaded.idata).keys() == groups_of(original.idata).keys()


def test_editing_the_draws_does_not_change_the_saved_results(reloaded):
    original = pickle.loads(_pickled("sgs"))
    expected = original.summary()
    original.idata.posterior["tau"].to_numpy()[:] = 1.0
    pd.testing.assert_frame_equal(reloaded(original).summary(), expected)


@pytest.mark.parametrize("name", ["sparse", slow("car"), slow("spm"), "car ml"])
def test_nothing_is_fitted_again(name, reloaded, monkeypatch):
    original = pickle.loads(_pickled(name))
    expected, effects = readings(original), original.effects()

    def refuse(*_):
        pytest.fail("The posterior was sought again.")

    loaded = reloaded(original)
    for method in ("_table.Table.fill", "_sparse.SparseEngine.scan", "_car.CAREngine.statistics"):
        monkeypatch.setattr(f"pymc_icar.engines.{method}", refuse)
    with monkeypatch.context() as patch:
        patch.setattr("pymc_icar.models._gaussian.standardise", refuse)
        assert_geodataframe_equal(loaded.effects(), effects)
        np.testing.assert_allclose(loaded.summary()["upper"], expected["summary: upper"])
    np.testing.assert_allclose(loaded.predict()["upper"], expected["predictions: upper"])
    loaded.loo()


def test_the_file_holds_no_eigenvectors(tmp_path):
    case = cases.simulate(cases.random_weights([500]))
    case.fit(engine="spectral", draws=10).save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 8 * 500**2 / 4


def test_only_new_rows_run_the_formula(reloaded, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(np, "watched", lambda x: calls.append(x) or x, raising=False)
    with short_chains():
        original = objects.counts(data=objects.panel, area="id", spatial="none")
        watched = objects.fit("y ~ np.watched(x)")
    calls.clear()
    for each in (original, watched):
        each.save(tmp_path / "fit.nc")
        with monkeypatch.context() as patch:
            for runner in ("_stored_coding.parse", "_expression.stateful_eval"):
                patch.setattr(f"pymc_icar.data.{runner}", None)
            loaded = pmi.load(tmp_path / "fit.nc")
            with short_chains():
                loaded.predict(), loaded.loo(), loaded.residuals(), loaded.model, repr(loaded)
                if each is original:
                    loaded.relative_risk()
            loaded = reloaded(loaded)
    assert not calls
    pd.testing.assert_frame_equal(loaded.predict(table()[:2]), loaded.predict()[:2])
    assert calls


def test_a_formula_that_has_changed_its_meaning_is_refused(reloaded, monkeypatch):
    monkeypatch.setattr(np, "changing", np.sin, raising=False)
    loaded = reloaded(objects.fit("y ~ np.changing(x)"))
    monkeypatch.setattr(np, "changing", np.cos)
    with pytest.raises(ValueError, match="no longer gives the columns that were fitted"):
        loaded.predict(table()[:2])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ . - gappy - count - present - n + offset(log(n))",
        "y ~ ns(x, 2) + cut(w, 2) + relevel(group, 'mid') + I(size - mean(size))",
        "y ~ poly(x, 2) + bs(w, df=3) + group:size",
        "y ~ 1",
    ],
)
def test_new_rows_are_coded_as_before(formula, reloaded):
    original, rows = objects.fit(formula), table()[4:7].assign(x=[0.1, 0.2, 0.3])
    pd.testing.assert_frame_equal(reloaded(original).predict(rows), original.predict(rows))


def test_trials_come_from_cbind_and_fractions_stay_allowed(reloaded):
    options = {"family": "binomial", "spatial": "none", "fractional": True}
    with short_chains():
        original = objects.fit("cbind(count / 2, n) ~ x", **options)
    loaded = reloaded(original)
    pd.testing.assert_frame_equal(
        *(e.predict(table()[:5], noise=False) for e in (loaded, original))
    )
    assert loaded.model["y"].dtype == "float64"


@pytest.mark.parametrize("name", ["exact", slow("lattice"), slow("bym2")])
def test_maps_are_drawn_alike(name, reloaded):
    original = pickle.loads(_pickled(name))
    plot = "plot_relative_risk" if name == "bym2" else "plot_map"
    figures = [getattr(each, plot)().figure for each in (reloaded(original), original)]
    for figure in figures:
        figure.canvas.draw()
    np.testing.assert_array_equal(*(figure.canvas.buffer_rgba() for figure in figures))
    plt.close("all")


def test_the_graph_keeps_its_shapes_links_and_guards(reloaded):
    loaded = reloaded(objects.fit(W=OBJECTS["joined graph"]))
    pd.testing.assert_frame_equal(loaded.graph.added_edges, OBJECTS["joined graph"]().added_edges)
    assert loaded.effects().crs == table().crs
    graph = reloaded(objects.fit()).graph
    assert vars(graph).keys() >= vars(objects.graph()).keys()
    with pytest.raises(ValueError, match="shapes of other areas"):
        pmi.fit("y ~ x", table().sort_values("x").set_axis(table().index), graph)


@pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame")  # ArviZ 0.23
def test_loaded_draws_in_different_orders_are_not_paired(tmp_path):
    for name, rows in {"a": table(), "b": table()[::-1]}.items():
        result = pmi.fit("y ~ x", rows, draws=50, random_seed=1)
        result.loo()
        result.save(tmp_path / name)
    loaded = {name: pmi.load(tmp_path / name) for name in "ab"}
    with pytest.raises(ValueError, match="do not pair up"):
        az.compare({name: each.idata for name, each in loaded.items()})
    assert len(az.compare({name: each.loo() for name, each in loaded.items()})) == 2


@pytest.mark.slow
@settings(max_examples=8)
@given(
    W=cases.any_weights,
    layout=st.sampled_from(cases.LAYOUTS),
    shift=st.sampled_from([0, 1e6]),
    unit=st.sampled_from([1e-8, 1, 1e8]),
)
def test_any_graph_rows_and_units_survive(W, layout, shift, unit, tmp_path_factory):
    case, path = cases.simulate(W, layout=layout), tmp_path_factory.mktemp("any") / "fit.nc"
    case = case.assign(y=(case.table["y"] + shift) * unit, a=case.table["a"] / unit + shift / unit)
    with short_chains():
        original = case.fit(draws=5, prior="approximate")
    original.save(path)
    loaded, expected = pmi.load(path), original.predict()
    pd.testing.assert_frame_equal(loaded.summary(), original.summary(), rtol=1e-10, atol=0)
    np.testing.assert_allclose(
        (loaded.predict() - expected).div(expected["sd"], axis=0), 0, atol=1e-7
    )
