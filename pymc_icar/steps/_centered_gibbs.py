"""The one-at-a-time Gibbs sampler with centring on the fly, as a PyMC step method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.model import modelcontext
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pymc_icar.gaussian._centered_sweep import centered_sweep, noise_size
from pymc_icar.steps._effect_structure import read_effect, read_gaussian_term
from pymc_icar.steps._point_function import PointFunction


@dataclass_state
class CenteredGibbsState(StepMethodState):
    tune: bool
    _started: bool


class CenteredGibbs(BlockedStep):
    """Gibbs sampling of a ``SumZeroICAR``, an area at a time, centred on the fly (Ferreira 2019).

    A step is one sweep over the areas, at a cost of O(edges). It is exact if the effect enters
    no other term, or one ``pm.Normal`` that has a scalar ``sigma`` and whose mean is a scalar
    multiple of the effect plus terms without it. Any other model raises ValueError with the
    reason. PyMC assigns all other variables to other steps, and never picks this one by itself.

    Nothing is adapted. A chain that tunes starts from a draw of the effect's prior.

    Parameters
    ----------
    vars : list of variables, optional
        One ``SumZeroICAR``. By default, the model's only one.
    model : pymc.Model, optional
    rng : int or numpy.random.Generator, optional
        Replaced by ``pm.sample`` for each chain.
    compile_kwargs : dict, optional
        For the PyTensor functions that read the other variables.

    Examples
    --------
    .. code-block:: python

        import numpy as np, pymc as pm, pymc_icar as pmi

        with pm.Model():
            phi = pmi.SumZeroICAR("phi", W=pmi.ArealGraph.lattice(3, 4))
            pm.Normal("y", pm.Normal("alpha") + phi, 0.5, observed=np.linspace(-1, 2, 12))
            idata = pm.sample(step=pmi.CenteredGibbs())
    """

    name = "centered_gibbs"
    _state_class = CenteredGibbsState

    def __new__(cls, vars: Any = None, **kwargs: Any) -> "CenteredGibbs":
        # The base class cannot take vars=None, and would split the variables if not blocked.
        given = {} if vars is None else {"vars": vars}
        return super().__new__(cls, **{**kwargs, **given, "blocked": True})

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model, options = modelcontext(model), compile_kwargs or {}
        effect = read_effect(model, vars)
        term = read_gaussian_term(model, effect)
        self.vars = [model.rvs_to_values[effect]]
        self._name, self._laplacian = effect.name, effect.owner.op.fixed

        outputs = model.replace_rvs_by_values([effect, *effect.owner.op.dist_params(effect.owner)])
        if term is not None:
            outputs += [term.residual, term.slope, term.sigma]
        self._read = PointFunction(model, [], outputs, options)

        field, transform = pt.dvector("field"), model.rvs_to_transforms[effect]
        value = field if transform is None else transform.forward(field)
        self._to_value = PointFunction(model, [field], [value.astype(self.vars[0].dtype)], options)
        self.rng = get_random_generator(rng)

    @property
    def rng(self) -> np.random.Generator:
        return self._rng

    @rng.setter
    def rng(self, rng: np.random.Generator) -> None:
        # A new generator is the one sign of a new chain that worker processes also get.
        self._rng, self.tune, self._started = rng, True, False

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        laplacian = self._laplacian
        field, scale, *term = self._read(point)
        sigma = self._positive(scale, "its sigma")
        precision, pull = self._from_data(term)
        if self.tune and not self._started:
            # PyMC starts every chain at zero, which would hide slow mixing from R-hat.
            edge_noise = self.rng.standard_normal(len(laplacian.edges.weights))
            field = sigma * laplacian.field_from_edge_noise(edge_noise)
        self._started = True
        noise = self.rng.standard_normal(noise_size(laplacian))
        field = centered_sweep(laplacian, field, sigma**-2, precision, pull, noise)
        (value,) = self._to_value(point, field)
        return {**point, self.vars[0].name: value}, [{}]

    def _from_data(self, term: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """c and b such that the Normal term's log density is b'x - c x'x / 2 in the effect x."""
        n = self._laplacian.n
        if not term:
            return 0.0, np.zeros(n)
        residual, slope, sigma = np.broadcast_arrays(*term)
        rows, multiple = residual.reshape(-1, n), float(slope.flat[0])
        weight = multiple / self._positive(sigma, "the sigma of its Normal term") ** 2
        if not (np.isfinite(weight) and np.isfinite(rows).all()):
            raise SamplingError(
                f"{self._name!r} cannot be updated: the data or the mean of its Normal term "
                "hold missing or infinite values."
            )
        return len(rows) * multiple * weight, weight * rows.sum(axis=0, dtype=float)

    def _positive(self, values: np.ndarray, what: str) -> float:
        value = float(values.flat[0])
        if not 0 < value < np.inf:
            raise SamplingError(
                f"{self._name!r} cannot be updated: {what} must be positive and finite, and is "
                f"{value}."
            )
        return value
