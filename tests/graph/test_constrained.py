"""The constrained factor against dense algebra on the constraints' null space."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

import pymc_icar as pmi
from pymc_icar.graph._constrained import ConstrainedPrecision, Constraints
from pymc_icar.graph._use import laplacian_of
from tests import cases


@given(
    sizes=st.lists(st.integers(1, 6), min_size=1, max_size=4).filter(lambda sizes: max(sizes) > 1),
    links=st.integers(0, 3),
    mass=st.sampled_from([0.0, 1e-6, 1.0, 1e6]),
    seed=st.integers(0, 99),
)
def test_it_is_the_inverse_on_the_null_space(sizes, links, mass, seed):
    """Rows of the design that join components put several constraints in one block."""
    rng = np.random.default_rng(seed)
    laplacian = laplacian_of(pmi.ArealGraph(cases.random_weights(sizes, seed, weighted=True)))
    n, linked = laplacian.n, np.flatnonzero(laplacian.sizes > 1)
    contrasts = np.vstack([laplacian.incidence.T.toarray(), np.eye(n)[laplacian.islands]])
    design = np.vstack([np.eye(n), rng.normal(size=(links, n)) * (rng.random((links, n)) < 0.3)])
    constraints = Constraints(laplacian.membership[linked], laplacian.anchors[linked])
    precision = ConstrainedPrecision(sp.csr_array(contrasts), sp.csr_array(design), constraints)
    G, basis = np.vstack([contrasts, design]), null_space(constraints.matrix.toarray())
    for _ in range(2):
        weights = rng.uniform(0.5, 2, len(G)) * np.where(
            np.arange(len(G)) < len(contrasts), 1, mass
        )
        reduced = basis.T @ (weights * G.T) @ G @ basis
        covariance = basis @ np.linalg.solve(reduced, basis.T)
        factor = precision.at(weights)
        close = {"rtol": 1e-7, "atol": 1e-9 * covariance.max()}
        np.testing.assert_allclose(factor.solve(np.eye(n)), covariance, **close)
        shares = np.arange(n) % 2
        by_share = (design @ covariance * design) @ np.eye(2)[shares]
        np.testing.assert_allclose(factor.covariances(shares), by_share.T, **close)
        assert factor.log_det == pytest.approx(np.linalg.slogdet(reduced)[1], abs=1e-8)


def test_an_indefinite_matrix_is_reported():
    one, none = sp.eye_array(2, format="csr"), Constraints(sp.csr_array((0, 2)), np.zeros(0, int))
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        ConstrainedPrecision(one, one, none).at(np.array([1.0, -2.0, 1.0, 1.0]))
