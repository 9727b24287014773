"""Model selection at 3600 irregular areas against a bare eigh, and on the US counties."""

import resource
from functools import partial

import scipy.linalg

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import median_seconds, print_machine, timed, verdict


def select(problem: problems.Problem) -> pmi.Selection:
    return pmi.select(problem.formula, problem.table, problem.build(), progressbar=False)


def weakened(covariates: int) -> problems.Problem:
    """Half the covariates have no effect, so that the choice is a real one."""
    problem = problems.delaunay(3600, covariates)
    problem.table["y"] -= problem.table.iloc[:, : covariates // 2].sum(axis=1)
    return problem


if __name__ == "__main__":
    print_machine()
    choice = select(problems.counties())
    print(choice.inclusion.to_string(), choice.table.head(3).to_string(), sep="\n")
    print("By DIC:", choice.table.nsmallest(2, "dic").to_string(), sep="\n")

    twenty, _ = timed(partial(select, weakened(20)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    problem = weakened(10)
    bare = partial(scipy.linalg.eigh, problem.build().laplacian.toarray())
    eigh, ten = median_seconds(bare, partial(select, problem), repeats=3)
    print(f"eigh {eigh:.2f} s")
    print(f"10 covariates: {ten:.2f} s, {verdict(ten / eigh, at_most=0.5)}")
    print(f"20 covariates: {twenty:.1f} s, {verdict(twenty / eigh, at_most=15)}, {peak:.2f} GB")
