"""Model blocks in many styles, for pmi.ep, on a map of 36 areas with data from a fixed seed."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import scipy.sparse as sp
from scipy.special import expit

import pymc_icar as pmi

GRAPH = pmi.ArealGraph.lattice(6, 6)
YEARS, GROUPS = 5, 6
COORDS = {
    "area": GRAPH.ids,
    "year": range(2020, 2020 + YEARS),
    "group": list("abcdef"),
    "coef": ["one", "x"],
}
BLOCKS: dict[str, Callable[[], pm.Model]] = {}


class Rows:
    """So many an area, with a smooth and a rough effect in `eta`."""

    def __init__(self, each: int) -> None:
        self.rng = rng = np.random.default_rng(each)
        self.area, self.year = np.tile(np.arange(36), each), np.repeat(np.arange(each), 36)
        self.x, self.group = rng.normal(size=36 * each), rng.integers(GROUPS, size=36 * each)
        self.X, self.E = np.c_[np.ones(36 * each), self.x], rng.uniform(2, 12, 36 * each)
        east, north = np.divmod(np.arange(36), 6)
        effect = 0.6 * np.sin(east / 1.5) + 0.4 * np.cos(north / 2) + 0.2 * rng.normal(size=36)
        self.eta = 0.3 * self.x + effect[self.area] + 0.2 * np.sin(self.year)

    def counts(self, more: Any = 0) -> np.ndarray:
        return self.rng.poisson(self.E * np.exp(self.eta + more))


def block(rows_an_area: int) -> Callable[[Callable[[Rows], None]], None]:
    def register(write: Callable[[Rows], None]) -> None:
        def build() -> pm.Model:
            with pm.Model(coords=COORDS) as model, warnings.catch_warnings():
                warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
                write(Rows(rows_an_area))
            return model

        BLOCKS[write.__name__] = build

    return register


@block(1)
def bym2(rows: Rows) -> None:
    rho = pmi.BYM2MixingPrior("rho", W=GRAPH)
    phi = pmi.BYM2("phi", W=GRAPH, sigma=pm.Exponential("sigma", 4.6), rho=rho)
    pm.Poisson("y", rows.E * pm.math.exp(pm.Flat("a") + phi), observed=rows.counts())


@block(1)
def bym_with_gamma_precisions(rows: Rows) -> None:
    X, E = pm.Data("X", rows.X, dims=("area", "coef")), pm.Data("E", rows.E, dims="area")
    beta = pm.Normal("beta", [0, 0.2], [5, 0.1], dims="coef")
    tau_u, tau_v = pm.Gamma("tau_u", 2, 0.5), pm.Gamma("tau_v", 2, 0.1)
    u, v = pmi.SumZeroICAR("u", W=GRAPH, dims="area"), pm.Normal("v", dims="area")
    both = pm.Deterministic("both", u / pt.sqrt(tau_u) + v * tau_v**-0.5, dims="area")
    pm.Deterministic("share", tau_v / (tau_u + tau_v))
    mu = pm.Deterministic("mu", pt.exp(pt.log(E) + X @ beta + both), dims="area")
    pm.Poisson("y", mu, observed=pm.Data("cases", rows.counts(), dims="area"), dims="area")


@block(3)
def centred_leroux_binomial(rows: Rows) -> None:
    sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 2, 2)
    phi = pmi.Leroux("phi", W=GRAPH, sigma=sigma, rho=rho, dims="area")
    eta = pm.Normal("a", 0, 2) + pm.Normal("b") * rows.x + phi[rows.area]
    pm.Binomial("y", n=30, logit_p=eta, observed=rows.rng.binomial(30, expit(rows.eta - 1)))


@block(8)
def hierarchical_bernoulli(rows: Rows) -> None:
    mean, sd = pm.Normal("mean", 0, 1.5), pm.HalfNormal("sd")
    a = pm.Deterministic("a", mean + sd * pm.Normal("z", dims="group"), dims="group")
    scale = pm.Deterministic("scale", pt.exp(pm.Normal("log_scale", -1, 0.7)))
    phi = scale * pmi.SumZeroICAR("phi", W=GRAPH, scale=True, dims="area")
    y = rows.rng.random(len(rows.x)) < expit(2 * rows.eta + rows.group / 3 - 1)
    pm.Bernoulli("y", 1 / (1 + pt.exp(-a[rows.group] - phi[rows.area])), observed=y)


@block(4)
def negative_binomial(rows: Rows) -> None:
    phi = pmi.SumZeroICAR("phi", W=GRAPH, sigma=pm.HalfStudentT("sigma", 4, 1), dims="area")
    group = pm.ZeroSumNormal("by_group", 0.5, dims="group")
    rate = pm.math.exp(pt.dot(rows.X, pm.Flat("beta", dims="coef")) + group[rows.group])
    y = rows.counts(np.log(rows.rng.gamma(6, 1 / 6, len(rows.x))))
    mu, alpha = rate * pm.math.exp(phi)[rows.area] * rows.E, pm.Gamma("alpha", 2, 0.2)
    pm.NegativeBinomial("y", mu=mu, alpha=alpha, observed=y)


@block(YEARS)
def space_and_time(rows: Rows) -> None:
    sigma = pm.HalfNormal("sigma", 0.5, shape=3)
    space = pmi.SumZeroICAR("space", W=GRAPH, sigma=sigma[0], scale=True, dims="area")
    start = pm.Normal.dist(0, 2)
    time = pm.GaussianRandomWalk("time", sigma=sigma[1], init_dist=start, dims="year")
    delta = pmi.SpaceTimeICAR("delta", W=GRAPH, dims=("year", "area"))
    eta = pm.Normal("b") * rows.x.reshape(YEARS, -1) + space + time[:, None] + sigma[2] * delta
    y, E = rows.counts().reshape(YEARS, -1), rows.E.reshape(YEARS, -1)
    pm.Poisson("y", E * pt.exp(eta), observed=y, dims=("year", "area"))


@block(4)
def weighted_normal_with_slopes(rows: Rows) -> None:
    scales = pm.LogNormal("scales", 3, 1, dims="coef")
    fields = pmi.SumZeroICAR("fields", W=GRAPH, dims=("coef", "area"))
    varying = pm.Normal("beta", 0, 100, dims="coef")[:, None] + scales[:, None] * fields
    mean = (pm.Deterministic("varying", varying, dims=("coef", "area")).T[rows.area] * rows.X).sum(
        1
    )
    y = 50 * (rows.eta + rows.rng.normal(size=len(rows.x)) / np.sqrt(rows.E))
    pm.Normal("y", mean, pm.HalfCauchy("noise", 25) / np.sqrt(rows.E), observed=y)


@block(1)
def moran(rows: Rows) -> None:
    beta = pm.MvNormal("beta", [0, 0.5], cov=[[1, 0.05], [0.05, 0.01]], dims="coef")
    tau = pm.Gamma("tau", 1, 0.5)
    phi = pmi.MoranEffect("phi", W=GRAPH, X=rows.X, tau=tau, attractive=8, dims="area")
    pm.Poisson(
        "y", pt.exp(np.log(rows.E) + pm.math.dot(rows.X, beta) + phi), observed=rows.counts()
    )


@block(3)
def shares_of_a_uniform_total(rows: Rows) -> None:
    sds = pm.Uniform("total", 0, 3) * pt.sqrt(pm.Dirichlet("shares", [2, 2, 2]))
    smooth = sds[0] * pmi.SumZeroICAR("u", W=GRAPH, scale=True, dims="area")
    rough = sds[1] * pm.Normal("v", dims="area")
    by_group = pm.Deterministic("by_group", sds[2] * pm.Normal("z", dims="group"), dims="group")
    eta = pm.Flat("a") + pm.Flat("b") * rows.x + (smooth + rough)[rows.area] + by_group[rows.group]
    pm.Poisson("y", rows.E * pt.exp(eta), observed=rows.counts())


@block(2)
def missing_rows_and_a_hyperprior(rows: Rows) -> None:
    sigma = pm.HalfNormal("sigma", pm.InverseGamma("typical", 3, 1))
    pm.Potential("penalty", -2 * sigma)
    rho = pm.Beta("rho", 0.5, 0.5)
    phi = pmi.BYM2("phi", W=GRAPH, sigma=sigma, rho=rho, dims="area")
    y = np.ma.masked_array(rows.counts(), (rows.area == 7) | (np.arange(72) == 3))
    pm.Poisson("y", rows.E * pt.exp(pm.Normal("a") + phi[rows.area]), observed=y)


@block(YEARS)
def leroux_by_autoregression(rows: Rows) -> None:
    rhos = {"rho_space": pm.Beta("rho", 3, 3), "rho_time": pm.Uniform("memory", -0.5, 0.9)}
    sigma = pt.sqrt(pm.InverseGamma("variance", 2, 0.3))
    options = {"space": "leroux", "time": "ar1", "dims": ("year", "area")}
    delta = pmi.SpaceTimeICAR("delta", W=GRAPH, sigma=sigma, **rhos, **options)
    eta = pm.Normal("a") + pm.Normal("b") * rows.x + delta[rows.year, rows.area]
    y = rows.counts(0.3 * rows.rng.normal(size=len(rows.x)))
    pm.Poisson("y", rows.E * pt.exp(eta), observed=y)


@block(2)
def spline_and_spatial_lag(rows: Rows) -> None:
    hats = np.maximum(1 - np.abs(rows.x[:, None] - np.linspace(-3, 3, 7)), 0)
    steps = pt.exp(pm.Laplace("log_step", -1, 0.5)) * pm.Normal("steps", shape=7)
    curve = pm.Deterministic("curve", pt.cumsum(steps))
    v = pm.Normal("v", 0, pm.TruncatedNormal("sigma", 0.5, 0.5, lower=0), dims="area")
    neighbours = pytensor.sparse.as_sparse_variable(sp.csr_matrix(GRAPH.adjacency) / 4)
    lagged = v + pytensor.sparse.structured_dot(neighbours, v[:, None])[:, 0]
    eta = pm.Normal("a", 0, 2) + hats @ curve + lagged[rows.area]
    pm.Poisson("y", rows.E * pt.exp(eta), observed=rows.counts())
