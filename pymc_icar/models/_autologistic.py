"""Fitting the centred autologistic model, by pseudolikelihood or by the exchange algorithm."""

from numbers import Real

import numpy as np

from pymc_icar._checks import check_choice
from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar._workers import check_jobs
from pymc_icar.autologistic._coupling import CouplingError, Network
from pymc_icar.autologistic._exchange import monte_carlo_errors, sample_exchange
from pymc_icar.autologistic._model import AutologisticPrior
from pymc_icar.autologistic._pseudolikelihood import (
    Point,
    Problem,
    separation_in,
    summits,
)
from pymc_icar.autologistic._pseudolikelihood_bootstrap import replicate, sandwich
from pymc_icar.data._data import RegressionData
from pymc_icar.models._autologistic_result import SolvedExchange, SolvedPseudolikelihood
from pymc_icar.results._solved import Request, Solved

_PROPER_PRIOR = 'use method="exchange" with a firm prior, such as AutologisticPrior(beta_sd=2.5)'
# A second maximum within this much log pseudolikelihood fits about as well as the first.
_RIVAL_GAP = 2.0
_MOST_INFINITE = 0.01


def _check_options(request: Request, method: str) -> None:
    options = request.options
    has_prior = not (isinstance(request.prior, str) and request.prior == "auto")
    for name, given, owner in (
        ("intervals", options["intervals"] is not None, "pseudolikelihood"),
        ("tolerance", options["tolerance"] is not None, "exchange"),
        ("prior", has_prior, "exchange"),
    ):
        if given and method != owner:
            raise ValueError(
                f"{name}= belongs to method={owner!r}, not {method!r}. Drop it, or change the "
                "method."
            )
    if request.engine != "auto":
        raise ValueError("The autologistic model has no choice of engine. Drop engine=.")
    if options["intervals"] is not None:
        check_choice("intervals", options["intervals"], ["sandwich", "bootstrap"])
    if (tolerance := options["tolerance"]) is not None and (
        isinstance(tolerance, bool)
        or not (isinstance(tolerance, Real) and 0 < float(tolerance) < np.inf)
    ):
        raise ValueError(f"tolerance must be a positive number, such as 0.01, not {tolerance!r}.")
    check_jobs(options["n_jobs"])


def _problem(data: RegressionData, max_sweeps: int | None) -> Problem:
    if len(at_fault := np.flatnonzero((data.y != 0) & (data.y != 1))):
        raise ValueError(
            f"The response must be 0 or 1, but is {listing(data.y[at_fault])} in the rows "
            f"{listing(data.table.index[data.fitted[at_fault]])}. Recode it, as with I(y > 0)."
        )
    counts = np.bincount(data.rows.area, minlength=data.graph.n)
    if (counts > 1).any():
        raise ValueError(
            f"The areas {listing(data.ids[counts > 1])} have several responses, and the "
            'autologistic model has one an area. Combine them, or use spatial="bym2".'
        )
    if (counts == 0).any():
        raise ValueError(
            f"The areas {listing(data.ids[counts == 0])} have no response, and the autologistic "
            "model conditions each area on all its neighbours. Take those areas out of the table "
            'and the graph, or use spatial="bym2", which allows missing responses.'
        )
    if np.ptp(data.y) == 0:
        raise ValueError(
            f"The response is {data.y[0]:g} in every area, which is complete separation: there is "
            "nothing to model. Check that it is the right column."
        )
    if not 0 < (size := len(data.coefficients)) < data.graph.n - 1:
        raise ValueError(
            f"{data.graph.n} areas can support from 1 to {data.graph.n - 2} coefficients beside "
            f"eta, and the formula gives {size}. Change it, and check that no number is text."
        )
    network = Network(data.graph.adjacency, max_sweeps)
    return Problem.standardised(network, data.X, data.offset, data.y, data.coefficients)


def _separation(data: RegressionData, problem: Problem) -> str | None:
    if (found := separation_in(problem, data.X, data.coefficients)) is None:
        return None
    names, areas = found.columns, data.ids[found.rows]
    return (
        f"Separation: a combination of the columns {listing(names)} predicts the response "
        f"without error in the areas {listing(areas)}, so the data put no limit on their "
        "coefficients."
    )


def _named(data: RegressionData, problem: Problem, parameters: np.ndarray) -> str:
    values = zip([*data.coefficients, "eta"], problem.to_user @ parameters, strict=True)
    return ", ".join(f"{name} = {value:.4g}" for name, value in values)


def _estimate(data: RegressionData, problem: Problem) -> Point:
    (best, finite), *others = summits(problem)
    if not finite:
        raise ValueError(
            "Separation: the pseudolikelihood has no single finite maximum, because the "
            "neighbours' responses, with the covariates, predict some areas without error or add "
            f"nothing to them. The search ended at {_named(data, problem, best.parameters)}. "
            'Use method="exchange", whose prior bounds eta.'
        )
    if others and best.value - others[0].point.value < _RIVAL_GAP:
        rival = _named(data, problem, others[0].point.parameters)
        warn(
            f"The pseudolikelihood is nearly as high at {rival}, which the intervals do not allow "
            'for. method="exchange" weighs such modes.',
            ReliabilityWarning,
        )
    return best


def _by_pseudolikelihood(data: RegressionData, problem: Problem, request: Request) -> Solved:
    intervals, count = request.options["intervals"] or "sandwich", int(np.prod(request.shape))
    if count <= (size := len(problem.to_user)):
        raise ValueError(f"Intervals for {size} parameters need over {size} maps. Raise draws.")
    best, rng = _estimate(data, problem), request.rng
    running = rng, request.options["n_jobs"]
    try:
        results, finite = replicate(
            problem, best.parameters, count, intervals == "bootstrap", *running
        )
    except CouplingError as error:
        raise CouplingError(
            f"{error} The intervals need draws at the estimate, "
            f"{_named(data, problem, best.parameters)}."
        ) from None
    stats = {}
    if intervals == "sandwich":
        covariance = sandwich(best, results)
        results = rng.multivariate_normal(best.parameters, covariance, count, method="eigh")
    else:
        if finite.sum() < 2:
            raise ValueError(
                f"Separation: {count - finite.sum()} of {count} bootstrap maps have no finite "
                'estimate. Use method="exchange".'
            )
        covariance, stats = np.cov(results[finite].T), {"separated": ~finite.reshape(request.shape)}
        if 1 - finite.mean() > _MOST_INFINITE:
            warn(
                f"Separation: {count - finite.sum()} of {count} bootstrap maps have no finite "
                "estimate. They count in the intervals as extreme values, so a limit may really be "
                'infinite, and covariance() leaves them out. Use method="exchange".',
                ReliabilityWarning,
            )
    to_user = problem.to_user
    return SolvedPseudolikelihood(
        data,
        (results @ to_user.T).reshape(*request.shape, size),
        stats,
        problem.network.max_sweeps,
        intervals,
        to_user @ best.parameters,
        to_user @ covariance @ to_user.T,
        best.value,
    )


def _by_exchange(
    data: RegressionData, problem: Problem, request: Request, prior: AutologisticPrior
) -> Solved:
    tolerance = request.options["tolerance"]
    running = request.rng, request.options["n_jobs"]
    sample, stats, modes = sample_exchange(
        problem, prior, request.shape, request.tune, tolerance, *running
    )
    solved = SolvedExchange(data, sample, stats, problem.network.max_sweeps, prior)
    errors = monte_carlo_errors(sample)
    if tolerance is not None and errors.max() > tolerance:
        warn(
            f"After all {sample.shape[1]:,} draws a chain, the Monte Carlo error of "
            f"{listing(np.array(list(solved.columns()))[errors > tolerance])} is up to "
            f"{errors.max():.2g}, above tolerance={tolerance:g}. Raise draws.",
            ReliabilityWarning,
        )
    if len(modes) > 1:
        places = [f"{mode.share:.0%} near {_named(data, problem, mode.mean)}" for mode in modes]
        warn(
            f"The posterior has separate modes, which one estimate and interval hide: "
            f"{'; '.join(places)}. At strong dependence the centred model can fit a map in several "
            "ways. Plot the draws in .idata.",
            ReliabilityWarning,
        )
    lower, upper = prior.eta
    # Twice what the prior alone would put there.
    if (sample[..., -1] > upper - (upper - lower) / 20).mean() > 0.1:
        warn(
            f"The posterior of eta piles up at the prior's upper limit, {upper:g}. Raise that with "
            "prior=AutologisticPrior(eta=...), or read the interval as a lower bound.",
            ReliabilityWarning,
        )
    return solved


def solve(data: RegressionData, request: Request) -> Solved:
    method = request.choose("method", ["pseudolikelihood", "exchange"])
    _check_options(request, method)
    prior = request.prior
    if not (isinstance(prior, AutologisticPrior) or (isinstance(prior, str) and prior == "auto")):
        raise ValueError(f'prior must be "auto" or an AutologisticPrior here, not {prior!r}.')
    problem = _problem(data, request.options["max_sweeps"])
    if separation := _separation(data, problem):
        if prior == "auto":
            raise ValueError(f"{separation} Drop or merge those columns, or {_PROPER_PRIOR}.")
        warn(f"{separation} Only the prior does.", ReliabilityWarning)
    if method == "pseudolikelihood":
        return _by_pseudolikelihood(data, problem, request)
    chosen = prior if isinstance(prior, AutologisticPrior) else AutologisticPrior()
    return _by_exchange(data, problem, request, chosen)
