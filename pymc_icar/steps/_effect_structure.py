"""Read how a model uses a SumZeroICAR, or say why centring on the fly would be wrong in it."""

from dataclasses import dataclass
from functools import reduce
from operator import truediv
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.shape import SpecifyShape

from pymc_icar._messages import listing
from pymc_icar.distributions._base import Tensor, constant_value
from pymc_icar.distributions._sum_zero import SumZeroICARRV
from pymc_icar.distributions._transform import ComponentZeroSum
from pymc_icar.steps._reading import dependants, free_parents, summands, title_of, unwrapped


@dataclass(frozen=True)
class GaussianTerm:
    """residual ~ N(slope * effect, sigma^2), in the model's value variables.

    All entries of `slope` are equal, as are those of `sigma`. None changes with the effect.
    """

    residual: Tensor
    slope: Tensor
    sigma: Tensor


def refusal(reason: str) -> ValueError:
    return ValueError(
        f"CenteredGibbs cannot sample this model: {reason} NUTS (no step=) has no such limit."
    )


def read_effect(model: Any, variables: Any = None) -> Tensor:
    """The one SumZeroICAR to update."""
    if variables is None:
        found = [rv for rv in model.free_RVs if isinstance(rv.owner.op, SumZeroICARRV)]
        if not found:
            raise refusal("it has no unobserved SumZeroICAR.")
    else:
        found = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(variables, model)]
    if others := [rv.name for rv in found if not isinstance(rv.owner.op, SumZeroICARRV)]:
        raise refusal(f"vars may hold only a SumZeroICAR, but it holds {listing(others)}.")
    if len(found) != 1:
        raise refusal(
            f"a step takes one effect, and there are {listing(rv.name for rv in found)}. Give "
            "each its own step, as CenteredGibbs([phi])."
        )
    (effect,) = found
    if effect.ndim != 1:
        raise refusal(f"{effect.name!r} holds several fields, and a step takes one.")
    if not isinstance(model.rvs_to_transforms[effect], ComponentZeroSum | None):
        raise refusal(f"{effect.name!r} has a custom transform, which the sweep would ignore.")
    return effect


def read_gaussian_term(model: Any, effect: Tensor) -> GaussianTerm | None:
    """The one term besides its prior that the effect enters; None if there is none."""
    children = dependants(model, [effect])
    if not children:
        return None
    normal = _only_normal(model, effect, children)
    mean, sigma = normal.owner.op.dist_params(normal.owner)
    if _uses(model, sigma, effect):
        raise refusal(f"the variance of {normal.name!r} depends on {effect.name!r}.")
    if not _is_uniform(sigma):
        raise refusal(
            f"{normal.name!r} can have unequal variances, and centring is exact only with equal "
            "ones. Give it a scalar sigma."
        )
    slope = _slope(model, mean, effect)
    response, mean, slope, sigma = model.replace_rvs_by_values([normal, mean, slope, sigma])
    value = model.rvs_to_values[effect]
    if value in set(ancestors([response])):
        raise refusal(f"the transform of {normal.name!r} depends on {effect.name!r}.")
    offset = graph_replace(mean, {value: pt.zeros_like(value)})
    return GaussianTerm(response - offset, slope, sigma)


def _only_normal(model: Any, effect: Tensor, children: list[Tensor]) -> Tensor:
    names = [child.name for child in children]
    if potentials := [child.name for child in children if child in model.potentials]:
        raise refusal(
            f"{effect.name!r} enters the Potential {listing(potentials)}, which the sweep would "
            "ignore."
        )
    # PyMC splits a variable with missing values into two that are named so.
    for whole in (name.removesuffix("_unobserved") for name in names):
        if {f"{whole}_observed", f"{whole}_unobserved"} <= set(names):
            raise refusal(f"{whole!r} has missing values, and every area needs a row.")
    if len(children) > 1:
        raise refusal(f"{effect.name!r} may enter one term, and it enters {listing(names)}.")
    if not isinstance(children[0].owner.op, NormalRV):
        raise refusal(
            f"{effect.name!r} may enter only a Normal, and {names[0]!r} is {title_of(children[0])}."
        )
    return children[0]


def _uses(model: Any, expression: Tensor, effect: Tensor) -> bool:
    return effect in free_parents(model, [expression])


def _is_uniform(expression: Tensor) -> bool:
    """Whether all entries are equal, whatever values the variables and the data take."""
    expression = unwrapped(expression)
    if all(expression.type.broadcastable):
        return True
    if (value := constant_value(expression)) is not None:
        return len(np.unique(value)) == 1
    op = getattr(expression.owner, "op", None)
    if isinstance(op, Alloc | DimShuffle | SpecifyShape):
        return _is_uniform(expression.owner.inputs[0])
    return isinstance(op, Elemwise) and all(map(_is_uniform, expression.owner.inputs))


def _slope(model: Any, expression: Tensor, effect: Tensor) -> Tensor:
    """The a in expression = a * effect + other terms, with the areas on the last axis."""
    expression = unwrapped(expression)
    if expression is effect:
        return pt.ones(())
    if not _uses(model, expression, effect):
        return pt.zeros(())
    op, inputs = expression.owner.op, expression.owner.inputs

    if isinstance(op, SpecifyShape) or _adds_leading_axes(expression):
        return _slope(model, inputs[0], effect)
    if parts := summands(expression, lambda part: _uses(model, part, effect)):
        slopes = []
        for operand, sign, factors, divisors in parts:
            if not all(map(_is_uniform, [*factors, *divisors])):
                raise refusal(
                    f"{effect.name!r} has a multiplier that can vary by row, not a scalar."
                )
            slope = pt.mul(sign, _slope(model, operand, effect), *factors)
            slopes.append(reduce(truediv, divisors, slope))
        return reduce(pt.add, slopes)
    # By name, since the classes that index differ between versions of PyTensor.
    if "Subtensor" in type(op).__name__:
        raise refusal(f"{effect.name!r} is indexed, and the rows must be the areas in their order.")
    raise refusal(
        f"the mean must be a scalar multiple of {effect.name!r} plus terms without it, and "
        f"{effect.name!r} passes through {op}."
    )


def _adds_leading_axes(expression: Tensor) -> bool:
    op, inner = expression.owner.op, expression.owner.inputs[0]
    added = ["x"] * (expression.ndim - inner.ndim)
    return isinstance(op, DimShuffle) and list(op.new_order) == [*added, *range(inner.ndim)]
