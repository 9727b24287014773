"""Missing, repeated, weighted and offset rows, and what a fit says about each row."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import dense
from tests.cases import GRAPHS, Case, columbus, simulate
from tests.checks import assert_quantiles, quantile_table

pytestmark = pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")


@pytest.fixture(scope="module")
def case():
    return simulate(GRAPHS["disconnected"], layout="everything")


def test_a_missing_response_is_left_out_and_predicted(engine):
    full = columbus()
    present = np.arange(49) % 7 != 3
    result = full.assign(CRIME=full.table["CRIME"].where(present)).fit(engine=engine)
    area = np.flatnonzero(present)
    expected = dense.Posterior(full.graph.adjacency, full.X[present], full.y[present], area=area)
    assert_quantiles(quantile_table(result), expected.quantiles(), 1e-6)
    predictions = expected.predictions(full.X, np.arange(49), 1)
    np.testing.assert_allclose(result.predict(), predictions[:, :4], atol=1e-5)
    assert result.idata.observed_data["row"].to_numpy().tolist() == area.tolist()
    assert "42 with a response, in 42 areas" in repr(result)


def test_a_filtered_map_leaves_areas_without_rows():
    full = columbus()
    kept = full.table["INC"] > 9
    filtered = Case(full.formula, full.table[kept], full.graph).fit()
    blanked = full.assign(CRIME=full.table["CRIME"].where(kept)).fit()
    pd.testing.assert_frame_equal(filtered.effects(), blanked.effects())
    with pytest.raises(ValueError, match=r"rows but W has 49 areas.*area="):
        Case(full.formula, full.table[kept].reset_index(), full.graph).fit()


def test_repeated_polygons_give_one_area_each():
    full = columbus()
    again = full.table.iloc[::-2].assign(CRIME=lambda table: table["CRIME"] + table["OPEN"])
    table = pd.concat([full.table, again])
    result = pmi.fit(full.formula, table, area="POLYID")
    expected = Case(full.formula, table.assign(area=table.index), full.graph).dense()
    assert_quantiles(quantile_table(result), expected.quantiles(), 1e-6)
    assert result.effects().geometry.to_dict() == full.table.set_index("POLYID").geometry.to_dict()


def test_an_offset_is_taken_from_the_response_and_added_to_predictions(case):
    offset = np.arange(len(case.table), dtype=float)
    shifted, plain = case.assign(y=case.y + offset, known=offset), case.fit()
    for given in ("known", offset, shifted.table["known"].iloc[::-1]):
        result = shifted.fit(offset=given)
        assert_quantiles(quantile_table(result), quantile_table(plain), 1e-9)
    np.testing.assert_allclose(result.predict()["upper"], plain.predict()["upper"] + offset)
    np.testing.assert_allclose(result.residuals(), plain.residuals(), atol=1e-9)
    with pytest.raises(ValueError, match="Pass offset= here too"):
        result.predict(shifted.table)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_units_of_the_weights_only_rescale_the_variances(engine, case, factor):
    actual = quantile_table(case.assign(weights=factor * case.table["weights"]).fit(engine=engine))
    actual[-2:] /= factor
    assert_quantiles(actual, quantile_table(case.fit()), 1e-6)


@pytest.mark.without_pymc
def test_new_rows_in_any_area(engine, case):
    area = np.arange(case.graph.n)[::-1]
    new = pd.DataFrame({"a": area / 9, "b": -1.0, "area": area, "weights": 1.0 + area}, area + 100)
    result, X = case.fit(engine=engine), np.column_stack([area**0, new["a"], new["b"]])
    assert result.predict(new).index.equals(new.index)
    expected = case.dense().predictions(X, area, 1 / new["weights"].to_numpy())
    np.testing.assert_allclose(result.predict(new), expected[:, :4], atol=1e-6)
    without_noise = result.predict(new.drop(columns="weights"), noise=False)
    np.testing.assert_allclose(
        without_noise, case.dense().predictions(X, area, 0)[:, :4], atol=1e-6
    )


def test_new_rows_are_coded_as_the_fitted_ones():
    table = columbus().table.assign(side=lambda t: np.where(t["EW"] > 0, "east", "west"))
    result = pmi.fit("CRIME ~ scale(INC) + side", table)
    for rows in ([30, 4], [0, 1, 2]):
        np.testing.assert_allclose(result.predict(table.iloc[rows]), result.predict().iloc[rows])
    with pytest.raises(ValueError, match="north"):
        result.predict(table.assign(side="north"))
    with pytest.warns(pmi.ReliabilityWarning, match="placed in the areas 0. If"):
        result.predict(pd.DataFrame({"INC": [3.0], "side": "east"}))
    with pytest.raises(ValueError, match="rows 77 of data are not areas"):
        result.predict(table.iloc[:1].set_axis([77]))


def test_residuals_and_morans_i(engine, case):
    result, posterior = case.fit(engine=engine), case.dense()
    area, weights = case.table["area"], case.table["weights"]
    marginal = case.y - case.X @ (posterior.weights @ posterior.beta)
    response = marginal - posterior.effects()[area, 0]
    pearson = response * np.sqrt(weights / posterior.quantiles()[-2, 1])
    residuals = result.residuals()
    np.testing.assert_allclose(residuals, np.column_stack([response, pearson, marginal]), atol=1e-6)
    z = pd.Series(marginal).groupby(area).mean()
    z, W = z - z.mean(), case.graph.adjacency.toarray()[z.index][:, z.index]
    expected = len(z) * (W * np.outer(z, z)).sum() / (W.sum() * (z**2).sum())
    assert residuals.attrs["morans_i"]["marginal"] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("layout", ["plain", "everything"])
def test_loo_terms_match_brute_force(engine, layout):
    case = simulate(GRAPHS["disconnected"], layout=layout)
    result = case.fit(engine=engine, chains=2, draws=200)
    result.loo()
    terms, draws = result.idata.log_likelihood["y"], result.idata.posterior
    terms = terms.to_numpy()
    root = np.sqrt(case.table.get("weights", np.ones(len(case.y))))
    omega = case.dense(psi=np.zeros(1)).omega
    for draw in range(0, 200, 25):
        beta, sigma2, tau = (draws[name].to_numpy()[1, draw] for name in ("beta", "sigma2", "tau"))
        covariance, error = sigma2 * omega(tau) / np.outer(root, root), case.y - case.X @ beta
        joint = stats.multivariate_normal(cov=covariance).logpdf(error)
        for row, others in enumerate(~np.eye(len(error), dtype=bool)):
            rest = stats.multivariate_normal(cov=covariance[others][:, others]).logpdf(
                error[others]
            )
            assert terms[1, draw, row] == pytest.approx(joint - rest, abs=1e-7)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame.sort_values")
def test_arviz_compares_fits():
    case = simulate(GRAPHS["irregular"])
    fits = {name: Case(name, case.table, case.graph).fit() for name in ("y ~ b", "y ~ a + b")}
    assert az.compare({name: fit.loo() for name, fit in fits.items()}).index[0] == "y ~ a + b"
    assert az.compare({name: fit.idata for name, fit in fits.items()}).index[0] == "y ~ a + b"


def test_a_weight_may_be_unknown_where_the_response_is(case):
    known = case.table.index != 5
    result = case.assign(
        y=case.table["y"].where(known), weights=case.table["weights"].where(known)
    ).fit()
    assert np.isfinite(result.predict(noise=False)).all(axis=None)
    assert result.residuals().isna().all(axis=1).tolist() == (~known).tolist()
    with pytest.raises(ValueError, match=r"weights of the rows 5 .*noise=False"):
        result.predict()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"weights": lambda t: t.weights.where(t.index != 3, 0)}, {}, "weights of the rows 3 are"),
        ({"weights": "heavy"}, {}, "weights must be numbers"),
        ({}, {"weights": [1, 2]}, r"weights has shape \(2,\)"),
        ({}, {"offset": "size"}, "offset='size' is not among"),
        ({}, {"offset": pd.Series([1.0])}, "index of offset does not match"),
        ({"c": lambda t: t.a.where(t.index != 2)}, {"offset": "c"}, "offset is missing.* rows 2"),
        ({"area": lambda t: t.area.where(t.index != 1, 99)}, {}, "rows 99 of data are not areas"),
        ({"area": lambda t: t.area.where(t.index != 1)}, {}, "'area' is missing.* rows 1"),
        ({"y": np.nan}, {}, "missing in every row"),
    ],
)
def test_bad_rows(case, columns, options, message):
    with pytest.raises(ValueError, match=message):
        case.assign(**columns).fit(**options)


def test_copied_rows_are_refused():
    case = simulate(GRAPHS["irregular"], layout="weighted")
    with pytest.raises(ValueError, match="Drop copied rows"):
        Case(case.formula, pd.concat([case.table] * 2), case.graph).fit()


@pytest.mark.filterwarnings("ignore:SPM is a large-sample")
def test_the_approximate_prior_is_not_trusted_with_weights_far_from_one():
    case = columbus()
    result, expected = (
        case.fit(method="spm", weights=1e-6),
        case.fit(method="spm", prior="reference"),
    )
    np.testing.assert_allclose(result.effects()["mean"], expected.effects()["mean"], atol=1e-4)
    with pytest.warns(pmi.ReliabilityWarning, match="may outweigh the data"):
        case.fit(prior="approximate", weights=1e-6)


def test_an_area_is_the_union_of_its_rows_polygons():
    table = columbus().table.assign(district=np.arange(49) // 2)
    result, whole = pmi.fit("CRIME ~ INC", table, area="district"), table.dissolve("district")
    assert (result.graph.adjacency != pmi.ArealGraph(whole).adjacency).nnz == 0
    np.testing.assert_allclose(result.effects().area, whole.area)


def test_rows_with_the_shapes_of_other_areas_are_refused():
    case = columbus()
    reordered = case.table.iloc[::-1].reset_index(drop=True)
    with pytest.raises(ValueError, match="shapes of other areas"):
        pmi.fit(case.formula, reordered, case.graph)
    with pytest.raises(ValueError, match="shapes of other areas"):
        case.fit().predict(reordered)


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_factors_stay_factors(dtype):
    case, codes = columbus(), pd.Series(np.arange(49) % 3 + 1)
    column = (
        codes.astype(pd.CategoricalDtype(range(5)))
        if dtype == "category"
        else codes.astype(str).astype(dtype)
    )
    result = pmi.fit(
        "CRIME ~ k" if dtype == "category" else "CRIME ~ C(k)", case.table.assign(k=column)
    )
    assert [name[-6:] for name in result.summary().index[1:-2]] == ["[T.2]]", "[T.3]]"]
    if dtype == "category":
        np.testing.assert_allclose(result.predict(case.table.assign(k=codes)), result.predict())
    else:
        with pytest.raises(ValueError, match="categories outside"):
            result.predict(case.table.assign(k=codes))


def test_a_term_that_depends_on_other_rows_is_not_carried_to_new_ones():
    table = columbus().table
    with pytest.raises(ValueError, match=r"Use center\(\) or scale\(\)"):
        pmi.fit("CRIME ~ I(INC - INC.mean())", table).predict(table.iloc[3:6])


def test_a_missing_response_inside_a_transform():
    table = columbus().table.assign(CRIME=lambda t: t["CRIME"].where(t.index > 0))
    assert pmi.fit("scale(CRIME) ~ INC", table).residuals()["response"].isna().sum() == 1
