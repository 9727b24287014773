"""15,000 compiled SGS iterations at 3600 areas and at 49, with the spectrum at hand."""

from functools import partial

from benchmarks import problems
from benchmarks.measure import median_seconds, print_machine, verdict
from pymc_icar.gaussian._sgs import SWEEPS_PER_DRAW

ITERATIONS = 15_000

if __name__ == "__main__":
    print_machine()
    third = ITERATIONS // SWEEPS_PER_DRAW // 3
    options = {
        "method": "sgs",
        "engine": "spectral",
        "chains": 1,
        "tune": third,
        "draws": 2 * third,
    }
    small, large = (problems.lattice(side) for side in (7, 60))
    fits = [partial(problem.fit, problem.build(), **options) for problem in (small, large)]
    few, many = median_seconds(*fits, repeats=21)
    print(f"The whole fit: {few:.4f} s at 49 areas, {many:.4f} s at 3600")
    print(f"  {verdict(many / few, at_most=2)}")
