"""Fitting a Gaussian regression with an ICAR effect, or with none."""

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar.engines._choice import make_engine
from pymc_icar.engines._design import Design, standardise
from pymc_icar.engines._independent import IndependentEngine
from pymc_icar.engines._rows import Rows
from pymc_icar.engines._spectral import require_spectrum
from pymc_icar.graph._use import warn_if_disconnected
from pymc_icar.inference import _priors
from pymc_icar.inference._exact import ExactPosterior
from pymc_icar.inference._posterior import Posterior, check_proper
from pymc_icar.inference._spm import ProfiledMode, warn_if_small
from pymc_icar.regression._data import RegressionData
from pymc_icar.regression._gaussian import SolvedGaussian
from pymc_icar.regression._solved import Request

_PRIORS = {"reference": _priors.reference, "approximate": _priors.approximate}


def _chosen_prior(prior: str, method: str, rows: Rows) -> str:
    suits = _priors.suits_approximation(rows)
    if prior == "approximate" and not suits:
        warn(
            "The approximate prior centres tau on 0.5, which suits weights near 1. Those of the "
            "rows and of the edges differ by a factor of over 10, so it may outweigh the data. "
            'Use prior="reference", or rescale the weights.',
            ReliabilityWarning,
        )
    if prior == "auto":
        return "approximate" if method == "spm" and suits else "reference"
    return prior


def checked_design(data: RegressionData, engine: str, spatial: bool) -> Design:
    if spatial and engine == "spectral":
        require_spectrum(data.rows)
    design = standardise(data.X, data.y - data.offset, data.rows, data.coefficients)
    if spatial:
        check_proper(design)
        warn_if_disconnected(data.graph)
    return design


def solve(data: RegressionData, request: Request) -> SolvedGaussian:
    method = request.choose("method", ["exact", "sgs", "spm", "nuts"])
    request.choose("prior", _PRIORS)
    shape, tune, rng, progressbar = request.shape, request.tune, request.rng, request.progressbar
    if request.spatial == "none" and method != "exact":
        raise ValueError('Without a spatial effect the posterior is known. Use method="exact".')
    design = checked_design(data, request.engine, request.spatial != "none")
    if request.spatial == "none":
        prior, posterior = "reference", Posterior(IndependentEngine(design), _priors.pinned, False)
    else:
        prior = _chosen_prior(request.prior, method, data.rows)
        posterior = Posterior(make_engine(design, request.engine, progressbar), _PRIORS[prior])

    solution = ProfiledMode(posterior) if method == "spm" else ExactPosterior(posterior)
    if method == "sgs":
        from pymc_icar.inference._sgs import sample_sgs

        sample = sample_sgs(posterior, shape, tune, rng, progressbar)
    elif method == "nuts":
        from pymc_icar.regression._pymc import sample_nuts

        sample = sample_nuts(data, posterior, prior, shape, tune, rng, progressbar)
    else:
        sample = solution.draw(shape, rng, progressbar)

    if method == "spm":
        warn_if_small(data.rows.observed_areas)
    return SolvedGaussian(
        data, posterior, solution, sample, request.spatial, method, prior, progressbar
    )
