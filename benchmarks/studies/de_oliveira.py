"""Tables 1 to 4 of De Oliveira (2009): three priors and maximum likelihood for a proper CAR."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pymc_icar as pmi
from benchmarks.studies.panels import COLOURS
from benchmarks.studies.runner import cell_arguments, grid, run_cells

# Every method here is equivariant to the scale of y, so his sigma2 = 0.1 repeats sigma2 = 2.
SHOWN = grid(sigma2=(2,), p=(1, 3), rho=(0.05, 0.12, 0.25))
ALL = grid(sigma2=(2, 0.1), p=(1, 3), rho=(0.05, 0.12, 0.25))
FITS = {name: {"prior": name} for name in ("independence_jeffreys", "jeffreys_rule", "uniform")}
FITS["ml"] = {"method": "ml"}
TABLES = {
    1: ("sigma2", "coverage"),
    2: ("rho", "coverage"),
    3: ("sigma2", "mae"),
    4: ("rho", "mae"),
}
HIS_REPLICATES = 1500


def study(
    rng: np.random.Generator, size: dict[str, Any], sigma2: float, p: int, rho: float
) -> pd.DataFrame:
    rows, columns = np.divmod(np.arange(100), 10)
    return pmi.coverage(
        "y ~ 1" if p == 1 else "y ~ s1 + s2",
        pd.DataFrame({"s1": rows + 1, "s2": columns + 1}),
        pmi.ArealGraph.lattice(10, 10),
        spatial="car",
        beta=[10, 1, 1][:p],
        sigma2=sigma2,
        rho=rho,
        fits=FITS,
        parameters=["sigma2", "rho"],
        random_seed=rng,
        **size,
    )


def beside_his(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each of his figures. Errors are times 100, and sigma2's on the scale of 2."""
    his = pd.read_csv(Path(__file__).with_name("de_oliveira_tables.csv"), comment="#")
    his = his.melt(["table", "sigma2", "fit"], var_name="cell", value_name="his")
    his[["p", "rho"]] = his.pop("cell").str.split(expand=True).astype(float)
    his.loc[his["table"] == 3, "his"] *= 2 / his["sigma2"]
    parts = []
    for number, (parameter, measure) in TABLES.items():
        ours = results[(results["parameter"] == parameter) & (results["sigma2"] == 2)]
        unit = 100 if measure == "mae" else 1
        ours = ours.assign(ours=unit * ours[measure], se=unit * ours[f"{measure}_se"])
        ours = ours[["fit", "p", "rho", "replicates", "ours", "se"]]
        parts.append(his[his["table"] == number].merge(ours))
    table = pd.concat(parts, ignore_index=True)
    # He gives no errors. If the two studies agree, his data sets vary as ours do.
    both = table["se"] * np.sqrt(1 + table["replicates"] / HIS_REPLICATES)
    return table.assign(z=(table["his"] - table["ours"]) / both)


def plot(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    for axes, (number, rows) in zip(
        figure.subplots(2, 2).flat, table.groupby("table"), strict=True
    ):
        for k, (fit, own) in enumerate(rows.groupby("fit", sort=False)):
            cells = own.groupby(["p", "rho"])
            ours, shift = cells[["ours", "se"]].first(), 0.18 * (k - 1.5)
            x, style = np.arange(len(ours)) + shift, {"color": COLOURS[k], "ms": 4}
            axes.errorbar(x, ours["ours"], 2 * ours["se"], fmt="o", lw=1, label=fit, **style)
            axes.plot(cells.ngroup() + shift, own["his"], "x", **style)
        parameter, measure = TABLES[number]
        if measure == "coverage":
            axes.axhline(0.95, color="grey", ls="--", lw=1)
        what = "coverage" if measure == "coverage" else "100 x mean absolute error"
        axes.set_title(f"Table {number}: {what} of {parameter}", fontsize=10)
        labels = [f"p = {p:g}\nrho {rho:g}" for p, rho in ours.index]
        axes.set_xticks(range(len(ours)), labels, fontsize=8)
    axes.plot([], "x", color="grey", label="De Oliveira's")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    options = cell_arguments(__doc__, HIS_REPLICATES)
    table = beside_his(
        run_cells("de-oliveira", ALL if options.all_cells else SHOWN, study, options)
    )
    plot(table, options.output / "de-oliveira.png")
    keys = ["table", "fit", "p", "rho", "ours", "se"]
    print(table.pivot(index=keys, columns="sigma2", values=["his", "z"]).round(3).to_string())
    print("Over three standard errors apart:", table[table["z"].abs() > 3].round(3), sep="\n")
