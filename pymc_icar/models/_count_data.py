"""Checks of a count or binary response: its values, and that it pins down every coefficient."""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax, xlogy

from pymc_icar._checks import check_weights
from pymc_icar._covariates import find_separation, orthonormalise
from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.data._data import RegressionData, TableRows
from pymc_icar.engines._rows import Rows
from pymc_icar.latent._families import Discrete, Family


def _refuse(rows: TableRows, at_fault: np.ndarray, problem: str, remedy: str) -> None:
    if at_fault.any():
        raise ValueError(f"{problem} in the rows {listing(rows.index[at_fault])}. {remedy}")


def _not_counts(values: np.ndarray, fractional: bool) -> np.ndarray:
    return ~np.isfinite(values) | (values < 0) | ((values != np.round(values)) & (not fractional))


def _rounded(values: np.ndarray) -> np.ndarray:
    """Without the rounding error of a count that was computed, as a share times a total."""
    return np.where(np.isclose(values, whole := np.round(values), 1e-12, 0), whole, values)


def _check_offset_size(rows: TableRows) -> None:
    largest = np.abs(np.where(np.isfinite(rows.offset), rows.offset, 0))
    remedy = "It is added on the log or logit scale: pass the logarithm of an exposure."
    _refuse(rows, largest > 50, "The offset is beyond 50 in size", remedy)


def check_predictable(rows: TableRows, family: Family, fractional: bool, noise: bool) -> None:
    if rows.trials is not None and not family.takes_trials:
        raise ValueError(f'trials= belongs to family="binomial", not {family.name!r}. Drop it.')
    if isinstance(family, Discrete):
        if (rows.weights != 1).any():
            raise ValueError(f"family={family.name!r} takes no weights. Use offset= or trials=.")
        _check_offset_size(rows)
        remedy = "Give the number of trials in each"
        remedy += ", or pass noise=False: a new count needs whole trials." if fractional else "."
        _check_trials(rows, True, fractional and not noise, remedy)
    elif noise and family.dispersion:
        check_weights(rows.weights, rows.index, "Fill them in, or pass noise=False.")
    elif noise:
        problem = "The standard error is missing or not positive"
        _refuse(rows, ~(rows.weights > 0), problem, "For the true values, pass noise=False.")


def _check_trials(
    rows: TableRows, needed: np.ndarray | bool, fractional: bool, remedy: str
) -> None:
    if rows.trials is not None:
        at_fault = needed & _not_counts(rows.trials, fractional)
        _refuse(rows, at_fault, "trials is missing, negative or not a whole number", remedy)


def _check_suppressed(rows: TableRows, missing: np.ndarray, family: Discrete, low: int) -> None:
    drop = "or drop those rows if they are missing for another reason."
    remedy = f"A suppressed count needs its trials, which cbind cannot give. Pass trials=, {drop}"
    _check_trials(rows, missing, False, remedy)
    problem = f"A suppressed count is at least {low}"
    _refuse(
        rows,
        missing & (low > family.greatest(rows.size)),
        f"{problem}, which exceeds trials",
        f"Lower the range of suppressed=, correct the trials, {drop}",
    )
    _refuse(
        rows,
        missing & np.isneginf(rows.offset) & (low > 0),
        f"{problem} although the exposure is zero (an offset of -inf)",
        "No rate can produce that. Raise those exposures, or make those responses 0.",
    )


def checked_counts(data: RegressionData, family: Discrete) -> RegressionData:
    """Without the rows that say nothing: of no exposure, no trials, or a range of every count.

    `suppressed` is None in the result unless some fitted row is.
    """
    rows, y = data.table, _rounded(data.responses)
    if rows.trials is not None:
        rows = replace(rows, trials=_rounded(rows.trials))
    present, name = ~np.isnan(y), f"The response {data.response!r}"
    if family.zero_or_one:
        remedy = 'Recode it, or for counts of successes use family="binomial" with trials=.'
        _refuse(rows, present & (y != 0) & (y != 1), f"{name} is neither 0 nor 1", remedy)
    remedy = f"Give counts, not rates, with the denominator as {family.denominator}."
    option = "" if data.fractional else " For counts that were apportioned, pass fractional=True."
    at_fault = present & _not_counts(y, data.fractional)
    _refuse(rows, at_fault, f"{name} is negative or not a whole number", remedy + option)
    _check_trials(rows, present, data.fractional, "Give the number of trials in each." + option)
    too_many = y > family.greatest(rows.size)
    _refuse(rows, too_many, f"{name} exceeds trials", "trials counts successes and failures.")
    _refuse(
        rows,
        np.isneginf(rows.offset) & (y > 0),
        f"{name} is positive although the exposure is zero (an offset of -inf)",
        "No rate can produce that. Raise those exposures, or "
        + ("drop those rows." if data.suppressed else "make those responses missing."),
    )
    if data.suppressed:
        _check_suppressed(rows, ~present, family, data.suppressed[0])
    _check_offset_size(rows)
    data = replace(data, responses=y, table=rows)
    low, high = data.y_range
    informative = np.isfinite(data.offset) & ((low > 0) | (high < family.greatest(data.size)))
    fitted = data.fitted[informative]
    if not len(fitted):
        raise ValueError("No row with a response has any exposure or trials. Check those columns.")
    middle = (low + (high - low) / 2)[informative]
    if family.log_exposure and _looks_like_expected_cases(rows.offset[fitted], middle):
        warn(
            "The counts are about equal to the offset, and not in proportion to its exponential. "
            "If it holds expected cases, pass their logarithm.",
            ReliabilityWarning,
        )
    if data.fractional and y[fitted].max() <= 1 and (y[fitted] % 1).any():
        warn(
            f"{name} is at most 1 in every row. If it holds rates or proportions, multiply it by "
            "their denominators: it is fitted as counts.",
            ReliabilityWarning,
        )
    areas = Rows(data.rows.laplacian, rows.area[fitted])
    suppressed = None if present[fitted].all() else data.suppressed
    return replace(data, fitted=fitted, rows=areas, suppressed=suppressed)


def _looks_like_expected_cases(offset: np.ndarray, y: np.ndarray) -> bool:
    """Whether it shares out the events far better than any root of its exponential does."""
    if offset.min() < 0 or not y.sum() / 2 < offset.sum() < 2 * y.sum():
        return False
    logged = max(y @ log_softmax(power * offset) for power in np.linspace(0, 1, 21))
    return bool(xlogy(y, offset / offset.sum()).sum() > logged + 5)


def orthogonal_covariates(data: RegressionData) -> tuple[np.ndarray, np.ndarray]:
    """Z = X @ T, orthogonal with entries of about 1, and T."""
    basis, transform = orthonormalise(data.X, data.coefficients)
    return np.sqrt(len(basis)) * basis, np.sqrt(len(basis)) * transform


def checked_transform(data: RegressionData, family: Discrete) -> np.ndarray:
    """That T. Refuses separation."""
    transform = orthogonal_covariates(data)[1]
    low, high = data.y_range
    side = family.open_sides(low, data.size, high)
    if abs(side.sum()) == len(side):
        value = "zero" if side[0] < 0 else "a success in every trial"
        value += ", or suppressed in a range that allows it," if data.suppressed else ""
        raise ValueError(
            f"The response {data.response!r} is {value} in every row, so the data put no bound "
            "on the rate. Check that it is the right column."
        )
    if found := find_separation(data.X, side, data.coefficients):
        names, rows = found.columns, data.labels_among_fitted(found.rows)
        ranges = " A suppressed range that reaches 0 or the trials is no bound on that side."
        raise ValueError(
            f"Separation: the columns {listing(names)} predict the response perfectly in the "
            f"rows {listing(rows)}, so the data put no bound on their coefficients. Drop one of "
            "those columns, or merge the category that has no events (or only events) with another."
            + (ranges if np.isnan(data.y[found.rows]).any() else "")
        )
    return transform
