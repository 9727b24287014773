"""A PyMC likelihood for counts of which some are known only to lie in a range."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_icar.data._data import RegressionData
from pymc_icar.distributions._described import DescribedCounts, described
from pymc_icar.latent._families import Family
from pymc_icar.models._fractional import FLOAT_FORMS


def _logp(
    count_logp: Any, rows: np.ndarray, low: int, high: np.ndarray, y: Any, *parameters: Any
) -> Any:
    """A NaN in one of `rows` stands for the counts from `low` to that row's `high`."""
    counts = np.arange(low, high.max() + 1)
    # In two steps, since PyTensor 2 cannot compile the gradient of both in one index.
    own = [each[..., rows][..., None] if each.ndim else each for each in parameters]
    # Counts beyond a row's trials would have an infinite gradient, even with no weight.
    terms = count_logp(np.minimum(counts, high[:, None]), *own)
    top = disconnected_grad(terms.max(axis=-1))
    shares = pt.exp(terms - top[..., None]) * (counts <= high[:, None])
    of_ranges = top + pt.log(shares.sum(axis=-1))

    missing = pt.isnan(y[..., rows])
    filled = pt.set_subtensor(y[..., rows], pt.switch(missing, low, y[..., rows]))
    logp = count_logp(filled, *parameters)
    return pt.set_subtensor(logp[..., rows], pt.switch(missing, of_ranges, logp[..., rows]))


def suppressed_counts(
    name: str, data: RegressionData, family: Family, eta: Any, *others: Any, **options: Any
) -> Any:
    """`others` are the trials or alpha. The observed value is NaN in the suppressed rows."""
    assert data.suppressed is not None
    form, rows = FLOAT_FORMS[family.name], np.flatnonzero(np.isnan(data.y))
    logp = partial(_logp, form["logp"], rows, data.suppressed[0], data.y_range[1][rows])
    # PyMC would impute the NaNs of an array, but leaves those of a tensor.
    observed = pt.constant(data.y)
    counts = pm.CustomDist(
        name, eta, *others, dist=form["dist"], logp=logp, observed=observed, **options
    )
    return described(counts, DescribedCounts(family.name, data.y_range))
