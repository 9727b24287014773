"""Fits and model blocks compared by leave-one-out, whatever the order of their rows."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import pandas as pd

from pymc_icar.results._cross_validation import in_area_order
from pymc_icar.results._fit import Fit


def compare_loo(models: Mapping[str, Any], **kwargs: Any) -> pd.DataFrame:
    """``az.compare``, with the rows paired by area and response and not by position.

    Parameters
    ----------
    models : dict
        By name: a :class:`Fit`, the draws of a model block after :func:`compute_log_likelihood`,
        or the pointwise ``az.loo`` of those. All must be of the same rows, with the same ids.
    **kwargs
        For ``az.compare``.

    Examples
    --------
    .. code-block:: python

        pmi.compare_loo({"block": pmi.compute_log_likelihood(idata, model=model), "fit": fit})
    """
    return az.compare(
        {name: in_area_order(name, _loo(each)) for name, each in models.items()}, **kwargs
    )


def _loo(model: Any) -> Any:
    if isinstance(model, Fit):
        return model.loo()
    return az.loo(model, pointwise=True) if hasattr(model, "log_likelihood") else model
