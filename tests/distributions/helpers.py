"""What the tests of distributions and steps share."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_icar as pmi

_BACKEND = {"mode": pytensor.config.mode, "cxx": pytensor.config.cxx}

disconnected_on_purpose = pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")


@pytest.fixture(autouse=True)
def interpreted(request):
    """Compiling would take most of the time, so only tests about a backend ask for one."""
    if request.node.get_closest_marker("without_pymc"):
        yield
        return
    with interpreting():
        yield


def interpreting():
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def default_backend():
    """What a user gets: C on PyMC 5, numba on PyMC 6."""
    return pytensor.config.change_flags(**_BACKEND)


def sample(draws, tune=500, chains=2, **options):
    defaults = {"cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(
        draws, tune=tune, chains=chains, compute_convergence_checks=False, **defaults | options
    )


def regression(case, prior="reference", engine="auto"):
    """The papers' model."""
    X = case.X
    layout = {name: case.table[name] for name in case.rows} | {"W": case.graph, "engine": engine}
    with pm.Model() as model:
        beta, sigma2 = pm.Flat("beta", shape=X.shape[1]), pmi.LogFlat("sigma2")
        if prior == "reference":
            tau = pmi.ReferencePrior("tau", X=X, **layout)
        else:
            tau = pmi.ApproxReferencePrior("tau")
        pmi.MarginalICAR("y", X=X, beta=beta, sigma2=sigma2, tau=tau, observed=case.y, **layout)
    return model


def assert_normal_moments(draws, mean, covariance):
    """Independent rows have this mean and covariance, within 4.5 standard errors an entry."""
    centred, variance = draws - mean, np.diag(covariance)
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / len(draws))
    np.testing.assert_array_less(abs(centred.mean(0)), 4.5 * np.sqrt(variance / len(draws)) + 1e-12)
    np.testing.assert_array_less(
        abs(centred.T @ centred / len(draws) - covariance), 4.5 * errors + 1e-12
    )


def central_differences(function, x, step=1e-5):
    """The derivative along each axis of x, on the first axis of the result."""
    shifts = np.eye(len(x)) * step
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in shifts])
