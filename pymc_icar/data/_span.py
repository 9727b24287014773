"""Whether columns are combinations of others."""

import numpy as np

_TOLERANCE = 1e-6


def spanned(X: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each lies in the span of X, which may lack full rank, and which of X's it needs."""
    lengths = np.linalg.norm(X, axis=0)
    scaled = X / np.where(lengths > 0, lengths, 1.0)
    shares = np.linalg.lstsq(scaled, columns, rcond=1e-13)[0]
    least = _TOLERANCE * np.linalg.norm(columns, axis=0)
    return np.linalg.norm(columns - scaled @ shares, axis=0) <= least, (np.abs(shares) > least).T
