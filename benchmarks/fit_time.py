"""The whole fit, from building the graph to the summary, against a bare eigendecomposition."""

from functools import partial

import scipy.linalg

from benchmarks import problems
from benchmarks.measure import median_seconds, print_machine, verdict


def compare(problem: problems.Problem, target: float) -> None:
    laplacian = problem.build().laplacian.toarray()
    eigh, default, spectral = median_seconds(
        partial(scipy.linalg.eigh, laplacian),
        lambda: problem.fit().summary(),
        lambda: problem.fit(engine="spectral").summary(),
    )
    print(f"{problem.name}: eigh {eigh:.3f} s")
    print(f"  default fit {default:.3f} s, {verdict(default / eigh, at_most=target)}")
    print(f"  spectral engine {spectral:.3f} s, {verdict(spectral / eigh, at_most=1.3)}")


if __name__ == "__main__":
    print_machine()
    compare(problems.lattice(60), 1.3)
    compare(problems.counties(), 0.15)
