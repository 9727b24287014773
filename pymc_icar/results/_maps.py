"""Choropleths."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._checks import check_choice
from pymc_icar.data._data import RegressionData
from pymc_icar.graph._use import origin_of

_TITLES = {
    "mean": "Spatial effect: mean",
    "sd": "Spatial effect: standard deviation",
    "lower": "Spatial effect: lower 95% limit",
    "upper": "Spatial effect: upper 95% limit",
    "prob_positive": "Probability that the spatial effect is positive",
}
_RISK_TITLES = {
    "mean": "Relative risk: mean",
    "sd": "Relative risk: standard deviation",
    "lower": "Relative risk: lower 95% limit",
    "upper": "Relative risk: upper 95% limit",
    "prob_exceeds": "Probability that the relative risk exceeds {:g}",
}


def check_mappable(data: RegressionData, column: str, risk: bool = False) -> None:
    check_choice("column", column, _RISK_TITLES if risk else _TITLES)
    if data.geometry is None and origin_of(data.graph).lattice_shape is None:
        raise ValueError(
            "There are no shapes to draw. Fit a GeoDataFrame, or join effects() to your own map."
        )


def draw_map(data: RegressionData, values: pd.Series, ax: Any, options: dict[str, Any]) -> Any:
    reach = float(np.abs(values).max())
    style: dict[str, Any] = {"cmap": "viridis" if values.name == "sd" else "RdBu_r"}
    if values.name != "sd" and not options.keys() & {"norm", "scheme"}:
        style["vmin"], style["vmax"] = (0, 1) if values.name == "prob_positive" else (-reach, reach)
    return _draw(data, values, _TITLES[str(values.name)], ax, style | options)


def draw_risk_map(
    data: RegressionData, values: pd.Series, threshold: float, ax: Any, options: dict[str, Any]
) -> Any:
    """Ratios are coloured on a log scale about 1, so that half and double look equally far."""
    from matplotlib.colors import LogNorm

    style: dict[str, Any] = {"cmap": "viridis" if values.name == "sd" else "RdBu_r"}
    bar = {}
    if values.name != "sd" and not options.keys() & {"norm", "scheme", "vmin", "vmax"}:
        if values.name == "prob_exceeds":
            style["vmin"], style["vmax"] = 0, 1
        else:
            reach = max(float(np.exp(np.abs(np.log(values[values > 0])).max())), 1.01)
            style["norm"] = LogNorm(1 / reach, reach)
            ticks = [float(f"{reach**power:.3g}") for power in (-0.9, -0.45, 0, 0.45, 0.9)]
            bar = {"ticks": ticks, "format": "%g"}
    title = _RISK_TITLES[str(values.name)].format(threshold)
    return _draw(data, values, title, ax, style | options, **bar)


def _draw(
    data: RegressionData, values: pd.Series, title: str, ax: Any, style: dict[str, Any], **bar: Any
) -> Any:
    import matplotlib.pyplot as plt

    if ax is None:
        _, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    before = len(ax.figure.axes)
    legend = style.pop("legend", True)
    if data.geometry is None:
        image = ax.imshow(values.to_numpy().reshape(origin_of(data.graph).lattice_shape), **style)
        if legend:
            ax.figure.colorbar(image, ax=ax, shrink=0.7, **bar)
    else:
        borders = {"edgecolor": "0.4", "linewidth": min(0.4, 5 / np.sqrt(len(values)))}
        key = {} if "scheme" in style else {"legend_kwds": {"shrink": 0.7} | bar}
        data.geometry.to_frame().plot(
            column=values.to_numpy(), ax=ax, legend=legend, **(borders | key | style)
        )
    for colorbar in ax.figure.axes[before:] if bar else ():
        colorbar.minorticks_off()
    ax.set_title(f"{title} ({data.response})")
    ax.set_axis_off()
    return ax
