"""Positive definite matrices whose factors have every shape."""

import numpy as np
import scipy.sparse as sp

import pymc_icar as pmi
from pymc_icar.cholesky._analysis import analyse, upper_triangle
from pymc_icar.cholesky._factor import Factor


def definite(W, seed=0):
    """With entries of both signs, and rows of very different sizes."""
    rng, upper = np.random.default_rng(seed), sp.triu(sp.csr_array(W), 1, format="csr")
    upper.data = upper.data * rng.choice([-1.0, 1.0], upper.nnz)
    links = upper + upper.T
    matrix = links + sp.diags_array(abs(links).sum(axis=1) + rng.uniform(0.01, 1, W.shape[0]))
    scales = sp.diags_array(rng.lognormal(0, 2, W.shape[0]))
    return sp.csr_array(scales @ matrix @ scales)


def random_links(n, each, seed=0):
    """Far from planar, so the factor fills in."""
    ends = np.random.default_rng(seed).integers(n, size=(2, int(each * n)))
    upper = sp.triu(sp.csr_array((np.ones(ends.shape[1]), np.sort(ends, axis=0)), (n, n)), 1)
    return sp.csr_array((upper + upper.T).sign())


def queen(rows, columns):
    return pmi.ArealGraph.lattice(rows, columns, "queen").adjacency


def factor_of(matrix, **options):
    upper = upper_triangle(matrix)
    return Factor(analyse(upper, **options), upper.data)
