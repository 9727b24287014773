"""The areas go last."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_icar as pmi

LATTICE = pmi.ArealGraph.lattice(2, 3)
NAMED = pmi.ArealGraph(LATTICE, ids=list("abcdef"))
YEARS = range(2000, 2006)
DISTRIBUTIONS = {
    pmi.SumZeroICAR: {},
    pmi.MoranEffect: {"X": np.ones((6, 1)), "attractive": 1},
    pmi.MarginalICAR: {"sigma2": 1, "tau": 1},
    pmi.ProperCAR: {"rho": 0.1},
    pmi.Autologistic: {"logit_mu": 0, "eta": 0.1},
}
BY_DIMS = r"dims \('area', 'year'\).*areas go last.*\('year', 'area'\)"
BY_SHAPE = r"shape \(6, 4\).*areas go last.*\(4, 6\)"


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize(
    ("graph", "years", "given", "message"),
    [
        (LATTICE, 4, {"dims": ("area", "year")}, BY_DIMS),
        (LATTICE, 1, {"dims": ("area", "year")}, BY_DIMS),
        (LATTICE, 6, {"dims": ("area", "year")}, BY_DIMS),
        (NAMED, 6, {"dims": ("area", "year")}, BY_DIMS),
        (NAMED, 4, {"shape": (6, 4)}, BY_SHAPE),
        (NAMED, 4, {"observed": np.zeros((6, 4))}, BY_SHAPE),
        (NAMED, 6, {"observed": pd.DataFrame(0, NAMED.ids, YEARS)}, "axis 0 are the ids"),
    ],
)
def test_areas_first_are_refused(distribution, graph, years, given, message):
    coords = {"area": graph.ids, "year": YEARS[:years]}
    with pm.Model(coords=coords), pytest.raises(ValueError, match=message):
        distribution("v", graph, **DISTRIBUTIONS[distribution], **given)


@pytest.mark.parametrize(
    ("distribution", "name"),
    [(pmi.MarginalICAR, "mu"), (pmi.ProperCAR, "mu"), (pmi.Autologistic, "logit_mu")],
)
def test_a_mean_with_the_areas_first_is_refused(distribution, name):
    with pm.Model(coords={"area": NAMED.ids, "year": YEARS, "season": range(4)}):
        means = [
            (np.zeros((6, 4)), BY_SHAPE),
            (2 * pm.Flat("seasonal", dims=("area", "season")), BY_SHAPE),
            (pm.Normal("yearly", dims=("area", "year")), BY_DIMS),
            (xr.DataArray(np.zeros((6, 6)), {"area": NAMED.ids, "year": YEARS}), BY_DIMS),
            (pd.DataFrame(0, YEARS, NAMED.ids[::-1]), "another order"),
        ]
        for mean, message in means:
            with pytest.raises(ValueError, match=f"{name} has .*{message}"):
                distribution("v", NAMED, **DISTRIBUTIONS[distribution] | {name: mean})


@pytest.mark.parametrize(
    ("graph", "first", "last"),
    [
        (NAMED, YEARS, NAMED.ids),
        (NAMED, NAMED.ids, NAMED.ids),
        (LATTICE, range(6), LATTICE.ids),
        (LATTICE, range(6), NAMED.ids),
    ],
)
def test_a_square_with_the_areas_last_is_taken(graph, first, last):
    with pm.Model(coords={"field": first, "county": last}):
        assert pmi.SumZeroICAR("phi", graph, dims=("field", "county")).ndim == 2


def test_a_mean_for_each_of_as_many_maps_as_areas_is_taken():
    with pm.Model(coords={"area": NAMED.ids, "year": YEARS}):
        mu = pm.Normal("level", dims="year")[:, None]
        assert pmi.ProperCAR("y", NAMED, mu=mu, rho=0.1, dims=("year", "area")).ndim == 2
