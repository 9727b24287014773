"""The compiled pseudolikelihood and its maximum, against the definition."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pymc_icar.autologistic._coupling import Network
from pymc_icar.autologistic._pseudolikelihood import Problem, separation_in
from tests import autologistic_reference as reference
from tests.cases import any_weights
from tests.distributions.helpers import central_differences


@given(any_weights, st.integers(0, 2**16))
def test_value_score_and_information(A, seed):
    rng, n = np.random.default_rng(seed), len(A)
    X, offset, y = rng.normal(3, 2, (n, 2)), rng.normal(size=n), rng.integers(2, size=n)
    problem = Problem.standardised(Network(sp.csr_array(A)), X, offset, y, "ab")

    def slow(parameters):
        *beta, eta = problem.to_user @ parameters
        return reference.log_pseudolikelihood(A, y, offset + X @ beta, eta)

    point = problem.at(rng.normal(0, 0.5, 3))
    hessian = central_differences(lambda parameters: problem.at(parameters).score, point.parameters)
    assert point.value == pytest.approx(slow(point.parameters), rel=1e-10)
    np.testing.assert_allclose(point.score, central_differences(slow, point.parameters), atol=1e-6)
    np.testing.assert_allclose(np.tril(point.information), -np.tril(hessian), atol=1e-6)


@given(any_weights, st.integers(0, 2**16), st.booleans())
def test_one_covariate_separates_if_the_two_ranges_do_not_overlap(A, seed, strong):
    rng, n = np.random.default_rng(seed), len(A)
    y = np.arange(n) % 2
    x = 1e3 * (rng.integers(4, size=n) + (2 + strong) * y)
    X = np.column_stack([np.ones(n), x])
    problem = Problem.standardised(Network(sp.csr_array(A)), X, np.zeros(n), y, "ab")
    assert (separation_in(problem, X, "ab") is not None) == (x[y == 0].max() <= x[y == 1].min())
