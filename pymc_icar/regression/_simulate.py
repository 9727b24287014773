"""Responses drawn from a Gaussian model at given parameters, on the user's map and covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._checks import check_choice, check_count
from pymc_icar._memory import require_floats
from pymc_icar._messages import listing
from pymc_icar._progress import obeys_progressbar, progress, showing
from pymc_icar._tables import as_pandas
from pymc_icar.data import _formula
from pymc_icar.data._by_area import area_weights
from pymc_icar.data._columns import checked_table
from pymc_icar.data._data import RegressionData, prepare
from pymc_icar.data._syntax import parse
from pymc_icar.engines._car import whole_block
from pymc_icar.graph._use import warn_if_disconnected

DEPENDENCE = {"icar": "tau", "car": "rho", "none": None}
"""The models that can be simulated, and the parameter that each has besides beta and sigma2."""


def prepare_design(
    formula: str, data: Any, W: Any, area: Any, weights: Any, offset: Any
) -> RegressionData:
    """As for a fit, but the table need not have the response."""
    data = as_pandas(data)
    table = checked_table(data, "data")[0]
    if absent := _formula.absent_responses(parse(formula, list(table), quiet=True), table):
        # Between 0 and 1, so that a logarithm, root or logit of one, or of a difference, is finite.
        stand_ins = np.linspace(0.25, 0.75, len(data)) / np.arange(1, len(absent) + 1)[:, None]
        data = data.assign(**dict(zip(absent, stand_ins, strict=True)))
    return prepare(formula, data, W, area, weights, offset)


def _number(name: str, value: Any, low: float, high: float, meaning: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be {meaning}, not {value!r}.")
    return float(value)


def _coefficients(beta: Any, names: list[str]) -> np.ndarray:
    if isinstance(beta, Mapping | pd.Series):
        labels = {each: name for name in names for each in (name, f"beta[{name}]")}
        unspaced = {label.replace(" ", ""): name for label, name in labels.items()}
        given = [labels.get(k, unspaced.get(str(k).replace(" ", ""), k)) for k, _ in beta.items()]
        if len(given) != len(names) or set(given) != set(names):
            raise ValueError(
                f"beta names {listing(given, 20)}, but the coefficients are {listing(names, 20)}. "
                "Give one value for each."
            )
        values = [value for _, value in beta.items()]
        beta = [values[given.index(name)] for name in names]
    try:
        array = np.array(beta, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.full(1, np.nan)
    if array.shape != (len(names),) or not np.isfinite(array).all():
        raise ValueError(
            f"beta must be a finite number for each of {listing(names, 20)}, in that order or as "
            f"a dict by name, not {beta!r}."
        )
    return array


@dataclass(frozen=True)
class Truth:
    """A model with known parameters. Data set k depends on `entropy` and k alone."""

    data: RegressionData
    spatial: str
    beta: np.ndarray
    scalars: dict[str, float]
    entropy: int

    @classmethod
    def checked(
        cls, data: RegressionData, spatial: str, beta: Any, random_seed: Any, **given: Any
    ) -> "Truth":
        """`given` has sigma2, tau and rho."""
        check_choice("spatial", spatial, DEPENDENCE)
        for model, name in DEPENDENCE.items():
            if name is not None and model != spatial and given[name] is not None:
                raise ValueError(
                    f"{name}= belongs to spatial={model!r}, not {spatial!r}. Drop it, or change "
                    "spatial=."
                )
        scalars = {
            name: _number(name, given[name], 0, np.inf, f"a positive number for {spatial=}")
            for name in (("sigma2", "tau") if spatial == "icar" else ("sigma2",))
        }
        if spatial == "car":
            low, high = data.graph.rho_range
            meaning = f"strictly within this graph's rho_range, {low:.7g} to {high:.7g}"
            scalars["rho"] = _number("rho", given["rho"], low, high, meaning)
            if len(np.unique(data.table.area)) < len(data.table.area):
                raise ValueError(
                    "Some areas have several rows, but a proper CAR has one value an area. Keep "
                    'one row of each, or use spatial="icar".'
                )
        beta = _coefficients(beta, data.coefficients)
        entropy = int(np.random.default_rng(random_seed).integers(2**63))
        return cls(data, spatial, beta, scalars, entropy)

    def rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=key))

    def _errors(self, rng: np.random.Generator) -> np.ndarray:
        """Of the fitted rows, at sigma2 = 1."""
        rows, laplacian = self.data.rows, self.data.rows.laplacian
        if self.spatial == "car":
            block = whole_block(laplacian)
            noise = rng.standard_normal((1, laplacian.n))
            (field,) = block.draw(
                block.limits.psi(np.array([self.scalars["rho"]])), 0 * noise, noise
            )
            return (field / np.sqrt(area_weights(self.data)))[rows.area]
        errors = rng.standard_normal(rows.n) / rows.root_weights
        if self.spatial == "icar":
            field = laplacian.field_from_edge_noise(
                rng.standard_normal(len(laplacian.edges.weights))
            )
            errors += field[rows.area] / np.sqrt(self.scalars["tau"])
        return errors

    def responses(self, replicate: int) -> np.ndarray:
        """One for each row of the table; NaN where the table's own is missing."""
        data = self.data
        with showing(False):
            errors = self._errors(self.rng(replicate, 0))
        y = np.full(len(data.responses), np.nan)
        y[data.fitted] = data.offset + data.X @ self.beta + np.sqrt(self.scalars["sigma2"]) * errors
        return y


@obeys_progressbar
def simulate(
    formula: str,
    data: Any,
    W: Any = None,
    *,
    beta: Any,
    sigma2: float,
    tau: float | None = None,
    rho: float | None = None,
    spatial: str = "icar",
    area: Any = None,
    weights: Any = None,
    offset: Any = None,
    replicates: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> pd.Series | pd.DataFrame:
    """Draw responses from one of the Gaussian models of :func:`fit`, at given parameters.

    Parameters
    ----------
    formula, data, W, area, weights, offset
        As in :func:`fit`, but `data` need not have the response. If it has, rows where that is
        missing stay missing; name a new column to get every row. Draws are of the whole left
        side: for ``"log(y) ~ x"`` they are logarithms.
    beta : sequence, dict or Series
        The coefficients, in the order of a summary, or by name: ``"x"`` or ``"beta[x]"``.
    sigma2 : float
    tau : float
        For ``"icar"``: the effect has covariance ``sigma2 / tau * H+``.
    rho : float
        For ``"car"``: strictly within :attr:`ArealGraph.rho_range`.
    spatial : {"icar", "car", "none"}
    replicates : int, optional
        The number of data sets. Asking for more leaves the first ones as they were.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    Series or DataFrame
        On the index of `data`: a Series, or with `replicates` a column for each.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_icar as pmi
    >>> table, graph = pd.DataFrame({"x": np.arange(100)}), pmi.ArealGraph.lattice(10, 10)
    >>> table["y"] = pmi.simulate("y ~ x", table, graph, beta=[1, 2], sigma2=1, tau=0.5)
    >>> pmi.simulate("y ~ x", table, graph, beta=[1, 2], sigma2=1, tau=0.5, replicates=3).shape
    (100, 3)
    """
    count = 1 if replicates is None else replicates
    check_count("replicates", count)
    design = prepare_design(formula, data, W, area, weights, offset)
    truth = Truth.checked(design, spatial, beta, random_seed, sigma2=sigma2, tau=tau, rho=rho)
    if spatial == "icar":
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
