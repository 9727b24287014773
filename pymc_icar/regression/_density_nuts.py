"""NUTS on a compiled log density: through nutpie where installed, and otherwise through PyMC."""

import inspect
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

from pymc_icar._memory import require_floats
from pymc_icar._parallel import cores
from pymc_icar._progress import progress
from pymc_icar.inference._whitening import Whitened
from pymc_icar.regression._samplers import sampler_statistics
from pymc_icar.regression._solved import Request

# With less work in a gradient, threads mostly wait for the GIL.
_THREADS_FROM = 10_000

Sample = tuple[np.ndarray, dict[str, np.ndarray]]


def require_draws(request: Request, numbers: int) -> None:
    """The samplers hold their draws a few times over."""
    chains, draws = request.shape
    require_floats(
        3 * int(chains) * int(draws + request.tune) * numbers,
        f"Keeping {chains:,} x {draws:,} draws of {numbers:,} numbers",
        'Ask for fewer draws, or use spatial="moran" with few vectors.',
    )


def sample_whitened(target: Whitened, request: Request) -> Sample:
    """By chain and draw: theta, the coefficients and any effect in one array; and statistics."""
    # These posteriors can be flat on one side and steep on the other, which needs short steps.
    target_accept = 0.95 if {"alpha", "tau_s"} & set(target.model.names) else 0.85
    if find_spec("nutpie"):
        return _nutpie(target, request, target_accept)
    from pymc_icar.regression._density_pymc import sample_with_pymc

    return sample_with_pymc(target, request, target_accept)


def _nutpie(target: Whitened, request: Request, target_accept: float) -> Sample:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    chains, draws = request.shape
    finished: list[None] = []

    def make_density() -> Any:
        evaluate = target.evaluator()
        return lambda z: evaluate(z)[:2]

    def make_recorder(*_: int) -> Any:
        evaluate = target.evaluator()

        def record(z: np.ndarray) -> dict[str, np.ndarray]:
            finished.append(None)
            return {"kept": target.kept(z, evaluate)}

        return record

    model = from_pyfunc(
        target.dimension,
        make_density,
        make_recorder,
        [np.dtype(float)],
        [(target.kept_size,)],
        ["kept"],
        make_initial_point_fn=lambda seed: target.start(np.random.default_rng(seed)),
    )
    # Compiles here, where Ctrl-C is heard.
    target.evaluator()(np.zeros(target.dimension))
    # The gradient in theta is a noisy sum over areas, so scales taken from it are too small.
    scales_from_draws: dict[str, Any] = {"use_grad_based_mass_matrix": False}
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        scales_from_draws = {"adaptation": "draw_diag"}
    sampler = nutpie.sample(
        model,
        draws=draws,
        tune=max(request.tune, 1),
        chains=chains,
        cores=min(chains, cores()) if target.work >= _THREADS_FROM else 1,
        seed=int(request.rng.integers(2**30)),
        target_accept=target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        **scales_from_draws,
    )
    try:
        with (
            progress("Sampling", chains * (draws + request.tune), request.progressbar) as advance,
            warnings.catch_warnings(),
        ):
            # ArviZ suspects swapped axes whenever the chains outnumber the draws or the warm-up.
            warnings.filterwarnings("ignore", "More chains|Found chain dimension", UserWarning)
            trace, shown = None, 0
            while trace is None:
                try:
                    trace = sampler.wait(timeout=0.1)
                except TimeoutError:
                    count = len(finished)
                    advance(count - shown)
                    shown = count
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    return trace.posterior["kept"].to_numpy(), sampler_statistics(trace)
