"""The one-line fit: checks its arguments and picks the kind of model."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._memory import require_floats
from pymc_icar._messages import check_choice, check_count
from pymc_icar.engines._choice import ENGINES
from pymc_icar.regression._data import prepare
from pymc_icar.regression._result import Fit
from pymc_icar.regression._solved import Request

# The module whose solve() fits each model; imported late, since some need PyMC.
_SOLVERS = {"icar": "_icar", "car": "_car", "none": "_icar"}


def fit(
    formula: str,
    data: pd.DataFrame,
    W: Any = None,
    *,
    spatial: str = "icar",
    family: str = "gaussian",
    method: str = "auto",
    prior: Any = "auto",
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
    spatial : {"icar", "car", "none"}
        ``"car"`` puts a proper CAR, of covariance ``sigma2 * inv(I - rho W)``, in place of phi and
        the noise. ``"none"`` leaves phi and tau out, and is always fitted exactly.
    family : {"gaussian"}
    method : {"auto", "exact", "sgs", "spm", "nuts", "ml"}
        ``"exact"``, the default, gives summaries by quadrature and independent draws. ``"sgs"``
        and ``"nuts"`` sample the same posterior. ``"spm"`` is a normal approximation at the mode.
        The CAR has ``"exact"`` and ``"ml"``, maximum likelihood.
    prior : str or GammaPrior
        For the ICAR, ``"reference"`` by default, or for ``"spm"`` its approximation
        ``"approximate"`` if the weights are near 1; or the gamma priors ``"carbayes"``, ``"best"``
        and ``"inla"``. For the CAR, ``"independence_jeffreys"`` by default, ``"jeffreys_rule"``,
        ``"uniform"`` or ``"reference"``.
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
    check_choice("spatial", spatial, _SOLVERS)
    check_choice("family", family, ["gaussian"])
    check_choice("engine", engine, ENGINES)
    check_count("draws", draws)
    check_count("chains", chains)
    check_count("tune", tune, least=0)
    rng = np.random.default_rng(random_seed)
    request = Request(
        spatial, family, method, prior, engine, (chains, draws), tune, rng, progressbar
    )

    regression = prepare(formula, data, W, area, weights, offset)
    require_floats(
        4 * int(chains) * int(draws) * (len(regression.coefficients) + 4),
        f"Keeping {chains:,} x {draws:,} draws",
        "Ask for fewer draws.",
    )
    solved = import_module(f"{__package__}.{_SOLVERS[spatial]}").solve(regression, request)
    return Fit(solved, int(rng.integers(2**63)))
