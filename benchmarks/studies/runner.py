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
PUBLISHED = Path("docs/studies")


def arguments(parser: argparse.ArgumentParser, replicates: int) -> argparse.Namespace:
    """A run with other settings than the published one does not overwrite it."""
    add = parser.add_argument
    add("--replicates", type=int, default=replicates, help="data sets a cell; fewer for a trial")
    add("--output", type=Path, help=f"by default {PUBLISHED}, or . if the study is changed")
    options = parser.parse_args()
    if options.output is None:
        changed = {key for key, value in vars(options).items() if value != parser.get_default(key)}
        options.output = PUBLISHED if changed <= {"jobs", "resume"} else Path()
    options.output.mkdir(parents=True, exist_ok=True)
    print_machine()
    return options


def cell_arguments(description: str | None, replicates: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--jobs", type=int, default=-1, help="processes; by default one a core")
    add("--resume", action="store_true", help="keep the cells that the output already has")
    add("--all-cells", action="store_true", help="the paper's whole design")
    return arguments(parser, replicates)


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
        if saved is None or not _matches(saved, key).any():
            start, rng = time.monotonic(), np.random.default_rng(zlib.crc32(repr(cell).encode()))
            size = {"replicates": options.replicates, "n_jobs": options.jobs}
            table = study(rng, size, **cell).reset_index()
            table = table.assign(**key)[[*key, *table]]
            pd.concat([saved, table]).to_csv(path, index=False, float_format="%.4g")
            # Read back, so that a resumed run reports the same rounded figures as a whole one.
            saved = pd.read_csv(path)
            print(f"{cell}: {time.monotonic() - start:.0f} s", flush=True)
        tables.append(saved[_matches(saved, key)])
    return pd.concat(tables, ignore_index=True)


def _matches(table: pd.DataFrame, key: Cell) -> pd.Series:
    return (table[list(key)] == pd.Series(key)).all(axis=1)


def normal_covariates(graph: pmi.ArealGraph, count: int) -> tuple[str, pd.DataFrame]:
    """A formula and its table, the same in every cell of one size."""
    values = np.random.default_rng(graph.n).standard_normal((graph.n, count))
    table = pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(count)])
    return " + ".join(["y ~ 1", *table]), table
