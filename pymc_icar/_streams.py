"""Random streams for the work that follows a fit."""

from typing import Any

import numpy as np


def own_stream(seed: Any, purpose: str) -> np.random.Generator:
    """Apart from default_rng(seed) and from other purposes: users give one seed to every call."""
    entropy = np.random.default_rng(seed).integers(2**63, size=2)
    return np.random.default_rng([int.from_bytes(purpose.encode()), *entropy])
