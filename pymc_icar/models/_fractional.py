"""PyMC likelihoods for counts that are not whole numbers, which its own would cut down."""

from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_icar.distributions._described import DescribedCounts, described

# Beyond this the log gammas of alpha cancel to rounding error, and the Poisson limit is as good.
_POISSON_FROM_ALPHA = 1e8


def _poisson_logp(y: Any, eta: Any) -> Any:
    return y * eta - pt.exp(eta) - pt.gammaln(y + 1)


def _poisson(eta: Any, size: Any) -> Any:
    return pm.Poisson.dist(pt.exp(eta), size=size).astype(pytensor.config.floatX)


def _binomial_logp(y: Any, eta: Any, trials: Any) -> Any:
    ways = pt.gammaln(trials + 1) - pt.gammaln(y + 1) - pt.gammaln(trials - y + 1)
    return ways + y * eta - trials * pt.softplus(eta)


def _binomial(eta: Any, trials: Any, size: Any) -> Any:
    check = CheckAndRaise(ValueError, "A count cannot be drawn: trials is not a whole number.")
    whole = check(trials, pt.eq(trials, pt.floor(trials)).all()).astype("int64")
    return pm.Binomial.dist(whole, logit_p=eta, size=size).astype(pytensor.config.floatX)


def _negative_binomial_logp(y: Any, eta: Any, alpha: Any) -> Any:
    alpha = alpha.astype("float64")
    odds = eta - pt.log(alpha)
    ways = pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1)
    logp = ways - y * pt.softplus(-odds) - alpha * pt.softplus(odds)
    return pt.switch(alpha > _POISSON_FROM_ALPHA, _poisson_logp(y, eta), logp)


def _negative_binomial(eta: Any, alpha: Any, size: Any) -> Any:
    counts = pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=alpha, size=size)
    return counts.astype(pytensor.config.floatX)


FLOAT_FORMS: dict[str, dict[str, Any]] = {
    "poisson": {"dist": _poisson, "logp": _poisson_logp},
    "binomial": {"dist": _binomial, "logp": _binomial_logp},
    "negative_binomial": {"dist": _negative_binomial, "logp": _negative_binomial_logp},
}


def fractional_counts(name: str, family: str, eta: Any, *others: Any, **options: Any) -> Any:
    """`others` are the trials or alpha. Draws are whole numbers."""
    counts = pm.CustomDist(name, eta, *others, **FLOAT_FORMS[family], **options)
    return described(counts, DescribedCounts(family))
