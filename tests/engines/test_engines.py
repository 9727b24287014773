"""Every engine against dense matrices, in the engine's own coordinates."""

import numpy as np
import pytest
from hypothesis import given

from pymc_icar.engines._design import standardise
from pymc_icar.engines._spectral import SpectralEngine
from pymc_icar.engines._table import Table
from tests import dense
from tests.cases import GRAPHS, any_weights, simulate

PSI = np.linspace(-9, 9, 13) + 0.123


def engine_for(case, columns=slice(None)):
    X, laplacian = case.X[:, columns], case.graph._operator
    return SpectralEngine(laplacian, standardise(X, case.y, laplacian, range(X.shape[1])))


def assert_terms_are_dense(terms, design, W):
    Z = np.column_stack([design.basis, design.residual])
    for psi, log_det, root in zip(PSI, terms.log_det, terms.root, strict=True):
        omega = dense.covariance(W, 1, np.exp(psi))
        assert log_det == pytest.approx(np.linalg.slogdet(omega)[1], abs=1e-8)
        expected = np.linalg.cholesky(Z.T @ np.linalg.solve(omega, Z)).T
        np.testing.assert_allclose(root @ np.linalg.inv(expected), np.eye(len(root)), atol=1e-7)
    expected = dense.log_reference_prior(W, design.basis, PSI)
    np.testing.assert_allclose(np.log(terms.reference) / 2, expected, atol=1e-6)


@given(any_weights)
def test_terms(W):
    engine = engine_for(simulate(W))
    assert_terms_are_dense(engine.terms(PSI), engine.design, W)
    assert_terms_are_dense(Table(engine).terms(PSI), engine.design, W)


@pytest.mark.parametrize("name", GRAPHS)
def test_terms_without_an_intercept(name):
    engine = engine_for(simulate(GRAPHS[name]), slice(1, None))
    assert_terms_are_dense(engine.terms(PSI), engine.design, GRAPHS[name])


@pytest.mark.parametrize("name", GRAPHS)
def test_traces_of_the_spatial_share(name):
    W = GRAPHS[name]
    share = np.eye(len(W)) - np.linalg.inv(dense.covariance(W, 1, np.exp(0.3)))
    expected = np.trace(share), np.trace(share @ share)
    np.testing.assert_allclose(engine_for(simulate(W)).spatial_share_sums(0.3), expected)


def test_the_reference_prior_keeps_its_known_tails():
    engine = engine_for(simulate(GRAPHS["weighted"]))
    log_prior = np.log(engine.terms(np.array([-41.0, -40, 30, 31])).reference) / 2
    np.testing.assert_allclose(np.diff(log_prior)[[0, 2]], [1, -1], atol=1e-6)
