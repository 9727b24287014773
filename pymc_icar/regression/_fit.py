"""The one-line fit: picks the model, the method and the engine."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._memory import require_floats
from pymc_icar._messages import ReliabilityWarning, check_choice, check_count, warn
from pymc_icar.engines._choice import ENGINES, make_engine
from pymc_icar.engines._design import Design, standardise
from pymc_icar.engines._independent import IndependentEngine
from pymc_icar.engines._rows import Rows
from pymc_icar.engines._spectral import require_spectrum
from pymc_icar.graph._use import warn_if_disconnected
from pymc_icar.inference import _priors
from pymc_icar.inference._exact import ExactPosterior
from pymc_icar.inference._posterior import Posterior, check_proper
from pymc_icar.inference._spm import ProfiledMode, warn_if_small
from pymc_icar.regression._data import RegressionData, prepare
from pymc_icar.regression._result import Fit

_PRIORS = {"reference": _priors.reference, "approximate": _priors.approximate}


def _chosen_prior(prior: str, method: str, rows: Rows) -> str:
    suits = _priors.suits_approximation(rows)
    if prior == "approximate" and not suits:
        warn(
            "The approximate prior centres tau on 0.5, which suits weights near 1. Those of the "
            "rows and of the edges differ by a factor of over 10, so it may outweigh the data. "
            'Use prior="reference", or rescale the weights.',
            ReliabilityWarning,
        )
    if prior == "auto":
        return "approximate" if method == "spm" and suits else "reference"
    return prior


def checked_design(data: RegressionData, engine: str, spatial: bool) -> Design:
    if spatial and engine == "spectral":
        require_spectrum(data.rows)
    design = standardise(data.X, data.y - data.offset, data.rows, data.coefficients)
    if spatial:
        check_proper(design)
        warn_if_disconnected(data.graph)
    return design


def fit(
    formula: str,
    data: pd.DataFrame,
    W: Any = None,
    *,
    spatial: str = "icar",
    family: str = "gaussian",
    method: str = "auto",
    prior: str = "auto",
    engine: str = "auto",
    area: str | None = None,
    weights: Any = None,
    offset: Any = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int = 1000,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Fit:
    """Fit y = offset + X beta + phi + noise, with phi a sum-zero ICAR effect.

    The noise has variance ``sigma2 / weight`` and phi has covariance ``sigma2 / tau * H+``. The
    prior is flat on beta and 1 / sigma2 on sigma2.

    Parameters
    ----------
    formula : str
        Such as ``"log(income) ~ log(population) + C(region)"``, read by formulaic. It is run as
        code: do not take it from strangers.
    data : DataFrame or GeoDataFrame
        Without `area`, rows are matched to areas by id where the table and the graph both have
        ids, and otherwise by position. A row whose response is missing is left out of the
        likelihood; its area stays in the graph, and it can be predicted.
    W : ArealGraph, or anything that ArealGraph takes, optional
        By default, queen contiguity of the polygons in `data`.
    spatial : {"icar", "none"}
        ``"none"`` leaves phi and tau out, and is always fitted exactly.
    family : {"gaussian"}
    method : {"auto", "exact", "sgs", "spm", "nuts"}
        ``"exact"``, the default, gives summaries by quadrature and independent draws. ``"sgs"``
        and ``"nuts"`` sample the same posterior. ``"spm"`` is a normal approximation at the mode.
    prior : {"auto", "reference", "approximate"}
        For tau. By default the reference prior, or for ``"spm"`` its approximation
        ``1 / (0.5 + tau)**2`` if the weights are near 1.
    engine : {"auto", "spectral", "sparse"}
        An eigendecomposition, or sparse factors. They agree; ``"auto"`` picks the faster.
    area : str, optional
        The column of ids to match to the graph's, in place of the index. An area may then have
        any number of rows, or none.
    weights : str or array, optional
        A column, or one number a row, inversely proportional to the noise variance.
    offset : str or array, optional
        A column, or one number a row, added to the mean.
    draws, chains : int
        The shape of the draws in ``.idata``.
    tune : int
        Discarded draws at the start of each ``"sgs"`` or ``"nuts"`` chain.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
        Show progress when a stage lasts over a second.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_icar as pmi
    >>> x, noise = np.random.default_rng(1).normal(size=(2, 100))
    >>> table = pd.DataFrame({"x": x, "y": 2 * x + noise})
    >>> result = pmi.fit("y ~ x", table, pmi.ArealGraph.lattice(10, 10))
    >>> list(result.summary().index)
    ['beta[Intercept]', 'beta[x]', 'sigma2', 'tau']
    """
    check_choice("spatial", spatial, ["icar", "none"])
    check_choice("family", family, ["gaussian"])
    check_choice("method", method, ["auto", "exact", "sgs", "spm", "nuts"])
    check_choice("prior", prior, ["auto", *_PRIORS])
    check_choice("engine", engine, ENGINES)
    check_count("draws", draws)
    check_count("chains", chains)
    check_count("tune", tune, least=0)
    method = "exact" if method == "auto" else method
    if spatial == "none" and method != "exact":
        raise ValueError('Without a spatial effect the posterior is known. Use method="exact".')
    rng = np.random.default_rng(random_seed)

    regression = prepare(formula, data, W, area, weights, offset)
    rows = regression.rows
    require_floats(
        4 * int(chains) * int(draws) * (len(regression.coefficients) + 4),
        f"Keeping {chains:,} x {draws:,} draws",
        "Ask for fewer draws.",
    )
    design = checked_design(regression, engine, spatial != "none")
    if spatial == "none":
        prior, posterior = "reference", Posterior(IndependentEngine(design), _priors.pinned, False)
    else:
        prior = _chosen_prior(prior, method, rows)
        posterior = Posterior(make_engine(design, engine, progressbar), _PRIORS[prior])

    shape = (chains, draws)
    solution = ProfiledMode(posterior) if method == "spm" else ExactPosterior(posterior)
    if method == "sgs":
        from pymc_icar.inference._sgs import sample_sgs

        sample = sample_sgs(posterior, shape, tune, rng, progressbar)
    elif method == "nuts":
        from pymc_icar.regression._pymc import sample_nuts

        sample = sample_nuts(regression, posterior, prior, shape, tune, rng, progressbar)
    else:
        sample = solution.draw(shape, rng, progressbar)

    if method == "spm":
        warn_if_small(rows.observed_areas)
    effects_seed = int(rng.integers(2**63))
    return Fit(regression, posterior, solution, sample, method, prior, effects_seed, progressbar)
