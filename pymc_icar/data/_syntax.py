"""A formula's parts: its response, terms and offsets. formulaic does the algebra of terms."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, cast

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.data._expression import (
    Expression,
    Reader,
    cannot_evaluate,
    is_name,
    tokens,
    used_columns,
)

_DEPTH = dict.fromkeys("([{", 1) | dict.fromkeys(")]}", -1)
_SQUARED = re.compile(r"(f\d+) (?:\^|\*\*)|\( (f\d+) \) (?:\^|\*\*)|(f\d+) [*:] \3\b")


@dataclass(frozen=True)
class Parts:
    formula: str
    response: Expression
    trials: Expression | None
    """Successes plus failures, where the left side is cbind of those."""
    terms: SimpleFormula
    """Each of their factors is looked up by its label."""
    factors: dict[str, Expression]
    offsets: tuple[Expression, ...]
    names: tuple[Any, ...] = ()
    """The table's columns, against which it was read."""

    @property
    def right_side(self) -> list[Expression]:
        return [*self.factors.values(), *self.offsets]


def _depths(words: Sequence[str]) -> list[int]:
    """The number of brackets that are open after each token."""
    return list(accumulate(_DEPTH.get(word, 0) for word in words))


def _split(words: Sequence[str], mark: str) -> list[list[str]]:
    """At the marks that are outside all brackets."""
    parts: list[list[str]] = [[]]
    for word, depth in zip(words, _depths(words), strict=True):
        if word == mark and depth == 0:
            parts.append([])
        else:
            parts[-1].append(word)
    return parts


def _inside(function: str, words: Sequence[str]) -> list[str] | None:
    """The arguments, if the tokens are one call of the function."""
    is_call = list(words[:2]) == [function, "("] and 0 not in _depths(words)[1:-1]
    return list(words[2:-1]) if is_call else None


def _left(words: list[str], reader: Reader) -> tuple[Expression, Expression | None]:
    if (arguments := _inside("cbind", words)) is None:
        # As a term, the left side could also be {code}, or a:b for a product.
        if words[0] == "{" and 0 not in _depths(words)[:-1]:
            words = ["(", *words[1:-1], ")"]
        first, *factors = _split(words, ":")
        words = [*first, *(word for factor in factors for word in ["*", *factor])]
        return reader.expression(words), None
    if len(both := _split(arguments, ",")) != 2:
        raise ValueError("cbind takes two columns, the successes and the failures.")
    successes, failures = (each[2:] if each[1:2] == ["="] else each for each in both)
    trials = ["(", *successes, ")", "+", "(", *failures, ")"]
    if failures[-2:] == ["-", *successes]:
        # The trials of cbind(y, n - y) are known where y is not.
        trials = failures[:-2]
    return reader.expression(successes), reader.expression(trials)


def _pieces(words: list[str]) -> Iterator[list[str]]:
    """The operators and numbers one by one, and the tokens of each name, call or {code}."""
    depths, start = _depths(words), 0
    while start < len(words):
        end, outer = start + 1, depths[start] - _DEPTH.get(words[start], 0)
        if words[start] == "{" or (is_name(words[start]) and words[start] != "."):
            while end < len(words) and (
                depths[end - 1] > outer
                or words[end] in ("(", "[")
                or (words[end - 1] in ")]" and words[end].startswith("."))
            ):
                end += 1
        yield words[start:end]
        start = end


class _RightSide:
    """The formula that formulaic sees has f0, f1, ... in place of the user's expressions."""

    def __init__(self, words: list[str], reader: Reader, unused: list[Any]) -> None:
        self.expressions: dict[str, Expression] = {}
        self.offsets: set[str] = set()
        self._symbols: dict[tuple[str, bool], str] = {}
        parts = []
        for piece in _pieces(words):
            if piece == ["."] and unused:
                parts.append(f"( {' + '.join(self._symbol(reader.column(n)) for n in unused)} )")
            elif piece == ["."]:
                parts.append("1")
            elif piece[0] == "{":
                parts.append(self._symbol(reader.expression(["(", *piece[1:-1], ")"])))
            elif (inner := _inside("offset", piece)) is not None:
                parts.append(self._symbol(reader.expression(inner), is_offset=True))
            else:
                parts.append(
                    self._symbol(reader.expression(piece)) if is_name(piece[0]) else piece[0]
                )
        self.text = " ".join(parts)

    def _symbol(self, expression: Expression, is_offset: bool = False) -> str:
        symbol = self._symbols.setdefault((expression.code, is_offset), f"f{len(self._symbols)}")
        self.expressions.setdefault(symbol, expression)
        if is_offset:
            self.offsets.add(symbol)
        return symbol

    def terms(self) -> list[Term]:
        if "|" in self.text:
            raise ValueError(
                'It must have one part on each side of "~", with no "|". The only random effect is '
                "that of spatial=; give any other group as a factor."
            )
        if found := re.search(r"- (?![01]( |$))([\d.]+)", self.text):
            raise ValueError(
                f"Outside I(), - takes out a term, and {found[2]} is none. Write a name that has "
                "a hyphen in backticks."
            )
        try:
            parsed = Formula(self.text)
        except (FormulaicError, SyntaxError, StopIteration) as error:
            cause = re.sub(r"\bf\d+\b", self._shown, str(error).partition("\n")[0])
            raise ValueError(
                f"{cause} Put arithmetic inside I(), and a name with spaces in backticks."
            ) from None
        return list(cast(SimpleFormula, parsed))

    def _shown(self, symbol: re.Match[str]) -> str:
        return self.expressions[symbol[0]].label


def _warn_of_lost_terms(right: _RightSide, terms: list[Term], names: list[Any]) -> None:
    for found in _SQUARED.finditer(right.text):
        base = right.expressions[next(filter(None, found.groups()))].written
        warn(
            f"Outside a call, ^, * and : cross terms, and {base} crossed with itself is just "
            f"{base}: the model has no power of it. For the square write I({base}^2).",
            ReliabilityWarning,
        )
    kept = {factor.expr for term in terms for factor in term.factors}
    removed = [each for symbol, each in right.expressions.items() if symbol not in kept]
    unknown = set(used_columns(removed)) - {*names, "geometry"}
    if unknown:
        warn(
            f"The formula takes out {listing(sorted(unknown))}, but the table has no such column. "
            "Check the spelling.",
            ReliabilityWarning,
        )


def _right(
    words: list[str], reader: Reader, names: list[Any], unused: list[Any], quiet: bool
) -> tuple[SimpleFormula, dict[str, Expression], tuple[Expression, ...]]:
    right = _RightSide(words, reader, unused)
    terms = right.terms()
    if not quiet:
        _warn_of_lost_terms(right, terms, names)
    offsets = [t for t in terms if any(factor.expr in right.offsets for factor in t.factors)]
    if {str(term) for term in offsets} != right.offsets:
        raise ValueError(
            "An offset() is added as a term of its own. Put any sign or product inside it, as in "
            "offset(-log(x))."
        )
    terms = [term for term in terms if term not in offsets]
    used = {f.expr: right.expressions.get(f.expr) for term in terms for f in term.factors}
    labels = {symbol: each.label if each else symbol for symbol, each in used.items()}
    check_distinct(list(labels.values()))

    def labelled(factor: Factor) -> Factor:
        return Factor(labels[factor.expr], eval_method=factor.eval_method)

    return (
        SimpleFormula([Term(map(labelled, term.factors)) for term in terms]),
        {each.label: each for each in used.values() if each},
        tuple(right.expressions[str(term)] for term in offsets),
    )


def check_distinct(labels: Sequence[str]) -> None:
    if len(set(labels)) < len(labels):
        twice = {label for label in labels if labels.count(label) > 1}
        raise ValueError(f"Two terms would both be called {listing(twice)}. Rename that column.")


def parse(formula: str, names: Sequence[Any], quiet: bool = False) -> Parts:
    """`names` are the table's columns. With `quiet`, a doubtful formula gets no warning."""
    sides = _split(tokens(formula), "~") if isinstance(formula, str) else []
    if len(sides) < 2:
        if isinstance(formula, str) and "~" in formula:
            raise cannot_evaluate(formula, "A bracket or quote is not closed.", names)
        raise ValueError(f'The formula must look like "y ~ a + b", not {formula!r}.')
    if len(sides) > 2 or not sides[0]:
        raise ValueError(f'The formula must have one part on each side of "~", not {formula!r}.')
    reader = Reader(names)
    try:
        if _depths(sides[1])[-1:] not in ([], [0]):
            raise ValueError("Its brackets do not match.")
        response, trials = _left(sides[0], reader)
        on_left = set(used_columns([response, trials] if trials else [response]))
        unused = [name for name in names if name not in on_left]
        right = _right(sides[1], reader, list(names), unused, quiet)
    except (ValueError, SyntaxError) as error:
        raise cannot_evaluate(formula, getattr(error, "msg", error), names) from None
    return Parts(formula, response, trials, *right, tuple(names))


def left_text(formula: str) -> str:
    """The left side as it was typed."""
    count = "".join(_split(tokens(formula), "~")[0]).count("~")
    return "~".join(formula.split("~")[: count + 1]).strip()
