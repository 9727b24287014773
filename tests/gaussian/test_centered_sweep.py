"""The theorems on centring, checked on the matrices of the compiled sweep itself."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

import pymc_icar as pmi
from pymc_icar.gaussian._centered_sweep import centered_sweep, noise_size
from tests import cases, dense

precisions = st.floats(-3, 3).map(np.exp)


def autoregression(W, tau, precision=0.0, pull=None):
    """a, A and B such that a sweep takes x to a + A x + B noise."""
    laplacian = pmi.ArealGraph(W)._operator
    n, pull = len(W), np.zeros(len(W)) if pull is None else pull

    def sweep(joined):
        return centered_sweep(laplacian, joined[:n], tau, precision, pull, joined[n:])

    units = np.eye(n + noise_size(laplacian))
    constant = sweep(0 * units[0])
    matrix = np.array([sweep(unit) - constant for unit in units]).T
    anywhere = np.random.default_rng(0).normal(size=len(units))
    assert_close(sweep(anywhere), constant + matrix @ anywhere)
    return constant, matrix[:, :n], matrix[:, n:]


def stationary(constant, A, B):
    assert abs(np.linalg.eigvals(A)).max() < 1 - 1e-6
    return np.linalg.solve(np.eye(len(A)) - A, constant), solve_discrete_lyapunov(A, B @ B.T)


def centring(W):
    return dense.laplacian(W) @ dense.pseudo_inverse(W)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("name", ["lattice", "weighted"])
def test_without_data_it_is_the_algorithm_of_ferreira_2019(name):
    """Lemma 4.7."""
    W, tau = cases.GRAPHS[name], 2.5
    _, A, B = autoregression(W, tau)
    D, L = np.diag(W.sum(axis=1)), np.tril(W)
    assert_close(A, centring(W) @ np.linalg.solve(D - L, L.T))
    assert_close(B[:, :-1], centring(W) @ np.linalg.solve(D - L, np.sqrt(D / tau)))
    assert not B[:, -1].any()


@given(cases.any_weights, precisions)
@example(cases.GRAPHS["disconnected"], 0.3)
def test_the_limit_without_data_is_the_sum_zero_prior(W, tau):
    """Ferreira (2019), Theorem 4.1, on each component."""
    constant, A, B = autoregression(W, tau)
    expected = dense.pseudo_inverse(W) / tau
    assert_close(A @ expected @ A.T + B @ B.T, expected)
    mean, covariance = stationary(constant, A, B)
    assert not mean.any()
    assert_close(covariance, expected)


@given(cases.any_weights, precisions, precisions, st.floats(-50, 50))
@example(cases.GRAPHS["disconnected"], 0.3, 2.0, 10.0)
def test_the_limit_with_data_is_both_the_centred_and_the_sum_zero_conditional(
    W, tau, sigma2, shift
):
    """Ferreira, Porter & Franck (2021), Propositions 3.1 and 3.2 and Theorem 3.1."""
    H, P = dense.laplacian(W), centring(W)
    residual = shift + np.random.default_rng(1).normal(size=len(W))
    mean, covariance = stationary(*autoregression(W, tau / sigma2, 1 / sigma2, residual / sigma2))

    uncentred = np.linalg.inv(np.eye(len(W)) + tau * H)
    assert_close(mean, P @ uncentred @ residual)
    assert_close(covariance, sigma2 * P @ uncentred @ P.T)

    null = pmi.ArealGraph(W).n_components
    values, vectors = (part[..., null:] for part in np.linalg.eigh(H))
    sum_zero = vectors / (1 + tau * values) @ vectors.T
    assert_close(mean, sum_zero @ residual)
    assert_close(covariance, sigma2 * sum_zero)


def test_with_data_the_levels_must_be_drawn():
    W = cases.GRAPHS["lattice"]
    constant, A, B = autoregression(W, 1.0, 1.0)
    _, exact = stationary(constant, A, B)
    _, without_levels = stationary(constant, A, B[:, : len(W)])
    assert abs(without_levels - exact).max() > 0.01 * exact.max()


def test_negligible_data_give_the_prior():
    W = cases.GRAPHS["disconnected"]
    _, covariance = stationary(*autoregression(W, 1.0, 1e-40))
    assert_close(covariance, dense.pseudo_inverse(W))


def test_the_result_sums_to_zero_and_the_arguments_are_kept():
    laplacian = pmi.ArealGraph(cases.GRAPHS["disconnected"])._operator
    rng = np.random.default_rng(2)
    arrays = [rng.normal(size=size) for size in (laplacian.n, laplacian.n, noise_size(laplacian))]
    field, pull, noise = passed = [array.copy() for array in arrays]
    result = centered_sweep(laplacian, field, 1.0, 2.0, pull, noise)
    np.testing.assert_allclose(laplacian.membership @ result, 0, atol=1e-13)
    assert result[laplacian.islands].tolist() == [0.0]
    np.testing.assert_equal(passed, arrays)
