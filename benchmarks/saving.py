"""Saving and loading, against fitting again."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import print_machine, timed


def figures(result: pmi.Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    return result.summary(), result.effects()


def measure(problem: problems.Problem, path: Path, **options: object) -> None:
    """The original is dropped before loading, or the two would share the graph's factors."""
    fitting, result = timed(partial(problem.fit, **options))
    reading, expected = timed(partial(figures, result))
    saving, _ = timed(partial(result.save, path))
    predicting, predictions = timed(result.predict)
    del result
    loading, found = timed(lambda: figures(pmi.load(path, progressbar=False)))
    again, same = timed(pmi.load(path, progressbar=False).predict)
    for pair in zip((*found, same), (*expected, predictions), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-9)
    print(f"{problem.name} {options or ''}: {path.stat().st_size / 1e6:.1f} MB")
    print(f"  fit, summary and effects {fitting + reading:.2f} s; save {saving:.2f} s")
    print(f"  load, summary and effects {loading:.2f} s, ratio {loading / (fitting + reading):.3f}")
    print(f"  predictions {predicting:.2f} s, loaded {again:.2f} s, ratio {again / predicting:.2f}")


def counts(problem: problems.Problem) -> problems.Problem:
    y = np.random.default_rng(1).poisson(np.exp(problem.table["y"] / 3))
    return problems.Problem(problem.name, problem.formula, problem.table.assign(y=y), problem.build)


if __name__ == "__main__":
    print_machine()
    with TemporaryDirectory() as folder:
        path = Path(folder, "fit.nc")
        warm_up = problems.delaunay(700).fit()
        warm_up.effects()
        warm_up.save(path)
        measure(problems.counties(), path)
        large = problems.delaunay(85_000)
        measure(large, path)
        measure(large, path, spatial="car")
        measure(counts(problems.delaunay(2000, 2)), path, family="poisson", spatial="bym2")
