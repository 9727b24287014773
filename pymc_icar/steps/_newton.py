"""The mode and curvature of a smooth log density whose units may be wildly unequal."""

from collections.abc import Callable

import numpy as np

from pymc_icar._progress import progress

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
HessianProduct = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ROUNDS, _PARTIAL_ROUNDS, _RESCALINGS = 100, 5, 100
# In posterior standard deviations.
_CONVERGED, _ACCEPTABLE, _NEWTON_RANGE = 1e-8, 1e-3, 0.1


class NoModeError(ValueError):
    """The search found no strict maximum; `direction` is where the density is flattest."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__("The log density has no strict maximum.")
        self.direction = direction


def whiten(
    product: HessianProduct, x: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A better basis for the Hessian at x, and the eigenvalues of the old one.

    Forming the Hessian in a basis that nearly whitens it keeps digits that the plain Hessian
    has already lost, as when a covariate lies far from zero.
    """
    information = -basis.T @ np.column_stack([product(x, column) for column in basis.T])
    if not np.isfinite(information).all():
        raise NoModeError(np.abs(basis[:, ~np.isfinite(information).all(axis=0)]).max(axis=1))
    diagonal = np.abs(np.diag(information))
    unit = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(information * unit[:, None] * unit)
    return basis * unit @ (vectors / np.sqrt(np.maximum(np.abs(values), 1e-14))), values


def covariance_root(product: HessianProduct, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """R with R R' the inverse of minus the Hessian, which must be positive definite."""
    for _ in range(4):
        basis, values = whiten(product, x, basis)
        # Rounding error in a flat direction would not come out the same twice.
        if np.abs(values - 1).max() < 1e-4:
            return basis
    raise NoModeError(basis[:, np.argmax(np.abs(values - 1))])


def improve(
    density: ValueAndGradient, product: HessianProduct, x: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """A few steps uphill in the coordinates that `free` marks."""
    basis = np.eye(len(x))[:, free]
    for _ in range(_PARTIAL_ROUNDS if free.any() else 0):
        basis, _ = whiten(product, x, basis)
        step = basis.T @ density(x)[1]
        if np.linalg.norm(step) < _NEWTON_RANGE:
            break
        if (higher := _climb(density, x, basis @ step)) is None:
            break
        x = higher
    return x


def find_mode(
    density: ValueAndGradient, product: HessianProduct, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode and a basis that whitens the Hessian there."""
    basis, distance = np.eye(len(x)), np.inf
    with progress("Finding the mode") as advance:
        for _ in range(_ROUNDS):
            basis, values = whiten(product, x, basis)
            step = basis.T @ density(x)[1]
            before, distance = distance, float(np.linalg.norm(step))
            if values[0] > 0 and distance < _NEWTON_RANGE:
                x = x + basis @ step
                # Near a true mode the distance collapses; along a slope to infinity it only
                # shrinks steadily, and the curvature keeps changing.
                stalled = before < _ACCEPTABLE and distance > before / 2
                if (distance < _CONVERGED or stalled) and _is_steady(product, x, basis):
                    return x, basis
            else:
                if values[0] < 0 and distance < _NEWTON_RANGE:
                    # At a saddle the gradient shows no way out, but the curvature does.
                    step[0] = np.copysign(1.0, step[0])
                if (higher := _climb(density, x, basis @ step)) is None:
                    break
                x = higher
            advance()
    raise NoModeError(basis[:, 0] if values[0] < 1e-8 else basis @ step)


def _is_steady(product: HessianProduct, x: np.ndarray, basis: np.ndarray) -> bool:
    return all(abs(column @ product(x, column) + 1) < 1e-2 for column in basis.T)


def _climb(density: ValueAndGradient, x: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """The highest point that doubling or halving the step reaches; None if none is above x.

    Far from the mode, a step that merely improves on x can throw a log variance out to where
    its derivatives overflow.
    """

    def height(length: float) -> float:
        value, gradient = density(x + length * step)
        return value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf

    start, length, best = height(0.0), 1.0, height(1.0)
    factor = 2.0 if best > start and height(2.0) > best else 0.5
    for _ in range(_RESCALINGS):
        if (trial := height(length * factor)) <= best and best > start:
            break
        length, best = length * factor, trial
    return x + length * step if best > start else None
