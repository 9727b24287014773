"""Bayesian regression on maps of areas, for PyMC.

The names in ``__all__`` are the public API. Everything in the subpackages is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from pymc_icar import _moved  # noqa: F401  Opening a pickle imports this package first.

if TYPE_CHECKING:
    from pymc_icar._messages import DisconnectedGraphWarning, ReliabilityWarning
    from pymc_icar.autologistic._model import AutologisticPrior
    from pymc_icar.data._expected import expected_counts
    from pymc_icar.distributions._ar1_prior import AR1CorrelationPrior
    from pymc_icar.distributions._autologistic import Autologistic
    from pymc_icar.distributions._bym2 import BYM2
    from pymc_icar.distributions._bym2_prior import BYM2MixingPrior
    from pymc_icar.distributions._car import ProperCAR
    from pymc_icar.distributions._car_prior import CARJeffreysPrior
    from pymc_icar.distributions._leroux import Leroux
    from pymc_icar.distributions._marginal import MarginalICAR
    from pymc_icar.distributions._moran import MoranEffect
    from pymc_icar.distributions._priors import ApproxReferencePrior, LogFlat, ReferencePrior
    from pymc_icar.distributions._space_time import SpaceTimeICAR
    from pymc_icar.distributions._sum_zero import SumZeroICAR
    from pymc_icar.gaussian._gamma import GammaPrior
    from pymc_icar.graph._areal import ArealGraph
    from pymc_icar.latent._pc import PCPrior
    from pymc_icar.regression._comparison import PriorComparison, compare_priors
    from pymc_icar.regression._coverage import coverage
    from pymc_icar.regression._densities import kl_divergence, neighbor_correlation, prior_density
    from pymc_icar.regression._fit import fit
    from pymc_icar.regression._load import load
    from pymc_icar.regression._select import Selection, select
    from pymc_icar.regression._simulate import simulate
    from pymc_icar.results._compare import compare_loo
    from pymc_icar.results._fit import Fit
    from pymc_icar.results._plot_map import plot_map
    from pymc_icar.steps._centered_gibbs import CenteredGibbs
    from pymc_icar.steps._ep import ep
    from pymc_icar.steps._ep_result import EPApproximation
    from pymc_icar.steps._recovery import (
        compute_log_likelihood,
        recover_effects,
        sample_posterior_predictive,
    )
    from pymc_icar.steps._sgs import SGS
    from pymc_icar.steps._spm import LaplaceApproximation, spm

__version__ = "0.1.0"

__all__ = [
    "BYM2",
    "SGS",
    "AR1CorrelationPrior",
    "ApproxReferencePrior",
    "ArealGraph",
    "Autologistic",
    "AutologisticPrior",
    "BYM2MixingPrior",
    "CARJeffreysPrior",
    "CenteredGibbs",
    "DisconnectedGraphWarning",
    "EPApproximation",
    "Fit",
    "GammaPrior",
    "LaplaceApproximation",
    "Leroux",
    "LogFlat",
    "MarginalICAR",
    "MoranEffect",
    "PCPrior",
    "PriorComparison",
    "ProperCAR",
    "ReferencePrior",
    "ReliabilityWarning",
    "Selection",
    "SpaceTimeICAR",
    "SumZeroICAR",
    "compare_loo",
    "compare_priors",
    "compute_log_likelihood",
    "coverage",
    "ep",
    "expected_counts",
    "fit",
    "kl_divergence",
    "load",
    "neighbor_correlation",
    "plot_map",
    "prior_density",
    "recover_effects",
    "sample_posterior_predictive",
    "select",
    "simulate",
    "spm",
]

# Loaded on first use: PyMC takes seconds to import and a Gaussian fit does not need it.
_MODULES = {
    "BYM2": "distributions._bym2",
    "SGS": "steps._sgs",
    "AR1CorrelationPrior": "distributions._ar1_prior",
    "ApproxReferencePrior": "distributions._priors",
    "ArealGraph": "graph._areal",
    "Autologistic": "distributions._autologistic",
    "AutologisticPrior": "autologistic._model",
    "BYM2MixingPrior": "distributions._bym2_prior",
    "CARJeffreysPrior": "distributions._car_prior",
    "CenteredGibbs": "steps._centered_gibbs",
    "DisconnectedGraphWarning": "_messages",
    "EPApproximation": "steps._ep_result",
    "Fit": "results._fit",
    "GammaPrior": "gaussian._gamma",
    "LaplaceApproximation": "steps._spm",
    "Leroux": "distributions._leroux",
    "LogFlat": "distributions._priors",
    "MarginalICAR": "distributions._marginal",
    "MoranEffect": "distributions._moran",
    "PCPrior": "latent._pc",
    "PriorComparison": "regression._comparison",
    "ProperCAR": "distributions._car",
    "ReferencePrior": "distributions._priors",
    "ReliabilityWarning": "_messages",
    "Selection": "regression._select",
    "SpaceTimeICAR": "distributions._space_time",
    "SumZeroICAR": "distributions._sum_zero",
    "compare_loo": "results._compare",
    "compare_priors": "regression._comparison",
    "compute_log_likelihood": "steps._recovery",
    "coverage": "regression._coverage",
    "ep": "steps._ep",
    "expected_counts": "data._expected",
    "fit": "regression._fit",
    "kl_divergence": "regression._densities",
    "load": "regression._load",
    "neighbor_correlation": "regression._densities",
    "plot_map": "results._plot_map",
    "prior_density": "regression._densities",
    "recover_effects": "steps._recovery",
    "sample_posterior_predictive": "steps._recovery",
    "select": "regression._select",
    "simulate": "regression._simulate",
    "spm": "steps._spm",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
