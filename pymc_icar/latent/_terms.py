"""The Gaussian terms of a linear predictor.

A term adds design @ x to it. The log prior of x is (log_det - weights @ (contrasts @ x)^2) / 2,
less log(2 pi) / 2 for each dimension that the constraints leave. Only `weights` and `log_det`
depend on the hyperparameters, so one analysis of the sparse pattern serves them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit

from pymc_icar.graph._constrained import Constraints
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.graph._moran import MoranBasis
from pymc_icar.graph._sum_zero import SumZeroPrecision
from pymc_icar.latent._hyperparameters import Hyper, Hyperparameter
from pymc_icar.latent._walks import wavelets


class Places(NamedTuple):
    """Where a linear predictor is wanted, a row each."""

    cell: np.ndarray
    """With one effect on the graph, the area."""
    X: np.ndarray
    centred: bool = False
    """Whether to leave out the effect's mean over the map, where that is free."""


def at_levels(level: np.ndarray) -> Places:
    return Places(level, np.zeros((len(level), 0)))


class Term(ABC):
    dense = False
    """Whether most rows depend on most of x. Its design is then an array, and not sparse."""
    hyperparameters: tuple[Hyperparameter, ...] = ()
    size: int

    @abstractmethod
    def design(self, places: Places) -> Any: ...

    def contrasts(self) -> sp.csr_array:
        return sp.eye_array(self.size, format="csr")

    @abstractmethod
    def weights(self, hyper: Hyper) -> np.ndarray: ...

    def log_det(self, hyper: Hyper) -> float:
        return float(np.log(self.weights(hyper)).sum())

    def constraints(self) -> Constraints:
        return Constraints(sp.csr_array((0, self.size)), np.zeros(0, int))


class Sum(Term):
    """Of independent terms, which are all dense or all sparse."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self.dense = terms, terms[0].dense
        self.size = sum(term.size for term in terms)
        self.hyperparameters = tuple(each for term in terms for each in term.hyperparameters)

    def design(self, places: Places) -> Any:
        parts = [term.design(places) for term in self.terms]
        return np.hstack(parts) if self.dense else sp.hstack(parts, format="csr")

    def contrasts(self) -> sp.csr_array:
        return sp.block_diag([term.contrasts() for term in self.terms], format="csr")

    def weights(self, hyper: Hyper) -> np.ndarray:
        return np.concatenate([term.weights(hyper) for term in self.terms])

    def log_det(self, hyper: Hyper) -> float:
        return sum(term.log_det(hyper) for term in self.terms)

    def constraints(self) -> Constraints:
        matrices, anchors = zip(*(term.constraints() for term in self.terms), strict=True)
        starts = np.cumsum([0, *(term.size for term in self.terms[:-1])])
        anchors = tuple(own + start for own, start in zip(anchors, starts, strict=True))
        return Constraints(sp.block_diag(matrices, format="csr"), np.concatenate(anchors))


class Coefficients(Term):
    """beta = transform @ x, with a normal prior, or a flat one of density 1."""

    dense = True

    def __init__(self, transform: np.ndarray, sd: float | None = None) -> None:
        self._transform, self._sd, self.size = transform, sd, len(transform)
        height = np.log(2 * np.pi) if sd is None else -2 * np.log(sd)
        self._log_det = 2 * np.linalg.slogdet(transform)[1] + self.size * height

    def design(self, places: Places) -> np.ndarray:
        return places.X @ self._transform

    def contrasts(self) -> sp.csr_array:
        return sp.csr_array(self._transform)

    def weights(self, hyper: Hyper) -> np.ndarray:
        return np.full(self.size, 0.0 if self._sd is None else self._sd**-2)

    def log_det(self, hyper: Hyper) -> float:
        return self._log_det


class Moran(Term):
    """Weights on Moran vectors, of variance 1 / (tau_s roughness), plus any 1 / tau_h."""

    dense = True

    def __init__(self, basis: MoranBasis, *precisions: Hyperparameter) -> None:
        self._basis, self.hyperparameters, self.size = basis, precisions, len(basis.roughness)

    def design(self, places: Places) -> np.ndarray:
        return self._basis.vectors[places.cell]

    def weights(self, hyper: Hyper) -> np.ndarray:
        smooth, *rough = (np.exp(-hyper[each.name]) for each in self.hyperparameters)
        return 1 / (smooth / self._basis.roughness + sum(rough))


def picking(level: np.ndarray, size: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(level)), level, np.arange(len(level) + 1)), (len(level), size))


class ICAR(Term):
    """Summing to zero on each component. Without `scale`, the Laplacian is taken as it is.

    On a component of up to `small` areas, x holds wavelets, which need no constraint. An island
    has none. Other terms can join the components, and each constraint then costs two solves.
    """

    def __init__(
        self, laplacian: Laplacian, sigma: Hyperparameter, small: int = 1, scale: bool = True
    ) -> None:
        self.laplacian, self.hyperparameters = laplacian, (sigma,)
        self._small, self._scale = small, scale
        sizes, is_large = laplacian.sizes, laplacian.sizes[laplacian.labels] > small
        self._mainland, rest = np.flatnonzero(is_large), np.flatnonzero(~is_large)
        rest = rest[np.argsort(laplacian.labels[rest], kind="stable")]
        known = {size: wavelets(size, 1) for size in np.unique(sizes[sizes <= small]).tolist()}
        blocks = [sp.eye_array(len(self._mainland)), *map(known.get, sizes[sizes <= small])]
        self._basis = sp.csr_array(sp.block_diag(blocks))[np.argsort(np.r_[self._mainland, rest])]
        self.size = self._basis.shape[1]

    @cached_property
    def _scaled(self) -> Laplacian:
        return self.laplacian.scaled() if self._scale else self.laplacian

    def design(self, places: Places) -> sp.csr_array:
        return self._basis[places.cell]

    def contrasts(self) -> sp.csr_array:
        return sp.csr_array(self._scaled.incidence.T @ self._basis)

    def weights(self, hyper: Hyper) -> np.ndarray:
        log_sigma = hyper[self.hyperparameters[0].name]
        return np.full(self._scaled.incidence.shape[1], np.exp(-2 * log_sigma))

    def log_det(self, hyper: Hyper) -> float:
        log_sigma = hyper[self.hyperparameters[0].name]
        return self._scaled.log_pseudo_determinant - 2 * self.laplacian.rank * log_sigma

    def constraints(self) -> Constraints:
        laplacian, large = self.laplacian, np.flatnonzero(self.laplacian.sizes > self._small)
        anchors = np.searchsorted(self._mainland, laplacian.anchors[large])
        return Constraints(laplacian.membership[large] @ self._basis, anchors)


class BYM2(Term):
    """x is the effect, and then its structured part: an ICAR of scale sigma sqrt(rho).

    Their difference is independent, with variance sigma^2 (1 - rho), or sigma^2 on an island.
    """

    def __init__(
        self, laplacian: Laplacian, sigma: Hyperparameter, rho: Hyperparameter, small: int = 1
    ) -> None:
        self._structured, self.hyperparameters = ICAR(laplacian, sigma, small), (sigma, rho)
        self._n, self._islands = laplacian.n, laplacian.islands
        self.size = self._n + self._structured.size

    def design(self, places: Places) -> sp.csr_array:
        return picking(places.cell, self.size)

    def contrasts(self) -> sp.csr_array:
        structured = self._structured.design(at_levels(np.arange(self._n)))
        blocks = [[sp.eye_array(self._n), -structured], [None, self._structured.contrasts()]]
        return sp.block_array(blocks, format="csr")

    def _parts(self, hyper: Hyper) -> tuple[np.ndarray, Hyper]:
        """The independent part's precisions, and the structured part's own sigma."""
        log_sigma, logit_rho = (hyper[each.name] for each in self.hyperparameters)
        precisions = np.full(self._n, np.exp(-2 * log_sigma) / expit(-logit_rho))
        precisions[self._islands] = np.exp(-2 * log_sigma)
        return precisions, {self.hyperparameters[0].name: log_sigma + log_expit(logit_rho) / 2}

    def weights(self, hyper: Hyper) -> np.ndarray:
        precisions, own = self._parts(hyper)
        return np.concatenate([precisions, self._structured.weights(own)])

    def log_det(self, hyper: Hyper) -> float:
        precisions, own = self._parts(hyper)
        return np.log(precisions).sum() + self._structured.log_det(own)

    def constraints(self) -> Constraints:
        matrix, anchors = self._structured.constraints()
        blank = sp.csr_array((len(anchors), self._n))
        return Constraints(sp.hstack([blank, matrix], format="csr"), self._n + anchors)


class Leroux(Term):
    """Of precision (rho H + (1 - rho) I) / sigma^2."""

    def __init__(self, laplacian: Laplacian, sigma: Hyperparameter, rho: Hyperparameter) -> None:
        self._laplacian, self.hyperparameters, self.size = laplacian, (sigma, rho), laplacian.n
        self._log_dets: dict[float, float] = {}

    @cached_property
    def _blend(self) -> SumZeroPrecision:
        return SumZeroPrecision(self._laplacian, np.ones(self.size))

    def design(self, places: Places) -> sp.csr_array:
        return picking(places.cell, self.size)

    def contrasts(self) -> sp.csr_array:
        return sp.vstack([self._laplacian.incidence.T, sp.eye_array(self.size)], format="csr")

    def weights(self, hyper: Hyper) -> np.ndarray:
        log_sigma, logit_rho = (hyper[each.name] for each in self.hyperparameters)
        both = expit([logit_rho, -logit_rho]) * np.exp(-2 * log_sigma)
        return np.repeat(both, [self._laplacian.incidence.shape[1], self.size])

    def log_det(self, hyper: Hyper) -> float:
        logit_rho = hyper[self.hyperparameters[1].name]
        if logit_rho not in self._log_dets:
            self._log_dets[logit_rho] = self._blend.at(np.exp(logit_rho)).log_det
        return self._log_dets[logit_rho] + self.size * self._log_least(hyper)

    def _log_least(self, hyper: Hyper) -> float:
        """The log of the constant's precision."""
        log_sigma, logit_rho = (hyper[each.name] for each in self.hyperparameters)
        return log_expit(-logit_rho) - 2 * log_sigma


class CentredLeroux(Leroux):
    """Less its mean over the map.

    The constant is an eigenvector, so that mean is independent of the rest: it is `LerouxLevel`.
    """

    def log_det(self, hyper: Hyper) -> float:
        return super().log_det(hyper) - self._log_least(hyper)

    def constraints(self) -> Constraints:
        return Constraints(sp.csr_array(np.ones((1, self.size))), np.zeros(1, int))


class LerouxLevel(Term):
    dense = True
    size = 1

    def __init__(self, centred: CentredLeroux) -> None:
        self._areas, self.hyperparameters = centred.size, centred.hyperparameters

    def design(self, places: Places) -> np.ndarray:
        return np.full((len(places.cell), 1), 0.0 if places.centred else 1.0)

    def weights(self, hyper: Hyper) -> np.ndarray:
        log_sigma, logit_rho = (hyper[each.name] for each in self.hyperparameters)
        return np.array([self._areas * expit(-logit_rho) * np.exp(-2 * log_sigma)])
