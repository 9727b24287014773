from types import SimpleNamespace

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import Interval
from pymc.exceptions import ImputationWarning, SamplingError
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import brentq

import pymc_icar as pmi
from tests import cases, dense
from tests.checks import assert_draws_have_quantiles
from tests.distributions.helpers import (
    assert_normal_moments,
    disconnected_on_purpose,
    sample,
)

N = 6
CONNECTED = cases.random_weights([N], seed=3, weighted=True)
SPLIT = cases.random_weights([3, 2, 1], seed=4, weighted=True)
Y, X = 2 + np.random.default_rng(5).normal(size=(2, N))


def effect(name="phi", W=CONNECTED, **options):
    return pmi.SumZeroICAR(name, W=W, **options)


def observe(mean, sigma=0.7, observed=Y, name="y"):
    return pm.Normal(name, mean, sigma, observed=observed)


def positive(name):
    return pm.LogNormal(name, 0, 0.5)


def stationary_moments(step, point):
    """Of the step's value variable, from the chain's affine map of state and noise."""
    name, sizes = step.vars[0].name, []
    size = len(point[name])

    def advance(joined):
        def standard_normal(count):
            sizes.append(count)
            return joined[size : size + count]

        step.rng, step.tune = SimpleNamespace(standard_normal=standard_normal), False
        return step.step(point | {name: joined[:size]})[0][name]

    constant = advance(np.zeros(3 * N))
    matrix = np.array([advance(unit) - constant for unit in np.eye(size + sizes[0])]).T
    A, B = matrix[:, :size], matrix[:, size:]
    return np.linalg.solve(np.eye(size) - A, constant), solve_discrete_lyapunov(A, B @ B.T)


def assert_targets_the_full_conditional(model, step):
    """Its stationary density is the model's own, at random values of the other variables."""
    rng, name = np.random.default_rng(6), step.vars[0].name
    shapes = {key: value.shape for key, value in model.initial_point().items()}
    point = {key: rng.normal(size=shape) for key, shape in shapes.items()}
    limit, logp = stats.multivariate_normal(*stationary_moments(step, point)), model.compile_logp()
    gaps = [logp(point | {name: x}) - limit.logpdf(x) for x in rng.normal(size=(5, *shapes[name]))]
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-8, equal_nan=False)


def regression(W=CONNECTED, **options):
    phi = effect(W=W, sigma=positive("scale"), **options)
    observe(pm.Normal("alpha") + pm.Normal("beta") * X + phi, positive("noise"))


def signs_and_quotients():
    phi = pm.Deterministic("copy", effect())
    observe(X - (1 - -phi / positive("a")) * pm.Data("b", 1.5) + pt.specify_shape(0.3 * phi, N))


EXACT = {
    "prior": lambda: pm.Deterministic("rate", pt.exp(effect(sigma=positive("scale")))),
    "prior beside other data": lambda: (effect(W=SPLIT), observe(pm.Normal("alpha"))),
    "regression": regression,
    "components and an island, scaled": lambda: regression(SPLIT, scale=True),
    "non-centred": lambda: observe(pm.Normal("alpha") + positive("scale") * effect()),
    "signs and quotients": signs_and_quotients,
    "zero multiple": lambda: observe(pm.Data("off", 0.0) * effect()),
    "precision": lambda: pm.Normal("y", effect(), tau=positive("tau"), observed=Y),
    "equal entries": lambda: observe(effect(), np.full(N, 2) * pt.full(N, positive("noise"))),
    "replicates": lambda: observe(effect() + pm.Normal("year", shape=(2, 1)), observed=[X, Y]),
    "latent": lambda: pm.Poisson(
        "counts", pt.exp(pm.Normal("eta", 1 + effect(), positive("noise"))), observed=range(N)
    ),
    "second effect": lambda: observe(effect() + effect("other", SPLIT)),
}


@disconnected_on_purpose
@pytest.mark.parametrize("build", EXACT.values(), ids=EXACT)
def test_the_update_is_exact(build):
    with pm.Model() as model:
        build()
    assert_targets_the_full_conditional(model, pmi.CenteredGibbs([model["phi"]], model=model))


def test_follows_set_data():
    with pm.Model() as model:
        observe(effect() + pm.Data("x", X), pm.Data("noise", 1.0), pm.Data("response", Y))
        step = pmi.CenteredGibbs()
        pm.set_data({"x": -Y, "noise": 0.4, "response": X})
    assert_targets_the_full_conditional(model, step)


def test_a_known_posterior_while_the_variances_move():
    """A switch picks both variances, so the posterior is a mixture of two normals."""
    scales, noises = np.array([0.6, 1.2]), np.array([0.9, 0.6])
    with pm.Model() as model:
        switch = pm.Bernoulli("switch", 0.5)
        phi = effect(sigma=pt.as_tensor(scales)[switch], default_transform=None)
        observe(1.6 + phi, pt.as_tensor(noises)[switch])
        step = pmi.CenteredGibbs(rng=1)

    # The switch is drawn here, since an interpreted PyMC step would take most of the time.
    point, rng, H, draws = (
        model.initial_point(),
        np.random.default_rng(2),
        dense.laplacian(CONNECTED),
        [],
    )
    for _ in range(3000):
        point, _ = step.step(point)
        draws.append(x := point["phi"])
        prior = (N - 1) * np.log(scales) + x @ H @ x / (2 * scales**2)
        likelihood = N * np.log(noises) + ((Y - 1.6 - x) ** 2).sum() / (2 * noises**2)
        point["switch"] = np.argmax(rng.gumbel(size=2) - prior - likelihood)

    priors = scales[:, None, None] ** 2 * dense.pseudo_inverse(CONNECTED)
    totals = priors + noises[:, None, None] ** 2 * np.eye(N)
    gains = priors @ np.linalg.inv(totals)
    means, variances = gains @ (Y - 1.6), np.diagonal(priors - gains @ priors, 0, 1, 2)
    odds = np.array([stats.multivariate_normal.pdf(Y - 1.6, cov=total) for total in totals])
    assert 0.2 < odds[0] / odds.sum() < 0.8

    def excess(x, area, probability):
        below = stats.norm.cdf(x, means[:, area], np.sqrt(variances[:, area]))
        return below @ odds / odds.sum() - probability

    expected = [[brentq(excess, -9, 9, (i, q)) for q in dense.PROBABILITIES] for i in range(N)]
    assert_draws_have_quantiles(np.transpose(draws)[:, None], expected)


def test_pymc_gives_the_other_variables_to_nuts_and_never_picks_this_step():
    with pm.Model() as model:
        observe(pm.Normal("alpha") + effect())
        assert list(assign_step_methods(model)[1]) == [pm.NUTS]
        idata = sample(10, tune=10, chains=1, step=pmi.CenteredGibbs(), progressbar=True)
    assert "diverging" in idata.sample_stats
    assert len(np.unique(idata.posterior["alpha"])) > 3
    assert len(np.unique(idata.posterior["phi"])) == 10 * N


@disconnected_on_purpose
def test_without_the_transform_it_makes_the_same_chain():
    chains = []
    for options in ({}, {"default_transform": None}):
        with pm.Model():
            observe(effect(W=SPLIT, **options))
            chains.append(sample(5, tune=2, chains=1, step=pmi.CenteredGibbs()).posterior["phi"])
    np.testing.assert_allclose(*chains, atol=1e-12)


def test_a_tuning_chain_starts_from_the_prior():
    with pm.Model() as model:
        effect(W=(path := pmi.ArealGraph.lattice(1, 12)), sigma=3, default_transform=None)
        step = pmi.CenteredGibbs()
    start, firsts = model.initial_point(), []
    for seed in range(300):
        step.rng = np.random.default_rng(seed)
        firsts.append(step.step(start)[0]["phi"])
    assert_normal_moments(np.array(firsts), 0, 9 * dense.pseudo_inverse(path.adjacency))
    assert not start["phi"].any()


def test_tuning_changes_only_the_start():
    with pm.Model() as model:
        effect()
        tuning, stopped = pmi.CenteredGibbs(rng=1), pmi.CenteredGibbs(rng=1)
    point, _ = tuning.step(model.initial_point())
    stopped.step(model.initial_point())
    stopped.stop_tuning()
    np.testing.assert_equal(tuning.step(point), stopped.step(point))


@pytest.mark.parametrize("tune", [0, 3])
def test_seed_reproduces_and_a_used_step_remembers_nothing(tune):
    with pm.Model():
        observe(effect())
        step = pmi.CenteredGibbs()
        first, other, again = (
            sample(4, tune, step=step, random_seed=s).posterior["phi"].to_numpy() for s in (1, 2, 1)
        )
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()
    assert (first[0] != first[1]).all()


# Python and JAX both warn of any fork from a process with threads.
@pytest.mark.filterwarnings("ignore:.*multi-?threaded.*deadlock")
def test_processes_give_the_draws_of_one():
    with pm.Model():
        observe(effect())
        step = pmi.CenteredGibbs()
        alone = sample(5, tune=3, step=step)
        apart = sample(5, tune=3, step=step, cores=2, mp_ctx="fork")
    np.testing.assert_array_equal(apart.posterior["phi"], alone.posterior["phi"])


def test_a_pickle_or_a_saved_state_resumes_the_chain():
    with pm.Model() as model:
        regression()
        step, resumed = pmi.CenteredGibbs(rng=1), pmi.CenteredGibbs(rng=2)
    point, _ = step.step(model.initial_point())
    resumed.sampling_state = step.sampling_state
    unpickled = cloudpickle.loads(cloudpickle.dumps(step))
    expected = step.step(point)
    np.testing.assert_equal(resumed.step(point), expected)
    np.testing.assert_equal(unpickled.step(point), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scale": -1.0}, "its sigma must be positive"),
        ({"noise": 0.0}, "the sigma of its Normal term must be positive"),
        ({"response": np.r_[np.nan, Y[1:]]}, "missing or infinite"),
    ],
)
def test_impossible_values_are_reported(change, message):
    with pm.Model() as model:
        phi = effect(sigma=pm.Data("scale", 1.0))
        observe(phi, pm.Data("noise", 1.0), pm.Data("response", Y))
        step, point = pmi.CenteredGibbs(), model.initial_point()
    for name, value in change.items():
        model[name].set_value(value)
    with pytest.raises(SamplingError, match=f"'phi' cannot be updated: .*{message}"):
        step.step(point)


def observed_and(term):
    observe(phi := effect())
    term(phi)


def missing_row():
    with pytest.warns(ImputationWarning):
        observe(effect(), observed=np.r_[np.nan, Y[1:]])


ABOVE_THE_MEAN = Interval(bounds_fn=lambda rng, size, mu, sigma: (mu, None))

REFUSED = [
    (lambda: pm.Normal("x"), "no unobserved SumZeroICAR"),
    (lambda: effect(sigma=positive("scale"), observed=Y - Y.mean()), "no unobserved SumZeroICAR"),
    (lambda: (effect(), effect("other")), "one effect, and there are 'phi', 'other'"),
    (lambda: [effect(), pm.Normal("x")], "only a SumZeroICAR, but it holds 'x'"),
    (lambda: effect(shape=(2, N)), "holds several fields"),
    (lambda: effect(transform=pm.distributions.transforms.ordered), "custom transform"),
    (lambda: pm.Poisson("y", pt.exp(effect()), observed=range(N)), "'y' is Poisson"),
    (lambda: pm.StudentT("y", nu=4, mu=effect(), observed=Y), "'y' is StudentT"),
    (lambda: pm.Laplace("child", effect(), 1), "'child' is Laplace"),
    (lambda: pm.TruncatedNormal("y", effect(), lower=-9, observed=Y), "only a Normal"),
    (lambda: pm.Normal("y", effect(), observed=Y, total_size=60), "only a Normal"),
    (lambda: pm.Potential("penalty", -(effect() ** 4).sum()), "the Potential 'penalty'"),
    (lambda: observed_and(lambda phi: pm.Potential("tilt", phi[0])), "the Potential 'tilt'"),
    (lambda: observed_and(lambda phi: observe(phi, name="z")), "it enters 'y', 'z'"),
    (lambda: observed_and(lambda phi: pm.Normal("child", phi)), "it enters 'child', 'y'"),
    (missing_row, "'y' has missing values"),
    (lambda: observe(effect(), np.exp(X)), "unequal variances"),
    (lambda: observe(effect(), 2 * pm.HalfNormal("noise", shape=N)), "unequal variances"),
    (lambda: observe(effect(), pm.Data("noise", np.ones(N))), "unequal variances"),
    (lambda: observe(phi := effect(), pt.exp(phi[0])), "variance of 'y' depends on 'phi'"),
    (lambda: observe(0, pt.exp(effect())), "variance of 'y' depends on 'phi'"),
    (lambda: observe(effect()[[0, 0, 1, 2, 3, 4]]), "'phi' is indexed"),
    (lambda: observe(effect()[1:], observed=Y[1:]), "'phi' is indexed"),
    (lambda: observe(X * effect()), "multiplier that can vary by row"),
    (lambda: observe(effect() / X), "multiplier that can vary by row"),
    (lambda: observe(1 / effect()), "passes through"),
    (lambda: observe((phi := effect()) * phi), "passes through"),
    (lambda: observe((phi := effect()) + pt.exp(phi)), "passes through"),
    (lambda: observe(pt.dot(CONNECTED, effect())), "passes through"),
    (lambda: observe(effect().dimshuffle(0, "x"), observed=np.eye(N)), "passes through"),
    (lambda: pm.Normal("z", effect(), transform=ABOVE_THE_MEAN), "transform of 'z' depends"),
]


@pytest.mark.parametrize(("build", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_refuses_a_model_in_which_its_update_would_be_wrong(build, reason):
    with pm.Model():
        built = build()
        with pytest.raises(ValueError, match=f"CenteredGibbs cannot sample this model: .*{reason}"):
            pmi.CenteredGibbs(built if isinstance(built, list) else None)
