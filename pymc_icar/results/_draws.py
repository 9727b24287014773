"""The summary of quantities that are known by their draws."""

from collections.abc import Iterable

import numpy as np


def summarise_draws(draws: np.ndarray, prob: float, **thresholds: float) -> dict[str, np.ndarray]:
    """Of each row: mean, sd, equal-tailed interval, and the share above each named threshold."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    shares = {name: (draws > threshold).mean(axis=1) for name, threshold in thresholds.items()}
    moments = {"mean": draws.mean(axis=1), "sd": draws.std(axis=1)}
    return moments | {"lower": lower, "upper": upper} | shares


def joined(summaries: Iterable[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """From those of a few rows at a time."""
    parts = list(summaries)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
