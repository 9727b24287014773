"""Panels of a measure against the true tau, a line a fit, with two Monte Carlo errors each way."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

COLOURS = ("#000000", "#E69F00", "#0072B2", "#D55E00")
_LABELS = {"coverage": "Coverage", "width": "Mean width", "rmse": "Root mean squared error"}


def plot_against_tau(results: pd.DataFrame, rows: list[tuple[str, str]], path: Path) -> None:
    """A column a size of map, and a row for each (parameter, measure)."""
    sides = sorted(results["side"].unique())
    figure = Figure(figsize=(2.3 * len(sides) + 0.6, 1.9 * len(rows) + 0.6), layout="constrained")
    panels = figure.subplots(len(rows), len(sides), sharex=True, sharey="row", squeeze=False)
    for row, (parameter, measure) in zip(panels, rows, strict=True):
        for axes, side in zip(row, sides, strict=True):
            shown = results[(results["side"] == side) & (results["parameter"] == parameter)]
            for k, (fit, line) in enumerate(shown.groupby("fit", sort=False)):
                # Shifted a little, since some lines coincide.
                x, y, error = line["tau"] * 1.05**k, line[measure], 2 * line[f"{measure}_se"]
                below = np.minimum(error, 0.9 * y)
                axes.errorbar(x, y, [below, error], fmt=".-", lw=1, color=COLOURS[k], label=fit)
            axes.set(xscale="log", yscale="linear" if measure == "coverage" else "log")
            axes.grid(alpha=0.3)
            if measure == "coverage":
                axes.axhline(0.95, color="grey", ls="--", lw=1)
        row[0].set_ylabel(f"{_LABELS[measure]}\n{parameter}", fontsize=9)
    for top, bottom, side in zip(panels[0], panels[-1], sides, strict=True):
        top.set_title(f"{side**2} areas")
        bottom.set_xlabel("True tau")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)
