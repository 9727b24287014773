"""A formula's tokens, divided with regard to their brackets."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from pymc_icar.data._expression import is_name

_DEPTH = dict.fromkeys("([{", 1) | dict.fromkeys(")]}", -1)


def depths(words: Sequence[str]) -> list[int]:
    """The number of brackets that are open after each token."""
    return list(accumulate(_DEPTH.get(word, 0) for word in words))


def split(words: Sequence[str], mark: str) -> list[list[str]]:
    """At the marks that are outside all brackets."""
    parts: list[list[str]] = [[]]
    for word, depth in zip(words, depths(words), strict=True):
        if word == mark and depth == 0:
            parts.append([])
        else:
            parts[-1].append(word)
    return parts


def inside(function: str, words: Sequence[str]) -> list[str] | None:
    """The arguments, if the tokens are one call of the function."""
    is_call = list(words[:2]) == [function, "("] and 0 not in depths(words)[1:-1]
    return list(words[2:-1]) if is_call else None


def pieces(words: list[str]) -> Iterator[list[str]]:
    """The operators and numbers one by one, and the tokens of each name, call or {code}."""
    open_after, start = depths(words), 0
    while start < len(words):
        end, outer = start + 1, open_after[start] - _DEPTH.get(words[start], 0)
        if words[start] == "{" or (is_name(words[start]) and words[start] != "."):
            while end < len(words) and (
                open_after[end - 1] > outer
                or words[end] in ("(", "[")
                or (words[end - 1] in ")]" and words[end].startswith("."))
            ):
                end += 1
        yield words[start:end]
        start = end
