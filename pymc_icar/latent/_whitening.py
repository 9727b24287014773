"""Coordinates in which a latent model's posterior is close to a standard normal.

The normal approximation given theta is tabulated on a grid and interpolated. The change of
variables thus follows theta, which removes the funnels of the centred and the non-centred form
alike, and a gradient costs two triangular solves but no factorisation.
"""

from collections.abc import Callable
from itertools import product
from math import prod

import numpy as np

from pymc_icar._memory import require_floats
from pymc_icar._progress import progress, track
from pymc_icar.latent import _densities as terms
from pymc_icar.latent import _kernel as kernel
from pymc_icar.latent._families import Bernoulli, Binomial, NegativeBinomial, Poisson
from pymc_icar.latent._field import Areas, mean_unit
from pymc_icar.latent._knots import covering_knots, find_mode
from pymc_icar.latent._laplace import Laplace, Normal
from pymc_icar.latent._model import HYPERPARAMETERS, LatentModel
from pymc_icar.latent._moran import Mixture

_MOST_KNOTS = 1000
_TABLE_FLOATS = 2**26
_NO_MIXTURE = Mixture(0.0, np.zeros(0), np.zeros(0), np.zeros((0, 0)))

Evaluator = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


class Whitened:
    """The posterior as a density of z: theta, then standard coefficients, u and v."""

    def __init__(self, model: LatentModel) -> None:
        self.model, laplace = model, Laplace(model)
        point = laplace.start()
        with progress("Locating the posterior") as advance:

            def height(theta: np.ndarray) -> float:
                nonlocal point
                normal, value = laplace.approximate(theta, point)
                point = normal.point
                advance()
                return value

            self.mode = find_mode(height, model.names)
            centre, _ = laplace.approximate(self.mode, point)
            self._half_point = _half_point(model, centre)
            width = len(self._row(self.mode, centre))
            most = min(_MOST_KNOTS, _TABLE_FLOATS // width)
            knots, self.spread = covering_knots(height, self.mode, model.names, most)

        count = prod(map(len, knots))
        require_floats(
            (count + 8) * width, "The sampler's coordinates", "Use fewer areas or Moran vectors."
        )
        table = np.empty((count, width))
        nodes = [np.array(node) for node in product(*knots)]
        for k in track(range(count), "Preparing the sampler"):
            table[k] = self._row(nodes[k], laplace.approximate(nodes[k], centre.point)[0])
        self._arrays = self._kernel_arrays(laplace, knots, table)
        self._areas, self._width = laplace.areas, width
        fields = 0 if model.laplacian is None else 2 if model.mixing else 1
        self.dimension = len(self.mode) + model.Z.shape[1] + fields * laplace.areas
        self.work = width + model.Z.size
        """Roughly how many numbers a gradient reads."""
        self.kept_size = len(self.mode) + model.Z.shape[1] + laplace.areas

    def _row(self, theta: np.ndarray, normal: Normal) -> np.ndarray:
        """In the order that the kernel reads."""
        parts = [normal.coefficients, normal.root]
        if self.model.laplacian is not None:
            structured, independent, _ = self.model.scales(theta)
            unit = mean_unit(structured, independent, *self._half_point)
            parts += [*normal.u_noise, normal.u / unit, normal.u_slopes / unit]
            parts += normal.evidence if self.model.mixing else ()
        return np.concatenate([part.ravel() for part in parts])

    def _kernel_arrays(self, laplace: Laplace, knots: list[np.ndarray], table: np.ndarray) -> tuple:
        model, names = self.model, self.model.names
        padded = np.zeros((len(knots), max(map(len, knots), default=0)))
        for row, each in zip(padded, knots, strict=True):
            row[: len(each)] = each
        grid = kernel.Grid(padded, np.array([len(each) for each in knots], np.int64), table)
        priors = terms.Priors(
            np.array([HYPERPARAMETERS.index(name) for name in names], np.int64),
            np.array([model.gammas.get(name, (0.0, 0.0)) for name in HYPERPARAMETERS]),
            model.mixing.first if model.mixing else 0.0,
            model.mixing.cubics if model.mixing else np.zeros((0, 4)),
            np.array(model.covariate_precision, order="C"),
            model.moran.mixture if model.moran else _NO_MIXTURE,
        )
        codes: dict[type, int] = {Poisson: terms.POISSON, NegativeBinomial: terms.NEGATIVE_BINOMIAL}
        codes |= dict.fromkeys([Binomial, Bernoulli], terms.BINOMIAL)
        y, size, offset = (np.array(each, float) for each in (model.y, model.size, model.offset))
        distinct, repeats = np.unique(y, return_counts=True)
        rows = terms.Rows(
            codes[type(model.family)],
            y,
            size,
            offset,
            model.area.astype(np.uint32),
            np.array(model.Z.T, order="C"),
            distinct,
            repeats.astype(float),
        )
        indices, weights, islands = [np.zeros(0)] * 6, np.zeros(0), np.zeros(0, bool)
        if (laplacian := model.laplacian) is not None:
            starts, below, _, _, order = laplace.cholesky.triangle()
            first, second, weights = laplacian.edges
            indices = [starts, below, order, laplacian.labels, first, second]
            islands = laplacian.sizes[laplacian.labels] == 1
        components = 0 if laplacian is None else int(laplacian.n_components)
        unsigned = [each.astype(np.uint32) for each in indices]
        areas = Areas._make([*unsigned, np.array(weights), islands, components, *self._half_point])
        return grid, priors, rows, areas

    def evaluator(self) -> Evaluator:
        """For one thread: z -> the log density, its gradient, and what z stands for.

        That is the coefficients, the whole effect, u, v and each component's discarded sum, in an
        array that the next call overwrites.
        """
        work = np.empty((2, self._width))
        values = np.zeros(self.model.Z.shape[1] + 3 * self._areas + self._arrays[3].components)

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            gradient = np.zeros(self.dimension)
            height = kernel.log_density(np.array(z), gradient, values, work, *self._arrays)
            return height, gradient, values

        return evaluate

    def kept(self, z: np.ndarray, evaluate: Evaluator) -> np.ndarray:
        """theta, the coefficients and the whole effect."""
        return np.concatenate([z[: len(self.mode)], evaluate(z)[2]])[: self.kept_size]

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """Dispersed, so that R-hat means something."""
        z = rng.uniform(-1.5, 1.5, self.dimension)
        z[: len(self.mode)] = self.mode + 1.5 * self.spread * z[: len(self.mode)]
        return z


def _half_point(model: LatentModel, centre: Normal) -> tuple[float, float]:
    """A typical area's prior precision of u, and the variance of its working response."""
    if model.laplacian is None:
        return 1.0, 1.0
    return float(model.laplacian.matrix.diagonal().mean()), float(1 / centre.evidence[0].mean())
