"""Everything that a user can store, and all that can be read from it.

Earlier releases run this file too, so but for its last three writers it calls only what the first
offered.
"""

import pickle
import warnings
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely import box

import pymc_icar as pmi

SEEDED = {"random_seed": 1, "progressbar": False}
SIDE = 5


@contextmanager
def short_chains():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.ReliabilityWarning)
        warnings.simplefilter("ignore", pmi.DisconnectedGraphWarning)
        yield


@cache
def table():
    """Squares with ids in no order."""
    rng, n = np.random.default_rng(3), SIDE**2
    x, w, noise = rng.normal(size=(3, n))
    eta = x / 2 + np.sin(np.arange(n) / 4)
    counts = rng.poisson(3 * np.exp(eta))
    columns = {
        "x": x,
        "w": w,
        "group": np.array(["low", "high", "mid"], object)[np.arange(n) % 3],
        "y": eta + noise / 2,
        "gappy": np.where(np.arange(n) % 7 == 3, np.nan, eta + noise / 2),
        "count": counts,
        "n": counts + rng.integers(1, 9, n),
        "size": rng.uniform(0.5, 2, n),
        "present": 1 * (x / 2 + noise > 0),
    }
    cells = [box(j, i, j + 1, i + 1) for i in range(SIDE) for j in range(SIDE)]
    ids = pd.Index([f"a{k:02}" for k in rng.permutation(n)], object, name="id")
    return gpd.GeoDataFrame(columns, ids, geometry=cells, crs=3857)


def panel():
    """Several rows in some areas and none in others."""
    rows = pd.DataFrame(table()).drop(columns="geometry").reset_index()
    again = rows[::2].assign(y=rows["y"] + rows["w"] / 3, count=rows["count"] // 2)
    return pd.concat([rows[2:], again[1:]], ignore_index=True)


def graph():
    return pmi.ArealGraph.from_geometry(table(), "rook")


def in_pieces():
    edges = [(k, k + step) for k in range(SIDE**2 - 3) for step in (1, 2) if k not in (9, 10)]
    return pmi.ArealGraph.from_edges(
        edges, ids=table().index, weights=1 + np.arange(len(edges)) % 3
    )


def fit(formula="y ~ x", data=table, W=graph, **options):
    short = {"chains": 2, "draws": 20, "tune": 10}
    return pmi.fit(formula, data(), W(), **SEEDED | short | options)


counts = partial(fit, "count ~ x", family="poisson", chains=1, draws=30)
autologistic = partial(fit, "present ~ x", family="bernoulli", spatial="autologistic")
FITS = {
    "exact": partial(fit, "y ~ scale(x) + C(group) + np.exp(w)"),
    "transforms": partial(
        fit, "y ~ poly(x, 2) + bs(w, df=3) + group:center(size) + C(present, contr.sum)"
    ),
    "sparse": partial(fit, engine="sparse"),
    "lattice": partial(
        fit, data=lambda: table()[["x", "y"]], W=partial(pmi.ArealGraph.lattice, SIDE, SIDE)
    ),
    "rows": partial(fit, data=panel, area="id", weights="size", offset="w"),
    "pieces": partial(fit, "gappy ~ x", W=in_pieces, prior="approximate"),
    "gamma": partial(fit, prior=pmi.GammaPrior((1, 0.1), (0.5, 0.05))),
    "sgs": partial(fit, method="sgs", prior="inla"),
    "spm": partial(fit, method="spm"),
    "nuts": partial(fit, method="nuts", chains=1, draws=30),
    "none": partial(fit, spatial="none"),
    "car": partial(fit, "gappy ~ x", spatial="car", prior="reference", weights="size"),
    "sparse car": partial(fit, spatial="car", prior="reference", engine="sparse"),
    "sparse car ml": partial(fit, "gappy ~ x", spatial="car", method="ml", engine="sparse"),
    "car ml": partial(fit, spatial="car", method="ml"),
    "moran": partial(fit, spatial="moran", attractive=4),
    "bym2": partial(counts, spatial="bym2", offset="w", prior=pmi.PCPrior(sigma=(0.5, 0.05))),
    "bym2 by nuts": partial(counts, spatial="bym2", method="nuts"),
    "binomial": partial(counts, data=panel, family="binomial", trials="n", area="id"),
    "negative binomial": partial(counts, family="negative_binomial", spatial="none"),
    "bernoulli": partial(fit, "present ~ x", family="bernoulli", spatial="none"),
    "moran counts": partial(counts, spatial="moran", attractive=4, heterogeneity=True),
    "pseudolikelihood": autologistic,
    "bootstrap": partial(autologistic, intervals="bootstrap"),
    "exchange": partial(
        autologistic, method="exchange", prior=pmi.AutologisticPrior(2.5, (-0.5, 0.5))
    ),
}
OBJECTS = FITS | {
    "selection": lambda: pmi.select("y ~ x + w + group", table(), graph(), **SEEDED),
    "search": lambda: pmi.select(
        "y ~ x + w", table(), graph(), method="search", steps=40, engine="sparse", **SEEDED
    ),
    "comparison": lambda: pmi.compare_priors("y ~ x", table(), graph(), draws=5, **SEEDED),
    "graph": graph,
    "joined graph": lambda: in_pieces().connect(geometry=table()),
    "lattice graph": lambda: pmi.ArealGraph.lattice(3, 4, "queen"),
    "gamma prior": lambda: pmi.GammaPrior((1, 2), (3, 4)),
    "pc prior": lambda: pmi.PCPrior(rho=(0.3, 0.4)),
    "autologistic prior": lambda: pmi.AutologisticPrior(2, (-1, 1)),
}


def group_of(idata, name):
    """As tables with sorted labels: the order of the rows is no part of the promise."""
    return {
        f"{name} {variable}": values.to_series().sort_index()
        for variable, values in idata[name].data_vars.items()
    }


def _cross_validation(result):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # So few draws have heavy Pareto tails.
        result.loo()
    return group_of(result.idata, "log_likelihood")


def _of_fit(result):
    names = ("formula", "spatial", "family", "method", "prior", "engine")
    return {
        "attributes": lambda: [str(getattr(result, name)) for name in names],
        "likelihood": lambda: np.array(result.max_log_likelihood or 0.0),
        "text": lambda: repr(result).partition("\n\n")[0],
        "graph": lambda: readings(result.graph),
        "summary": lambda: result.summary().iloc[:, :3],
        "shortest": lambda: result.summary(0.8, hpd=True).iloc[:, :3],
        "draws": lambda: {"beta": result.idata.posterior["beta"].to_series()},
        "observed": lambda: group_of(result.idata, "observed_data"),
        "effects": result.effects,
        "other effects": lambda: result.effects(0.5),
        "risk": lambda: result.relative_risk(1.2),
        "predictions": result.predict,
        "new rows": lambda: result.predict(
            (panel() if len(result.fitted()) > SIDE**2 else table())[3:9], noise=False
        ),
        "fitted": result.fitted,
        "residuals": result.residuals,
        "covariance": result.covariance,
        "dic": result.dic,
        "loo": lambda: _cross_validation(result),
        "variables": lambda: sorted(result.model.named_vars),
    }


def _of_selection(result):
    return {
        "text": lambda: repr(result),
        "table": lambda: result.table,
        "inclusion": lambda: result.inclusion,
        "coefficients": result.coefficients,
        "best": lambda: result.fit(draws=5).summary(),
    }


def _of_approximation(result):
    def left_out():
        loo = result.loo()
        return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)

    return {
        "text": lambda: repr(result).partition("\n\n")[0],
        "evidence": lambda: np.array(result.log_marginal_likelihood),
        "summary": lambda: result.summary().iloc[:, :3],
        "shortest": lambda: result.summary(0.8, hpd=True, var_names=["sigma", "phi"]).iloc[:, :3],
        "draws": lambda: group_of(result.idata, "posterior"),
        "observed": lambda: group_of(result.idata, "observed_data"),
        "left out": left_out,
    }


def _of_graph(result):
    return {
        "text": lambda: repr(result),
        "ids": lambda: list(result.ids),
        "weights": lambda: result.adjacency.toarray(),
        "eigenvalues": lambda: result.eigenvalues,
        "range": lambda: np.array(result.rho_range),
        "added": lambda: result.added_edges,
    }


def _flattened(name, value):
    """In NumPy's and Python's types, which any two environments can exchange."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _flattened(f"{name}: {key}", each)
    elif isinstance(value, pd.Series | pd.DataFrame):
        yield f"{name}: labels", list(map(str, value.index))
        for key, column in pd.DataFrame(value).items():
            numeric = column.dtype.kind in "biuf"
            yield f"{name}: {key}", column.to_numpy(float) if numeric else list(map(str, column))
    else:
        yield name, value


def readings(result):
    """Every public figure. What a kind of fit does not offer is recorded as refused."""
    readers = {
        "Fit": _of_fit,
        "Selection": _of_selection,
        "EPApproximation": _of_approximation,
        "ArealGraph": _of_graph,
        "PriorComparison": lambda each: {"table": lambda: each.table},
    }
    reader = readers.get(type(result).__name__, lambda each: {"text": lambda: repr(each)})
    found = {}
    for name, read in reader(result).items():
        try:
            with short_chains():
                found.update(_flattened(name, read()))
        except ValueError:
            if name not in ("effects", "other effects", "risk", "dic", "loo"):
                raise
            found[name] = "refused"
    return found


def assert_same_readings(actual, expected, tolerance=1e-9):
    assert list(actual) == list(expected)
    for name, value in expected.items():
        if isinstance(value, np.ndarray):
            np.testing.assert_allclose(actual[name], value, tolerance, tolerance, err_msg=name)
        else:
            assert actual[name] == value, name


def write_pickles(folder, names=OBJECTS):
    """Each object as it is made, and again with all that reading it has cached."""
    for name in names:
        with short_chains():
            result = OBJECTS[name]()
        Path(folder, f"{name}.new.pkl").write_bytes(pickle.dumps(result))
        Path(folder, f"{name}.readings").write_bytes(pickle.dumps(readings(result)))
        Path(folder, f"{name}.used.pkl").write_bytes(pickle.dumps(result))


# Those with splines or a formula's classes, which need no kernel compiled.
WITH_SPLINES = ["exact", "transforms", "rows", "gamma", "spm", "none", "car", "comparison"]


def write_pickles_with_splines(folder):
    write_pickles(folder, WITH_SPLINES)


def write_files(folder):
    """As write_pickles, for the releases that can save."""
    for name, make in FITS.items():
        with short_chains():
            result = make()
        result.save(Path(folder, f"{name}.new.nc"))
        Path(folder, f"{name}.readings").write_bytes(pickle.dumps(readings(result)))
        result.save(Path(folder, f"{name}.used.nc"))


def write_propagated(folder):
    with short_chains():
        result = FITS["bym2"]()
    result.save(Path(folder, "bym2.nc"))
    Path(folder, "bym2.pkl").write_bytes(pickle.dumps(result))
    Path(folder, "bym2.readings").write_bytes(pickle.dumps(readings(result)))


def write_approximation(folder):
    import pymc as pm

    with pm.Model(coords={"area": range(SIDE**2)}):
        phi = pmi.SumZeroICAR("phi", graph(), pm.HalfNormal("sigma"), dims="area")
        pm.Normal("y", pm.Flat("a") + phi, 0.5, observed=table()["y"], dims="area")
        result = pmi.ep(draws=10, **SEEDED)
    Path(folder, "block.pkl").write_bytes(pickle.dumps(result))
    Path(folder, "block.readings").write_bytes(pickle.dumps(readings(result)))


def recorded_readings(folder, name):
    return pickle.loads(Path(folder, f"{name}.readings").read_bytes())
