"""How the rows of the data sit on the areas of the graph."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pymc_icar.graph._laplacian import Laplacian


class Rows:
    """Row j lies in `area[j]` and has noise variance sigma2 / `weights[j]`.

    With A the map from areas to rows times the root weights, rows multiplied by their root
    weights have Omega = I + A H+ A' / tau. Its null space, which no effect can reach, holds the
    contrasts within areas, and one direction for each component whose areas all have rows.
    """

    def __init__(
        self,
        laplacian: Laplacian,
        area: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self.laplacian = laplacian
        self.area = np.arange(laplacian.n) if area is None else area
        self.n = len(self.area)
        self.weights = np.ones(self.n) if weights is None else weights
        self.root_weights = np.sqrt(self.weights)
        self.mass = np.bincount(self.area, self.weights, laplacian.n)
        """The total weight in each area."""
        self._observed = self.mass > 0
        self._inverse_mass = np.divide(1, self.mass, np.zeros(laplacian.n), where=self._observed)
        self._unobserved = laplacian.membership @ (1.0 * ~self._observed)
        self.observed_areas = int(self._observed.sum())
        self._repeats = self.n - self.observed_areas
        self.null_dimension = self._repeats + int((self._unobserved == 0).sum())
        self.rank = self.n - self.null_dimension

    @cached_property
    def plain(self) -> bool:
        """One row an area in the graph's order, with weights of 1."""
        in_order = np.array_equal(self.area, np.arange(self.laplacian.n))
        return in_order and bool((self.weights == 1).all())

    def _area_means(self, columns: np.ndarray) -> np.ndarray:
        entries = self.root_weights * self._inverse_mass[self.area], (self.area, np.arange(self.n))
        return sp.csr_array(entries, shape=(self.laplacian.n, self.n)) @ columns

    def null_part(self, columns: np.ndarray) -> np.ndarray:
        """Weighted columns projected on the null space, in coordinates that keep their angles."""
        means, complete = self._area_means(columns), self._unobserved == 0
        membership = self.laplacian.membership[complete]
        levels = membership @ means / np.sqrt(membership @ self._inverse_mass)[:, None]
        if not self._repeats:
            return levels
        return np.vstack([levels, columns - self.root_weights[:, None] * means[self.area]])

    def range_part(self, columns: np.ndarray) -> np.ndarray:
        """The rest of weighted columns, as a value for each area: A maps it back to the rows."""
        means, membership = self._area_means(columns), self.laplacian.membership
        share = np.zeros(len(self._unobserved))
        np.divide(1, membership @ self._inverse_mass, share, where=self._unobserved == 0)
        levels = share[:, None] * (membership @ means)
        return means - self._inverse_mass[:, None] * levels[self.laplacian.labels]

    @cached_property
    def greatest_precision(self) -> float:
        """An upper bound on the reciprocals of the positive eigenvalues of A H+ A'.

        Few unobserved areas must offset the sum of all the others, which takes a rough field.
        """
        laplacian, degree = self.laplacian, self.laplacian.matrix.diagonal()
        offset = laplacian.membership @ (degree * ~self._observed)
        offset *= laplacian.membership @ self._inverse_mass / np.maximum(self._unobserved, 1) ** 2
        return 2 * float((degree * self._inverse_mass).max() + offset.max())
