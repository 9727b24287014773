"""The PyMC model of a fit with terms, and the model that NUTS samples in its place."""

from functools import reduce

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import block_diag

import pymc_icar as pmi
from pymc_icar.models import _term_centring, _terms
from pymc_icar.models._term_models import build_model
from pymc_icar.models._term_nuts import sampled_model
from tests import cases, checks, dense_counts
from tests.dense_terms import structure_covariance
from tests.marks import one_stack, slow

pytestmark = pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")

W = block_diag(cases.ring(4), [[0]], [[0, 2], [2, 0]]).astype(float)
PRIOR = pmi.PCPrior(sigma=(2, 0.1), rho=(0.4, 0.5), autocorrelation=(0.7, 0.3))
# Nothing is compiled.
INTERPRETED = pytensor.compile.Mode("py", None)


def panel(areas=7, years=4):
    """Unbalanced, out of order, and with a missing response."""
    rng = np.random.default_rng(0)
    levels = [range(areas), range(years), list("abc")]
    table = pd.MultiIndex.from_product(levels, names=["area", "year", "g"]).to_frame(index=False)
    table = table.sample(frac=0.8, random_state=1)
    table["x"], noise = rng.standard_normal((2, len(table)))
    table["se"] = rng.uniform(0.5, 1, len(table))
    effects = rng.standard_normal(areas)[table["area"]] + table["g"].map(ord) % 3
    table["y"] = table["x"] + effects + noise * table["se"]
    table["count"] = rng.poisson(3, len(table)).astype(float)
    table.loc[table.index[0], ["y", "count"]] = np.nan
    return table


TABLE = panel()


@pytest.fixture
def spec_of(monkeypatch):
    class Stated(Exception):
        pass

    def stop(_kind, spec, *_):
        raise Stated(spec)

    def spec_of(formula, **options):
        with pytest.raises(Stated) as stated:
            pmi.fit(formula, TABLE, W, area="area", prior=PRIOR, **options)
        return stated.value.args[0]

    monkeypatch.setattr(_terms, "solve_by_ep", stop)
    return spec_of


def covariance(effect, values):
    factors = zip(effect.structures, effect.shape, effect.rhos, strict=True)
    each = (structure_covariance(s.kind, W, n, values.get(name)) for s, n, name in factors)
    return values[effect.sigma] ** 2 * reduce(np.kron, each)


def design(effect):
    """By row of the table and level."""
    columns = (
        TABLE[s.column].to_numpy()[:, None] == s.levels.to_numpy() for s in effect.structures
    )
    rows = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), columns)
    return rows * (TABLE[[effect.slope]].to_numpy() if effect.slope else 1.0)


def log_prior(spec, values):
    """Each from its distribution function."""
    spread, distance = stats.expon(scale=2 / np.log(10)), lambda r: np.sqrt(-np.log(1 - r**2))
    cdfs = {
        "sigma2": lambda value: spread.cdf(value**0.5),
        "alpha": lambda value: 0.01 ** (value**-0.5),
        "bym2": lambda rho: dense_counts.mixing_cdf(W, 0.4, 0.5)(rho)[0],
        "leroux": lambda rho: rho,
        "ar1": lambda rho: np.sign(rho) * (1 - 0.3 ** (distance(rho) / distance(0.7))) / 2,
    }
    for effect in spec.effects:
        cdfs[effect.sigma] = spread.cdf
        cdfs |= {n: cdfs[s.kind] for s, n in zip(effect.structures, effect.rhos, strict=True) if n}
    rises = (cdfs[name](value + 1e-6) - cdfs[name](value - 1e-6) for name, value in values.items())
    return sum(np.log(rise / 2e-6) for rise in rises)


def scalar_names(spec):
    names = [name for effect in spec.effects for name in effect.parameters]
    return names + [spec.family.dispersion] * bool(spec.family.dispersion)


def random_point(model, seed):

    with pytensor.config.change_flags(mode=INTERPRETED):
        start = model.initial_point()
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(-1, 1, value.shape) for name, value in start.items()}


def function_of(model, outputs):
    outputs = model.replace_rvs_by_values(outputs)
    return pytensor.function(model.value_vars, outputs, INTERPRETED, on_unused_input="ignore")


@pytest.mark.parametrize(
    ("terms", "family"),
    [
        ("bym2(area) + rw2(year) + icar(area):rw1(year)", "negative_binomial"),
        ("leroux(area):ar1(year) + x:iid(g)", "known"),
        slow("x:leroux(area) + ar1(year) + bym2(area):iid(g):rw1(year)", "gaussian"),
        slow("icar(area) + bym2(area):ar1(year) + iid(g):rw2(year)", "suppressed"),
    ],
)
def test_the_model_has_the_density_of_the_definition(spec_of, terms, family):
    options = {
        "negative_binomial": {"family": family},
        "known": {"se": "se"},
        "gaussian": {"weights": "se"},
        "suppressed": {"family": "poisson", "suppressed": (1, 4)},
    }[family]
    y = TABLE["count" if "family" in options else "y"]
    spec = spec_of(f"{y.name} ~ x + offset(se) + {terms}", **options)
    with pm.Model() as unrelated:
        model = build_model(spec)
    assert not unrelated.named_vars
    point, names = random_point(model, 1), [each.name for each in model.free_RVs]
    assert names == ["beta", *scalar_names(spec), *(effect.label for effect in spec.effects)]
    logp, *found = function_of(model, [model.logp(jacobian=False), *model.free_RVs])(**point)
    found = dict(zip(names, found, strict=True))
    np.testing.assert_array_equal(
        model.rvs_to_values[model["y"]].eval(mode=INTERPRETED)[
            y[list(model.coords["row"])].notna()
        ],
        y.sort_index().dropna(),
    )

    values = {name: float(found[name]) for name in scalar_names(spec)}
    expected, eta = log_prior(spec, values), TABLE["se"] + spec.data.table.X @ found["beta"]
    for effect in spec.effects:
        levels = found[effect.label].ravel()
        prior = stats.multivariate_normal(cov=covariance(effect, values), allow_singular=True)
        expected, eta = expected + prior.logpdf(levels), eta + design(effect) @ levels
    if family == "suppressed":
        rows = dense_counts.range_logp(
            "poisson", y.fillna(1).values, y.fillna(4).values, eta.values
        )
    elif family == "negative_binomial":
        rows = dense_counts.response(family, eta, alpha=values["alpha"]).logpmf(y)
    else:
        sd = TABLE["se"] if family == "known" else np.sqrt(values["sigma2"] / TABLE["se"])
        rows = stats.norm(eta, sd).logpdf(y)
    assert logp == pytest.approx(expected + np.nansum(rows), abs=1e-4)


def integrated(model, spec, outputs):
    """Of a Gaussian response, at two values of the scalars: those, log p(y, scalars), and the
    posterior mean of the outputs. The density is quadratic in all else that the sampler moves.
    """
    scalars = [model[name] for name in scalar_names(spec)]
    moved = [model.rvs_to_values[each] for each in model.free_RVs if each not in scalars]
    of_scalars = model.logp(scalars) - model.logp(scalars, jacobian=False)
    logp = model.logp() - of_scalars
    slope = function_of(model, [pt.concatenate([g.ravel() for g in pt.grad(logp, moved)])])
    others = function_of(model, [logp, pt.stack(scalars), pt.concatenate(outputs)])
    for seed in 1, 2:
        point = random_point(model, seed)
        ends = np.cumsum([point[each.name].size for each in moved])

        def at(z, point=point, ends=ends):
            parts = zip(moved, np.split(z, ends[:-1]), strict=True)
            return point | {each.name: v.reshape(point[each.name].shape) for each, v in parts}

        first, *rest = (slope(**at(z))[0] for z in np.eye(ends[-1] + 1, ends[-1], -1))
        precision = first - np.array(rest)
        height, values, mean = others(**at(np.linalg.solve(precision, first)))
        evidence = height - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        yield dict(zip(scalar_names(spec), values, strict=True)), evidence, mean


def dense_posterior(spec, values):
    """log p(y, scalars) but for a constant, and the mean of the coefficients and effects."""
    seen = TABLE["y"].notna().to_numpy()
    X, y = spec.data.table.X[seen], TABLE["y"].to_numpy()[seen]
    D = np.hstack([design(effect)[seen] for effect in spec.effects])
    K = block_diag(*(covariance(effect, values) for effect in spec.effects))
    inverse = np.linalg.inv(D @ K @ D.T + values["sigma2"] * np.eye(len(y)))
    beta = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
    gap = y - X @ beta
    log_det = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(X.T @ inverse @ X)[1]
    evidence = log_prior(spec, values) + (log_det - gap @ inverse @ gap) / 2
    return evidence, np.r_[beta, K @ D.T @ inverse @ gap]


@pytest.mark.parametrize(
    ("terms", "form"),
    [
        ("leroux(area):ar1(year) + x:iid(g)", "sampled"),
        one_stack("bym2(area) + icar(area):iid(g):rw2(year)", "sampled"),
        one_stack("bym2(area):rw2(year)", "large"),
        one_stack("icar(area):ar1(year)", "kept"),
    ],
)
def test_the_samplers_coordinates_keep_the_posterior(spec_of, monkeypatch, terms, form):
    spec = spec_of(f"y ~ x + {terms}")
    if form == "large":
        monkeypatch.setattr(_term_centring, "_MOST_FOR_SPECTRUM", 0)
    if form == "kept":
        model = build_model(spec)
        outputs = [model["beta"], *(model[effect.label].ravel() for effect in spec.effects)]
    else:
        model = sampled_model(spec)[0]
        outputs = [pt.dot(spec.transform, model["theta"]), model["latent"]]
    gaps = []
    for values, evidence, mean in integrated(model, spec, outputs):
        expected = dense_posterior(spec, values)
        np.testing.assert_allclose(mean, expected[1], atol=1e-8)
        gaps.append(evidence - expected[0])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)


@pytest.fixture(scope="module")
def fits():
    """By NUTS and by EP, in units far from 1."""
    table = panel(12, 3).assign(y=lambda table: 1e6 + 1e3 * table["y"])
    given = "y ~ x + icar(area) + iid(g)", table, pmi.ArealGraph.lattice(3, 4)
    options = {"random_seed": 1, "progressbar": False}
    return pmi.fit(*given, method="nuts", draws=2000, **options), pmi.fit(*given, **options)


@pytest.mark.slow
def test_nuts_agrees_with_ep_for_a_gaussian_response(fits):
    nuts, ep = fits
    assert list(nuts.summary().index) == list(ep.summary().index)
    checks.assert_draws_have_quantiles(nuts._solved.columns().values(), checks.quantile_table(ep))
    drawn = nuts.sample_effects().posterior
    for term in ep.terms:
        np.testing.assert_allclose(
            nuts.effects(term=term)["mean"], drawn[term].mean(("chain", "draw"))
        )
        for k, expected in enumerate(ep.effects(term=term).itertuples()):
            checks.assert_moment(drawn[term].to_numpy()[..., k], "mean", expected.mean)
            checks.assert_moment(drawn[term].to_numpy()[..., k], "sd", expected.sd)


@pytest.mark.slow
def test_nuts_predicts_a_new_group_and_cross_validates(fits):
    new = pd.DataFrame({"area": [0, 5], "g": ["a", "new"], "x": 1.0})
    found, expected = (fit.predict(new, noise=False) for fit in fits)
    width = expected["upper"] - expected["lower"]
    # Four Monte Carlo errors of a 97.5% point, in the long tail of a new group.
    assert (found - expected).div(width, axis=0).abs().max(axis=None) < 0.06
    assert width[1] > 2 * width[0]
    found, expected = (fit.loo() for fit in fits)
    name = "elpd_i" if hasattr(found, "elpd_i") else "loo_i"
    np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=0.15)


@pytest.mark.slow
def test_a_saved_fit_predicts_through_pymc_with_its_own_effects(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    fit = pmi.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fit.summary(), fits[0].summary())
    pd.testing.assert_frame_equal(fit.predict(), fits[0].predict())
    few = fit.sample_effects().posterior.isel(draw=slice(100))
    options = {"progressbar": False, "random_seed": 1, "compile_kwargs": {"mode": INTERPRETED}}
    new = pm.sample_posterior_predictive(few, fit.model, **options).posterior_predictive["y"]
    expected = fit.predict().loc[new["row"].to_numpy()]
    gaps = (new.mean(("chain", "draw")).to_numpy() - expected["mean"]) / expected["sd"]
    assert gaps.abs().max() < 4.5 / np.sqrt(400)


@pytest.mark.slow
def test_the_model_draws_effects_from_their_prior(spec_of):
    spec = spec_of("y ~ x + leroux(area):ar1(year) + icar(area):rw1(year)")
    model = build_model(spec)
    values = dict(zip(scalar_names(spec), [2.0, 0.9, -0.8, 0.5, 1.0], strict=True))
    for effect in spec.effects:
        given = {model[name]: pt.constant(values[name], dtype="float64") for name in values}
        variable = pytensor.graph.graph_replace(model[effect.label], given, strict=False)
        draws = pm.draw(variable, 20, random_seed=1, mode=INTERPRETED).reshape(20, -1)
        variances, vectors = np.linalg.eigh(covariance(effect, values))
        kept = variances > 1e-9
        np.testing.assert_allclose(draws @ vectors[:, ~kept], 0, atol=1e-9)
        white = draws @ vectors[:, kept] / np.sqrt(variances[kept])
        assert 1e-4 < stats.chi2(white.size).cdf((white**2).sum()) < 1 - 1e-4


def test_too_many_draws_are_refused_before_sampling():
    with pytest.raises(MemoryError, match="10,000,000,000 draws"):
        pmi.fit("y ~ leroux(area):ar1(year)", TABLE, W, method="nuts", draws=10**10)
