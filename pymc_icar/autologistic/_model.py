"""The centred autologistic model (Caragea & Kaiser 2009; Hughes 2014): its prior and density.

With mu = expit(linear) and field = linear - eta A mu, the log probability of y is
y' field + eta y' A y / 2, less a constant that sums over all 2**n maps.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logsumexp

from pymc_icar._checks import number_pair
from pymc_icar._memory import chunks

MOST_ENUMERATED = 16


@dataclass(frozen=True)
class AutologisticPrior:
    """Independent priors for ``fit(spatial="autologistic", method="exchange", prior=...)``.

    The defaults are those of Hughes (2014).

    Parameters
    ----------
    beta_sd : float
        The standard deviation of a normal prior about zero on each coefficient.
    eta : (lower, upper)
        The range of a uniform prior on the dependence. Below zero, neighbours repel.

    Examples
    --------
    >>> import pymc_icar as pmi
    >>> pmi.AutologisticPrior(eta=(-1, 1))
    AutologisticPrior(beta_sd=1000.0, eta=(-1.0, 1.0))
    """

    beta_sd: float = 1000.0
    eta: tuple[float, float] = (0.0, 2.0)

    def __post_init__(self) -> None:
        if not (isinstance(self.beta_sd, Real) and 0 < self.beta_sd < np.inf):
            raise ValueError(f"beta_sd must be one positive, finite number, not {self.beta_sd!r}.")
        lower, upper = number_pair(self.eta)
        if not -np.inf < lower < upper < np.inf:
            raise ValueError(
                f"eta must be a finite lower and upper limit, such as (0, 2), not {self.eta!r}."
            )
        object.__setattr__(self, "beta_sd", float(self.beta_sd))
        object.__setattr__(self, "eta", (lower, upper))


def centred_field(adjacency: sp.csr_array, linear: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Each area's log odds when all its neighbours are 0. The areas are on the last axis."""
    return linear - np.asarray(eta)[..., None] * (adjacency @ expit(linear).T).T


def all_maps(adjacency: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Every map of zeros and ones, and the total weight of the links between its ones."""
    n = adjacency.shape[0]
    maps = 1.0 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)
    return maps, (maps @ adjacency * maps).sum(axis=1) / 2


def exact_log_likelihood(
    adjacency: sp.csr_array, y: np.ndarray, linear: np.ndarray, eta: np.ndarray
) -> np.ndarray:
    """By enumeration, for each row of `linear` and entry of `eta`."""
    maps, pairs = all_maps(adjacency)
    field = centred_field(adjacency, linear, eta)
    result = field @ y + eta * (y @ adjacency @ y) / 2
    for part in chunks(len(eta), len(maps)):
        result[part] -= logsumexp(field[part] @ maps.T + eta[part, None] * pairs, axis=1)
    return result
