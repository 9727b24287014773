"""The Moran basis against a dense eigendecomposition."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_icar as pmi
from pymc_icar.graph import _moran
from tests import cases, dense
from tests.dense_counts import moran_spectrum


def basis_of(W, X, attractive, repulsive=0):
    return _moran.moran_basis(pmi.ArealGraph(W)._operator, X, attractive, repulsive)


def covariates(n, seed=0):
    return np.column_stack([np.ones(n), 1e4 + np.random.default_rng(seed).normal(size=n)])


@pytest.fixture(params=["dense", "sparse"])
def solver(request, monkeypatch):
    monkeypatch.setattr(_moran, "DENSE_BELOW_AREAS", 0 if request.param == "sparse" else 10**6)


@pytest.mark.parametrize("sizes", [[150], [140, 8, 1, 1]])
def test_it_spans_both_ends_of_the_spectrum(solver, sizes):
    W, X = cases.random_weights(sizes, weighted=True), covariates(150)
    expected = moran_spectrum(W, X)[1][:, np.r_[:12, -5:0]]
    basis = basis_of(W, X, 12, 5)
    M = basis.vectors
    np.testing.assert_allclose(M @ M.T, expected @ expected.T, atol=1e-8)
    np.testing.assert_allclose(M.T @ dense.laplacian(W) @ M, np.diag(basis.roughness), atol=1e-9)


def test_every_copy_of_a_repeated_eigenvalue_is_found(solver, monkeypatch):
    W, X = cases.weights_of(pmi.ArealGraph.lattice(14, 14)), np.ones((196, 1))
    lanczos = _moran.eigsh

    def missing_the_second(operator, count, **options):
        if count == 1:
            return lanczos(operator, count, **options)
        values, vectors = lanczos(operator, count + 1, **options)
        return np.delete(values, -2), np.delete(vectors, -2, axis=1)

    monkeypatch.setattr(_moran, "eigsh", missing_the_second)
    M = basis_of(W, X, 20).vectors
    found = np.linalg.eigvalsh(M.T @ W @ M)[::-1]
    np.testing.assert_allclose(found, moran_spectrum(W, X)[0][:20], atol=1e-9)


@given(W=cases.any_weights, seed=st.integers(0, 99))
def test_it_is_orthonormal_and_orthogonal_to_the_covariates(W, seed):
    labels = pmi.ArealGraph(W).components
    X = np.column_stack([covariates(len(W), seed), labels[:, None] == np.unique(labels)])
    M = basis_of(W, X, "all", "all").vectors
    assert M.shape[1] == len(W) - labels.max() - 2
    np.testing.assert_allclose(M.T @ M, np.eye(M.shape[1]), atol=1e-10)
    np.testing.assert_allclose(M.T @ X / np.linalg.norm(X, axis=0), 0, atol=1e-10)


def test_all_of_both_kinds_includes_the_eigenvalue_zero():
    basis = basis_of(pmi.ArealGraph.lattice(5, 5), np.ones((25, 1)), "all", "all")
    assert basis.attractive + basis.repulsive < basis.vectors.shape[1] == 24


def test_asking_for_too_many_gives_the_number_available(solver):
    # Cliques in a ring have one attractive vector each.
    W = np.kron(np.eye(10), 1 - np.eye(15))
    W[np.arange(14, 150, 15), np.arange(15, 151, 15) % 150] = 0.1
    W, X = np.maximum(W, W.T), np.ones((150, 1))
    with pytest.raises(ValueError, match="attractive=12 asks for more than the 9 attractive"):
        basis_of(W, X, 12)
    with pytest.raises(ValueError, match="than the 140 repulsive"):
        basis_of(W, X, 0, 1000)


@pytest.mark.parametrize(
    ("counts", "message"),
    [((0, 0), "both 0"), ((-1, 0), "whole number"), ((2, "some"), '"all"'), ((2.5, 0), "whole")],
)
def test_bad_counts(counts, message):
    with pytest.raises(ValueError, match=message):
        basis_of(cases.GRAPHS["irregular"], np.ones((30, 1)), *counts)


def test_a_pattern_without_a_prior_is_refused():
    with pytest.raises(ValueError, match=r"constant on each of the graph's 4 .*connect"):
        basis_of(cases.GRAPHS["disconnected"], np.ones((26, 1)), "all", "all")


def test_a_large_map_needs_no_square_array():
    graph, X = pmi.ArealGraph.lattice(70, 71), covariates(4970)
    basis_of(pmi.ArealGraph.lattice(20, 20), covariates(400), 2)
    tracemalloc.start()
    basis_of(graph, X, 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < graph.n**2
