"""The perfect sampler against enumeration, and against coupling written from its definition."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from pymc_icar.autologistic import _coupling
from pymc_icar.autologistic import _coupling_kernel as kernel
from pymc_icar.autologistic._coupling import Coupler, Network, random_keys
from pymc_icar.autologistic._model import centred_field
from tests import autologistic_reference as reference
from tests.cases import GRAPHS, random_weights

LATTICE = GRAPHS["lattice"]


def draws(A, linear, eta, keys, max_sweeps=None):
    network = Network(sp.csr_array(A), max_sweeps)
    coupler, eta = Coupler(network), eta * network.unit
    field = centred_field(network.adjacency, linear, eta)
    return np.array([coupler.draw(field, eta, key) for key in keys])


@pytest.mark.parametrize(
    ("A", "eta"),
    [
        (LATTICE, 0.6),
        (LATTICE, 2.0),
        (3 * LATTICE, -0.4),
        (random_weights([6, 2, 1], weighted=True), 0.9),
        (random_weights([7], weighted=True), -0.9),
    ],
    ids=["lattice", "strong", "repulsive", "weighted", "weighted triangles that repel"],
)
def test_draws_match_enumeration(A, eta):
    rng = np.random.default_rng(1)
    linear = rng.normal(0, 0.5, len(A))
    reference.assert_distributed(draws(A, linear, eta, random_keys(rng, 40_000)), A, linear, eta)


def test_draws_that_need_several_runs_match_enumeration():
    """Fresh random numbers in each run would favour the states that coalesce early."""
    path, linear = np.eye(4, k=1) + np.eye(4, k=-1), np.full(4, -1.0)
    network, maps = Network(sp.csr_array(path)), []
    coupler, field = Coupler(network), centred_field(network.adjacency, linear, 2.0)
    for key in random_keys(np.random.default_rng(1), 20_000):
        coupler.clock["first_depth"] = 1
        maps.append(coupler.draw(field, 2.0, key))
    reference.assert_distributed(np.array(maps), path, linear, 2.0)


def scrambled(word):
    return int(kernel._scramble(np.uint64(word % 2**64)))


def every_start_run_forward(A, linear, eta, key, depth):
    maps, stride = reference.states(len(A)), int(kernel._STRIDE)
    for time in range(depth, 0, -1):
        word = scrambled(int(key) + time * stride)
        for i in range(len(A)):
            uniform = scrambled(word + (i + 1) * stride) / 2**64
            maps[:, i] = uniform < expit(linear[i] + eta * (maps - expit(linear)) @ A[i])
    return maps


@given(st.integers(0, 2**16), st.floats(-1.5, 1.5), st.booleans())
def test_a_draw_is_where_every_start_in_the_far_past_ends(seed, eta, weighted):
    rng, A = np.random.default_rng(seed), random_weights([5, 1], seed, weighted)
    A, linear, keys = A / A.max(), rng.normal(size=6), random_keys(rng, 1)
    network = Network(sp.csr_array(A))
    coupler = Coupler(network)
    coupler.clock["first_depth"] = 1
    field = centred_field(network.adjacency, linear, eta * network.unit)
    drawn = coupler.draw(field, eta * network.unit, keys[0])
    depth = int(coupler.clock["depth"][0]) + 7
    assert (every_start_run_forward(A, linear, eta, keys[0], depth) == drawn).all()


def test_draws_depend_on_their_keys_alone(monkeypatch):
    keys, linear = random_keys(np.random.default_rng(2), 200), np.zeros(9)
    expected = draws(LATTICE, linear, 2.0, keys)
    np.testing.assert_array_equal(draws(LATTICE, linear, 2.0, keys[::-1], 999)[::-1], expected)
    monkeypatch.setattr(_coupling, "PIECE", 100)
    np.testing.assert_array_equal(draws(LATTICE, linear, 2.0, keys), expected)


def test_long_work_returns_to_python_and_is_bounded(monkeypatch):
    monkeypatch.setattr(_coupling, "PIECE", 1000)
    network = Network(sp.csr_array(LATTICE), max_sweeps=300)
    coupler, field = Coupler(network), centred_field(network.adjacency, np.zeros(9), 30.0)
    assert coupler.attempt(field, 30.0, np.uint64(1)) is None
    with pytest.raises(RuntimeError, match=r"eta = 30.*max_sweeps=300 "):
        coupler.draw(field, 30.0, np.uint64(1))


def test_odds_beyond_floating_point():
    pair, keys = np.array([[0, 1.0], [1, 0]]), random_keys(np.random.default_rng(3), 400)
    network = Network(sp.csr_array(pair))
    maps = np.array([Coupler(network).draw(np.array([900.0, -800.0]), 800.0, key) for key in keys])
    assert maps[:, 0].all()
    assert maps[:, 1].mean() == pytest.approx(0.5, abs=4 * 0.5 / 20)


def test_a_network_pickled_with_its_links_as_a_plain_tuple_draws_alike():
    network, key = Network(sp.csr_array(LATTICE)), np.uint64(1)
    expected = Coupler(network).draw(np.zeros(9), 0.1, key)
    network.links = tuple(network.links)
    opened = pickle.loads(pickle.dumps(network))
    np.testing.assert_array_equal(Coupler(opened).draw(np.zeros(9), 0.1, key), expected)
