"""The command line that the studies share, and their loop over cells."""

import argparse
import time
import zlib
from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_icar as pmi
from benchmarks.measure import print_machine

Cell = dict[str, Any]


def arguments(description: str | None, replicates: int, all_cells: bool) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--replicates", type=int, default=replicates, help="data sets a cell; fewer for a trial")
    add("--jobs", type=int, default=-1, help="processes; by default one a core")
    add("--output", type=Path, help="by default docs/studies, or . if the size is changed")
    add("--resume", action="store_true", help="keep the cells that the output already has")
    if all_cells:
        add("--all-cells", action="store_true", help="the paper's whole design")
    options = parser.parse_args(namespace=argparse.Namespace(all_cells=False))
    if options.output is None:
        published = options.replicates == replicates and not options.all_cells
        options.output = Path("docs/studies" if published else ".")
    options.output.mkdir(parents=True, exist_ok=True)
    print_machine()
    return options


def grid(**levels: Iterable[Any]) -> list[Cell]:
    return [dict(zip(levels, values, strict=True)) for values in product(*levels.values())]


def run_cells(
    name: str, cells: list[Cell], study: Callable[..., pd.DataFrame], options: argparse.Namespace
) -> pd.DataFrame:
    """Saves after every cell. A cell's seed is its own, whichever others are run."""
    path, tables = options.output / f"{name}.csv", []
    saved = pd.read_csv(path) if options.resume and path.exists() else None
    for cell in cells:
        key = cell | {"replicates": options.replicates}
        if saved is not None and (done := (saved[list(key)] == pd.Series(key)).all(axis=1)).any():
            tables.append(saved[done])
            continue
        start, rng = time.process_time(), np.random.default_rng(zlib.crc32(repr(cell).encode()))
        table = study(rng, {"replicates": options.replicates, "n_jobs": options.jobs}, **cell)
        table = table.reset_index()
        tables.append(table.assign(**key)[[*key, *table]])
        pd.concat(tables).to_csv(path, index=False, float_format="%.4g")
        print(f"{cell}: {time.process_time() - start:.1f} CPU s in this process", flush=True)
    return pd.concat(tables, ignore_index=True)


def normal_covariates(graph: pmi.ArealGraph, count: int) -> tuple[str, pd.DataFrame]:
    """A formula and its table, the same in every cell of one size."""
    values = np.random.default_rng(graph.n).standard_normal((graph.n, count))
    table = pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(count)])
    return " + ".join(["y ~ 1", *table]), table
