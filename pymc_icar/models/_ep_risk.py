"""Relative risks without draws.

An area's risk depends on its effect and on the coefficients. To first order it does so through one
combination f of them: the effect, plus the coefficients times its rows' covariates averaged by
events. So the risk is taken as an increasing function of f, which moves all the area's rows
together. With one row an area that is exact. Against the covariates f is the effect alone, which is
exact for a log link. With terms, a group of rows that lies in one cell stands for the area.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from pymc_icar.latent._families import Discrete
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._terms import Places
from pymc_icar.models._risk import Pooling
from pymc_icar.results._draws import joined

_RARE = 0.05
_MOST_LEFT = 0.2
_REACH = 100.0
_BISECTIONS = 40


def _combinations(
    posterior: Posterior, rows: Places, pooling: Pooling, eta: np.ndarray
) -> tuple[Places, np.ndarray] | None:
    """Each area's f, and the sd that it leaves in each row. None if f does not fix the risks."""
    family, pool, cells = pooling.family, pooling.matrix, np.empty_like(pooling.groups)
    cells[pooling.place] = rows.cell
    if (cells[pooling.place] != rows.cell).any():
        return None
    if pooling.relative_to == "covariates":
        # The coefficients cancel from a ratio of probabilities only while those are small.
        if not family.log_exposure and family.rate(eta.max()) > _RARE:
            return None
        X = np.empty((len(cells), rows.X.shape[1]))
        X[pooling.place] = rows.X * pooling.lines
        return Places(cells, X, centred=True), 0 * eta
    slope = family.variance(family.rate(eta), np.ones(1), np.inf) + 1e-300
    places = Places(cells, pool @ (slope[:, None] * rows.X) / (pool @ slope)[:, None])
    if len(eta) == len(cells):
        return places, 0 * eta
    Z, cell = posterior.model.design(places)
    sd = posterior.border_sd(posterior.model.design(rows)[0] - Z[pooling.place])
    # Those sds act on the log risk through their squares.
    left = pool @ (slope * sd**2) / (pool @ slope)
    own = np.sqrt(posterior.heaviest.normals(Z, cell).variance)
    return (places, sd) if (left <= _MOST_LEFT * own).all() else None


def _risk(
    family: Discrete, pool: sp.csr_array, eta: np.ndarray, reference: np.ndarray, f: np.ndarray
) -> np.ndarray:
    """`f` has a row an area. `eta` is each entry of `pool` at f = 0."""
    rates = family.rate(eta[:, None] + np.repeat(f, np.diff(pool.indptr), axis=0))
    if len(rates) > len(f):
        return np.add.reduceat(pool.data[:, None] * rates, pool.indptr[:-1]) / reference[:, None]
    return pool.data[:, None] * rates / reference[:, None]


@np.errstate(over="ignore", invalid="ignore")
def risks_by_quadrature(
    posterior: Posterior, rows: Places, pooling: Pooling, threshold: float, prob: float
) -> dict[str, np.ndarray] | None:
    """None where they need draws."""
    family, pool = pooling.family, pooling.matrix
    eta = posterior.mean(rows) + pooling.offset
    if (found := _combinations(posterior, rows, pooling, eta)) is None:
        return None
    places, sd = found
    if sd.any():
        # What f leaves uncertain in a row still raises its mean rate.
        eta = family.link((family.rate(eta + sd) + family.rate(eta - sd)) / 2)
    eta = eta - posterior.mean(places)[pooling.place]
    reference = pool @ pooling.reference_rates(eta[:, None], slice(None))[:, 0]

    parts = []
    for part, f in posterior.predictors(places):
        own = pool[part]
        risk = partial(_risk, family, own, eta[own.indices], reference[part])
        mean, sd = f.moments(risk)
        ends = {end: risk(x[:, None])[:, 0] for end, x in f.interval(prob).items()}
        crossing = f.mean
        for reach in _REACH / 2.0 ** np.arange(1, _BISECTIONS):
            crossing = crossing + np.where(risk(crossing[:, None])[:, 0] > threshold, -reach, reach)
        exceeds = np.where(sd > 0, f.exceeds(crossing), mean > threshold)
        parts.append({"mean": mean, "sd": sd} | ends | {"prob_exceeds": exceeds})
    return joined(parts)
