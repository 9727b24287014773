import numpy as np
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import cases, dense
from tests.cases import columbus, counties
from tests.checks import assert_draws_have_quantiles, parameter_draws, quantile_table


@pytest.fixture(scope="module")
def result(engine):
    with pytest.warns(pmi.ReliabilityWarning, match="49 areas, fewer than 400"):
        return columbus().fit(method="spm", draws=5000, engine=engine)


def test_columbus_mode(result):
    np.testing.assert_allclose(result.summary()["estimate"], cases.COLUMBUS_MODE, rtol=1e-5)


def test_county_mode():
    # The known values have six decimals, which for the smallest is less than 1e-5 relative.
    estimate = counties().fit(method="spm").summary()["estimate"]
    np.testing.assert_allclose(estimate, cases.COUNTIES_MODE, rtol=1e-5, atol=5e-7)


def test_intervals_come_from_the_expected_information(result):
    case, table = columbus(), quantile_table(result)
    sigma2, tau = table[-2:, 1]
    covariance = dense.covariance(case.graph.adjacency, sigma2, tau)
    precision = np.linalg.inv(covariance)
    slopes = np.eye(49), precision @ (sigma2 * np.eye(49) - covariance)
    information = np.array([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    information[1, 1] += tau / (0.5 + tau) ** 2
    variances = np.r_[
        np.diag(np.linalg.inv(case.X.T @ precision @ case.X)), np.diag(np.linalg.inv(information))
    ]
    table[-2:] = np.log(table[-2:])
    expected = table[:, [1]] + np.outer(np.sqrt(variances), stats.norm.ppf(dense.PROBABILITIES))
    np.testing.assert_allclose(table, expected, rtol=1e-6)


def test_draws_follow_the_approximation(result):
    assert_draws_have_quantiles(parameter_draws(result.idata), quantile_table(result))
