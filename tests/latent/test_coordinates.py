"""A draw that is moved to other scales is the one that its own noise gives there."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pymc_icar.latent._coordinates import _Prior, _shares

DRAWS = 5


@given(st.integers(0, 2**32), st.integers(2, 30), st.integers(1, 3), st.floats(0, 0.7))
def test_a_moved_draw_against_a_dense_solve(seed, size, count, reach):
    rng = np.random.default_rng(seed)
    contrasts = np.vstack([np.diff(np.eye(size), axis=0), np.eye(size)])
    scales, weights = rng.integers(count, size=len(contrasts)), rng.lognormal(size=len(contrasts))
    ratios = np.exp(rng.uniform(-reach, reach, (count, DRAWS)))
    B, sites = contrasts.T * np.sqrt(weights), np.diag(rng.lognormal(size=size))
    e = rng.normal(size=(len(contrasts), DRAWS))
    of_sites, more = rng.normal(size=(2, size, DRAWS))

    solve = partial(np.linalg.solve, B @ B.T + sites)
    prior = _Prior(_shares(sp.csr_array(contrasts), scales), weights)
    at_node = solve(B @ e + of_sites)
    moved = prior.move(at_node, prior.sources(e.__getitem__), ratios, solve, more.copy())

    for k in range(DRAWS):
        own = B / ratios[scales, k]
        precision = own @ own.T + sites
        gap = moved[:, k] - np.linalg.solve(precision, own @ e[:, k] + (of_sites + more)[:, k])
        # The steps stop at about a tenth of a standard deviation, over all the coordinates.
        assert gap @ precision @ gap < 0.011
