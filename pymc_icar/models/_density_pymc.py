"""PyMC's NUTS on a compiled log density, for when there is no usable nutpie."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from pymc_icar._compat import define_gradient
from pymc_icar._progress import progress
from pymc_icar.latent._whitening import Whitened
from pymc_icar.models._samplers import Sample, quiet_pymc, sampler_statistics
from pymc_icar.results._solved import Request


class _ChainCutShort(Exception):
    """On Ctrl-C PyMC ends one chain only, and starts the next."""


@define_gradient
class _Density(Op):
    def __init__(self, target: Whitened) -> None:
        self.evaluate = target.evaluator()

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        height, gradient, _ = self.evaluate(inputs[0].astype(float))
        outputs[0][0], outputs[1][0] = np.asarray(height), gradient

    def gradient(self, inputs: list[Any], outputs: list[Any], seeds: list[Any]) -> list[Any]:
        return [seeds[0] * outputs[1]]


def sample_with_pymc(target: Whitened, request: Request, target_accept: float) -> Sample:
    chains, draws = request.shape
    total = chains * (draws + request.tune)
    seen: list[None] = []
    try:
        # The graph is one call to compiled code, so compiling it would gain nothing.
        with (
            quiet_pymc(),
            pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", floatX="float64"),
            pm.Model(model=None),
            progress("Sampling", total) as advance,
        ):

            def count(draw: Any, **_: Any) -> None:
                if draw.draw_idx != len(seen) % (draws + request.tune):
                    raise _ChainCutShort
                seen.append(None)
                advance()

            density = _Density(target)
            pm.Potential("density", density(pm.Flat("z", shape=target.dimension))[0])
            trace = pm.sample(
                draws=draws,
                tune=request.tune,
                chains=chains,
                cores=1,
                step=pm.NUTS(target_accept=target_accept),
                initvals=[{"z": target.start(request.rng)} for _ in range(chains)],
                random_seed=int(request.rng.integers(2**30)),
                progressbar=False,
                compute_convergence_checks=False,
                callback=count,
            )
    except _ChainCutShort:
        raise KeyboardInterrupt from None
    except ValueError:
        # What PyMC raises when Ctrl-C leaves it too few draws.
        if not 0 < len(seen) < total:
            raise
    if len(seen) < total:
        # PyMC swallows Ctrl-C and returns what it has.
        raise KeyboardInterrupt
    z = trace.posterior["z"].to_numpy()
    kept = np.empty((chains, draws, target.kept_size))
    for index in np.ndindex(chains, draws):
        kept[index] = target.kept(z[index], density.evaluate)
    return kept, sampler_statistics(trace)
