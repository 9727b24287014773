"""Values by row as values by area, for the models that have at most one row an area."""

import numpy as np

from pymc_icar._messages import listing
from pymc_icar.data._data import RegressionData


def by_area(data: RegressionData, values: np.ndarray, fill: float) -> np.ndarray:
    """A value for each row of the table, as one for each area."""
    result = np.full((data.graph.n, *values.shape[1:]), fill)
    result[data.table.area] = values
    return result


def area_weights(data: RegressionData) -> np.ndarray:
    weights = by_area(data, data.table.weights, np.nan if "weights" in data.sources else 1.0)
    if len(at_fault := np.flatnonzero(~((weights > 0) & np.isfinite(weights)))):
        raise ValueError(
            f"The areas {listing(data.ids[at_fault])} have no positive weight. In a proper CAR an "
            "area's weight is part of the model even if its response is missing. Give each a row "
            "with a weight."
        )
    return weights
