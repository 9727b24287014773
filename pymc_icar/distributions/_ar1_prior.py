"""The penalised-complexity prior for the correlation of an AR(1) series."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform

from pymc_icar._checks import number_pair
from pymc_icar.distributions._base import FixedDataRV, Tensor, log_density
from pymc_icar.distributions._precision import widen
from pymc_icar.latent._pc import correlation_rate

# Below this square, rho and its distance are equal to the last digit.
_LEAST_SQUARE = np.float64(1e-16)


def _stretch(rho: Tensor) -> Tensor:
    """The distance over |rho|, which unlike the distance is smooth at 0."""
    square = pt.maximum(rho**2, _LEAST_SQUARE)
    return pt.sqrt(-pt.log1p(-square) / square)


class SignedDistance(Transform):
    """To sign(rho) sqrt(-log(1 - rho^2)), on which the prior is Laplace's with this rate."""

    name = "distance"
    ndim_supp = 0

    def __init__(self, rate: float, dtype: str) -> None:
        self.rate, self._dtype = np.float64(rate), dtype
        # The default prior has 1 draw in 2500 at which rho would round to an end, so rho stops
        # where 1 - rho^2 still has two digits.
        self._farthest = np.sqrt(-np.log(64 * float(np.finfo(dtype).eps)))

    def line_logp(self, distance: Tensor) -> Tensor:
        return np.log(self.rate / 2) - self.rate * pt.abs(distance)

    def rho_logp(self, rho: Tensor) -> Tensor:
        """For |rho| < 1."""
        stretch = _stretch(rho)
        return self.line_logp(rho * stretch) - pt.log(stretch) - pt.log1p(-(rho**2))

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        rho = widen(pt.as_tensor(value))
        return (rho * _stretch(rho)).astype(self._dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        distance = pt.clip(widen(pt.as_tensor(value)), -self._farthest, self._farthest)
        square = pt.maximum(distance**2, _LEAST_SQUARE)
        return (distance * pt.sqrt(-pt.expm1(-square) / square)).astype(self._dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        # As a ratio of densities, so that a sampler sees Laplace's exactly, even where rho has
        # lost digits or stopped.
        value = widen(pt.as_tensor(value))
        ratio = self.line_logp(value) - self.rho_logp(widen(self.backward(value)))
        return ratio.astype(self._dtype)


class AR1CorrelationRV(FixedDataRV):
    name = "ar1_correlation_prior"
    extended_signature = "[rng],[size]->[rng],()"
    _print_name = ("AR1CorrelationPrior", "\\operatorname{AR1CorrelationPrior}")

    @classmethod
    def draw(cls, fixed: SignedDistance, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        next_rng, distance = pm.Laplace.dist(0, 1 / fixed.rate, size=batch, rng=rng).owner.outputs
        return next_rng, fixed.backward(distance)


class AR1CorrelationPrior(Continuous):
    r"""The penalised-complexity prior for an AR(1) correlation, of Sørbye & Rue (2017).

    The distance from independent periods,

    .. math::

        d(\rho) = \sqrt{-\log(1 - \rho^2)}

    is exponential, and either sign is as likely. The density is normalised, and can be drawn from.
    Samplers move on the signed distance. A draw stops just short of -1 and 1, so that
    :math:`1 - \rho^2` is positive.

    Parameters
    ----------
    bound, probability : float, default 0.5 and 0.5
        They set the rate, by P(abs(rho) > bound) = probability.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> with pm.Model():
    ...     rho = pmi.AR1CorrelationPrior("rho", bound=0.9, probability=0.1)
    ...     graph = pmi.ArealGraph.lattice(3, 4)
    ...     delta = pmi.SpaceTimeICAR("delta", graph, periods=5, time="ar1", rho_time=rho)
    """

    rv_type = AR1CorrelationRV
    rv_op = AR1CorrelationRV.rv_op

    @classmethod
    def dist(cls, bound: float = 0.5, probability: float = 0.5, **kwargs: Any) -> Tensor:
        edge, share = number_pair((bound, probability))
        if not (0 < edge < 1 and 0 < share < 1):
            raise ValueError(
                "bound and probability state P(|rho| > bound) = probability. Give each as one "
                f"fixed number strictly between 0 and 1, not {bound!r} and {probability!r}."
            )
        rate = correlation_rate(edge, share)
        return super().dist([], fixed=SignedDistance(rate, pytensor.config.floatX), **kwargs)


@log_density(AR1CorrelationRV)
def _logp(op: Any, rho: Tensor) -> Tensor:
    inside = pt.abs(rho) < 1
    # The branch not taken must still be finite, or its gradient would be NaN.
    return pt.switch(inside, op.fixed.rho_logp(pt.switch(inside, rho, 0)), -np.inf)


@_support_point.register(AR1CorrelationRV)
def _zero(op: Any, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.zeros_like(rv)


@_default_transform.register(AR1CorrelationRV)
def _transform(op: Any, rv: Tensor) -> SignedDistance:
    return op.fixed
