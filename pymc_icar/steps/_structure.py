"""Read a PyMC model as an ICAR regression, or say why the SGS update would be wrong in it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.logprob.transforms import LogTransform
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_icar._checks import check_finite
from pymc_icar._covariates import check_rows
from pymc_icar.distributions._base import (
    Tensor,
    check_guard,
    constant_value,
    current_value,
)
from pymc_icar.distributions._guards import current_response
from pymc_icar.distributions._marginal_rv import marginal_likelihoods, parameters_of
from pymc_icar.engines._table import Table
from pymc_icar.steps._reading import (
    dependants,
    free_parents,
    is_scalar_op,
    names_of,
    title_of,
    unwrapped,
)


class Unsuitable(ValueError):
    def __init__(self, reason: str) -> None:
        self.reason = reason
        super().__init__(
            f"SGS cannot sample this model: {reason} NUTS (no step=) has no such limit."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,)


@dataclass(frozen=True)
class Moved:
    """The free variable behind sigma2 or tau, and its value given that parameter."""

    rv: Tensor
    invert: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Structure:
    """`moved` has an entry for sigma2 and one for tau: None where SGS moves no variable for it.

    beta and sigma2 are None where they are integrated out.
    """

    likelihood: Tensor
    X: Tensor
    y: Tensor
    beta: Tensor
    sigma2: Tensor
    tau: Tensor
    moved: tuple[Moved | None, Moved | None]

    @property
    def owners(self) -> list[Tensor | None]:
        """The variables that SGS moves for beta, sigma2 and tau."""
        return [self.beta, *(moved and moved.rv for moved in self.moved)]

    @property
    def rvs(self) -> list[Tensor]:
        return [rv for rv in self.owners if rv is not None]


def read_structure(model: Any, variables: Any = None) -> Structure:
    chosen = None
    if variables is not None:
        chosen = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(variables, model)]
    likelihood = _likelihood(model, chosen)
    _, X, beta, sigma2, tau = parameters_of(likelihood)
    y = model.rvs_to_values[likelihood]
    if likelihood.ndim != 1:
        raise Unsuitable(f"{likelihood.name!r} holds several maps, and SGS takes one.")
    if random := set(ancestors([X])) & set(model.basic_RVs):
        raise Unsuitable(f"X depends on {names_of(random)}, and SGS needs fixed covariates.")
    beta = None if beta is None else _checked_beta(model, beta, likelihood)
    moved = _moved(model, "sigma2", sigma2, chosen), _moved(model, "tau", tau, chosen)
    structure = Structure(likelihood, X, y, beta, sigma2, tau, moved)
    _check_separate(model, structure)
    if chosen is not None and set(chosen) != set(structure.rvs):
        required = "" if beta is None else f" must hold beta ({beta.name!r}) and"
        raise Unsuitable(
            f"vars{required} may add the variables behind sigma2 and tau, but it holds "
            f"{names_of(chosen)}."
        )
    if not structure.rvs:
        raise Unsuitable(f"{likelihood.name!r} has no free parameter, so there is nothing to move.")
    return structure


def _likelihood(model: Any, chosen: list[Tensor] | None) -> Tensor:
    found = marginal_likelihoods(model)
    if not found:
        raise Unsuitable("it has no observed MarginalICAR.")
    found = [rv for rv in found if parameters_of(rv).X is not None]
    if not found:
        raise Unsuitable("its MarginalICAR has mu=, and the Gibbs update needs X= and beta=.")
    if len(found) > 1 and chosen is not None:
        found = [rv for rv in found if set(free_parents(model, _own(rv))) & set(chosen)] or found
    if len(found) > 1:
        raise Unsuitable(
            f"it has the likelihoods {names_of(found)}. Give each its own beta (or, without "
            "one, variances) and its own step, as SGS(vars=[beta, sigma2, tau])."
        )
    return found[0]


def _own(likelihood: Tensor) -> list[Tensor]:
    """The parameters by which `vars` picks a likelihood."""
    given = parameters_of(likelihood)
    variances = [each for each in (given.sigma2, given.tau) if each is not None]
    return variances if given.beta is None else [given.beta]


def _checked_beta(model: Any, beta: Tensor, likelihood: Tensor) -> Tensor:
    beta = unwrapped(beta)
    if beta not in model.free_RVs:
        raise Unsuitable("beta must be one free variable, not a constant or an expression.")
    if not isinstance(beta.owner.op, FlatRV | NormalRV | MvNormalRV):
        raise Unsuitable(
            f"the Gibbs update needs a Flat, Normal or MvNormal prior on {beta.name!r}, and it "
            f"has {title_of(beta)}."
        )
    if model.rvs_to_transforms[beta] is not None:
        raise Unsuitable(f"{beta.name!r} has a transform, which the Gibbs update would ignore.")
    if others := [term for term in dependants(model, [beta]) if term is not likelihood]:
        raise Unsuitable(
            f"{beta.name!r} also enters {names_of(others)}, which the Gibbs update would ignore."
        )
    return beta


def _moved(model: Any, name: str, expression: Tensor, chosen: list[Tensor] | None) -> Moved | None:
    parents = [] if expression is None else free_parents(model, [expression])
    if not parents or (chosen is not None and not set(parents) & set(chosen)):
        return None
    moved = _inverse(model, expression)
    if moved is None or moved.rv.ndim or not moved.rv.dtype.startswith("float"):
        raise Unsuitable(
            f"{name} must be a continuous scalar variable, or a power, multiple or exponential of "
            f"one (a power needs a log transform), and it is made from {names_of(parents)}. Leave "
            "those to another step with SGS(vars=...)."
        )
    return moved


def _inverse(model: Any, expression: Tensor) -> Moved | None:
    """Undo a chain of one-to-one operations down to a free variable."""
    expression = unwrapped(expression)
    if expression in model.free_RVs:
        return Moved(expression, lambda value: value)
    inputs = getattr(expression.owner, "inputs", [])
    known = [constant_value(term) for term in inputs]
    unknown = [term for term, value in zip(inputs, known, strict=True) if value is None]
    if len(unknown) != 1 or not isinstance(expression.owner.op, Elemwise):
        return None
    inner = _inverse(model, unknown[0])
    undo = _undo(expression.owner.op.scalar_op, known)
    if inner is None or undo is None:
        return None
    # A square is one-to-one only on a variable that is known to be positive.
    is_power = is_scalar_op(expression, ps.Sqr) or is_scalar_op(expression, ps.Pow)
    if is_power and not isinstance(model.rvs_to_transforms[inner.rv], LogTransform):
        return None
    return Moved(inner.rv, lambda value: inner.invert(undo(value)))


def _undo(op: Any, known: list[Any]) -> Callable[[Tensor], Tensor] | None:
    """The inverse of a scalar operation in its one unknown input, marked None in `known`."""
    constant = next((value for value in known if value is not None), 1.0)
    if len(known) > 2 or not (constant > 0 or (constant < 0 and isinstance(op, ps.Pow))):
        return None
    first = known[0] is None
    inverses: dict[type, Callable[[Tensor], Tensor] | None] = {
        ps.Exp: pt.log,
        ps.Sqr: pt.sqrt,
        ps.Sqrt: pt.sqr,
        ps.Reciprocal: pt.reciprocal,
        ps.Mul: lambda value: value / constant,
        ps.TrueDiv: lambda value: value * constant if first else constant / value,
        ps.Pow: (lambda value: value ** (1 / constant)) if first else None,
    }
    return inverses.get(type(op))


def _check_separate(model: Any, structure: Structure) -> None:
    """Updating one of beta, sigma2 and tau must leave the other two where they are."""
    owners = structure.owners
    expressions = {"sigma2": structure.sigma2, "tau": structure.tau}
    for index, (name, expression) in enumerate(expressions.items(), start=1):
        if expression is None:
            continue
        if owners[index] is None:
            # Through the value variables, since a transform's bounds can carry a dependence.
            used = set(ancestors(model.replace_rvs_by_values([expression])))
            shared = [rv for rv in structure.rvs if model.rvs_to_values[rv] in used]
        else:
            shared = [rv for i, rv in enumerate(owners) if i != index and rv is owners[index]]
        if shared:
            raise Unsuitable(
                f"{name} depends on {names_of(shared)}, which SGS updates in another role."
            )


def current_data(structure: Structure) -> list[np.ndarray]:
    """X and y as they are now; either may be a pm.Data. Areas that have changed raise."""
    node = structure.likelihood.owner
    check_guard(node.op.split(node.inputs)[1])
    current_response(structure.y, node.op.fixed.rows.n)
    arrays = []
    for tensor in (structure.X, structure.y):
        value = current_value(tensor)
        arrays.append(np.array(tensor.eval(mode="FAST_COMPILE") if value is None else value, float))
    return arrays


def table_for(structure: Structure, X: np.ndarray, y: np.ndarray) -> Table:
    layout = structure.likelihood.owner.op.fixed
    check_rows("The observed response", len(y), layout.rows.n)
    check_finite("The observed response", y)
    return layout.tables(layout.with_response(X, axis=0), y)[0]
