"""The random variable behind MarginalICAR, given all its parameters: draws and density."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pytensor.gradient import disconnected_grad as held
from pytensor.gradient import grad

from pymc_icar.distributions._base import (
    FixedDataRV,
    Tensor,
    constant_value,
    log_density,
    parameters,
    standard,
    unit_field,
)
from pymc_icar.distributions._forms import choose_form, mean_of
from pymc_icar.distributions._guards import current_response
from pymc_icar.distributions._layout import Layout
from pymc_icar.distributions._precision import widen


class Parameters(NamedTuple):
    """Each is None where the form has no such parameter. Rows without a response are included."""

    mu: Tensor = None
    X: Tensor = None
    beta: Tensor = None
    sigma2: Tensor = None
    tau: Tensor = None

    def mean(self, layout: Layout) -> list[Tensor]:
        """[mu] or [X, beta], of the rows that have a response."""
        if self.X is None:
            return [layout.with_response(self.mu)]
        return [layout.with_response(self.X, axis=0), self.beta]


class MarginalRV(FixedDataRV):
    name = "marginal_icar"
    extended_signature = "[rng],[size],(n),(),()->[rng],(m)"
    _print_name = ("MarginalICAR", "\\operatorname{MarginalICAR}")
    roles: tuple[str, ...] = ("mu", "sigma2", "tau")

    @classmethod
    def named(cls, params: Sequence[Tensor]) -> Parameters:
        return Parameters(**dict(zip(cls.roles, params, strict=True)))

    @classmethod
    def draw(cls, fixed: Layout, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        return draw_map(fixed, rng, batch, cls.named(params))

    def expected_logp(self, value: Tensor, *params: Tensor) -> Tensor:
        """A stand-in for the log density whose Hessian is minus the Fisher information.

        It is quadratic in the steps from the present parameters, which are held still under
        differentiation.
        """
        given = self.named([widen(each) for each in params])
        mean, sigma2, tau = given.mean(self.fixed), given.sigma2, given.tau
        form = choose_form(self.fixed, value, mean)
        if len(mean) == 2 and constant_value(mean[0]) is None:
            mean = [mean_of(mean)]
        mean[-1] = mean[-1] - held(mean[-1])
        variances = expected_in_variances(self.fixed.rows.n, form.log_det, sigma2, tau)
        return variances - form.squares(None, mean, held(tau)) / held(sigma2) / 2


class RegressionRV(MarginalRV):
    """The mean is X @ beta, kept as two parameters so that X can be rotated in advance."""

    extended_signature = "[rng],[size],(n,p),(p),(),()->[rng],(m)"
    roles = ("X", "beta", "sigma2", "tau")


def marginal_likelihoods(model: Any) -> list[Tensor]:
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, MarginalRV)]


def parameters_of(rv: Tensor) -> Parameters:
    return rv.owner.op.named(parameters(rv))


def draw_map(layout: Layout, rng: Any, batch: tuple[Any, ...], given: Parameters) -> Any:
    rows = layout.rows
    rng, field = unit_field(rows.laplacian, rng, batch)
    rng, noise = standard(pm.Normal, rng, (*batch, rows.n))
    if not rows.plain:
        field, noise = field[..., rows.area], noise / rows.root_weights
    deviation = pt.sqrt(given.sigma2)[..., None] * (noise + field / pt.sqrt(given.tau)[..., None])
    return rng, layout.offset + mean_of(given.mean(layout)) + deviation


def expected_in_variances(
    dof: int, log_det: Callable[[Tensor], Tensor], sigma2: Tensor | None, tau: Tensor
) -> Tensor:
    """The variances' part of `expected_logp`.

    With a the spatial shares, twice the information on (log sigma2, log tau) is
    [[dof, -sum a], [-sum a, sum a^2]], and both sums are derivatives of the log determinant. With
    sigma2 integrated out, it is the Schur complement times dof / (dof + 2).
    """
    psi = held(pt.log(tau))
    first = -grad(log_det(pt.exp(psi)).sum(), psi)
    second = first + grad(first.sum(), psi)
    first, second = held(first), held(second)
    b = pt.log(tau) - psi
    if sigma2 is None:
        return -(dof * second - first**2) / (dof + 2) * b**2 / 4
    a = pt.log(sigma2) - held(pt.log(sigma2))
    return -(dof * a**2 - 2 * first * a * b + second * b**2) / 4


@log_density(MarginalRV)
def _logp(op: MarginalRV, value: Tensor, *params: Tensor) -> Tensor:
    given, rows = op.named(params), op.fixed.rows
    mean, sigma2, tau = given.mean(op.fixed), given.sigma2, given.tau
    current_response(value, rows.n)
    form = choose_form(op.fixed, value, mean)
    log_det = rows.n * pt.log(2 * np.pi * sigma2) + form.log_det(tau) - np.log(rows.weights).sum()
    logp = -(log_det + form.squares(value, mean, tau) / sigma2) / 2
    return check_parameters(logp, sigma2 > 0, tau > 0, msg="sigma2 > 0, tau > 0")


@_support_point.register(MarginalRV)
def _mean(op: MarginalRV, rv: Tensor, rng: Any, size: Any, *inputs: Tensor) -> Tensor:
    mean = op.named(op.split(inputs)[0]).mean(op.fixed)
    return (pt.zeros_like(rv) + op.fixed.offset + mean_of(mean)).astype(rv.dtype)
