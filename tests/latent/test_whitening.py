"""The compiled density is that of the PyMC model, in other coordinates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import interpn
from scipy.special import expit, logsumexp
from scipy.stats import gmean

import pymc_icar as pmi
from pymc_icar.latent._count_kernel import log_rising
from pymc_icar.latent._table import as_normal
from pymc_icar.models import _count_nuts
from tests import cases
from tests.dense_counts import simulate
from tests.distributions.helpers import (
    central_differences,
    disconnected_on_purpose,
    interpreted,  # noqa: F401
)
from tests.marks import one_stack

pytestmark = disconnected_on_purpose
W = cases.random_weights([9, 3, 1], seed=3, weighted=True)
OPTIONS = {
    ("binomial", "bym2"): {"prior": pmi.PCPrior(sigma=(2, 0.1), rho=(0.3, 0.6))},
    ("poisson", "moran"): {"attractive": 2, "repulsive": 1},
    ("binomial", "moran"): {"attractive": 2, "heterogeneity": True},
}
MODELS = [
    (
        family,
        spatial,
        OPTIONS.get((family, spatial), {"attractive": 2} if spatial == "moran" else {}),
    )
    for family in ("poisson", "binomial", "bernoulli", "negative_binomial")
    for spatial in ("icar", "bym2", "moran", "none")
]
# Each family and each effect, and every model that has options.
QUICK = {*OPTIONS, ("poisson", "icar"), ("bernoulli", "none"), ("negative_binomial", "bym2")}
CASES = [each if each[:2] in QUICK else one_stack(each) for each in MODELS]


@pytest.fixture(scope="module", params=CASES, ids=lambda each: " ".join(each[:2]))
def prepared(request):
    """A fit that was not sampled, and the density that it would have sampled."""
    (family, spatial, extra), targets = request.param, []
    table, options = simulate(W, family, area=cases.random_rows(len(W), "everything", 1)[0])

    def keep(target, request):
        targets.append(target)
        return np.zeros((1, 1, target.kept_size)), {}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_count_nuts, "sample_whitened", keep)
        patch.setattr("pymc_icar.latent._whitening._MOST_KNOTS", 40)
        options |= {"spatial": spatial, "method": "nuts", "chains": 1, "draws": 1}
        fit = pmi.fit("y ~ x", table, **options | extra)
    return fit, targets[0]


def points(target):
    """The last lies beyond the table."""
    z = np.random.default_rng(0).normal(size=(4, target.dimension))
    z[:, : len(target.mode)] += target.mode
    z[-1, : len(target.mode)] = -11
    return z


def test_the_gradient(prepared):
    evaluate = prepared[1].evaluator()
    for z in points(prepared[1]):
        expected = central_differences(lambda z: evaluate(z).log_density, z)
        np.testing.assert_allclose(evaluate(z).gradient, expected, rtol=1e-5, atol=1e-5)


def test_the_density_is_that_of_the_pymc_model(prepared):
    (fit, target), gaps = prepared, []
    model, evaluate, latent = fit.model, target.evaluator(), target.model
    logp, h = model.compile_logp(), len(target.mode)
    transform = np.linalg.lstsq(fit._data.X, latent.Z[:, :2])[0]

    def variables(z):
        """The model's own, and the discarded sums."""
        hyper = latent.by_name(z[None, :h])
        coefficients, effect, u, v, sums = map(np.copy, evaluate(z).values)
        point = {
            "rho_logodds__" if key == "rho" else f"{key}_log__": (-2 if key == "alpha" else 1) * x
            for key, x in hyper.items()
        }
        point["beta"] = transform @ coefficients[:2]
        if fit.spatial in ("icar", "bym2"):
            point["sums"] = sums
            graph = fit.graph._operator
            np.testing.assert_allclose(graph.membership @ u, 0, atol=1e-12)
            shift = u[graph.anchors] / (np.sqrt(graph.sizes) + 1)
            point["u_zerosum__"] = (u - shift[graph.labels])[graph.free]
            rho = expit(hyper["rho"]) if "rho" in hyper else 1.0
            share = np.where(W.any(axis=1), 1 - rho, 1.0 * ("rho" in hyper))
            mixed = np.exp(hyper["sigma"]) * (np.sqrt(rho) * u + np.sqrt(share) * v)
            np.testing.assert_allclose(effect, mixed, atol=1e-12)
            point |= {"v": v} if "rho" in hyper else {}
        elif fit.spatial == "moran":
            point["phi_moran__"] = coefficients[2:]
        return point

    for z in points(target):
        point, extra = variables(z), 0.0
        jacobian = central_differences(lambda z: np.concatenate([*variables(z).values()]), z)
        if (sums := point.pop("sums", None)) is not None:
            # Given the hyperparameters the sums have a normalised density, so they integrate out.
            sd = _spread_of_sums(target, z)
            extra = -(np.log(sd) + (sums / sd) ** 2 / 2).sum()
        point = {key: each[0] if "_log" in key else each for key, each in point.items()}
        height = (
            _without_heterogeneity(logp, point, latent)
            if "tau_h" in model.named_vars
            else logp(point)
        )
        gaps.append(evaluate(z).log_density - height - np.linalg.slogdet(jacobian)[1] - extra)
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-4)


def _without_heterogeneity(logp, point, latent):
    """Integrated over how the variance, and then the effect, splits into its two parts."""
    roughness, heights = latent.moran.roughness, []
    x, delta = point.pop("tau_s_log__"), point.pop("phi_moran__")
    for share in np.arange(-26, 26, 0.43):
        tau_s, tau_h = np.exp(x) / expit([share, -share]) / [gmean(roughness), 1]
        precision = tau_s * roughness + tau_h
        point |= {"tau_s_log__": np.log(tau_s), "tau_h_log__": np.log(tau_h)}
        point["phi_s_moran__"] = delta * tau_h / precision
        point["delta_h"] = delta * tau_s * roughness / precision
        heights.append(logp(point) - np.log(precision).sum() / 2)
    return logsumexp(heights)


def _spread_of_sums(target, z):
    """The sd of the sums' own density, interpolated anew from the table."""
    grid = target._grid
    knots = [row[:length] for row, length in zip(grid.knots, grid.counts, strict=True)]
    tightness = [as_normal(row, grid.cuts).factor.tightness for row in grid.table]
    table = np.reshape(tightness, (*grid.counts, -1))
    inside = [np.clip(x, each[0], each[-1]) for x, each in zip(z, knots, strict=False)]
    return 1 / interpn(knots, table, np.array([inside]))[0]


@given(y=st.integers(0, 300), log_alpha=st.floats(-8, 40))
def test_the_rising_factorial_keeps_its_digits(y, log_alpha):
    alpha, steps = np.exp(log_alpha), np.arange(y)
    value, slope = log_rising(float(y), alpha)
    assert value == pytest.approx(np.log1p(steps / alpha).sum(), abs=1e-9)
    assert alpha * slope == pytest.approx(-(steps / (alpha + steps)).sum(), abs=1e-9)
