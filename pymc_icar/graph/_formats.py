"""Which format a neighbour file is in, where only its text can tell."""

import re
from collections.abc import Callable

import scipy.sparse as sp

from pymc_icar.graph._geobugs import is_geobugs
from pymc_icar.graph._parsed import Parsed, is_count, is_number, split_lines, without_comments
from pymc_icar.graph._records import parse_gal, parse_inla, parse_stata
from pymc_icar.graph._triples import parse_gwt


def guessed_format(text: str) -> str:
    if is_geobugs(text):
        return "geobugs"
    lines = split_lines(without_comments(text))
    if len(lines[0]) == 1 and is_count(lines[0][0]):
        return _format_after_count(text, int(lines[0][0]), lines[1:])
    first, *others = split_lines(text)
    triples = bool(others) and len(others[0]) == 3
    if re.fullmatch(r"\w+", " ".join(first)) and triples and all(map(is_number, others[0])):
        return "arcgis"
    is_geoda_header = len(first) >= 4 and all(map(is_count, first[:2]))
    if is_geoda_header and not (others and len(others[0]) == len(first)):
        return "gwt" if triples else "gal"
    return "csv"


def _format_after_count(text: str, n: int, lines: list[list[str]]) -> str:
    """GAL, GWT, INLA and Stata files may all start with the number of areas."""
    counted = [len(line) > 1 and line[1] == str(len(line) - 2) for line in lines[:n]]
    a_line_an_area = len(lines) <= n and len({line[0] for line in lines[:-1]}) >= len(lines) - 1
    mostly_counted = a_line_an_area and 2 * sum(counted) > len(lines)
    usual = (
        "inla" if all(counted[:-1]) or mostly_counted else "gwt" if len(lines[0]) == 3 else "gal"
    )
    # Only a tiny Stata file has, by chance, a count in every line.
    if not a_line_an_area or (all(counted) and n > 20):
        return usual
    parse = {"inla": parse_inla, "gal": parse_gal, "gwt": lambda text: parse_gwt(text, None, False)}
    as_usual = _links(parse[usual], text)
    if _is_undirected(as_usual):
        return usual
    if _is_undirected(_links(lambda text: parse_stata(text, False), text)):
        return "stata"
    return "stata" if as_usual is None and not mostly_counted else usual


def _links(parse: Callable[[str], Parsed], text: str) -> sp.csr_array | None:
    try:
        return parse(text).matrix
    except ValueError:
        return None


def _is_undirected(links: sp.csr_array | None) -> bool:
    return links is not None and not (links != links.T).nnz and not links.diagonal().any()
