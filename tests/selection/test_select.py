import pickle
from math import comb

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_icar as pmi
from pymc_icar.selection import _search
from tests import dense
from tests.cases import GRAPHS, Case, columbus, counties, random_weights, simulate
from tests.checks import assert_quantiles, quantile_table
from tests.marks import one_stack

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning"),
    pytest.mark.filterwarnings("ignore:SPM is a large-sample"),
]
FIVE = "CRIME ~ HOVAL + INC + OPEN + PLUMB + DISCBD"


def select(case, formula=None, **options):
    options = {"random_seed": 1} | case.rows | options
    return pmi.select(formula or case.formula, case.table, case.graph, **options)


def by_model(choice):
    return choice.table.set_index(["formula", "spatial"]).sort_index()


def weak(W, layout="plain", tau=0.5):
    """Coefficients so small that every model has some probability."""
    case = simulate(W, tau, layout=layout)
    return case.assign(y=case.y - 1.7 * case.table["a"] + case.table["b"])


def many(terms):
    case, rng = simulate(random_weights([60])), np.random.default_rng(1)
    extra = {f"x{k}": rng.normal(size=60) + 0.5 * case.table["b"] for k in range(terms - 2)}
    return Case("y ~ a + b + " + " + ".join(extra), case.table.assign(**extra), case.graph)


def test_columbus(engine):
    choice = select(columbus(), FIVE, engine=engine)
    expected = [0.7454222, 0.9238743, 0.3009956, 0.4312049, 0.9273156]
    np.testing.assert_allclose(choice.inclusion, expected, atol=1e-5)
    assert choice.spatial_probability == pytest.approx(0.4313716, abs=1e-5)
    best = choice.table.iloc[0]
    assert (best["formula"], best["spatial"]) == ("CRIME ~ HOVAL + INC + DISCBD", False)
    assert best["probability"] == pytest.approx(0.1193955, abs=1e-5)
    assert (len(choice.table), choice.training_fraction) == (64, 7 / 49)
    assert "64, all enumerated" in repr(choice)


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("lattice", "plain"),
        one_stack("weighted", "weighted"),
        one_stack("irregular", "one missing"),
        one_stack("disconnected", "plain"),
        ("disconnected", "everything"),
    ],
)
def test_probabilities_match_dense_integrals(name, layout):
    case, fraction, expected = weak(GRAPHS[name], layout), 0.6, {}
    rows = {key: case.table[key].to_numpy() for key in case.rows}
    for terms in ("1", "a", "b", "a + b"):
        subset = Case(f"y ~ {terms}", case.table, case.graph)
        posterior = subset.dense(psi=np.arange(-20, 22, 0.1))
        prior = dense.log_reference_prior(case.graph.adjacency, subset.X, posterior.psi, **rows)
        for spatial, score in enumerate(posterior.log_fractional_scores(fraction, prior)):
            expected[subset.formula, bool(spatial)] = score - np.log(comb(2, subset.X.shape[1] - 1))
    expected = special.softmax(pd.Series(expected).sort_index())
    for engine in ("spectral", "sparse"):
        choice = select(case, training_fraction=fraction, engine=engine)
        np.testing.assert_allclose(by_model(choice)["probability"], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.without_pymc
def test_a_sharp_posterior_matches_a_fine_grid():
    case, psi = weak(random_weights([150]), tau=0.1), np.arange(-18, 20, 0.08)
    subset = Case("y ~ a", case.table, case.graph)
    prior = dense.log_reference_prior(case.graph.adjacency, subset.X, psi)
    plain, spatial = subset.dense(psi=psi).log_fractional_scores(4 / 150, prior)
    odds = np.diff(np.log(by_model(select(case)).loc["y ~ a", "probability"]))
    np.testing.assert_allclose(odds, spatial - plain, atol=1e-5)


@pytest.mark.parametrize("layout", ["plain", "everything"])
def test_criteria_follow_their_definitions(layout):
    case = weak(GRAPHS["weighted"], layout)
    table, n = by_model(select(case)), len(case.y)
    subset = Case("y ~ a", case.table, case.graph)
    *beta, sigma2, tau = subset.fit(method="spm").summary()["estimate"]
    posterior = subset.dense(psi=np.zeros(1))
    jacobian = np.log(case.table.get("weights", 1.0)).sum()
    normal = stats.multivariate_normal(posterior.X @ beta, sigma2 * posterior.omega(tau))
    deviance = -2 * normal.logpdf(posterior.y) - jacobian
    slopes = np.eye(n), np.linalg.inv(posterior.omega(tau)) - np.eye(n)
    information = np.array([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    precision = information + np.diag([0, tau / (0.5 + tau) ** 2])
    effective = 2 + np.trace(np.linalg.solve(precision, information))
    expected = deviance + np.array([8, 4 * np.log(n), 2 * effective])
    np.testing.assert_allclose(
        table.loc[("y ~ a", True), "aic":].astype(float), expected, atol=1e-5
    )
    deviance = n * np.log(2 * np.pi * np.e * posterior._given(np.inf)[-1] / n) - jacobian
    expected = deviance + np.array([6, 3 * np.log(n), 6])
    np.testing.assert_allclose(table.loc[("y ~ a", False), "aic":].astype(float), expected)


@settings(max_examples=8)
@given(
    st.sampled_from(["CRIME", "INC"]), st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([0, 1e6])
)
def test_units_and_centring_change_nothing(column, factor, shift):
    case = columbus()
    values = factor * (case.table[column] - case.table[column].mean() + shift)
    actual, expected = (
        by_model(select(each, FIVE)) for each in (case.assign(**{column: values}), case)
    )
    np.testing.assert_allclose(actual["probability"], expected["probability"], atol=1e-7)


def test_counties():
    choice = select(counties())
    assert (choice.n_models, choice.engine) == (512, "sparse")
    assert choice.spatial_probability > 0.999
    assert choice.inclusion.index[choice.inclusion < 0.5].tolist() == ["log(pct_bachelor)"]
    picked = choice.fit("dic", method="spm")
    assert picked.spatial == "icar"
    assert len(picked.summary()) == 11


def test_factors_interactions_and_kept_terms():
    case = weak(GRAPHS["irregular"]).assign(**{"the kind": list("uvw") * 10})
    formula = "y ~ a * `the kind` + {b ** 2}"
    choice = select(case, formula)
    assert list(choice.inclusion.index) == ["a", "`the kind`", "{b ** 2}", "a:`the kind`"]
    assert choice.n_models == 2 * 2 * 5
    assert choice.inclusion.iloc[3] < choice.inclusion.iloc[:2].min()
    kept = select(case, formula, keep="`the kind`:a")
    assert kept.inclusion.iloc[[0, 1, 3]].tolist() == [1, 1, 1]
    shared = by_model(choice).loc[by_model(kept).index]
    np.testing.assert_allclose(by_model(kept)[["aic", "dic"]], shared[["aic", "dic"]])
    assert len(kept.fit(spatial="none").summary()) >= 7
    assert select(case, "y ~ a", keep=["a"]).n_models == select(case, "y ~ 1").n_models == 2


def test_the_priors_can_be_chosen():
    case = weak(GRAPHS["irregular"])
    uniform = by_model(select(case, model_prior="uniform"))["probability"]
    sizes = np.repeat([0, 1, 2, 1], 2)
    for options, factor in [
        ({}, 1 / special.comb(2, sizes)),
        ({"model_prior": 0.2, "spatial_prior": 0.9}, 0.25**sizes * np.tile([1, 9], 4)),
    ]:
        expected = uniform * factor / (uniform * factor).sum()
        np.testing.assert_allclose(by_model(select(case, **options))["probability"], expected)


def test_averaged_coefficients_are_the_mixture_of_the_fits():
    case = weak(GRAPHS["irregular"])
    choice, draws, rng = select(case), [], np.random.default_rng(0)
    for model in choice.table.itertuples():
        count, spatial = round(200_000 * model.probability), "icar" if model.spatial else "none"
        result = Case(model.formula, case.table, case.graph).fit(
            spatial=spatial, chains=1, draws=count, random_seed=rng
        )
        draws.append(result.idata.posterior["beta"][0].to_pandas())
    draws, table = pd.concat(draws).fillna(0)[["Intercept", "a", "b"]], choice.coefficients()
    np.testing.assert_array_less(
        abs(table["mean"] - draws.mean().to_numpy()), 4 * draws.sem().to_numpy()
    )
    for label, level in zip(("lower", "estimate", "upper"), dense.PROBABILITIES, strict=True):
        error, limit = 4 * np.sqrt(level * (1 - level) / len(draws)), table[label].to_numpy()
        assert ((draws < limit).mean() < level + error).all()
        assert ((draws <= limit).mean() > level - error).all()


@pytest.mark.slow
@pytest.mark.without_pymc
def test_small_chunks_and_a_short_table_lose_nothing(monkeypatch):
    case = many(8)
    whole = select(case)
    expected = whole.coefficients()
    monkeypatch.setattr(_search, "_CHUNK", 16)
    monkeypatch.setattr(_search, "AVERAGED_MODELS", 150)
    choice = select(case, max_models=3)
    np.testing.assert_allclose(choice.inclusion, whole.inclusion)
    pd.testing.assert_frame_equal(choice.table.head(3), whole.table.head(3))
    np.testing.assert_allclose(
        choice.table[["aic", "dic"]].min(), whole.table[["aic", "dic"]].min()
    )
    np.testing.assert_allclose(choice.coefficients()["mean"], expected["mean"], atol=0.01)


@pytest.mark.slow
@pytest.mark.without_pymc
def test_the_search_agrees_with_enumeration_within_its_stated_error():
    case = many(13)
    whole, found = (
        select(case, max_models=2**14),
        select(case, method="search", steps=3000, max_models=2**14),
    )
    assert (abs(found.inclusion - whole.inclusion) < 5 * found.inclusion_error + 1e-3).all()
    assert found.inclusion_error.max() < 0.03
    mass = by_model(whole).loc[by_model(found).index, "probability"].sum()
    assert found.coverage == pytest.approx(mass, abs=0.02)
    assert found.table["probability"][0] == pytest.approx(whole.table["probability"][0], rel=0.03)
    np.testing.assert_allclose(
        found.coefficients()["mean"], whole.coefficients()["mean"], atol=0.03
    )


def test_many_terms_are_searched_and_a_short_search_is_reported():
    with pytest.warns(pmi.ReliabilityWarning, match="chains disagree"):
        choice = select(many(25), steps=10)
    assert "found by a search" in repr(choice)
    assert choice.coverage < 0.5


def test_the_best_and_the_median_model_are_ordinary_fits():
    case = columbus()
    choice = pickle.loads(pickle.dumps(select(case, FIVE)))
    result = choice.fit(random_seed=1)
    assert (result.formula, result.spatial) == (choice.fit("median").formula, "none")
    X = Case(result.formula, case.table, case.graph).X
    beta, (squares,), *_ = np.linalg.lstsq(X, case.y)
    errors = np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * squares / 45)
    expected = [stats.t(45, *each) for each in zip(beta, errors, strict=True)]
    expected.append(stats.invgamma(22.5, scale=squares / 2))
    assert_quantiles(
        quantile_table(result), np.array([e.ppf(dense.PROBABILITIES) for e in expected]), 1e-8
    )
    assert set(result.idata.posterior.data_vars) == {"beta", "sigma2"}
    np.testing.assert_allclose(result.predict()["mean"], X @ beta)
    np.testing.assert_allclose(result.residuals()["response"], case.y - X @ beta)
    assert "without a spatial effect" in repr(result)
    assert not result.effects()["sd"].any()
    logp = result.model.compile_logp(result.model["y"], mode="FAST_COMPILE")
    assert logp({"beta": beta, "sigma2_log__": 0.0}) == pytest.approx(
        stats.norm.logpdf(case.y - X @ beta).sum()
    )


def test_the_inclusion_plot():
    choice = select(columbus(), FIVE)
    widths = [bar.get_width() for bar in choice.plot_inclusion().patches]
    np.testing.assert_allclose(widths, [choice.spatial_probability, *sorted(choice.inclusion)])
    plt.close("all")


def test_all_models_use_the_same_rows():
    case = weak(GRAPHS["irregular"])
    present = case.table.index > 2
    blanked = select(case.assign(y=case.table["y"].where(present)))
    dropped = select(Case(case.formula, case.table.assign(area=range(30))[present], case.graph))
    pd.testing.assert_frame_equal(blanked.table, dropped.table)
    with pytest.raises(ValueError, match=r"'b' is missing.* rows 0, 1, 2"):
        select(case.assign(b=case.table["b"].where(present)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FIVE, {"training_fraction": 6 / 49}, r"above 0.122449.*0.142857 \(7/49\)"),
        (FIVE, {"training_fraction": 1}, "below 1"),
        ("CRIME ~ INC + OPEN + I(2 * INC)", {}, r"'INC', 'I\(2 \* INC\)' are collinear"),
        ("CRIME ~ 0 + INC", {}, "has an intercept"),
        (FIVE, {"keep": "AREA"}, "keep='AREA' is not among"),
        (FIVE, {"model_prior": 2}, "model_prior is"),
        (FIVE, {"spatial_prior": 0}, "spatial_prior must"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(ValueError, match=message):
        select(columbus(), formula, **options)


def test_covariates_of_areas_need_enough_areas_in_training():
    case = simulate(GRAPHS["lattice"], layout="weighted")
    table = pd.concat([case.table.assign(y=case.y + 0.3 * np.sin(k + case.y)) for k in range(4)])
    panel = Case(case.formula, table, case.graph)
    assert select(panel).training_fraction == 3 / 8
    with pytest.raises(ValueError, match=r"above 0\.25 "):
        select(panel, training_fraction=0.2)
