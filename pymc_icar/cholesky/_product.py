"""C -= A B on parts of flat arrays: all the arithmetic of a factor, its solves and its inverse.

A large product goes to SciPy's dgemm. Most are far too small to repay that call, and numba cannot
keep a tile of sums in vector registers, so those have a loop that is written in LLVM's own terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic
from numpy.lib.stride_tricks import as_strided

from pymc_icar._compiled import INTERPRETED

_LEAST_BLAS_WORK, _LEAST_BLAS_SIDE = 32**3, 8
_TILE_ROWS, _TILE_COLUMNS = (4, 2, 1), (8, 4, 2, 1)
_INT, _FLOAT = ir.IntType(64), ir.DoubleType()
_POINTER = _FLOAT.as_pointer()

# By name, since an address in a kernel would keep it out of numba's cache.
_DGEMM = "pymc_icar_dgemm"
binding.add_symbol(_DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


class _Operands(NamedTuple):
    """As LLVM's values. A step is from one row to the next, but for `a_inner`."""

    c: Any
    c_step: Any
    a: Any
    a_step: Any
    a_inner: Any
    b: Any
    b_step: Any
    rows: Any
    columns: Any
    depth: Any
    keep: Any


def by_numpy(C: Any, A: Any, B: Any, shape: tuple[int, int, int], keep: bool) -> None:
    """What `subtract_product` does.

    C and B are (array, start, step between rows). A has one more step, between columns, and one of
    its two is 1. `shape` is the rows and columns of C, then the length of the sums. Unless `keep`,
    C is taken for zero.
    """

    def matrix(size: tuple[int, int], array: np.ndarray, start: int, *steps: int) -> np.ndarray:
        return as_strided(array[start:], size, [8 * int(step) for step in (*steps, 1)[:2]])

    rows, columns, depth = shape
    target = matrix((rows, columns), *C)
    product = matrix((rows, depth), *A) @ matrix((depth, columns), *B)
    target[:] = target - product if keep else -product


def _call_dgemm(builder: Any, given: _Operands) -> None:
    """Fortran sees the transposes. Integers of 64 bits also read rightly as 32, low bytes first."""
    by_rows = builder.icmp_signed("==", given.a_inner, _INT(1))
    transposed = builder.select(by_rows, _INT(ord("N")), _INT(ord("T")))
    a_step = builder.select(by_rows, given.a_step, given.a_inner)
    arguments = (
        *(_INT(ord("N")), transposed, given.columns, given.rows, given.depth),
        *(_FLOAT(-1), given.b, given.b_step, given.a, a_step),
        *(builder.sitofp(given.keep, _FLOAT), given.c, given.c_step),
    )
    pointers = [
        each if each.type == _POINTER else cgutils.alloca_once_value(builder, each)
        for each in arguments
    ]
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in pointers])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, _DGEMM), pointers)


def _tile(builder: Any, given: _Operands, row: Any, height: int, column: Any, width: int) -> None:
    vector = ir.VectorType(_FLOAT, width)
    zero, first_lane = vector([0.0] * width), ir.VectorType(ir.IntType(32), width)([0] * width)

    def at(start: Any, index: Any, step: Any, offset: Any) -> Any:
        return builder.gep(start, [builder.add(builder.mul(index, step), offset)])

    def vector_at(start: Any, index: Any, step: Any) -> Any:
        return builder.bitcast(at(start, index, step, column), vector.as_pointer())

    rows = [builder.add(row, _INT(k)) for k in range(height)]
    sums = [cgutils.alloca_once_value(builder, zero) for _ in rows]
    with cgutils.for_range(builder, given.depth) as inner:
        right = builder.load(vector_at(given.b, inner.index, given.b_step), align=8)
        offset = builder.mul(inner.index, given.a_inner)
        for each, total in zip(rows, sums, strict=True):
            left = builder.load(at(given.a, each, given.a_step, offset))
            left = builder.insert_element(zero, left, _INT(0))
            product = builder.fmul(builder.shuffle_vector(left, zero, first_lane), right)
            builder.store(builder.fadd(builder.load(total), product), total)
    with builder.if_else(builder.trunc(given.keep, ir.IntType(1))) as branches:
        for branch, keep in zip(branches, (True, False), strict=True):
            with branch:
                for each, total in zip(rows, sums, strict=True):
                    target = vector_at(given.c, each, given.c_step)
                    before = builder.load(target, align=8) if keep else zero
                    builder.store(builder.fsub(before, builder.load(total)), target, align=8)


def _cover(builder: Any, length: Any, sizes: tuple[int, ...], body: Callable[..., None]) -> None:
    """Pieces of the first size, then at most one of each other, as the bits of `length` say."""
    whole = builder.and_(length, _INT(-sizes[0]))
    with cgutils.for_range_slice(builder, _INT(0), whole, _INT(sizes[0])) as (start, _):
        body(start, sizes[0])
    for size in sizes[1:]:
        with builder.if_then(builder.icmp_signed("!=", builder.and_(length, _INT(size)), _INT(0))):
            body(builder.and_(length, _INT(-2 * size)), size)


def _function(module: Any, kinds: list[Any]) -> Any:
    kind = ir.FunctionType(ir.VoidType(), kinds)
    function = cgutils.get_or_insert_function(module, kind, "pymc_icar_subtract_product")
    if not function.is_declaration:
        return function
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder, given = ir.IRBuilder(function.append_basic_block()), _Operands(*function.args)
    work = builder.mul(builder.mul(given.rows, given.columns), given.depth)
    large = builder.icmp_signed(">=", work, _INT(_LEAST_BLAS_WORK))
    for side in given.rows, given.columns, given.depth:
        large = builder.and_(large, builder.icmp_signed(">=", side, _INT(_LEAST_BLAS_SIDE)))
    with builder.if_then(large):
        _call_dgemm(builder, given)
        builder.ret_void()

    def strip(*rows: Any) -> None:
        _cover(
            builder, given.columns, _TILE_COLUMNS, lambda *own: _tile(builder, given, *rows, *own)
        )

    _cover(builder, given.rows, _TILE_ROWS, strip)
    builder.ret_void()
    return function


@intrinsic
def _native(_: Any, C: Any, A: Any, B: Any, shape: Any, keep: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def integer(kind: Any, value: Any) -> Any:
            return context.cast(builder, value, kind, types.int64)

        flat = []
        for kinds, packed in zip(signature.args[:4], arguments, strict=False):
            parts = list(zip(kinds, cgutils.unpack_tuple(builder, packed), strict=True))
            if isinstance(kinds[0], types.Array):
                array = context.make_array(kinds[0])(context, builder, parts.pop(0)[1])
                flat.append(builder.gep(array.data, [integer(*parts.pop(0))]))
            flat += [integer(*part) for part in parts]
        flat.append(integer(signature.args[4], arguments[4]))
        builder.call(_function(builder.module, [each.type for each in flat]), flat)

    return types.void(C, A, B, shape, keep), generate


subtract_product: Any = by_numpy if INTERPRETED else _native
