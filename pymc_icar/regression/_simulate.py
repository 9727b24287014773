"""Responses drawn from a model at given parameters, on the user's map and covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._checks import check_count
from pymc_icar._memory import require_floats
from pymc_icar._progress import obeys_progressbar, progress
from pymc_icar.graph._use import warn_if_disconnected
from pymc_icar.regression._truth import Truth, kinds_on_graph


@obeys_progressbar
def simulate(
    formula: str,
    data: Any,
    W: Any = None,
    *,
    beta: Any,
    sigma2: float | None = None,
    tau: float | None = None,
    sigma: float | Mapping[str, float] | None = None,
    rho: float | tuple[float, float] | Mapping[str, Any] | None = None,
    alpha: float | None = None,
    tau_s: float | None = None,
    tau_h: float | None = None,
    spatial: str = "icar",
    family: str = "gaussian",
    area: Any = None,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    se: Any = None,
    suppressed: tuple[int, int] | None = None,
    attractive: int | str = 50,
    repulsive: int | str = 0,
    heterogeneity: bool = False,
    replicates: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> pd.Series | pd.DataFrame:
    """Draw responses from one of the models of :func:`fit`, at given parameters.

    Give the parameters that the model's summary has, under those names, and no others. With
    terms, `sigma` and `rho` are dicts by label, such as ``{"bym2(area)": 0.3, "rw1(year)": 0.1}``,
    or by row of the summary; ``"phi"`` is the effect of `spatial`. A number serves where one
    effect alone has the parameter.

    Parameters
    ----------
    formula, data, W, area, weights, offset, trials, se
        As in :func:`fit`, but `data` need not have the response. If it has, rows where that is
        missing stay missing; name a new column to get every row. Draws are of the whole left
        side: for ``"log(y) ~ x"`` they are logarithms.
    beta : sequence, dict or Series
        The coefficients, in the order of a summary, or by name: ``"x"`` or ``"beta[x]"``.
    sigma2 : float
        For ``"gaussian"``: the variance of the noise, unless `se` gives it.
    tau : float
        For the Gaussian ``"icar"`` with no terms or `se`: the effect has covariance
        ``sigma2 / tau * H+``.
    sigma : float or dict
        The scale of each term, and of any other ``"icar"``, ``"bym2"`` or ``"leroux"`` effect.
    rho : float or dict
        For ``"bym2"`` from 0 to 1, for ``"leroux"`` from 0 to below 1, for ``ar1`` strictly between
        -1 and 1, and for ``"car"`` strictly within :attr:`ArealGraph.rho_range`. A product that
        has two takes a pair, (space, time).
    alpha : float
        For ``"negative_binomial"``, whose variance is ``mu + mu**2 / alpha``.
    tau_s, tau_h : float
        For ``"moran"``: the precisions of the smooth part, and of any `heterogeneity`.
    spatial : {"icar", "car", "bym2", "leroux", "moran", "none"}
        ``"car"`` is Gaussian only. A term on the graph takes the place of this effect.
    family : {"gaussian", "poisson", "negative_binomial", "binomial", "bernoulli"}
    suppressed : (low, high), optional
        Counts from `low` to `high` become NaN. Every row is then drawn, even where the table's own
        response is missing.
    attractive, repulsive, heterogeneity
        For ``"moran"``, as in :func:`fit`.
    replicates : int, optional
        The number of data sets. Asking for more leaves the first ones as they were.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    Series or DataFrame
        On the index of `data`: a Series, or with `replicates` a column for each. Counts are
        floats, since some may be NaN.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_icar as pmi
    >>> table, graph = pd.DataFrame({"x": np.arange(100)}), pmi.ArealGraph.lattice(10, 10)
    >>> table["y"] = pmi.simulate("y ~ x", table, graph, beta=[1, 2], sigma2=1, tau=0.5)
    >>> pmi.simulate("y ~ x", table, graph, beta=[1, 2], sigma2=1, tau=0.5, replicates=3).shape
    (100, 3)
    >>> model = {"family": "poisson", "spatial": "bym2", "sigma": 0.5, "rho": 0.8}
    >>> table["cases"] = pmi.simulate("cases ~ 1", table, graph, beta=[2], **model)
    """
    truth = Truth.checked(locals())
    design = truth.data
    count = 1 if replicates is None else replicates
    check_count("replicates", count)
    if "icar" in kinds_on_graph(design, spatial):
        warn_if_disconnected(design.graph)
    rows = len(design.responses)
    require_floats(int(count) * rows, f"Keeping {count:,} data sets", "Ask for fewer.")
    values = np.empty((count, rows))
    with progress("Simulating", count) as advance:
        for replicate in range(count):
            values[replicate] = truth.responses(replicate)
            advance()
    if replicates is None:
        return pd.Series(values[0], design.table.index, name=design.response)
    columns = pd.RangeIndex(count, name="replicate")
    return pd.DataFrame(values.T, design.table.index, columns, copy=False)
