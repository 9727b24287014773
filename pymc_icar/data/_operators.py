"""R's operators, where NumPy's would give something else without a word."""

import ast
import operator
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._tables import composed

_LARGEST_INTEGER = 2.0**62
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
_LOGIC = {ast.BitAnd: "logical_and", ast.BitOr: "logical_or"}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.In: "isin"}


def label_of(value: Any) -> str:
    """As R writes it, with no ".0" on a whole number."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, float) else composed(str(value))


def as_character(x: Any) -> pd.Series:
    return pd.Series(x).astype(object).map(label_of, na_action="ignore").astype(object)


class GapError(ValueError):
    """A test met missing values. Its argument says in which rows."""


def _known(value: Any) -> Any:
    """NumPy would take a comparison with a missing value for false, and the value for true."""
    if np.ndim(value) == 1 and (gaps := np.asarray(pd.isna(value))).any():
        raise GapError(gaps)
    return value


def _arithmetic(name: str, left: Any, right: Any) -> Any:
    """NumPy's would wrap a large product of integers round, and make True + True one."""
    operation = getattr(operator, name)
    kinds = {np.asarray(each).dtype.kind for each in (left, right)}
    arrays = any(hasattr(each, "dtype") for each in (left, right))
    if not (arrays and kinds <= set("biu")) or (name == "mul" and kinds == {"b"}):
        return operation(left, right)
    rounded = operation(np.multiply(left, 1.0), np.multiply(right, 1.0))
    if np.any(np.abs(rounded) > _LARGEST_INTEGER) or (name == "pow" and np.any(np.less(right, 0))):
        return rounded
    return operation(np.add(left, 0), np.add(right, 0))


def _compare(name: str, left: Any, right: Any) -> Any:
    """Text is compared with text or numbers as text, so that year == "2005" can be true."""
    kinds = {pd.api.types.infer_dtype(np.ravel(np.asarray(each, object))) for each in (left, right)}
    if "string" in kinds and kinds <= {"string", "integer", "floating", "boolean"}:
        left, right = (as_character(e) if np.ndim(e) else label_of(e) for e in (left, right))
    if name == "isin":
        return pd.Series(left).isin(np.ravel(right))
    return getattr(operator, name)(left, right)


OPERATORS = {"_arithmetic": _arithmetic, "_compare": _compare, "_known": _known, "_numpy": np}


class AsInR(ast.NodeTransformer):
    """Rewrites an expression to call `OPERATORS`."""

    def __init__(self, typed: set[str], allows_gaps: bool) -> None:
        self._typed = typed
        self._allows_gaps = allows_gaps

    def _tested(self, *nodes: ast.expr) -> list[ast.expr]:
        """With a check of those that could have missing values."""
        if self._allows_gaps:
            return list(nodes)
        return [ast.Call(ast.Name("_known"), [node], []) for node in nodes]

    def _call(self, function: str, *arguments: Any) -> ast.expr:
        nodes = [self.visit(e) if isinstance(e, ast.AST) else ast.Constant(e) for e in arguments]
        return ast.Call(ast.Name(function), nodes, [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        kind: Any = type(node.op)
        if kind in _ARITHMETIC:
            return self._call("_arithmetic", _ARITHMETIC[kind], node.left, node.right)
        # With a number, as in flags & 4, it can only be Python's test of a bit.
        if kind in _LOGIC and not any(isinstance(e, ast.Constant) for e in (node.left, node.right)):
            return self._call(f"_numpy.{_LOGIC[kind]}", *self._tested(node.left, node.right))
        after_product = isinstance(getattr(node.left, "op", None), ast.Mult | ast.Div)
        if kind in (ast.Mod, ast.FloorDiv) and after_product and self._typed & {"%%", "%/%"}:
            raise ValueError("After * or /, write % or // in place of %% or %/%, with brackets.")
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return self._call("_numpy.logical_not", *self._tested(node.operand))
        if isinstance(node.op, ast.USub):  # pandas negates a flag as logic does.
            return self._call("_arithmetic", "mul", -1, node.operand)
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        name, sides = _COMPARISONS.get(type(node.ops[0])), (node.left, *node.comparators)
        if name is None or len(sides) > 2:
            node.left, *node.comparators = self._tested(*sides)
            return self.generic_visit(node)
        if name == "isin" and any(isinstance(each, ast.BinOp) for each in sides):
            raise ValueError("Put %in% and its two sides in brackets, apart from any arithmetic.")
        return self._call("_compare", name, *self._tested(*sides))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", None) == "ifelse":
            node.args[:1] = self._tested(*node.args[:1])
        return self.generic_visit(node)
