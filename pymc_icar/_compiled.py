"""How every numba kernel is compiled: in strict arithmetic, and cached where that is possible.

No kernel may use fastmath. numba optimises a function once alone and again inside each caller,
and which copy runs depends on what came from the cache. Only strict arithmetic makes the copies
round alike, so that a seed gives the same draws on the first run and on later ones.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

_LANES = 8
INTERPRETED = bool(config.DISABLE_JIT)


class _OptionalCache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and not the fit."""

    def load_overload(self, *arguments: Any) -> Any:
        with self._dropped_on_failure():
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with self._dropped_on_failure():
            super().save_overload(*arguments)

    @contextmanager
    def _dropped_on_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, UnpicklingError, AttributeError, ImportError):
            # The last two: an earlier release's index can name a class that has since moved.
            # The index is written first, so it may now point at an older version's code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def compiled(
    function: Callable[..., Any], error_model: str = "python", inline: bool = False
) -> Any:
    # An option that is left out would be inherited from the first caller.
    kernel = njit(function, nogil=True, fastmath=False, error_model=error_model, forceinline=inline)
    # RuntimeError is numba's word that it has no folder to write to.
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(function)
    return kernel


# Division by zero gives an infinity or NaN, where `compiled` raises.
compiled_unchecked = partial(compiled, error_model="numpy")


@intrinsic
def _block_products(_: Any, first: Any, second: Any) -> Any:
    """The dot product over the whole blocks, with a running sum in each lane of a vector."""
    if not all(each.is_c_contig and each.dtype == types.float64 for each in (first, second)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = ir.VectorType(ir.DoubleType(), _LANES)
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        starts = [builder.bitcast(array.data, block.as_pointer()) for array in arrays]
        length = arrays[0].nitems
        sums = cgutils.alloca_once_value(builder, block([0.0] * _LANES))
        with cgutils.for_range(builder, builder.udiv(length, length.type(_LANES))) as loop:
            pair = [builder.load(builder.gep(start, [loop.index]), align=8) for start in starts]
            builder.store(builder.fadd(builder.load(sums), builder.fmul(*pair)), sums)
        lanes = [builder.extract_element(builder.load(sums), length.type(k)) for k in range(_LANES)]
        while (half := len(lanes) // 2) > 0:
            lanes = list(map(builder.fadd, lanes[:half], lanes[half:]))
        return lanes[0]

    return types.float64(first, second), generate


@partial(compiled, inline=True)
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of `first`. A plain loop is vectorised only under fastmath."""
    whole = 0 if INTERPRETED else len(first) - len(first) % _LANES
    total = _block_products(first, second) if whole else 0.0
    for i in range(whole, len(first)):
        total += first[i] * second[i]
    return total
