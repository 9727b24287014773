"""Leave-one-out densities from the cavities, and by refitting where those do not reach."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar._parallel import one_blas_thread
from pymc_icar._progress import showing, track
from pymc_icar.engines._rows import Rows
from pymc_icar.latent._families import Discrete
from pymc_icar.latent._integration import integrate
from pymc_icar.latent._left_out import from_cavities
from pymc_icar.latent._posterior import Posterior
from pymc_icar.models._count_data import checked_transform, orthogonal_covariates
from pymc_icar.models._count_spec import CountSpec
from pymc_icar.models._ep_checks import named_rows
from pymc_icar.models._term_spec import TermSpec

# Of a row's precision. Its cavity has few digits left below this.
_LEAST_CAVITY_SHARE = 1e-7
_MOST_ON_THE_FRINGE = 0.25
_MOST_REFITS = 10


def _log_evidence_without(spec: CountSpec | TermSpec, row: int) -> float:
    """Raises a ValueError if the other rows put no bound on some coefficient."""
    data = spec.data
    rest = Rows(data.rows.laplacian, np.delete(data.rows.area, row))
    data = replace(data, fitted=np.delete(data.fitted, row), rows=rest)
    if isinstance(spec.family, Discrete):
        checked_transform(data, spec.family)
    else:
        orthogonal_covariates(data)
    with showing(False), one_blas_thread():
        return integrate(replace(spec, data=data).propagated()).log_evidence


def cross_validated(
    spec: CountSpec | TermSpec, posterior: Posterior, log_evidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each fitted row's log density given the other rows, and given all of them."""
    left_out, within, on_fringe = from_cavities(posterior)
    heaviest, model = posterior.heaviest, posterior.model
    variance = model.rows(heaviest).variance
    if (alone := 1 - heaviest.site_precision * variance < _LEAST_CAVITY_SHARE).any():
        warn(
            f"The other rows say next to nothing about {named_rows(spec.data, alone)}, as when a "
            "row alone determines a coefficient or its count is huge. Their leave-one-out terms "
            "are meaningless: compare models without them.",
            ReliabilityWarning,
        )
    # Without an outlier, the hyperparameters can lie where there are no nodes.
    doubtful = (on_fringe > _MOST_ON_THE_FRINGE) & ~alone
    worst = np.argsort(-on_fringe * doubtful)[: min(doubtful.sum(), _MOST_REFITS)]
    for row in track(worst.tolist(), "Refitting without each outlier"):
        with suppress(ValueError):
            left_out[row] = log_evidence - _log_evidence_without(spec, row)
            doubtful[row] = False
    if doubtful.any():
        warn(
            f"Leaving out any of {named_rows(spec.data, doubtful)} changes the fit so much that "
            "its term is too hopeful. Make such a response missing and fit again: the term is "
            "the difference of the two log_marginal_likelihood.",
            ReliabilityWarning,
        )
    return left_out, within
