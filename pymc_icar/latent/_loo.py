"""Leave-one-out densities from the cavities, and by refitting where those do not reach."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar._parallel import one_blas_thread
from pymc_icar._progress import showing, track
from pymc_icar.latent._doubts import Wording
from pymc_icar.latent._integration import integrate
from pymc_icar.latent._left_out import from_cavities
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._propagation import Model

# Of a row's precision. Its cavity has few digits left below this.
_LEAST_CAVITY_SHARE = 1e-7
_MOST_ON_THE_FRINGE = 0.25
_MOST_REFITS = 10


def cross_validated(
    posterior: Posterior, log_evidence: float, without: Callable[[int], Model], words: Wording
) -> tuple[np.ndarray, np.ndarray]:
    """Each fitted row's log density given the other rows, and given all of them.

    `without` gives the model less a row, or a ValueError if a coefficient then has no bound.
    """
    left_out, within, on_fringe = from_cavities(posterior)
    heaviest, model = posterior.heaviest, posterior.model
    variance = model.rows(heaviest).variance
    if (alone := 1 - heaviest.site_precision * variance < _LEAST_CAVITY_SHARE).any():
        warn(
            f"The other rows say next to nothing about {words.rows(alone)}, as when a "
            "row alone determines a coefficient or its count is huge. Their leave-one-out terms "
            "are meaningless: compare models without them.",
            ReliabilityWarning,
        )
    # Without an outlier, the hyperparameters can lie where there are no nodes.
    doubtful = (on_fringe > _MOST_ON_THE_FRINGE) & ~alone
    worst = np.argsort(-on_fringe * doubtful)[: min(doubtful.sum(), _MOST_REFITS)]
    for row in track(worst.tolist(), "Refitting without each outlier"):
        with suppress(ValueError), showing(False), one_blas_thread():
            left_out[row] = log_evidence - integrate(without(row)).log_evidence
            doubtful[row] = False
    if doubtful.any():
        warn(
            f"Leaving out any of {words.rows(doubtful)} changes the fit so much that "
            "its term is too hopeful. Make such a response missing and fit again: the term is "
            "the difference of the two log_marginal_likelihood.",
            ReliabilityWarning,
        )
    return left_out, within
