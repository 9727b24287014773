"""The centred autologistic distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point

from pymc_icar._messages import listing
from pymc_icar.autologistic._coupling import Coupler, Network
from pymc_icar.autologistic._model import MOST_ENUMERATED, all_maps, centred_field
from pymc_icar.distributions._base import (
    FixedDataRV,
    MapDistribution,
    Tensor,
    as_float,
    check_area_axis,
    check_mean_axes,
    constant_value,
    current_value,
    fixed_graph,
    log_density,
    standard,
    varies_by_area,
)
from pymc_icar.distributions._callback import Callback

# A key is made of uniforms, 16 bits from each, which single precision also has.
_KEY_PARTS = 4


class _Sampler:
    def __init__(self, network: Network) -> None:
        self.network = network

    def exact_draws(self, packed: np.ndarray) -> np.ndarray:
        """From a last axis of logit_mu, eta in the network's units, and the parts of a key."""
        if not np.isfinite(packed).all():
            raise ValueError("Autologistic cannot be drawn: logit_mu or eta is not finite.")
        n, coupler = self.network.n, Coupler(self.network)
        rows = packed.reshape(-1, packed.shape[-1])
        fields = np.ascontiguousarray(
            centred_field(self.network.adjacency, rows[:, :n], rows[:, n])
        )
        keys = (rows[:, n + 1 :] * 2**16).clip(max=2**16 - 1).astype("<u2", order="C").view("<u8")
        for field, eta, key in zip(fields, rows[:, n], keys[:, 0], strict=True):
            field[:] = coupler.draw(field, eta, key)
        return fields.reshape(*packed.shape[:-1], n)


class AutologisticRV(FixedDataRV):
    name = "autologistic"
    extended_signature = "[rng],[size],(n),()->[rng],(n)"
    _print_name = ("Autologistic", "\\operatorname{Autologistic}")

    @classmethod
    def draw(cls, fixed: Network, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        next_rng, key = standard(pm.Uniform, rng, (*batch, _KEY_PARTS))
        logit_mu = pt.broadcast_to(params[0], (*batch, fixed.n))
        eta = pt.broadcast_to(fixed.unit * params[1][..., None], (*batch, 1))
        packed = pt.concatenate([logit_mu, eta, key], axis=-1)
        return next_rng, Callback(_Sampler(fixed).exact_draws, fixed.n)(packed).astype("int64")


class Autologistic(MapDistribution):
    r"""The centred autologistic model (Caragea & Kaiser 2009): a 0 or a 1 in each area.

    With :math:`\mu_i` the probability of a 1 if the areas were independent,

    .. math::

        \operatorname{logit} P(y_i = 1 \mid y_{-i})
            = \operatorname{logit} \mu_i + \eta \sum_j w_{ij} (y_j - \mu_j)

    Draws are exact, by coupling from the past, on a map of any size. The log probability needs a
    sum over all :math:`2^n` maps, so beyond 16 areas asking for it, as ``pm.sample`` does, is a
    ValueError. Fit those with ``fit(family="bernoulli", spatial="autologistic")``.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    logit_mu : tensor_like of float
        Such as ``X @ beta``: one number, or the areas on the last axis.
    eta : tensor_like of float
        The dependence. Below zero, neighbours repel. A vector gives that many independent maps.
    max_sweeps : int, optional
        How many Gibbs sweeps into the past a draw may reach before it raises RuntimeError. The
        default falls with the size of the map. It never changes a draw that succeeds.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> maps = pmi.Autologistic.dist(W=pmi.ArealGraph.lattice(3, 4), logit_mu=-1, eta=0.6)
    >>> maps.type.shape
    (12,)
    """

    rv_type = AutologisticRV
    rv_op = AutologisticRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Tensor:
        values = None if observed is None else current_value(observed)
        # PyMC would round them to whole numbers unasked.
        if values is not None and (at_fault := np.atleast_1d(~np.isin(values, (0, 1)))).any():
            raise ValueError(
                "The observed response must be 0 or 1 in every area, with none missing, but is not "
                f"at the positions {listing(np.unique(np.nonzero(at_fault)[-1]))}. Recode those, "
                "or take them out of the graph."
            )
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls, W: Any, logit_mu: Any, eta: Any, max_sweeps: int | None = None, **kwargs: Any
    ) -> Tensor:
        graph = fixed_graph(W)
        check_area_axis(kwargs.get("shape"), graph.n, graph)
        check_mean_axes("logit_mu", logit_mu, graph.n, graph)
        logit_mu, eta = as_float(logit_mu), as_float(eta)
        for name, value in (("logit_mu", logit_mu), ("eta", eta)):
            if (known := constant_value(value)) is not None and not np.isfinite(known).all():
                raise ValueError(f"{name} must be finite, but has {known[~np.isfinite(known)][0]}.")
        params = [_by_area(logit_mu, graph.n), _by_map(eta, graph.n, kwargs)]
        return super().dist(params, fixed=Network(graph.adjacency, max_sweeps), **kwargs)


def _by_area(logit_mu: Tensor, areas: int) -> Tensor:
    length = logit_mu.type.shape[-1] if logit_mu.ndim else 1
    if length not in (1, areas, None):
        raise ValueError(
            f"logit_mu has {length} entries on its last axis but W has {areas} areas. Give one "
            "number, or one for each area."
        )
    return logit_mu + pt.zeros(areas, dtype=logit_mu.dtype)


def _by_map(eta: Tensor, areas: int, kwargs: dict[str, Any]) -> Tensor:
    if varies_by_area(eta, areas, kwargs):
        raise ValueError(
            "eta is one number a map and cannot vary by area. For several maps, give shape or "
            "dims with the maps first and the areas last."
        )
    return eta


@log_density(AutologisticRV)
def _logp(op: Any, value: Tensor, logit_mu: Tensor, eta: Tensor) -> Tensor:
    network = op.fixed
    if network.n > MOST_ENUMERATED:
        raise ValueError(
            f"The log probability of Autologistic needs a sum over 2**{network.n} maps, and is "
            f"computed for up to {MOST_ENUMERATED} areas. Without it a sampler would give the "
            'wrong posterior. Use pymc_icar.fit(family="bernoulli", spatial="autologistic", '
            'method="exchange"). pm.draw and predictive sampling work at any size.'
        )
    value = pt.specify_shape(value, (*[None] * (value.ndim - 1), network.n))
    weights, (maps, pairs) = network.adjacency.toarray(), all_maps(network.adjacency)
    eta = network.unit * eta[..., None]
    field = logit_mu - eta * pt.dot(pt.sigmoid(logit_mu), weights)
    energies = pt.dot(field, maps.T) + eta * pairs
    highest = energies.max(axis=-1)
    constant = highest + pt.log(pt.exp(energies - highest[..., None]).sum(axis=-1))
    energy = pt.sum(value * (field + eta * pt.dot(value, weights) / 2), axis=-1)
    return pt.switch((pt.eq(value, 0) | pt.eq(value, 1)).all(axis=-1), energy - constant, -np.inf)


@_support_point.register(AutologisticRV)
def _likelier(op: Any, rv: Tensor, rng: Any, size: Any, logit_mu: Tensor, eta: Tensor) -> Tensor:
    return pt.zeros_like(rv) + (logit_mu > 0)
