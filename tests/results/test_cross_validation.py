"""Rows keep their labels and pair rightly in ArviZ, whatever the ids and their order."""

import copy
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_icar as pmi
from pymc_icar._compat import set_group
from tests.cases import GRAPHS, Case, simulate, weights_of
from tests.distributions.helpers import interpreted  # noqa: F401
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings(
    "ignore:Estimated shape parameter", "ignore:The inplace keyword in DataFrame.sort_values"
)
CASE = simulate(GRAPHS["irregular"])
IDS = np.random.default_rng(0).permutation(30) + 1
PAIRS = pd.MultiIndex.from_arrays([IDS % 3, IDS.astype(str)], names=["state", "county"])


def fit(formula="y ~ a + b", ids=IDS, order=slice(None), table=CASE.table, **options):
    graph = pmi.ArealGraph(weights_of(CASE.graph)[order][:, order], ids[order])
    options = {"chains": 2, "draws": 150, "random_seed": 1} | options
    return pmi.fit(formula, table.set_axis(ids), graph, **options)


def dse(first, second):
    return az.compare({"first": first, "second": second})["dse"].max()


def pointwise(loo):
    return loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i


@pytest.mark.parametrize("ids", [IDS, IDS.astype(str), PAIRS], ids=["numbers", "text", "pairs"])
@pytest.mark.parametrize("gaps", [slow(False), True])
def test_all_groups_have_one_order(ids, gaps, tmp_path):
    table = CASE.table.assign(y=CASE.table["y"].mask(gaps & (CASE.table.index == 4)))
    result, plain = fit(ids=ids, table=table), fit(ids=np.arange(30), table=table)
    values = []
    for each in (result, plain):
        each.loo()
        pm.sample_posterior_predictive(
            each.idata, each.model, extend_inferencedata=True, random_seed=1, progressbar=False
        )
        observed = each.idata.observed_data["y"]
        (dim,) = observed.dims
        for group in ("log_likelihood", "posterior_predictive"):
            assert list(each.idata[group][dim].values) == list(observed[dim].values)
        np.testing.assert_array_equal(each.model.rvs_to_values[each.model["y"]].eval(), observed)
        by_response = np.argsort(observed.values)
        values.append(each.idata.log_likelihood["y"].values[..., by_response])
    np.testing.assert_allclose(*values)
    result.idata.to_netcdf(tmp_path / "fit.nc")
    assert "log_likelihood" in az.from_netcdf(tmp_path / "fit.nc")


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
def test_loo_pit_pairs_the_rows():
    found = []
    for ids in (IDS, np.arange(30)):
        result = fit(ids=ids)
        result.loo()
        pm.sample_posterior_predictive(
            result.idata, result.model, extend_inferencedata=True, random_seed=1, progressbar=False
        )
        old = az.__version__.startswith("0.")
        found.append(az.loo_pit(result.idata, y="y") if old else az.loo_pit(result.idata)["y"])
    np.testing.assert_allclose(*found)


def test_compare_pairs_numbers_with_text_and_graphs_in_other_orders():
    full, small = fit(), fit("y ~ a")
    expected = dse(full.loo(), small.loo())
    text = fit("y ~ a", IDS.astype(str))
    assert dse(full.loo(), text.loo()) == pytest.approx(expected)
    assert dse(full.idata, text.idata) == pytest.approx(expected)
    backwards = fit("y ~ a", np.char.zfill(IDS.astype(str), 3), slice(None, None, -1))
    np.testing.assert_allclose(pointwise(backwards.loo()), pointwise(small.loo()), 1e-4)
    assert dse(full.loo(), backwards.loo()) == pytest.approx(expected, rel=1e-4)
    assert dse(full.loo(), fit("exp(y / 9) ~ a").loo()) > 0


def test_compare_refuses_rows_that_do_not_pair(tmp_path):
    full, backwards = fit(), fit("y ~ a", order=slice(None, None, -1))
    holes = [CASE.table.assign(y=CASE.table["y"].mask(CASE.table.index == k)) for k in (3, 4)]
    renamed = fit("y ~ a", np.arange(30))
    backwards.loo()
    backwards.idata.to_netcdf(tmp_path / "fit.nc")
    for first, second in [
        (full.loo(), renamed.loo()),
        (full.idata, az.from_netcdf(tmp_path / "fit.nc")),
        [az.loo(each.idata, pointwise=True) for each in (full, backwards)],
        (full.loo(), az.loo(full.idata, pointwise=True)),
        (backwards.loo(), pickle.loads(pickle.dumps(full)).idata),
        (full.idata, backwards.idata),
        [fit(table=table).loo() for table in holes],
    ]:
        with pytest.raises(ValueError, match="do not pair up"):
            dse(first, second)
    assert len(copy.deepcopy([full, backwards])) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"spatial": "car"}, {"spatial": "none"}, {"family": "poisson"}],
    ids=str,
)
def test_the_model_of_a_table_with_a_multiindex(options):
    table = CASE.table.assign(y=np.abs(CASE.table["y"]).round())
    run = {"draws": 5, "tune": 20} | options
    models = [fit(ids=ids, table=table, **run).model for ids in (PAIRS, np.arange(30))]
    if "car" not in options.values():
        panel = table.set_axis(PAIRS).reset_index().assign(year=1).set_index(["county", "year"])
        graph = pmi.ArealGraph(CASE.graph, [*IDS.astype(str)])
        rows = pmi.fit("y ~ a", panel[1:], graph, area="county", random_seed=1, **run).model
        assert len(rows.coords["row"]) == 29
        assert np.isfinite(rows.compile_logp()(rows.initial_point()))
    logps = [model.compile_logp()(model.initial_point()) for model in models]
    assert logps[0] == pytest.approx(logps[1])


GENERAL = simulate(GRAPHS["irregular"], layout="everything")


def test_compare_tells_a_transformed_response_from_reordered_rows():
    def loo(left, table):
        return Case(f"{left} ~ a", table, GENERAL.graph).fit(chains=2, draws=150).loo()

    table = GENERAL.table
    assert dse(loo("y", table), loo("exp(y / 9)", table.set_axis(table.index + 1))) > 0
    assert dse(loo("y", table), loo("y - b", table)) > 0
    with pytest.raises(ValueError, match="do not pair up"):
        dse(loo("y", table), loo("exp(y / 9)", table[::-1].reset_index(drop=True)))


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_model_keeps_each_row_with_its_area_and_weight(family):
    table = GENERAL.table.assign(y=np.abs(GENERAL.table["y"]).round())
    table = table if family == "gaussian" else table.drop(columns="weights")
    logps = []
    for rows in (table, table.sort_values("area", kind="stable").reset_index(drop=True)):
        model = Case("y ~ a", rows, GENERAL.graph).fit(family=family, draws=5, tune=20).model
        np.testing.assert_array_equal(model.rvs_to_values[model["y"]].eval(), rows["y"])
        rng = np.random.default_rng(0)
        point = {name: rng.normal(size=v.shape) for name, v in model.initial_point().items()}
        logps.append(model.compile_logp()(point))
    assert logps[0] == pytest.approx(logps[1])


def test_observed_data_from_a_pickle_are_put_in_the_order_of_the_terms():
    result = GENERAL.fit(chains=2, draws=150)
    observed = result.idata.observed_data["y"]
    set_group(result.idata, "observed_data", observed[::-1].to_dataset())
    result.loo()
    assert result.idata.observed_data["y"].equals(observed)
