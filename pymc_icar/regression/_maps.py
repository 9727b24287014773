"""Choropleths."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import check_choice
from pymc_icar.regression._data import RegressionData

_TITLES = {
    "mean": "Spatial effect: mean",
    "sd": "Spatial effect: standard deviation",
    "lower": "Spatial effect: lower 95% limit",
    "upper": "Spatial effect: upper 95% limit",
    "prob_positive": "Probability that the spatial effect is positive",
}


def check_mappable(data: RegressionData, column: str) -> None:
    check_choice("column", column, _TITLES)
    if data.geometry is None and data.graph._lattice_shape is None:
        raise ValueError(
            "There are no shapes to draw. Fit a GeoDataFrame, or join effects() to your own map."
        )


def draw_map(data: RegressionData, values: pd.Series, ax: Any, options: dict[str, Any]) -> Any:
    import matplotlib.pyplot as plt

    if ax is None:
        _, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    reach = float(np.abs(values).max())
    style: dict[str, Any] = {"cmap": "viridis" if values.name == "sd" else "RdBu_r"}
    if values.name != "sd" and not options.keys() & {"norm", "scheme"}:
        style["vmin"], style["vmax"] = (0, 1) if values.name == "prob_positive" else (-reach, reach)
    style |= options
    legend = style.pop("legend", True)
    if data.geometry is None:
        image = ax.imshow(values.to_numpy().reshape(data.graph._lattice_shape), **style)
        if legend:
            ax.figure.colorbar(image, ax=ax, shrink=0.7)
    else:
        borders = {"edgecolor": "0.4", "linewidth": min(0.4, 5 / np.sqrt(len(values)))}
        bar = {} if "scheme" in options else {"legend_kwds": {"shrink": 0.7}}
        data.geometry.to_frame().plot(
            column=values.to_numpy(), ax=ax, legend=legend, **(borders | bar | style)
        )
    ax.set_title(f"{_TITLES[str(values.name)]} ({data.response})")
    ax.set_axis_off()
    return ax
