import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

import pymc_icar as pmi
from tests import cases, dense
from tests.checks import assert_draws_have_quantiles, assert_moment, parameter_draws
from tests.distributions.helpers import default_backend, disconnected_on_purpose, regression, sample
from tests.marks import one_stack
from tests.steps import reference

CASE = cases.simulate(cases.GRAPHS["irregular"])
MEAN, SD = np.array([0.5, 1.5, 0.0]), np.array([0.3, 0.2, 0.5])


def compiled_step(*variables):
    with default_backend():
        return pmi.SGS(*variables)


def observe(name="y", case=CASE, **given):
    """The likelihood, with a plain prior for each parameter that is not given."""
    defaults = {
        "X": lambda: case.X,
        "beta": lambda: pm.Flat("beta", shape=3),
        "sigma2": lambda: pmi.LogFlat("sigma2"),
        "tau": lambda: pmi.ApproxReferencePrior("tau"),
        "observed": lambda: case.y,
    }
    missing = {key: make() for key, make in defaults.items() if key not in given}
    return pmi.MarginalICAR(name, W=case.graph, **given, **missing)


def independent(sigma2, tau):
    return MEAN, np.diag(SD**2)


def values(idata):
    return np.array(parameter_draws(idata))


@pytest.mark.parametrize(
    ("case", "prior", "rows", "expected"),
    [
        (cases.columbus, "reference", range(5), cases.COLUMBUS_REFERENCE),
        one_stack(cases.columbus, "approximate", range(5), cases.COLUMBUS_APPROXIMATE),
        one_stack(cases.sat, "reference", [1, 3], cases.SAT_SLOPE_AND_TAU),
        one_stack(cases.counties, "reference", range(11), cases.COUNTIES_REFERENCE),
    ],
    ids=["columbus", "columbus-approximate", "sat", "counties"],
)
def test_known_posteriors(case, prior, rows, expected):
    with regression(case(), prior):
        idata = sample(2000, step=compiled_step())
    assert_draws_have_quantiles(values(idata)[list(rows)], expected)


@pytest.mark.slow
def test_independent_normal_prior_with_a_standard_deviation_and_a_bounded_tau():
    with pm.Model():
        sigma2 = pm.Deterministic("sigma2", pm.HalfNormal("sigma", 0.5) ** 2)
        observe(beta=pm.Normal("beta", MEAN, SD), sigma2=sigma2, tau=pm.Uniform("tau", 0.1, 2))
        idata = sample(2000, step=compiled_step())
    expected = reference.quantiles(
        CASE, lambda sigma2, tau: -2 * sigma2 - np.log(sigma2) / 2, independent, tau=(0.1, 2)
    )
    assert_draws_have_quantiles(parameter_draws(idata), expected)


@pytest.mark.slow
@disconnected_on_purpose
def test_correlated_prior_that_scales_with_sigma2_and_a_potential_on_a_disconnected_graph():
    case = cases.simulate(cases.GRAPHS["disconnected"])
    covariance = np.outer(SD, SD) * (0.4 * np.eye(3) + 0.6)
    with pm.Model():
        sigma2 = pm.Deterministic("sigma2", 1 / pm.Gamma("precision", 3, 2))
        tau = pm.Deterministic("tau", pt.exp(pm.Normal("psi")))
        pm.Potential("penalty", -tau * sigma2)
        observe(
            case=case, beta=pm.MvNormal("beta", MEAN, sigma2 * covariance), sigma2=sigma2, tau=tau
        )
        idata = sample(2000, step=compiled_step())

    def log_prior(sigma2, tau):
        return (
            stats.invgamma.logpdf(sigma2, 3, scale=2) + stats.lognorm.logpdf(tau, 1) - tau * sigma2
        )

    expected = reference.quantiles(case, log_prior, lambda sigma2, _: (MEAN, sigma2 * covariance))
    assert_draws_have_quantiles(parameter_draws(idata), expected)


@pytest.mark.slow
def test_bounds_of_sigma2_that_depend_on_tau():
    with pm.Model():
        tau = pm.Uniform("tau", 0.1, 2)
        observe(beta=pm.Normal("beta", MEAN, SD), sigma2=pm.Uniform("sigma2", 0, 1 + tau), tau=tau)
        idata = sample(2000, step=compiled_step())

    def log_prior(sigma2, tau):
        return np.where(sigma2 < 1 + tau, -np.log1p(tau), -np.inf)

    expected = reference.quantiles(CASE, log_prior, independent, (0.02, 3), (0.1, 2))
    assert_draws_have_quantiles(parameter_draws(idata), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "held", [{"sigma2": 0.7}, {"tau": 0.3}, {"sigma2": 0.7, "tau": 0.3}], ids=str
)
def test_constant_variances(held):
    with pm.Model():
        free = {name: pm.LogNormal(name) for name in ("sigma2", "tau") if name not in held}
        observe(beta=pm.Normal("beta", MEAN, SD), **held, **free)
        posterior = sample(1500, step=compiled_step()).posterior

    def log_prior(sigma2, tau):
        return stats.lognorm.logpdf(sigma2, 1) + stats.lognorm.logpdf(tau, 1)

    bounds = {name: (value, value) for name, value in held.items()}
    beta = np.moveaxis(posterior["beta"].to_numpy(), -1, 0)
    assert_draws_have_quantiles(
        [*beta, *(posterior[name].to_numpy() for name in free)],
        reference.quantiles(CASE, log_prior, independent, **bounds),
    )


@pytest.mark.slow
def test_shares_a_model_with_steps_that_move_its_priors_and_one_of_its_variances():
    with pm.Model():
        shift, centre = pm.Normal("shift", 0, 0.3), pm.Normal("centre")
        beta, tau = pm.Normal("beta", MEAN + shift, SD), pm.LogNormal("tau", centre)
        sigma2 = pm.LogNormal("sigma2")
        observe(beta=beta, sigma2=sigma2, tau=tau)
        with default_backend():
            steps = [pmi.SGS([beta, tau]), pm.Slice([shift, centre, sigma2])]
        idata = sample(2000, step=steps)

    def log_prior(sigma2, tau):
        return stats.lognorm.logpdf(sigma2, 1) + stats.lognorm.logpdf(tau, np.sqrt(2))

    expected = reference.quantiles(CASE, log_prior, lambda *_: (MEAN, np.diag(SD**2) + 0.09))
    assert_draws_have_quantiles(parameter_draws(idata), expected)


def test_pymc_gives_the_other_variables_to_nuts():
    with pm.Model():
        observe(tau=pm.LogNormal("tau", pm.Normal("centre")))
        idata = sample(20, tune=20, step=pmi.SGS(), progressbar=True)
    assert {"accept", "diverging"} <= set(idata.sample_stats.data_vars)
    assert len(np.unique(idata.posterior["centre"])) > 10


def test_two_likelihoods_take_a_step_each():
    other = cases.simulate(cases.GRAPHS["weighted"], seed=1)
    with pm.Model():
        betas = {name: pm.Normal(name, MEAN, SD) for name in ("first", "second")}
        for (name, beta), case in zip(betas.items(), (CASE, other), strict=True):
            observe(f"y_{name}", case, beta=beta, sigma2=0.7, tau=0.3)
        posterior = sample(500, tune=0, step=[pmi.SGS([beta]) for beta in betas.values()]).posterior
    for name, case in zip(betas, (CASE, other), strict=True):
        expected = reference.quantiles(case, lambda *_: 0, independent, (0.7, 0.7), (0.3, 0.3))
        assert_draws_have_quantiles(np.moveaxis(posterior[name].to_numpy(), -1, 0), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [lambda v: 3 * v, lambda v: v / 3, lambda v: 3 / v, pt.sqr, pt.sqrt, lambda v: v**-2]
)
def test_a_transformed_variance_gives_the_same_chain_as_the_prior_it_implies(form):
    """Each form turns a lognormal variable into another, and the step sees only the latter."""
    offset = np.log(form(pt.constant(1.0, dtype="float64")).eval())
    slope = np.log(form(pt.constant(np.e)).eval()) - offset
    chains = []
    for make in (
        lambda: pm.Deterministic("sigma2", form(pm.LogNormal("v", initval=1.0))),
        lambda: pm.LogNormal("sigma2", offset, abs(slope), initval=np.exp(offset)),
    ):
        with pm.Model():
            observe(sigma2=make(), tau=pm.LogNormal("tau"))
            chains.append(values(sample(10, tune=10, chains=1, step=pmi.SGS())))
    np.testing.assert_allclose(*chains, rtol=1e-6)


def test_statistics_and_adaptation_only_while_tuning():
    with regression(CASE, "approximate"):
        idata = sample(500, step=compiled_step(), discard_tuned_samples=False)
    tuning, kept = idata.warmup_sample_stats, idata.sample_stats
    assert (np.diff(tuning["scaling"]) != 0).all()
    assert (kept["scaling"] == tuning["scaling"].to_numpy()[:, -1:]).all()
    assert 0.25 < kept["accept"].mean() < 0.45
    assert_moment((kept["accepted"] - kept["accept"]).to_numpy(), "mean", 0, least_ess=500)
    moved = np.diff(idata.posterior["tau"]) != 0
    np.testing.assert_array_equal(moved, kept["accepted"][:, 1:] > 0)


@pytest.mark.filterwarnings("ignore:(More chains|Found chain dimension)")
def test_chains_start_apart():
    # So many areas that one step moves far less than the starts are spread.
    with regression(cases.counties(), "approximate"):
        idata = sample(1, tune=1, chains=30, step=pmi.SGS(), discard_tuned_samples=False)
    # Starts spread evenly over a width of 4 have an sd of 1.15, with a standard error of 0.1.
    assert np.log(idata.warmup_posterior["tau"][:, 0]).std() > 0.7


def test_starts_respect_a_narrow_support_without_a_transform():
    with pm.Model():
        observe(**{k: pm.Uniform(k, 0.5, 0.6, default_transform=None) for k in ("sigma2", "tau")})
        idata = sample(5, tune=5, chains=5, step=pmi.SGS(), discard_tuned_samples=False)
    for name in ("sigma2", "tau"):
        assert (abs(idata.warmup_posterior[name] - 0.55) < 0.05).all()


@pytest.mark.parametrize("tune", [0, 20])
def test_seed_reproduces_and_a_used_step_remembers_nothing(tune):
    with regression(CASE, "approximate"):
        step = pmi.SGS()
        first, other, again = (
            values(sample(10, tune, step=step, random_seed=s)) for s in (1, 2, 1)
        )
    np.testing.assert_array_equal(first, again)
    assert (first[:3] != other[:3]).all()
    assert (first[:3, 0] != first[:3, 1]).all()


# Python and JAX both warn of any fork from a process with threads.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*multi-?threaded.*deadlock")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_processes_give_the_draws_of_one(context):
    with regression(CASE):
        step = compiled_step()
        alone = sample(20, tune=20, step=step)
        apart = sample(20, tune=20, step=step, cores=2, mp_ctx=context)
    # A spawned process compiles the priors again, and may round the last bit differently.
    np.testing.assert_allclose(values(apart), values(alone), rtol=1e-12)
    np.testing.assert_allclose(apart.sample_stats["scaling"], alone.sample_stats["scaling"], 1e-12)


def test_a_saved_state_resumes_the_chain():
    def advance(step, point):
        for _ in range(10):
            point, _ = step.step(point)
        return point

    with regression(CASE, "approximate") as model:
        step, resumed = pmi.SGS(rng=1), pmi.SGS(rng=2)
    point = advance(step, model.initial_point())
    resumed.sampling_state = step.sampling_state
    np.testing.assert_equal(advance(resumed, point), advance(step, point))


def test_follows_set_data():
    new = cases.simulate(cases.GRAPHS["irregular"], seed=5)
    with pm.Model():
        observe(X=pm.Data("X", CASE.X), observed=pm.Data("response", CASE.y))
        step = pmi.SGS()
        pm.set_data({"X": new.X, "response": new.y})
        changed = sample(10, tune=10, step=step)
    with regression(new, "approximate"):
        np.testing.assert_array_equal(values(changed), values(sample(10, tune=10, step=pmi.SGS())))


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(("unit", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_units_of_the_response(unit, shift):
    with regression(CASE.assign(y=unit * CASE.y + shift), "approximate"):
        draws = values(sample(2000, step=compiled_step()))
    draws[0] -= shift
    units = np.array([unit, unit, unit, unit**2, 1])[:, None, None]
    expected = CASE.dense(log_prior=dense.log_approximate_prior).quantiles()
    assert_draws_have_quantiles(draws / units, expected)


def test_an_improper_posterior_is_reported():
    with pm.Model():
        observe(tau=pm.HalfFlat("tau"))
        with pytest.raises(SamplingError, match="posterior is improper"):
            sample(500, step=pmi.SGS())


def test_a_negative_start_is_reported():
    with pm.Model() as model:
        observe(tau=pm.Normal("tau", -1))
        step = pmi.SGS()
    with (
        np.errstate(invalid="ignore"),
        pytest.raises(ValueError, match="set its initval") as caught,
    ):
        step.step(model.initial_point())
    # A worker process sends its error back by pickle.
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def flat():
    return pm.Flat("beta", shape=3)


def beta_in(term):
    observe(beta=(beta := flat()))
    term(beta)


def two_likelihoods():
    observe()
    observe("z", beta=pm.Flat("other", shape=3), sigma2=1, tau=1)


def held_through_its_bounds():
    beta, sigma2 = flat(), pm.LogNormal("sigma2")
    observe(beta=beta, sigma2=sigma2, tau=pm.Uniform("tau", 0, sigma2))
    return [beta, sigma2]


def chosen(*names):
    observe()
    pm.Normal("extra")
    return [pm.modelcontext(None)[name] for name in names]


REFUSED = [
    (lambda: pm.Normal("x"), "no observed MarginalICAR"),
    (lambda: observe(observed=None), "no observed MarginalICAR"),
    (lambda: observe(X=None, beta=None, mu=pm.Flat("mu")), "has mu="),
    (two_likelihoods, "the likelihoods 'y', 'z'"),
    (lambda: observe(observed=np.array([CASE.y, CASE.y])), "holds several maps"),
    (lambda: observe(X=CASE.X + pm.Normal("error")), "X depends on 'error'"),
    (lambda: observe(beta=MEAN), "beta must be one free variable"),
    (lambda: observe(beta=2 * flat()), "beta must be one free variable"),
    (lambda: observe(beta=pm.Laplace("beta", 0, 1, shape=3)), "on 'beta', and it has Laplace"),
    (
        lambda: observe(beta=pm.Normal("beta", shape=3, transform=pm.distributions.transforms.log)),
        "'beta' has a transform",
    ),
    (lambda: beta_in(lambda beta: pm.Potential("ridge", -beta @ beta)), "also enters 'ridge'"),
    (lambda: beta_in(lambda beta: pm.Normal("z", beta[0], observed=1)), "also enters 'z'"),
    (lambda: observe(beta=(b := flat()), tau=pm.LogNormal("tau", b[0])), "also enters 'tau'"),
    (lambda: observe(beta=(b := flat()), tau=pt.exp(b[0])), "tau must be .* made from 'beta'"),
    (lambda: observe(sigma2=pm.Normal("sigma", 1) ** 2), "power needs a log transform"),
    (lambda: observe(sigma2=1 + pm.HalfNormal("v")), "sigma2 must be .* made from 'v'"),
    (lambda: observe(tau=pm.HalfNormal("a") / pm.HalfNormal("b")), "made from 'a', 'b'"),
    (lambda: observe(tau=pm.HalfNormal("v", shape=2)[0]), "tau must be a continuous scalar"),
    (lambda: observe(tau=pm.Poisson("count", 5)), "tau must be a continuous scalar"),
    (lambda: observe(sigma2=(v := pm.HalfNormal("v")), tau=2 * v), "'v', .* in another role"),
    (held_through_its_bounds, "tau depends on 'sigma2'"),
    (lambda: chosen("sigma2", "tau"), "vars must hold beta"),
    (lambda: chosen("beta", "extra"), "but it holds 'beta', 'extra'"),
]


@pytest.mark.parametrize(("build", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_refuses_a_model_in_which_its_update_would_be_wrong(build, reason):
    with pm.Model():
        built = build()
        with pytest.raises(ValueError, match=f"SGS cannot sample this model: .*{reason}"):
            pmi.SGS(built if isinstance(built, list) else None)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"X": CASE.X[:, [0, 1, 1]]}, "1, 2 are collinear"), ({"observed": np.ones(30)}, "constant")],
)
def test_bad_data(given, message):
    with pm.Model():
        observe(beta=pm.Normal("beta", shape=3), **given)
        with pytest.raises(ValueError, match=message):
            pmi.SGS()
