import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag

import pymc_icar as pmi
from tests import cases, dense_car
from tests.cases import GRAPHS, Case, columbus, random_weights, ring, simulate_car, weights_of
from tests.checks import (
    assert_draws_have_quantiles,
    assert_quantiles,
    parameter_draws,
    quantile_table,
)
from tests.marks import slow

PRIORS = ["independence_jeffreys", "jeffreys_rule", "uniform", "reference"]


def car(case, **options):
    return case.fit(spatial="car", **options)


@cache
def known_case(graph, prior, missing):
    W = ring(25) if graph == "ring" else GRAPHS[graph]
    case = simulate_car(W, missing=missing, weighted=graph != "ring" and missing > 0)
    return case, case.dense_car(prior=prior).quantiles()


def test_columbus(engine):
    result = car(columbus(), engine=engine, draws=5000)
    assert (result.prior, result.method, result.engine) == (PRIORS[0], "exact", engine)
    assert_quantiles(quantile_table(result)[[1, 3, 4]], cases.COLUMBUS_CAR, 1e-4)
    _, income, _, sigma2, rho = parameter_draws(result.idata, "rho")
    assert_draws_have_quantiles([income, sigma2, rho], cases.COLUMBUS_CAR, least_ess=17_000)
    assert rho.max() < result.graph.rho_range[1]


def second_order(side):
    rook = weights_of(pmi.ArealGraph.lattice(side, side))
    return pmi.ArealGraph(1.0 * (rook + rook @ rook > 0) - np.eye(side**2))


@pytest.mark.parametrize(
    ("graph", "printed"),
    [
        (lambda: pmi.ArealGraph.lattice(20, 20), (-0.252823, 0.252823)),
        (lambda: pmi.ArealGraph.lattice(10, 10), (-0.260554, 0.260554)),
        (lambda: pmi.ArealGraph.lattice(20, 20, "queen"), (-0.255679, 0.127121)),
        (lambda: second_order(16), (-0.243062, 0.086614)),
        (
            lambda: pmi.ArealGraph.from_edges(
                pd.read_csv(cases.data_path("nc_sids/edges_cc89.csv")), n=100
            ),
            (-0.327373, 0.189774),
        ),
    ],
)
def test_the_ranges_of_rho_that_de_oliveira_prints_without_rounding(graph, printed):
    np.testing.assert_allclose(np.trunc(1e6 * np.array(graph().rho_range)) / 1e6, printed)


@pytest.mark.parametrize(
    "W",
    [
        random_weights([700, 30, 1], weighted=True),
        weights_of(pmi.ArealGraph.lattice(26, 26, "queen")),
        ring(701),
    ],
    ids=["irregular", "a double eigenvalue", "ring"],
)
def test_the_range_of_a_large_graph_needs_no_decomposition(engine, W):
    np.testing.assert_allclose(pmi.ArealGraph(W).rho_range, dense_car.rho_range(W), rtol=2e-14)


@pytest.mark.without_pymc
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("missing", [slow(0), 8])
def test_each_prior_matches_dense_quadrature(engine, prior, missing):
    case, expected = known_case("irregular", prior, missing)
    assert_quantiles(quantile_table(car(case, prior=prior, engine=engine)), expected, 5e-5)


@pytest.mark.slow
@pytest.mark.without_pymc
@settings(max_examples=10)
@given(cases.any_weights, st.floats(-5, 5), st.sampled_from(PRIORS), st.integers(0, 2))
def test_any_graph_matches_dense_quadrature(W, psi, prior, missing):
    case = simulate_car(W, psi, missing=missing, weighted=True)
    spectral, sparse = (car(case, prior=prior, engine=name) for name in ("spectral", "sparse"))
    assert_quantiles(quantile_table(spectral), case.dense_car(prior=prior).quantiles(), 2e-4)
    assert_quantiles(quantile_table(sparse), quantile_table(spectral), 1e-6)


@pytest.mark.slow
@pytest.mark.without_pymc
@pytest.mark.parametrize(("psi", "missing"), [(0, 0), (-7, 40), (9, 250), (16, 0)])
@pytest.mark.parametrize("kind", ["irregular", "queen", "rook"])
def test_the_engines_agree(kind, psi, missing):
    W = random_weights([400]) if kind == "irregular" else pmi.ArealGraph.lattice(20, 20, kind)
    case = simulate_car(W, psi, missing=missing)
    sparse, spectral = (car(case, prior="reference", engine=e) for e in ("sparse", "spectral"))
    assert_quantiles(quantile_table(sparse), quantile_table(spectral), 1e-5)


@pytest.mark.parametrize("missing", [0, 3])
def test_an_intercept_on_a_ring_is_refused_under_the_default_prior(engine, missing):
    with pytest.raises(ValueError, match=r'improper.*prior="jeffreys_rule"'):
        car(simulate_car(ring(25), missing=missing), engine=engine)


@pytest.mark.slow
@pytest.mark.without_pymc
@pytest.mark.parametrize("prior", PRIORS[1:])
@pytest.mark.parametrize("missing", [0, 3])
def test_the_other_priors_fit_a_ring(engine, prior, missing):
    case, expected = known_case("ring", prior, missing)
    assert_quantiles(quantile_table(car(case, prior=prior, engine=engine)), expected, 5e-5)


def test_the_least_eigenvector_is_checked_too_however_far_the_data_lie_from_it(engine):
    W = weights_of(pmi.ArealGraph.lattice(22, 22))
    case = simulate_car(W, psi=9).assign(a=np.linalg.eigh(W)[1][:, 0])
    with pytest.raises(ValueError, match="improper"):
        car(case, engine=engine)


def test_half_of_a_double_eigenspace_leaves_the_posterior_proper(engine):
    case = simulate_car(block_diag(ring(11), ring(13)))
    assert_quantiles(quantile_table(car(case, engine=engine)), case.dense_car().quantiles(), 5e-5)


def test_an_extreme_component_without_responses_is_improper(engine):
    case = simulate_car(block_diag(1 - np.eye(8), random_weights([20])))
    case = case.assign(y=case.table["y"].where(case.table.index >= 8))
    with pytest.raises(ValueError, match="miss that eigenvector"):
        car(case, engine=engine)
    expected = case.dense_car(prior="uniform").quantiles()
    assert_quantiles(quantile_table(car(case, prior="uniform", engine=engine)), expected, 5e-5)


@pytest.mark.slow
@pytest.mark.without_pymc
@pytest.mark.parametrize(("psi", "tolerance"), [(3, 2e-3), (0.5, 5e-3)])
def test_effects_and_missing_responses(psi, tolerance):
    case = simulate_car(random_weights([40, 1]), psi, missing=9, weighted=True)
    result, known = car(case), case.dense_car(step=0.012)
    sparse = car(case, engine="sparse").effects()
    np.testing.assert_allclose(sparse, result.effects(), atol=1e-7)
    for actual, expected in [
        (result.effects().to_numpy()[:, :4], known.effects()[:, :4]),
        (result.predict()[case.table["y"].isna()].to_numpy(), known.missing_responses()[:, :4]),
    ]:
        errors = np.abs(actual - expected) / (1e-9 + expected[:, [3]] - expected[:, [2]])
        assert errors[:, :2].max() < 2e-4
        assert errors.max() < tolerance


@pytest.mark.slow
@pytest.mark.without_pymc
def test_a_missing_region_that_holds_the_extreme_eigenvector():
    """A clique at the end of a chain, so that the eigenvector has faded where the data begin."""
    W = block_diag(1 - np.eye(8), np.eye(30, k=1) + np.eye(30, k=-1))
    W[0, 8] = W[8, 0] = 1
    case = simulate_car(W, psi=4)
    case = case.assign(y=case.table["y"].where(case.table.index >= 10))
    with pytest.warns(pmi.ReliabilityWarning, match=r'areas [0-7], .*no response.*"uniform"'):
        actual = car(case).predict().to_numpy()[:10]
    expected = case.dense_car(step=0.05).missing_responses()[:, :4]
    assert (np.abs(actual - expected) / (expected[:, [3]] - expected[:, [2]])).max() < 2e-3


@pytest.mark.slow
@pytest.mark.without_pymc
@pytest.mark.parametrize("seed", [0, 24])
def test_the_reference_prior_on_a_torus(engine, seed):
    case = simulate_car(np.kron(ring(6), np.eye(6)) + np.kron(np.eye(6), ring(6)), seed=seed)
    result = car(case, prior="reference", engine=engine)
    assert_quantiles(quantile_table(result), case.dense_car(prior="reference").quantiles(), 5e-5)
    squared = result._solved.solution.table.engine.statistics(np.array([44.0, 48.0])).reference
    assert np.diff(np.log(squared)) == pytest.approx(-8)


def test_effects_that_are_uncertain_through_rho_alone():
    case = simulate_car(pmi.ArealGraph.lattice(30, 30), psi=0)
    result = car(
        Case("y ~ 0 + dummy", case.table.assign(dummy=1.0 * (case.table.index == 0)), case.graph)
    )
    ends = result.summary().loc["rho", ["lower", "upper"]].to_numpy(dtype=float)
    expected = np.sort(np.outer(case.graph.adjacency @ case.y, ends))[100:]
    errors = result.effects()[["lower", "upper"]].to_numpy()[100:] - expected
    assert np.abs(errors / np.diff(expected)).max() < 5e-3


def test_draws_of_the_effects(engine):
    result = car(
        simulate_car(GRAPHS["weighted"], missing=9, weighted=True), engine=engine, draws=500
    )
    draws = result.sample_effects().posterior["phi"].to_numpy().reshape(2000, -1)
    effects = result.effects()
    for end, probability in [("lower", 0.025), ("upper", 0.975)]:
        below = (draws < effects[end].to_numpy()).mean(axis=0)
        np.testing.assert_allclose(below, probability, atol=4.5 * np.sqrt(0.025 * 0.975 / 2000))


def test_leave_one_out_terms_are_the_conditional_densities(engine):
    case = simulate_car(GRAPHS["irregular"], missing=6, weighted=True)
    result, seen = car(case, engine=engine, draws=40, chains=1), case.table["y"].notna().to_numpy()
    terms = result._solved.log_likelihood()[0]
    *beta, sigma2, rho = (each[0] for each in parameter_draws(result.idata, "rho"))
    for k in range(40):
        whole = dense_car.covariance(
            weights_of(case.graph), sigma2[k], rho[k], case.table["weights"]
        )
        P = np.linalg.inv(np.asarray(whole)[seen][:, seen])
        error = P @ (case.y - case.X @ np.array(beta)[:, k]) / np.diag(P)
        np.testing.assert_allclose(terms[k], stats.norm.logpdf(error, 0, np.diag(P) ** -0.5), 1e-6)


def test_maximum_likelihood_is_that_of_spatialreg_with_the_intervals_of_eq_16(engine):
    result = car(columbus(), method="ml", engine=engine)
    summary = result.summary()
    np.testing.assert_allclose(summary["estimate"], cases.COLUMBUS_CAR_ML, rtol=5e-6)
    assert result.max_log_likelihood == pytest.approx(-182.21977, abs=1e-5)
    assert "log likelihood -182.2198" in repr(result)

    W, X, (sigma2, rho) = weights_of(result.graph), columbus().X, summary["estimate"].iloc[-2:]
    v = np.linalg.eigvalsh(W) / (1 - rho * np.linalg.eigvalsh(W))
    g2 = v @ v - v.sum() ** 2 / 49
    beta = np.diag(sigma2 * np.linalg.inv(X.T @ (np.eye(49) - rho * W) @ X))
    half = stats.norm.ppf(0.975) * np.sqrt([*beta, 2 * sigma2**2 * (v @ v) / (49 * g2), 2 / g2])
    np.testing.assert_allclose(summary["upper"] - summary["estimate"], half, rtol=1e-6)
    sd = np.sqrt(np.diag(result.covariance())) * [1, 1, 1, sigma2, 1]
    np.testing.assert_allclose(stats.norm.ppf(0.975) * sd, half, rtol=1e-6)
    with pytest.raises(ValueError, match="DIC needs a posterior"):
        result.dic()
    assert (
        result.idata.posterior["rho"].max() < result.graph.rho_range[1] < summary["upper"].iloc[-1]
    )


@pytest.mark.parametrize(("psi", "engine"), [(-1.5, "spectral"), (1.5, "sparse")])
def test_maximum_likelihood_with_weights_and_missing_responses(psi, engine):
    case = simulate_car(random_weights([60]), psi, missing=10, weighted=True)
    W, seen = weights_of(case.graph), case.table["y"].notna().to_numpy()

    def deviance(point):
        whole = dense_car.covariance(W, *point[-2:], case.table["weights"].to_numpy())
        return -stats.multivariate_normal.logpdf(case.y, case.X @ point[:-2], whole[seen][:, seen])

    def profile(last):
        whole = dense_car.covariance(W, *last, case.table["weights"].to_numpy())
        weighted = np.linalg.solve(whole[seen][:, seen], case.X).T
        return deviance(np.r_[np.linalg.solve(weighted @ case.X, weighted @ case.y), last])

    result = car(case, method="ml", engine=engine)
    estimate, upper = result.summary()[["estimate", "upper"]].to_numpy().T
    assert deviance(estimate) == pytest.approx(-result.max_log_likelihood, abs=1e-7)
    sd = (upper - estimate) / stats.norm.ppf(0.975)
    for step in np.diag(sd) / 1000:
        assert deviance(estimate + step) == pytest.approx(deviance(estimate - step), abs=2e-8)
    steps, centre = np.diag(sd[-2:]) / 200, estimate[-2:]
    hessian = [
        [
            sum(i * j * profile(centre + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(np.array(hessian) * 200**2 / 4)), 1, rtol=2e-3)


def test_areas_without_rows_are_missing_responses():
    case = simulate_car(GRAPHS["irregular"], missing=5)
    present = Case(case.formula, case.table.dropna().rename_axis("area").reset_index(), case.graph)
    pd.testing.assert_frame_equal(car(present).summary(), car(case).summary())
    with pytest.raises(ValueError, match=r"covariates of every area.*have no row"):
        car(present, prior="reference")
    with pytest.warns(pmi.ReliabilityWarning, match="have no row, so the model"):
        _ = car(present).model


@pytest.mark.slow
def test_a_fit_pickles_and_repeats(engine):
    case = simulate_car(GRAPHS["irregular"], missing=5)
    result, again = (car(case, prior="reference", engine=engine, draws=20) for _ in range(2))
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.predict(), again.predict())
    assert copy.sample_effects().posterior["phi"].equals(again.sample_effects().posterior["phi"])


CASE = simulate_car(GRAPHS["irregular"], missing=1, weighted=True)


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (cases.simulate(GRAPHS["irregular"], layout="repeated"), {}, "have several rows"),
        (
            CASE.assign(weights=CASE.table["weights"] + 0 * CASE.table["y"]),
            {},
            "no positive weight",
        ),
        (CASE, {"method": "sgs"}, "Choose from 'auto', 'exact', 'ml'"),
        (CASE, {"prior": "inla"}, "'independence_jeffreys'"),
        (CASE, {"method": "ml", "prior": "uniform"}, "has no prior"),
        (simulate_car(1 - np.eye(9)), {"prior": "reference"}, "rho cannot be told"),
        (simulate_car(1 - np.eye(9)), {"prior": "uniform"}, "rho cannot be told"),
        (
            Case(
                "y ~ 0 + a", simulate_car(ring(9)).table.eval("y = 1 + a"), pmi.ArealGraph(ring(9))
            ),
            {"prior": "uniform"},
            "reproduce the response",
        ),
    ],
)
def test_refusals(case, options, message):
    with pytest.raises(ValueError, match=message):
        car(case, **options)


def test_nearly_tied_extremes_get_a_warning_from_the_sparse_engine():
    W = GRAPHS["irregular"]
    with pytest.warns(pmi.ReliabilityWarning, match="nearly coincide"):
        car(simulate_car(block_diag(W, W * (1 - 1e-10))), engine="sparse")
