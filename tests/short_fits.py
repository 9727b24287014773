"""A short seeded run of each kind."""

import hashlib
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pymc_icar as pmi

SEEDED = {"random_seed": 1, "progressbar": False}
SHORT = SEEDED | {"chains": 1, "draws": 10, "tune": 20}


def example():
    """Large enough that the vectorised loops run."""
    graph, rng = pmi.ArealGraph.lattice(7, 7, "queen"), np.random.default_rng(0)
    x, w, noise = rng.normal(size=(3, graph.n))
    eta = x / 2 + np.sin(np.arange(graph.n) / 8)
    counts = rng.poisson(3 * np.exp(eta))
    columns = {"x": x, "w": w, "y": eta + noise / 2, "count": counts, "n": counts.max() + 5}
    return pd.DataFrame(columns | {"present": 1 * (x / 2 + noise > 0)}), graph


def terms(response, **options):
    table = example()[0]
    panel = table.assign(area=table.index % 16, t=table.index // 16)
    formula = f"{response} ~ x + icar(area) + ar1(t)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.ReliabilityWarning)
        result = pmi.fit(formula, panel, pmi.ArealGraph.lattice(4, 4), **SHORT | options)
    return [*result.idata.posterior.data_vars.values(), result.predict()]


def fit(response="y", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.ReliabilityWarning)
        return pmi.fit(f"{response} ~ x", *example(), **SHORT | options)


def draws(response="y", **options):
    result = fit(response, **options)
    return [*result.idata.posterior.data_vars.values(), result.predict()]


def suppressed():
    response = "I(ifelse(count > 3, count, NA))"
    return draws(response, family="negative_binomial", suppressed=(0, 3), method="nuts")


def selection():
    result = pmi.select("y ~ x + w", *example(), **SEEDED)
    return [result.table.select_dtypes("number"), result.coefficients()]


def simulation():
    return [pmi.simulate("y ~ x", *example(), beta=[0, 1], sigma2=1, tau=1, **SEEDED)]


autologistic = partial(draws, "present", family="bernoulli", spatial="autologistic")
KINDS = {
    "poisson": partial(draws, "count", family="poisson", spatial="bym2"),
    "poisson by nuts": partial(draws, "count", family="poisson", spatial="bym2", method="nuts"),
    "terms": partial(terms, "count", family="poisson"),
    "known errors": partial(draws, spatial="bym2", se=np.full(49, 0.5)),
    "leroux": partial(draws, "count", family="poisson", spatial="leroux"),
    "binomial": partial(draws, "count", family="binomial", trials="n", spatial="icar"),
    "negative binomial": partial(draws, "count", family="negative_binomial", spatial="icar"),
    "suppressed": suppressed,
    "bernoulli": partial(draws, "present", family="bernoulli", spatial="none"),
    "moran counts": partial(
        draws, "count", family="poisson", spatial="moran", attractive=9, heterogeneity=True
    ),
    "moran": partial(draws, spatial="moran", attractive=9),
    "spectral": partial(draws, engine="spectral"),
    "sparse": partial(draws, engine="sparse"),
    "sgs": partial(draws, method="sgs"),
    "spm": partial(draws, method="spm"),
    "car": partial(draws, spatial="car"),
    "sparse car": partial(draws, spatial="car", engine="sparse"),
    "pseudolikelihood": autologistic,
    "exchange": partial(autologistic, method="exchange"),
    "select": selection,
    "simulate": simulation,
}


def digests():
    def digest(arrays):
        return hashlib.sha256(b"".join(np.asarray(a, float).tobytes() for a in arrays)).hexdigest()

    return {name: digest(run()) for name, run in KINDS.items()}
