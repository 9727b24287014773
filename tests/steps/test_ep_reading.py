"""Tensors evaluated at many points, and read as linear forms, against PyTensor's own values."""

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from pytensor.raise_op import Assert
from scipy.special import logit

from pymc_icar.steps._ep_linear import Linear, Nonlinear
from pymc_icar.steps._numeric import Evaluator, Points

RNG = np.random.default_rng(1)
M, ROWS, MASK = RNG.normal(size=(6, 6)), np.array([4, 0, 0, 5, 2, 2]), np.arange(6) % 3 == 0
DATA = pytensor.shared(RNG.uniform(1, 2, 6))
SPARSE = pytensor.sparse.as_sparse_variable(sp.csr_matrix(M * (M > 0)))
# Each takes a vector of six to another, linearly, given a positive s.
LINEAR = {
    "indexed": lambda x, s: x[ROWS],
    "reversed": lambda x, s: x[::-1],
    "masked": lambda x, s: pt.concatenate([x[MASK], [0], x[:3]]),
    "stacked": lambda x, s: pt.stack([x[k] for k in ROWS]),
    "transposed": lambda x, s: x.reshape((2, 3)).T.ravel(),
    "crossed": lambda x, s: (x[:2, None] + x[None, 3:]).flatten(),
    "repeated": lambda x, s: pt.repeat(x[:3], 2) - pt.tile(x[4:], 3),
    "filled": lambda x, s: pt.full_like(x, x[1]) + pt.ones_like(x) / x.shape[0],
    "set": lambda x, s: pt.set_subtensor(x[:2], 2 * x[4:]),
    "incremented": lambda x, s: pt.inc_subtensor(pt.ones(6)[ROWS], x),
    "switched": lambda x, s: pt.where(MASK, x, -x[0]),
    "centred": lambda x, s: x - x.mean(),
    "summed": lambda x, s: (M * x).sum(axis=1),
    "product": lambda x, s: M @ x + pt.dot(x, M) + pt.dot(x, x.shape[0] * DATA),
    "batched product": lambda x, s: (M[:4, :3].reshape(2, 2, 3) @ x.reshape((2, 3, 1))).ravel()[
        ROWS % 4
    ],
    "einsum": lambda x, s: pt.einsum("ij,j->i", M, x),
    "sparse": lambda x, s: pytensor.sparse.structured_dot(SPARSE, x[:, None])[:, 0],
    "cumulated": lambda x, s: pt.cumsum(x),
    "solved": lambda x, s: pt.linalg.solve(M, x),
    "data": lambda x, s: DATA * x / DATA[::-1] + 1,
    "logged": lambda x, s: pt.log(DATA * pt.exp(x / 9) ** 2 / pt.exp(x / 9)[ROWS]),
    "scaled": lambda x, s: s * x,
    "scaled by row": lambda x, s: x / pt.sqrt(1 + s * MASK),
    "scaled product": lambda x, s: (s * M) @ x,
}
OTHERS = {
    "softplus": lambda x, s: pt.softplus(x) + pt.clip(x, -s, s) + pt.log1mexp(-s),
    "softmax": lambda x, s: pt.special.softmax(x, axis=-1) + pt.logsumexp(x) + x.max(),
    "random index": lambda x, s: pt.as_tensor(M)[pt.floor(5 * s / (1 + s)).astype(int)] * x,
    "two that vary": lambda x, s: pt.outer(x, x) @ x + pt.prod(x),
    "conditions": lambda x, s: pt.switch(pt.all([s > 1, (x > -3).all()]), x, 2),
}
X, S = pt.dvector("x"), pt.dscalar("s")


def at(tensor, count, seed=0):
    """Points, and PyTensor's values there."""
    rng = np.random.default_rng(seed)
    points = Points(Evaluator([tensor]), count)
    points.give({X: rng.normal(size=(count, 6)), S: rng.lognormal(size=count)})
    function = pytensor.function([X, S], tensor, mode="FAST_COMPILE", on_unused_input="ignore")
    return points, np.array(list(map(function, points[X], points[S])))


def assert_reads(tensor, link="identity", inverse=lambda x: x):
    probes, expected = at(tensor, 5)
    linear = Linear({X: None}, [S], probes)
    form, scales = linear.form(tensor, link), np.exp(linear.scales.logs(probes))
    found = form.offset + sum(scales[:, [k]] * (probes[X] @ A.T) for k, A in form.slopes.items())
    np.testing.assert_allclose(found, inverse(expected), 1e-7, 1e-7 * np.abs(found).max())


@pytest.mark.parametrize("name", LINEAR | OTHERS)
def test_values_at_many_points(name):
    tensor = (LINEAR | OTHERS)[name](X, S)
    points, expected = at(tensor, 7)
    np.testing.assert_allclose(points[tensor], expected, 1e-7, 1e-12)
    assert points.varies(tensor)


def test_a_check_that_fails_at_some_points_makes_those_nan():
    points = at(S, 20)[0]
    checked = Assert()(X, S > 1)
    np.testing.assert_array_equal(np.isnan(points[checked]).all(axis=1), points[S] <= 1)


@pytest.mark.parametrize("name", LINEAR)
def test_each_linear_operation(name):
    assert_reads(LINEAR[name](X, S))


@given(st.lists(st.sampled_from([name for name in LINEAR if name != "logged"]), max_size=4))
def test_any_chain_of_them(names):
    tensor = X + 0
    for name in names:
        tensor = LINEAR[name](tensor, S)
    assert_reads(tensor)


@pytest.mark.parametrize(
    "probability",
    [
        lambda x: pt.sigmoid(x)[ROWS],
        lambda x: 1 / (1 + pt.exp(-x)),
        lambda x: pt.exp(x) / (pt.exp(x) + DATA),
        lambda x: 1 - pt.sigmoid(S * x),
    ],
)
def test_ways_to_write_a_logit(probability):
    assert_reads(probability(X), "logit", logit)


@pytest.mark.parametrize(
    "function", [pt.abs, pt.cumprod, pt.sort, lambda x: x - x.max(), lambda x: pt.dot(x, x)]
)
def test_nothing_else_is_taken_for_linear(function):
    tensor = function(X)
    with pytest.raises(Nonlinear):
        Linear({X: None}, [S], at(tensor, 5)[0]).form(tensor)
