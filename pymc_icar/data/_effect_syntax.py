"""Random effects as they are typed: icar(area), their products, and lme4's bars."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, cast

from formulaic import Formula
from formulaic.formula import SimpleFormula

from pymc_icar.data._brackets import depths, inside, split
from pymc_icar.data._effects import KINDS, ON_GRAPH
from pymc_icar.data._expression import Expression, Reader, is_name

Pieces = list[list[str]]

_WITH_ITSELF = re.compile(r"\b(e\d+)(?:(?: [*:] \w+)* [*:] \1\b| \^| \*\*)")


class Call(NamedTuple):
    kind: str
    column: Any

    def __str__(self) -> str:
        return f"{self.kind}({self.column})"


class EffectTerm(NamedTuple):
    calls: tuple[Call, ...]
    slope: Expression | None

    @property
    def label(self) -> str:
        parts = [self.slope.label] if self.slope else []
        # netCDF allows no slash in a name.
        return re.sub(r"\s*/+\s*", " over ", ":".join([*parts, *map(str, self.calls)]))


def call_of(piece: list[str], reader: Reader) -> Call | None:
    """None unless the tokens are a call such as icar(area)."""
    kind = piece[0]
    if kind not in KINDS or (words := inside(kind, piece)) is None:
        return None
    if len(words) == 1 and is_name(words[0]):
        expression = reader.expression(words)
        if expression.code in expression.columns:
            return Call(kind, expression.columns[expression.code])
    remedy = "Compute it as a column first. Put a name with spaces in backticks, not in quotes."
    if len(split(words, ",")) > 1:
        remedy = (
            "Pass the graph as W and priors as prior=, and write an interaction as a product, "
            "such as icar(area):rw1(year)."
        )
    raise ValueError(
        f"{kind}() takes the name of one column and nothing else, not {''.join(words)!r}. {remedy}"
    )


def _text(pieces: Pieces) -> str:
    return " ".join("".join(piece) for piece in pieces)


def _bar_slopes(left: Pieces) -> tuple[bool, list[Pieces]]:
    """Whether the left of a bar has an intercept, and its other terms."""
    terms: list[Pieces] = [[]]
    for piece, depth in zip(left, depths([p[0] if len(p) == 1 else "" for p in left]), strict=True):
        if piece in (["+"], ["-"]) and depth == 0:
            terms.append([])
        if piece != ["+"] or depth:
            terms[-1].append(piece)
    texts = list(map(_text, terms))
    slopes = [t for t, text in zip(terms, texts, strict=True) if text not in ("", "0", "1", "- 1")]
    return not {"0", "- 1"} & set(texts), slopes


def _bar_terms(left: Pieces, bar: str, right: Pieces) -> Pieces:
    typed = f"({_text(left)} {bar} {_text(right)})"
    intercept, slopes = _bar_slopes(left)
    plain_groups = all(len(p) == 1 and (is_name(p[0]) or p[0] in "():/+*") for p in right)
    if not (left and right and plain_groups and (intercept or slopes)) or ["|"] in left + right:
        raise ValueError(
            f"{typed} must have 1 or a slope before the bar, and columns after it, as in (1 | g) "
            "or (0 + x | a:b). Compute any other group as a column first."
        )
    several = any(piece in (["+"], ["."]) for slope in slopes for piece in slope)
    if bar == "|" and (several or intercept + len(slopes) > 1):
        raise ValueError(
            f"{typed} asks for correlated effects, and their correlation is not modelled. For "
            f"independent ones write ({_text(left)} || {_text(right)})."
        )
    groups = [["("], *(["iid", "(", *p, ")"] if is_name(p[0]) else p for p in right), [")"]]
    terms = [groups] * intercept + [[["("], *slope, [")"], [":"], *groups] for slope in slopes]
    return [piece for term in terms for piece in [["+"], *term]][1:]


def without_bars(pieces: Iterable[list[str]]) -> Pieces:
    """With each of lme4's terms, such as (1 | g), written in iid()."""
    kept: Pieces = []
    opened: list[int] = []
    for piece in pieces:
        if piece == [")"] and opened:
            inner = kept[(start := opened.pop()) :]
            if bars := [k for k, each in enumerate(inner) if each in (["|"], ["||"])]:
                at = bars[0]
                kept[start:] = _bar_terms(inner[:at], inner[at][0], inner[at + 1 :])
        kept.append(piece)
        if piece == ["("]:
            opened.append(len(kept))
    return kept


def _products(text: str, calls: Mapping[str, Call]) -> list[list[str]]:
    """The symbols of each term that has a call, in the order typed."""
    terms = cast(SimpleFormula, Formula(text, _ordering="none"))
    symbols = ([factor.expr for factor in term.factors if factor.expr != "1"] for term in terms)
    return [each for each in symbols if calls.keys() & each]


def _spelt_out(words: list[str]) -> Iterator[str]:
    """The summands that are not crossed: a * b + a * c has a twice, and rightly means it once."""
    for summand in split(words, "+"):
        added = split(summand, "-")[0]
        if added[:1] == ["("] and 0 not in depths(added)[:-1]:
            yield from _spelt_out(added[1:-1])
        elif added and not {"*", "^", "**"} & set(added):
            yield " ".join(added)


def _checked_term(
    symbols: list[str], calls: Mapping[str, Call], expressions: Mapping[str, Expression]
) -> EffectTerm:
    own = tuple(calls[each] for each in symbols if each in calls)
    others = [each for each in symbols if each not in calls]
    kinds = [call.kind for call in own]
    if len(others) > 1 or not expressions.keys() >= set(others):
        fault = "may have one covariate as its slope. Put a product inside I(), as in I(x * z)."
    elif len({call.column for call in own}) < len(own):
        fault = "has one column twice. Multiply effects of different columns, or add these with +."
    elif sum(kind in ON_GRAPH for kind in kinds) > 1:
        fault = "has two factors on the graph. Keep one, and make the other iid()."
    elif kinds.count("ar1") > 1:
        fault = "has two ar1 factors. Keep one, and make the other rw1() or iid()."
    else:
        return EffectTerm(own, expressions[others[0]] if others else None)
    shown = [expressions[each].label if each in expressions else each for each in others]
    raise ValueError(f"The term {':'.join([*shown, *map(str, own)])} {fault}")


def effect_terms(
    text: str, calls: Mapping[str, Call], expressions: Mapping[str, Expression]
) -> tuple[EffectTerm, ...]:
    """Of a right side in symbols, which the two mappings explain."""
    if not calls:
        return ()
    if found := _WITH_ITSELF.search(text):
        raise ValueError(
            f"{calls[found[1]]} is multiplied by itself. Multiply effects of different columns."
        )
    typed = Counter(
        frozenset(each) for part in _spelt_out(text.split()) for each in _products(part, calls)
    )
    terms = []
    for symbols in _products(text, calls):
        terms.append(_checked_term(symbols, calls, expressions))
        if typed[frozenset(symbols)] > 1:
            raise ValueError(
                f"It has the term {terms[-1].label} twice, and the data cannot tell the two "
                "apart. Keep one. Note that (1 | g) is iid(g), which (x || g) has too."
            )
    return tuple(terms)
