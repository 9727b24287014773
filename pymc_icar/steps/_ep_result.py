"""The result of expectation propagation for a PyMC model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_icar._checks import check_prob
from pymc_icar._compat import groups_of, make_idata, set_group
from pymc_icar._idata import SAMPLE_DIMS
from pymc_icar._messages import collected_warnings, listing, warn
from pymc_icar._progress import is_shown, showing
from pymc_icar.gaussian._marginals import Vectorised, estimate_and_interval
from pymc_icar.results._cross_validation import guarded
from pymc_icar.results._diagnostics import diagnostics
from pymc_icar.results._exact_loo import exact_loo, suits_exact_terms
from pymc_icar.results._report import html_page, text_page
from pymc_icar.steps._ep_solution import LAST_SCORE, Marginal, Solution

_KEY = "estimate: posterior median; lower, upper: 95% equal-tailed interval"


def _quantile(table: np.ndarray) -> Vectorised:
    # By its own length, since a pickle may hold a table of another.
    scores = np.linspace(-LAST_SCORE, LAST_SCORE, len(table))
    return Vectorised(lambda probability: np.interp(ndtri(probability), scores, table))


class EPApproximation:
    """The result of :func:`ep`. The constructor is internal.

    Attributes
    ----------
    log_marginal_likelihood : float
        log p(y), with every variable integrated out. A flat prior counts as a density of 1.
    integration_error : float or None
        As :attr:`Fit.integration_error`.
    """

    def __init__(
        self, solution: Solution, marginals: dict[str, Marginal], error: float | None
    ) -> None:
        self._solution, self._progressbar = solution, is_shown()
        self._marginals: dict[str, Any] = {label: tuple(each) for label, each in marginals.items()}
        self._title, self._facts = solution.description()
        self._areas, self._responses = solution.areas_and_responses()
        self._samples = int(np.prod(solution.shape))
        self.log_marginal_likelihood, self.integration_error = solution.log_evidence, error

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the results, and none of the model or the classes that compute."""
        with collected_warnings():
            left_out = self._left_out
        state = {
            name: each for name, each in vars(self).items() if name not in ("_solution", "idata")
        }
        return state | {"_left_out": left_out, "_groups": groups_of(self.idata)}

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        with showing(self._progressbar):
            return self._solution.groups()

    @cached_property
    def _left_out(self) -> tuple[xr.Dataset, float]:
        with showing(self._progressbar):
            return self._solution.left_out()

    @cached_property
    def idata(self) -> Any:
        """Independent draws of every variable and deterministic, as ``pm.sample`` returns them.

        They are made when this is first read, from the data as they were when :func:`ep` ran.
        """
        return make_idata(self._groups)

    def _columns(self, name: str) -> dict[str, Any]:
        """Each row's marginal and its draws."""
        own: dict[str, Any] = {
            k: (_quantile(q), draws) for k, (rv, q, draws) in self._marginals.items() if rv == name
        }
        if own:
            return own
        posterior = groups_of(self.idata)["posterior"]
        if name not in posterior:
            known = dict.fromkeys([*(each[0] for each in self._marginals.values()), *posterior])
            raise ValueError(
                f"var_names has {name!r}, which the result does not. Choose from "
                f"{listing(known, 20)}."
            )
        draws = posterior[name].transpose(*SAMPLE_DIMS, ...)
        axes, values = [draws[dim].to_numpy() for dim in draws.dims[2:]], draws.to_numpy()
        for index in np.ndindex(draws.shape[2:]):
            label = ", ".join(str(axis[k]) for axis, k in zip(axes, index, strict=True))
            own[f"{name}[{label}]" if index else name] = (values[:, :, *index].astype(float),) * 2
        return own

    def summary(
        self, prob: float = 0.95, *, hpd: bool = False, var_names: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The posterior median and a credible interval of each coefficient and hyperparameter.

        They come from quadrature, with no Monte Carlo error. ``ess_bulk``, ``ess_tail`` and
        ``r_hat`` describe the independent draws, and not the accuracy of the other columns.

        Parameters
        ----------
        prob : float
            The probability in each interval.
        hpd : bool
            Give the shortest intervals instead of those with equal tails.
        var_names : list of str, optional
            Other variables to summarise. Effects and deterministics come from the draws.
        """
        check_prob(prob)
        usual = dict.fromkeys(each[0] for each in self._marginals.values())
        names = usual if var_names is None else np.atleast_1d(var_names).tolist()
        rows = {label: each for name in names for label, each in self._columns(name).items()}
        found = np.reshape(
            [estimate_and_interval(each, prob, hpd) for each, _ in rows.values()], (-1, 3)
        )
        table = pd.DataFrame(found, list(rows), ["estimate", "lower", "upper"])
        return table.join(diagnostics({label: draws for label, (_, draws) in rows.items()}))

    def loo(self, **kwargs: Any) -> Any:
        """Leave-one-out cross-validation as ``az.loo`` returns it, pointwise, in the model's order.

        Each term is the row's density given the other rows, with no importance sampling. This also
        adds a ``log_likelihood`` group to ``.idata``, as :meth:`Fit.loo` does, unless it has one.
        The keywords are those of ``az.loo`` that need no draws, such as ``pointwise``.
        """
        group, given_all = self._left_out
        ((name, terms),) = group.items()
        options = {"pointwise": True} | kwargs
        if not suits_exact_terms(options, str(name)):
            raise TypeError(
                f"These terms need no draws, so loo() takes no {listing(kwargs)}. Call it without, "
                "and then give .idata to az.loo."
            )
        try:
            if hasattr(self, "_solution") and "log_likelihood" not in groups_of(self.idata):
                with showing(self._progressbar):
                    set_group(self.idata, "log_likelihood", self._solution.log_likelihood())
        except MemoryError as error:
            warn(
                "The group log_likelihood was left out of .idata; the result of loo() does not "
                f"need it. {error}",
                UserWarning,
            )
        return exact_loo(terms, given_all, self._samples, options)

    def _loo_by_area(self) -> Any:
        """For compare_loo: on one dimension, with each row's area and response."""
        group, given_all = self._left_out
        (terms,) = group.values()
        rows = xr.Dataset({"y": ("row", terms.to_numpy().ravel())}, {"row": range(terms.size)})
        rows = guarded(rows, "y", self._areas, self._responses)
        return exact_loo(rows["y"], given_all, self._samples, {"pointwise": True})

    def __repr__(self) -> str:
        return text_page(self._title, self._facts, self.summary(), _KEY)

    def _repr_html_(self) -> str:
        return html_page(self._title, self._facts, self.summary(), _KEY)
