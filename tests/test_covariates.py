"""The one check of separation, against its definition for one covariate and for a factor."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_icar._covariates import find_separation

shifts = st.sampled_from([0, 1e4, 1e8, 1e11])


@given(st.integers(0, 2**16), shifts, st.integers(0, 3))
def test_events_at_one_value_separate_if_it_is_an_extreme(seed, shift, value):
    x = np.random.default_rng(seed).permutation(30) % 4
    found = find_separation(np.c_[np.ones(30), shift + x], -1.0 * (x != value), "ab")
    assert (found is not None) == (value in (0, 3))
    assert found is None or (found.rows == (x != value)).all()


@given(st.integers(0, 2**16), shifts)
def test_a_category_without_events_is_named_with_its_rows(seed, shift):
    rng = np.random.default_rng(seed)
    empty = rng.permutation(30) < 3
    X = np.c_[np.ones(30), shift + rng.permutation(30) % 5, empty]
    found = find_separation(X, -1.0 * empty, ["one", "x", "category"])
    assert found.columns == ["category"]
    np.testing.assert_array_equal(found.rows, empty)
