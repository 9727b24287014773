"""NUTS on a compiled log density: through nutpie where that works, and otherwise through PyMC."""

import inspect
import re
import sys
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from operator import attrgetter
from typing import Any

import numpy as np

from pymc_icar._memory import require_floats
from pymc_icar._parallel import cores
from pymc_icar._progress import progress
from pymc_icar.latent._whitening import Whitened
from pymc_icar.models._samplers import Sample, sampler_statistics
from pymc_icar.results._solved import Request

# With less work in a gradient, threads mostly wait for the GIL.
_THREADS_FROM = 10_000

# A thread's stack and its arena in the C library's allocator, in numbers.
_THREAD_FLOATS = 72 * 2**17


def usable_nutpie() -> tuple[int, ...]:
    """Its version; empty if it is absent, fails to import, or is too old for this PyMC."""
    if not find_spec("nutpie"):
        return ()
    try:
        import nutpie

        found = tuple(map(int, re.findall(r"\d+", nutpie.__version__)[:3]))
    except Exception:
        # A mismatch with NumPy, Arrow or JAX can raise anything.
        return ()
    # Older ones call what PyMC 5.28 has dropped, or cannot make the results of ArviZ 1.
    least = (0, 14, 2) if version("pymc").startswith("5.") else (0, 16, 9)
    return found if found >= least else ()


def require_draws(request: Request, numbers: int) -> None:
    """Before any work. `numbers` are kept from each draw; BYM2 samples two effects to keep one."""
    _require_trace(request, numbers, numbers * (2 if request.spatial == "bym2" else 1))


def _require_trace(request: Request, kept: int, dimension: int) -> None:
    """The samplers hold their draws a few times over. The factors are from measured peaks."""
    chains, draws = map(int, request.shape)
    sampled, steps = chains * draws, chains * (draws + int(request.tune))
    if found := usable_nutpie():
        # From 0.16 it makes room for statistics as long as a position, even if they stay empty.
        filled = 2 if (0, 16) <= found < (0, 16, 10) else 0
        empty = 0 if found < (0, 16) else 5 if found < (0, 16, 9) else 10
        held = steps * (3 * kept + filled * dimension)
        reserved = steps * empty * dimension + (min(chains, cores()) + 4) * _THREAD_FLOATS
        # Arrow reserves a gigabyte when it first allocates, which the check should see.
        if arrow := sys.modules.get("pyarrow"):
            arrow.allocate_buffer(1)
    else:
        held, reserved = (steps + sampled) * dimension + sampled * kept, 2 * _THREAD_FLOATS
    require_floats(
        held,
        f"Keeping {chains:,} x {draws:,} draws of {kept:,} numbers",
        'Ask for fewer draws, or use method="ep", which keeps none of the effects.',
        reserved,
    )


def sample_whitened(target: Whitened, request: Request) -> Sample:
    """By chain and draw: what `Whitened.kept` gives, and the statistics."""
    # The sampler's coordinates have taken their share of memory by now.
    _require_trace(request, target.kept_size, target.dimension)
    # These posteriors can be flat on one side and steep on the other, which needs short steps.
    target_accept = 0.95 if {"alpha", "tau_s"} & set(target.model.names) else 0.85
    if usable_nutpie():
        return _nutpie(target, request, target_accept)
    from pymc_icar.models._density_pymc import sample_with_pymc

    return sample_with_pymc(target, request, target_accept)


def _nutpie(target: Whitened, request: Request, target_accept: float) -> Sample:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    chains, draws = request.shape
    finished: list[None] = []

    def make_density() -> Any:
        evaluate = target.evaluator()
        density_and_gradient = attrgetter("log_density", "gradient")
        return lambda z: density_and_gradient(evaluate(z))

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
    # A hyperparameter's gradient is a noisy sum over areas, so scales taken from it are too small.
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
            progress("Sampling", chains * (draws + request.tune)) as advance,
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
