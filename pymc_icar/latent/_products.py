"""Terms along one column of the table, and Kronecker products of terms.

A random walk is written in wavelets, which span just the vectors that meet its constraints. So
Knorr-Held's type IV is left with a constraint for each wavelet, and none for an area.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_icar.graph._constrained import Constraints
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.latent import _walks as walks
from pymc_icar.latent._hyperparameters import Hyper, Hyperparameter, correlation_at
from pymc_icar.latent._terms import BYM2, ICAR, Leroux, Places, Term, at_levels, picking

# 1 - rho^2 is then 1e-8: a constant, to any data, and about the least that a factor can hold.
_FARTHEST_CORRELATION = 4.3
_SMALL_COMPONENT = 64
_WIGGLE = 0.15
"""The sd of the differences of a walk that follows short cycles, as a share of a large effect."""


class Independent(Term):
    """Of variance 1, or sigma^2. With one level it is the scale of a product."""

    def __init__(self, size: int, *sigma: Hyperparameter) -> None:
        self.size, self.hyperparameters = size, sigma

    def design(self, places: Places) -> sp.csr_array:
        return picking(places.cell, self.size)

    def weights(self, hyper: Hyper) -> np.ndarray:
        return np.full(
            self.size, np.exp(-2 * sum(hyper[each.name] for each in self.hyperparameters))
        )


class CentredIndependent(Independent):
    """Less its mean."""

    def log_det(self, hyper: Hyper) -> float:
        return super().log_det(hyper) * (1 - 1 / self.size)

    def constraints(self) -> Constraints:
        return Constraints(sp.csr_array(np.ones((1, self.size))), np.zeros(1, int))


class Steps(Independent):
    """Walks whose first values and steps are independent."""

    def __init__(self, count: int, periods: int, sigma: Hyperparameter) -> None:
        super().__init__(count * periods, sigma)
        self._count, self._periods = count, periods

    def contrasts(self) -> sp.csr_array:
        steps = sp.eye_array(self._periods) - sp.eye_array(self._periods, k=-1)
        return _kron(sp.eye_array(self._count), steps)


class Walk(Term):
    def __init__(self, periods: int, order: int) -> None:
        self._shape, self._basis = (periods, order), walks.wavelets(periods, order)
        self.size, self._weight = periods - order, walks.scaling_factor(periods, order)
        self._log_det = walks.log_pseudo_determinant(periods, order)

    def design(self, places: Places) -> sp.csr_array:
        return self._basis[places.cell]

    def contrasts(self) -> sp.csr_array:
        contrasts = sp.csr_array(walks.differences(*self._shape) @ self._basis)
        # A wavelet is a polynomial on each of its halves.
        contrasts.data[np.abs(contrasts.data) < 1e-14] = 0.0
        contrasts.eliminate_zeros()
        return contrasts

    def weights(self, hyper: Hyper) -> np.ndarray:
        return np.full(self.size, self._weight)

    def log_det(self, hyper: Hyper) -> float:
        return self._log_det


class Autoregression(Term):
    """Of covariance rho^|s - t|. With r = |rho|, 1 - rho^2 times its quadratic form is

    r sum((x[t] -+ x[t + 1])^2) + (1 - r)^2 sum(x[t]^2), with 1 - r for (1 - r)^2 at the ends.
    """

    def __init__(self, periods: int, rho: Hyperparameter) -> None:
        self.size, self.hyperparameters = periods, (rho,)

    def design(self, places: Places) -> sp.csr_array:
        return picking(places.cell, self.size)

    def contrasts(self) -> sp.csr_array:
        steps = walks.differences(self.size, 1)
        return sp.vstack([steps, abs(steps), sp.eye_array(self.size)], format="csr")

    def _distance(self, hyper: Hyper) -> np.ndarray:
        return np.clip(
            hyper[self.hyperparameters[0].name], *np.array([-1, 1]) * _FARTHEST_CORRELATION
        )

    def weights(self, hyper: Hyper) -> np.ndarray:
        distance = self._distance(hyper)
        rho, innovation = correlation_at(distance), np.exp(-(distance**2))
        own = np.full(self.size, innovation / (1 + abs(rho)))
        own[1:-1] **= 2
        return np.r_[np.repeat([max(rho, 0), max(-rho, 0)], self.size - 1), own] / innovation

    def log_det(self, hyper: Hyper) -> float:
        return float((self.size - 1) * self._distance(hyper) ** 2)


def _kron(first: sp.sparray, second: sp.sparray) -> sp.csr_array:
    return sp.csr_array(sp.kron(first, second, format="csr"))


class Product(Term):
    """Of factors with these numbers of levels. Only the first may have constraints."""

    def __init__(self, factors: Sequence[Term], levels: Sequence[int]) -> None:
        self._factors, self._levels = factors, levels
        self.size = prod(each.size for each in factors)
        self.hyperparameters = tuple(each for own in factors for each in own.hyperparameters)
        self._ranks = [each.size - len(each.constraints().anchors) for each in factors]

    def design(self, places: Places) -> sp.csr_array:
        pairs = zip(self._factors, self._levels, strict=True)
        whole = reduce(_kron, (each.design(at_levels(np.arange(n))) for each, n in pairs))
        return whole[places.cell]

    def contrasts(self) -> sp.csr_array:
        return reduce(_kron, (each.contrasts() for each in self._factors))

    def weights(self, hyper: Hyper) -> np.ndarray:
        return reduce(np.multiply.outer, (each.weights(hyper) for each in self._factors)).ravel()

    def log_det(self, hyper: Hyper) -> float:
        pairs = zip(self._factors, self._ranks, strict=True)
        return prod(self._ranks) * sum(each.log_det(hyper) / rank for each, rank in pairs)

    def constraints(self) -> Constraints:
        matrix, anchors = self._factors[0].constraints()
        rest = self.size // self._factors[0].size
        anchors = (anchors[:, None] * rest + np.arange(rest)).ravel()
        return Constraints(_kron(matrix, sp.eye_array(rest)), anchors)


class Factor(NamedTuple):
    kind: str
    """As in a formula, such as "rw1"."""
    levels: int
    rho: Hyperparameter | None = None


def product_of(
    factors: Sequence[Factor], sigma: Hyperparameter, laplacian: Laplacian, scale: bool = True
) -> Product:
    """Any that is on the graph comes first. `scale` is that of an "icar"."""
    terms, levels = list[Term](), [each.levels for each in factors]
    for kind, count, rho in factors:
        if kind == "icar":
            terms.append(ICAR(laplacian, sigma, _SMALL_COMPONENT, scale))
        elif rho is None:
            terms.append(Independent(count) if kind == "iid" else Walk(count, walks.ORDERS[kind]))
        elif kind == "bym2":
            terms.append(BYM2(laplacian, sigma, rho, _SMALL_COMPONENT))
        elif kind == "leroux":
            terms.append(Leroux(laplacian, sigma, rho))
        else:
            terms.append(Autoregression(count, rho))
    if sigma in terms[0].hyperparameters:
        return Product(terms, levels)
    return Product([Independent(1, sigma), *terms], [1, *levels])


def wiggly_sigma(factors: Sequence[Factor]) -> float:
    """A long walk that follows short cycles has this huge sigma, beyond a deep valley."""
    walked = (each for each in factors if each.kind in walks.ORDERS)
    return (
        _WIGGLE * prod(walks.scaling_factor(n, walks.ORDERS[kind]) for kind, n, _ in walked) ** 0.5
    )
