"""The model's priors, compiled in the form that the SGS kernel takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pytensor.gradient import grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_icar.distributions._base import Tensor
from pymc_icar.engines._design import Design
from pymc_icar.steps._point_function import PointFunction
from pymc_icar.steps._structure import Structure


class Conditionals:
    """Everything in the model, besides the likelihood, that the update must see."""

    def __init__(self, model: Any, structure: Structure, options: dict[str, Any]) -> None:
        values = {rv: model.rvs_to_values[rv] for rv in structure.rvs}
        beta = structure.beta
        self.beta_name = None if beta is None else values[beta].name
        self.moved_names = [values[rv].name for rv in structure.rvs if rv is not beta]

        sigma2 = pt.ones(()) if structure.sigma2 is None else structure.sigma2
        variances = model.replace_rvs_by_values([sigma2, structure.tau])
        self.log_variances = PointFunction(model, [], [*map(pt.log, variances)], options)

        logs = [pt.dscalar("log_sigma2"), pt.dscalar("log_tau")]
        self.log_prior = PointFunction(model, logs, _log_prior(model, structure, logs), options)
        """Of (log sigma2, log tau), followed by the values of the moved variables there."""
        self.log_prior_uses_beta = self.beta_name in self.log_prior.names

        self._beta_prior = None
        if beta is not None and not isinstance(beta.owner.op, FlatRV):
            self._independent = isinstance(beta.owner.op, NormalRV)
            params = model.replace_rvs_by_values(list(beta.owner.op.dist_params(beta.owner)))
            self._beta_prior = PointFunction(model, [], params, options)
        used = self._beta_prior.names if self._beta_prior else []
        self.beta_prior_moves = bool(set(used) & set(self.moved_names))

    def beta_prior_rows(self, point: Mapping[str, Any], design: Design) -> np.ndarray:
        """[A, a] such that the log prior of theta is -|A theta - a|^2 / 2; no rows if flat."""
        if self._beta_prior is None:
            return np.empty((0, len(design.least_squares) + 1))
        mean, spread = self._beta_prior(point)
        rows = np.column_stack([design.beta_per_theta, mean - design.least_squares])
        if self._independent:
            return np.ascontiguousarray(rows / np.reshape(spread, (-1, 1)))
        return np.ascontiguousarray(np.linalg.solve(np.linalg.cholesky(spread), rows))


def _log_prior(model: Any, structure: Structure, logs: list[Tensor]) -> list[Tensor]:
    """The log densities that change with the moved variables, except the likelihood."""
    moved = {m.rv: (m, log) for m, log in zip(structure.moved, logs, strict=True) if m is not None}
    if not moved:
        return [pt.zeros(())]
    new_values: dict[Tensor, Tensor] = {}
    log_jacobian = 0.0
    # In the model's order, since one variable's bounds can depend on the other.
    for rv in (rv for rv in model.free_RVs if rv in moved):
        (parameter, log), value = moved[rv], model.rvs_to_values[rv]
        new = parameter.invert(pt.exp(log))
        if (transform := model.rvs_to_transforms[rv]) is not None:
            (new,) = model.replace_rvs_by_values([transform.forward(new, *rv.owner.inputs)])
        new_values[value] = graph_replace(new.astype(value.dtype), new_values, strict=False)
        log_jacobian += pt.log(pt.abs(grad(new_values[value], log)))

    others = [rv for rv in model.basic_RVs if rv is not structure.likelihood] + model.potentials
    logps = [
        term.sum()
        for term in model.logp(vars=others, jacobian=True, sum=False)
        if new_values.keys() & set(ancestors([term]))
    ]
    total = graph_replace(pt.add(pt.zeros(()), *logps), new_values, strict=False)
    return [total + log_jacobian, *(new_values[model.rvs_to_values[rv]] for rv in moved)]
