"""The penalised-complexity prior for the rho of a BYM2 effect."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import UnitContinuous
from pymc.distributions.distribution import _support_point

from pymc_icar._checks import number_pair
from pymc_icar.distributions._base import (
    FixedDataRV,
    Tensor,
    fixed_graph,
    log_density,
    standard,
    was_single,
)
from pymc_icar.distributions._callback import Callback
from pymc_icar.graph._use import laplacian_of
from pymc_icar.latent._mixing import STEP, MixingPrior, MixingQuantiles


class BYM2MixingRV(FixedDataRV):
    name = "bym2_mixing_prior"
    extended_signature = "[rng],[size]->[rng],()"
    _print_name = ("BYM2MixingPrior", "\\operatorname{BYM2MixingPrior}")

    @classmethod
    def draw(cls, fixed: MixingPrior, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        next_rng, uniform = standard(pm.Uniform, rng, batch)
        return next_rng, Callback(MixingQuantiles(fixed).rho_quantile)(uniform)


class BYM2MixingPrior(UnitContinuous):
    r"""The penalised-complexity prior for the rho of a :class:`BYM2`, as :func:`fit` has it.

    With :math:`g_i` the positive eigenvalues of the scaled :math:`H^+`, the distance from an
    independent effect is

    .. math::

        d(\rho) = \sqrt{\sum_i \rho (g_i - 1) - \log(1 + \rho (g_i - 1))}

    and its prior is exponential, cut off at :math:`d(1)`. The density is tabulated once from
    sparse factors, is normalised, and can be drawn from.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    bound, probability : float, default 0.5 and 2 / 3
        They set the rate, by P(rho < bound) = probability, as ``PCPrior(rho=...)`` does.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> with pm.Model():
    ...     graph = pmi.ArealGraph.lattice(3, 4)
    ...     rho = pmi.BYM2MixingPrior("rho", W=graph, bound=0.5, probability=0.5)
    """

    rv_type = BYM2MixingRV
    rv_op = BYM2MixingRV.rv_op

    @classmethod
    def dist(
        cls, W: Any, *, bound: float = 0.5, probability: float = 2 / 3, **kwargs: Any
    ) -> Tensor:
        if isinstance(W, MixingPrior):
            # A fit's own table, which is all that a loaded fit has.
            return super().dist([], fixed=W, **kwargs)
        statement = number_pair((bound, probability))
        if not all(0 < each < 1 for each in statement):
            raise ValueError(
                "bound and probability state P(rho < bound) = probability. Give each as one fixed "
                f"number strictly between 0 and 1, not {bound!r} and {probability!r}."
            )
        prior = MixingPrior.of(laplacian_of(fixed_graph(W)).scaled(), *statement)
        return super().dist([], fixed=prior, **kwargs)


def mixing_logp(prior: MixingPrior, rho: Tensor, single: bool = False) -> Tensor:
    """`single` is whether rho has been rounded to single precision."""
    # A sampler's logit can be so large that rho rounds to an end.
    numbers = np.finfo("float32" if single else "float64")
    least = max(1e-300, float(numbers.smallest_subnormal))
    safe = pt.clip(rho, np.float64(least), np.float64(1 - numbers.epsneg))
    x = pt.log(safe) - pt.log1p(-safe)
    inside = pt.clip(x, prior.first, prior.last)
    # Clipped after the cast, so that a NaN cannot index out of bounds.
    piece = pt.clip(
        pt.floor((inside - prior.first) / STEP).astype("int64"), 0, len(prior.cubics) - 1
    )
    cubic = pt.as_tensor(prior.cubics)[piece]
    t = inside - prior.first - STEP * piece
    height = ((cubic[..., 0] * t + cubic[..., 1]) * t + cubic[..., 2]) * t + cubic[..., 3]
    height = height - pt.abs(x - inside) - pt.log(safe) - pt.log1p(-safe)
    return pt.switch((rho >= 0) & (rho <= 1), height, -np.inf)


@log_density(BYM2MixingRV)
def _logp(op: Any, rho: Tensor) -> Tensor:
    return mixing_logp(op.fixed, rho, was_single(op, rho))


@_support_point.register(BYM2MixingRV)
def _half(op: Any, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.full_like(rv, 0.5)
