"""The result of a fit, with the user's names and ids on everything."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar.engines._rows import check_weights
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.inference._draws import Draws
from pymc_icar.inference._effects import Targets, draw_effects, posterior_means, summarise
from pymc_icar.inference._exact import ExactPosterior
from pymc_icar.inference._loo import conditional_log_densities
from pymc_icar.inference._marginals import Quantile, equal_tailed, shortest, shortest_of_draws
from pymc_icar.inference._posterior import Posterior
from pymc_icar.inference._spm import ProfiledMode
from pymc_icar.regression._data import RegressionData, new_rows
from pymc_icar.regression._diagnostics import diagnostics, warn_if_unreliable
from pymc_icar.regression._maps import check_mappable, draw_map
from pymc_icar.regression._residuals import residual_table

_CHAIN_METHODS = ("sgs", "nuts")
_METHODS = {
    "exact": "exact (quadrature; independent draws)",
    "sgs": "sgs (spectral Gibbs sampler)",
    "spm": "spm (normal approximation at the mode)",
    "nuts": "nuts",
}


class Fit:
    """A fitted regression, as :func:`fit` returns it. The constructor is internal.

    Attributes
    ----------
    formula, spatial, method, prior, engine : str
        What was fitted and how, with ``"auto"`` resolved.
    graph : ArealGraph
        Pass it as `W` to fit again without building it anew.
    """

    def __init__(
        self,
        data: RegressionData,
        posterior: Posterior,
        solution: ExactPosterior | ProfiledMode,
        draws: Draws,
        method: str,
        prior: str,
        effects_seed: int,
        progressbar: bool,
    ) -> None:
        self.formula, self.method, self.prior = data.formula, method, prior
        self.engine, self.spatial = posterior.engine.name, "icar" if posterior.spatial else "none"
        self.graph: ArealGraph = data.graph
        self._data, self._posterior, self._solution, self._draws = data, posterior, solution, draws
        self._effects_seed, self._progressbar = effects_seed, progressbar
        self._effects: dict[float, dict[str, np.ndarray]] = {}
        self._names = [*(f"beta[{name}]" for name in data.coefficients), "sigma2"]
        self._names += ["tau"] if posterior.spatial else []
        if method in _CHAIN_METHODS:
            warn_if_unreliable(self._columns(), draws.stats)

    def _columns(self) -> dict[str, np.ndarray]:
        """The draws of each row of the summary."""
        beta, sigma2, tau = self._draws.in_user_units(self._posterior.engine.design).values()
        return dict(zip(self._names, [*np.moveaxis(beta, -1, 0), sigma2, tau], strict=True))

    def summary(self, prob: float = 0.95, *, hpd: bool = False) -> pd.DataFrame:
        """An estimate and a credible interval for each coefficient, sigma2 and tau.

        The estimate is the posterior median (tau has no mean), or the mode for ``"spm"``.
        ``"sgs"`` and ``"nuts"`` add ``ess_bulk``, ``ess_tail`` and ``r_hat``.

        Parameters
        ----------
        prob : float
            The probability in each interval.
        hpd : bool
            Give the shortest intervals instead of those with equal tails.
        """
        check_prob(prob)
        columns = self._columns() if self.method in _CHAIN_METHODS else {}
        quantiles: list[Quantile] = [partial(np.quantile, draws) for draws in columns.values()]
        if columns and hpd:
            intervals = [shortest_of_draws(draws, prob) for draws in columns.values()]
        else:
            quantiles = quantiles or self._solution.quantiles()[: len(self._names)]
            intervals = [(shortest if hpd else equal_tailed)(each, prob) for each in quantiles]
        table = pd.DataFrame(intervals, self._names, ["lower", "upper"])
        table.insert(0, "estimate", [quantile(0.5) for quantile in quantiles])
        return table.join(diagnostics(columns)) if columns else table

    def _dataset(self, arrays: dict[str, np.ndarray], **options: Any) -> Any:
        from pymc_icar._idata import dataset

        dims = {"beta": ["coef"], "phi": ["area"], "y": [self._data.row_dim]}
        return dataset(arrays, dims, self._data.coords, **options)

    @cached_property
    def idata(self) -> Any:
        """Draws of ``beta``, ``sigma2`` and ``tau``, in the container that pm.sample returns."""
        from pymc_icar._compat import make_idata

        draws = self._draws.in_user_units(self._posterior.engine.design)
        if self.spatial == "none":
            del draws["tau"]
        groups = {
            "posterior": self._dataset(draws),
            "observed_data": self._dataset({"y": self._data.y}, leading=()),
        }
        groups["posterior"].attrs.update(formula=self.formula, method=self.method, prior=self.prior)
        if self._draws.stats:
            groups["sample_stats"] = self._dataset(self._draws.stats)
        return make_idata(groups)

    def _summarise(self, targets: Targets, prob: float) -> dict[str, np.ndarray]:
        nodes = self._solution.effect_nodes()
        return summarise(self._posterior.table, nodes, targets, prob, self._progressbar)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Each area's spatial effect: ``mean``, ``sd``, ``lower``, ``upper``, ``prob_positive``.

        A GeoDataFrame if there are polygons, in the graph's order. The figures come from
        quadrature, with no Monte Carlo error; ``"spm"`` holds sigma2 and tau at their mode.
        """
        check_prob(prob)
        if prob not in self._effects:
            self._effects[prob] = self._summarise(Targets(np.arange(self.graph.n)), prob)
        table = pd.DataFrame(self._effects[prob], self._data.ids.copy(), copy=True)
        geometry = self._data.geometry
        if geometry is None:
            return table
        import geopandas as gpd

        return gpd.GeoDataFrame(table, geometry=geometry.array.copy())

    def sample_effects(self, random_seed: Any = None) -> Any:
        """Add a draw of ``phi`` for each draw in ``.idata``, and return ``.idata``.

        Without a seed of its own, the result follows from the fit's seed.
        """
        from pymc_icar._compat import set_posterior_variable

        rng = np.random.default_rng(self._effects_seed if random_seed is None else random_seed)
        phi = draw_effects(self._posterior.engine, self._draws, rng, self._progressbar)
        set_posterior_variable(self.idata, "phi", self._dataset({"phi": phi})["phi"])
        return self.idata

    def predict(
        self,
        new_data: pd.DataFrame | None = None,
        *,
        prob: float = 0.95,
        noise: bool = True,
        area: str | None = None,
        weights: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """The ``mean``, ``sd``, ``lower`` and ``upper`` of a new response at each row.

        On the scale of the formula's left side, and by quadrature as :meth:`effects` is.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows in any of the graph's areas. By default the fitted table, missing responses
            included.
        prob : float
            The probability in each interval.
        noise : bool
            False gives the uncertainty of the row's expected value, as small-area estimation
            needs, and uses no weights.
        area, weights, offset : optional
            For `new_data`, as in :func:`fit`. By default the columns that the fit used.
        """
        check_prob(prob)
        rows, given = self._data.table, {"area": area, "weights": weights, "offset": offset}
        if new_data is not None:
            rows = new_rows(self._data, new_data, given if noise else given | {"weights": 1.0})
        elif any(value is not None for value in given.values()):
            raise ValueError("area, weights and offset describe new_data. Pass it too.")
        if noise:
            check_weights(rows.weights, rows.index, "Fill them in, or pass noise=False.")
        columns = self._summarise(
            Targets(rows.area, rows.X, 1 / rows.weights if noise else 0), prob
        )
        table = pd.DataFrame(columns, rows.index.copy()).drop(columns="prob_positive")
        table[["mean", "lower", "upper"]] += rows.offset[:, None]
        return table

    def residuals(self) -> pd.DataFrame:
        """Three residuals for each row of the table, NaN where the response is missing.

        ``response`` is the response less its posterior mean, ``pearson`` is that over the noise's
        standard deviation, and ``marginal`` leaves the spatial effect in.
        ``.attrs["morans_i"]`` has Moran's I of each, on the graph's weights.
        """
        nodes = self._solution.effect_nodes()
        beta, effect = posterior_means(self._posterior.table, nodes, self._progressbar)
        return residual_table(self._data, beta, effect, self._solution.quantiles()[-2](0.5))

    def loo(self, **kwargs: Any) -> Any:
        """ArviZ's leave-one-out cross-validation, pointwise; keywords go to ``az.loo``.

        Adds to ``.idata`` a ``log_likelihood`` group: each row's density given the other rows,
        sorted by id. ``az.compare`` takes the results, or the ``.idata``, of fits to the same rows.
        """
        terms = conditional_log_densities(self._posterior.engine, self._draws, self._progressbar)

        import arviz as az

        from pymc_icar._compat import set_group

        # az.compare pairs rows by position, and two graphs may order their areas differently.
        group = self._dataset({"y": terms}).sortby(self._data.row_dim)
        set_group(self.idata, "log_likelihood", group)
        return az.loo(self.idata, **({"pointwise": True} | kwargs))

    @cached_property
    def model(self) -> Any:
        """The same model as a ``pymc.Model``, with ``beta``, ``sigma2``, ``tau`` and ``y``."""
        from pymc_icar.regression._pymc import build_independent_model, build_model

        if self.spatial == "none":
            return build_independent_model(self._data)
        return build_model(self._data, self.prior, self.engine)

    def plot_map(self, column: str = "mean", *, ax: Any = None, **kwargs: Any) -> Any:
        """Map a column of :meth:`effects`, and return the Matplotlib axes.

        Other keywords go to ``GeoDataFrame.plot``, or to ``imshow`` for a lattice.
        """
        check_mappable(self._data, column)
        return draw_map(self._data, self.effects()[column], ax, kwargs)

    def __repr__(self) -> str:
        chains, draws = self._draws.psi.shape
        estimate = "mode" if self.method == "spm" else "posterior median"
        table = self.summary().to_string(
            float_format="{:.5g}".format,
            formatters={"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format}
            | {"r_hat": "{:.3f}".format},
        )
        tau_prior = "reference" if self.prior == "reference" else "approximate reference"
        title, on_tau = "Gaussian ICAR regression", f", {tau_prior} on tau"
        method = f"{_METHODS[self.method]}, {self.engine} engine"
        if self.spatial == "none":
            title, on_tau, method = "Gaussian regression without a spatial effect", "", "exact"
        return (
            f"{title}: {self.formula}\n"
            f"Graph:  {self.graph!r}\n"
            f"{_rows_line(self._data)}"
            f"Priors: flat on beta, 1/sigma2 on sigma2{on_tau}\n"
            f"Method: {method}, {chains} x {draws} draws\n\n"
            f"{table}\n\n"
            f"estimate: {estimate}; lower, upper: 95% equal-tailed interval"
        )


def _rows_line(data: RegressionData) -> str:
    if data.row_dim == "area" and not data.sources.keys() - {"area"}:
        return ""
    parts = [f"{data.rows.n} with a response, in {data.rows.observed_areas} areas"]
    parts += [f"{k}={v or 'an array'}" for k, v in data.sources.items() if k != "area"]
    return f"Rows:   {'; '.join(parts)}\n"


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")
