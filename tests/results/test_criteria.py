"""Fitted values, the covariance matrix and DIC of the Gaussian models."""

import numpy as np
import pytest
from scipy import special, stats

from tests import dense, dense_car
from tests.cases import GRAPHS, simulate, simulate_car, weights_of


def assert_dic(result, case, covariance, psi):
    posterior = result.idata.posterior
    beta, log_variance = posterior["beta"][0].to_numpy(), np.log(posterior["sigma2"][0].to_numpy())

    def deviance(beta, log_variance, psi):
        normal = stats.multivariate_normal(case.X @ beta, np.exp(log_variance) * covariance(psi))
        return -2 * normal.logpdf(case.y)

    mean = np.mean(list(map(deviance, beta, log_variance, psi)))
    gap = mean - deviance(beta.mean(axis=0), log_variance.mean(), psi.mean())
    np.testing.assert_allclose(result.dic(), [mean + gap, mean, gap], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"prior": "best"}, {"engine": "sparse"}, {"spatial": "none"}], ids=str
)
def test_dic_has_the_icar_effect_integrated_out(options):
    case = simulate(GRAPHS["irregular"], layout="everything")
    result = case.fit(chains=1, draws=30, **options)
    loadings = dense.loadings(GRAPHS["irregular"], case.table["area"].to_numpy())
    field = loadings @ dense.pseudo_inverse(GRAPHS["irregular"]) @ loadings.T
    if "spatial" in options:
        field, psi = 0, np.zeros(30)
    else:
        psi = np.log(result.idata.posterior["tau"][0].to_numpy())
    noise = np.diag(1 / case.table["weights"])
    assert_dic(result, case, lambda psi: noise + field / np.exp(psi), psi)


def test_dic_of_a_car_with_missing_responses():
    case = simulate_car(GRAPHS["irregular"], missing=5, weighted=True)
    result = case.fit(spatial="car", chains=1, draws=30)
    (low, high), seen = case.graph.rho_range, case.table["y"].notna().to_numpy()

    def covariance(psi):
        rho, weights = low + (high - low) * special.expit(psi), case.table["weights"].to_numpy()
        return dense_car.covariance(weights_of(case.graph), 1, rho, weights)[seen][:, seen]

    rho = result.idata.posterior["rho"][0].to_numpy()
    assert_dic(result, case, covariance, special.logit((rho - low) / (high - low)))


def test_fitted_values_are_the_means_of_predictions():
    case = simulate(GRAPHS["irregular"], layout="everything")
    result = case.fit(offset=np.arange(len(case.table)) / 9)
    np.testing.assert_allclose(result.fitted(), result.predict()["mean"], atol=1e-10)


def test_the_covariance_matrix_takes_logarithms_of_the_variances():
    result = simulate(GRAPHS["irregular"]).fit(chains=1)
    draws, matrix = result.idata.posterior.isel(chain=0), result.covariance()
    assert list(matrix) == ["beta[Intercept]", "beta[a]", "beta[b]", "log(sigma2)", "log(tau)"]
    columns = np.column_stack([draws["beta"], np.log(draws["sigma2"]), np.log(draws["tau"])])
    np.testing.assert_allclose(matrix, np.cov(columns.T))
