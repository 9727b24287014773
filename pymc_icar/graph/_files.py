"""Open a neighbour file or a map: its encoding, and which format it is in."""

import codecs
import gzip
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_icar._messages import check_choice
from pymc_icar.graph import _formats
from pymc_icar.graph._edge_file import parse_edges
from pymc_icar.graph._formats import Parsed

FORMATS = ("gal", "gwt", "inla", "geobugs", "csv", "map")
_SUFFIXES = {".gal": "gal", ".gwt": "gwt", ".graph": "inla", ".csv": "csv", ".tsv": "csv"}
_ANY_TEXT = ("", ".txt", ".dat", ".adj", ".bug", ".bugs")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def named_format(path: Path, given: str | None) -> str | None:
    """None where only the text can tell."""
    if given is not None:
        check_choice("format", given, FORMATS)
        return given
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return None if suffix in _ANY_TEXT and not path.is_dir() else _SUFFIXES.get(suffix, "map")


def _check_exists(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")


def read_map(path: Path) -> Any:
    import geopandas as gpd

    _check_exists(path)
    try:
        table = gpd.read_file(f"/vsigzip/{path.resolve()}" if path.suffix == ".gz" else path)
    except RuntimeError as error:
        raise ValueError(
            f"{path} cannot be read as a map: {error} For a neighbour file, pass format= to "
            "ArealGraph.read."
        ) from error
    if not isinstance(table, gpd.GeoDataFrame):
        raise ValueError(f"{path} has no polygons. Give a shapefile, GeoPackage or GeoJSON file.")
    return table


def _decoded(data: bytes, encoding: str | None) -> str:
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except EOFError:
            raise ValueError("The compressed file is truncated.") from None
    # Text in these formats starts in ASCII, so UTF-16 without a mark shows by its zero bytes.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
    encoding = encoding or next(
        (e for mark, e in _MARKS.items() if data.startswith(mark)), unmarked
    )
    try:
        text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"Byte {error.start} is not valid {encoding}. The file is truncated, or needs its "
            'encoding=, such as "cp1252".'
        ) from None
    if not re.search(r'^[\s;"]*[^\s;"#]', text, re.MULTILINE):
        raise ValueError("The file is empty.")
    return text


def _guessed_format(text: str) -> str:
    if re.search(r"\b(adj|num)\s*=|^\s*list\s*\(", text):
        return "geobugs"
    first, *others = (line.split() for line in text.splitlines() if line.strip())
    if len(first) == 1 and first[0].isdigit():
        if all(len(line) > 1 and line[1] == str(len(line) - 2) for line in others[:-1]):
            return "inla"
    elif len(first) != 4:
        return "csv"
    return "gwt" if others and len(others[0]) == 3 else "gal"


def read_neighbours(
    path: Path,
    kind: str | None,
    ids: pd.Index | None,
    weights: bool | None,
    header: bool | None,
    encoding: str | None,
) -> Parsed:
    _check_exists(path)
    try:
        text = _decoded(path.read_bytes(), encoding)
        kind = kind or _guessed_format(text)
        parsed = {
            "gal": lambda: _formats.parse_gal(text),
            "inla": lambda: _formats.parse_inla(text),
            "gwt": lambda: _formats.parse_gwt(text, ids, bool(weights)),
            "geobugs": lambda: _formats.parse_geobugs(text, weights is not False),
            "csv": lambda: parse_edges(text, ids, weights, header),
        }[kind]()
        links = parsed.matrix != 0
        # A cut in the last number leaves a valid file in which a link or two go one way.
        if kind in ("gal", "inla") and text[-1].isalnum() and 0 < (links != links.T).nnz <= 4:
            raise ValueError("Its last line does not agree with the others: it is truncated.")
    except ValueError as error:
        raise ValueError(f"{path} cannot be read{f' as {kind}' if kind else ''}. {error}") from None
    return parsed
