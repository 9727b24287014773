"""The exact posterior: quadrature over psi, with beta and sigma2 in closed form given psi."""

from functools import cached_property

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar._progress import track
from pymc_icar.engines._table import Table
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._effects import EffectNodes
from pymc_icar.gaussian._marginals import (
    StudentMixture,
)
from pymc_icar.gaussian._parameters import MixtureOverPsi
from pymc_icar.gaussian._posterior import Posterior


def draw_given_psi(
    table: Table, psi: np.ndarray, normals: np.ndarray, last: np.ndarray, draws_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """theta under a flat prior, from a row of standard normals for each psi, and the variance.

    `last` is a chi-square, by which the sum of squares is divided, or else the variance itself.
    """
    theta, variance = np.empty(normals.shape), np.array(last, float)
    for part in track(chunks(len(psi), table.series.shape[2]), "Drawing"):
        statistics = table.statistics(psi[part])
        if draws_variance:
            variance[part] = statistics.sum_of_squares / last[part]
        root = statistics.root
        shifted = root[:, :-1, -1] + np.sqrt(variance[part, None]) * normals[part]
        theta[part] = np.linalg.solve(root[:, :-1, :-1], shifted[..., None])[..., 0]
    return theta, variance


class ExactPosterior:
    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._psi = posterior, posterior.psi

    @property
    def table(self) -> Table:
        return self._posterior.table

    @cached_property
    def _given_psi(self) -> tuple[StudentMixture, np.ndarray]:
        """The coefficients, and the scale of sigma2's inverse gamma at each node."""
        table, dof, psi = self._posterior.table, self._posterior.dof, self._psi
        design = table.engine.design
        location, scale = np.empty((2, table.engine.p, len(psi.nodes)))
        squares = np.empty(len(psi.nodes))
        for part in chunks(len(psi.nodes), table.series.shape[2]):
            statistics = table.statistics(psi.nodes[part])
            theta, spread = statistics.theta()
            squares[part] = statistics.sum_of_squares
            location[:, part] = design.beta(theta).T
            scale[:, part] = np.linalg.norm(design.beta_per_theta @ spread, axis=2).T
        beta = StudentMixture(psi.weights, location, scale * np.sqrt(squares / dof), dof)
        return beta, design.scale**2 * squares / 2

    def marginals(self) -> MixtureOverPsi:
        engine = self.table.engine
        parameter_at = engine.parameter_at if engine.parameter else None
        return MixtureOverPsi(self._psi, *self._given_psi, parameter_at)

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Draws:
        """Independent draws: psi by inversion, then sigma2, then beta."""
        count = shape[0] * shape[1]
        psi = self._psi.quantile(rng.random(count))
        chi_square = rng.chisquare(self._posterior.dof, count)
        normals = rng.standard_normal((count, self.table.engine.p))
        theta, variance = draw_given_psi(self.table, psi, normals, chi_square, draws_variance=True)
        return Draws(theta.reshape(*shape, -1), np.log(variance).reshape(shape), psi.reshape(shape))

    def effect_nodes(self) -> EffectNodes:
        dof = self._posterior.dof
        if self.table.engine.parameter == "rho":
            # A CAR's effects are uncertain mainly through rho, which a few nodes cannot resolve.
            # They are least smooth at rho = 0, which a wide posterior reaches only on a small map.
            # A missing region can hold a nearly singular mode, whose variance keeps on growing.
            complete = bool(self.table.engine.design.rows.mass.all())
            rule = self._psi.fine_rule(0.05 if dof < 500 else 0.2, settles=complete)
            return EffectNodes.of(self.table, *rule, divisor=dof, dof=dof, blurred=True)
        return EffectNodes.of(self.table, *self._psi.coarse_rule(), divisor=dof, dof=dof)
