"""Open a neighbour file or a map, and hand its content to the parser of its format."""

import codecs
import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_icar._checks import check_choice
from pymc_icar.graph._edge_file import parse_edges
from pymc_icar.graph._edge_table import edge_rows
from pymc_icar.graph._formats import guessed_format
from pymc_icar.graph._geobugs import parse_geobugs
from pymc_icar.graph._given_ids import with_ids
from pymc_icar.graph._parsed import TRUNCATED, Parsed
from pymc_icar.graph._records import (
    INLA_BINARY_MARK,
    parse_binary_inla,
    parse_gal,
    parse_inla,
    parse_stata,
)
from pymc_icar.graph._swm import parse_swm
from pymc_icar.graph._triples import parse_arcgis, parse_gwt
from pymc_icar.graph._weights import unstandardised

FORMATS = ("gal", "gwt", "inla", "geobugs", "stata", "arcgis", "swm", "csv", "map")
_SUFFIXES = {
    ".gal": "gal",
    ".gwt": "gwt",
    ".graph": "inla",
    ".swm": "swm",
    ".csv": "csv",
    ".tsv": "csv",
}
_ANY_CONTENT = ("", ".txt", ".dat", ".adj", ".bug", ".bugs", ".r", ".inla", ".bin")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def named_format(path: Path, given: str | None) -> str | None:
    """None where only the content can tell."""
    if given is not None:
        check_choice("format", given, FORMATS)
        return given
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return None if suffix in _ANY_CONTENT and not path.is_dir() else _SUFFIXES.get(suffix, "map")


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


def _unzipped(data: bytes) -> bytes:
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except EOFError:
        raise ValueError("The compressed file is truncated. Copy it again.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"The compressed file is damaged ({error}). Copy it again.") from None


def _decoded(data: bytes, encoding: str | None) -> str:
    # Text in these formats starts in ASCII, so UTF-16 without a mark shows by its zero bytes.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
    encoding = encoding or next(
        (e for mark, e in _MARKS.items() if data.startswith(mark)), unmarked
    )
    try:
        text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        if error.reason == "truncated data":
            raise ValueError(f"It ends within a character. {TRUNCATED}") from None
        raise ValueError(
            f"Byte {error.start} is not valid {encoding}. The file needs its encoding=, such as "
            '"cp1252", or its format= if it is not text.'
        ) from None
    if not re.search(r'^[\s;"]*[^\s;"#]', text, re.MULTILINE):
        raise ValueError("The file is empty.")
    return text


def read_neighbours(
    path: Path,
    kind: str | None,
    ids: pd.Index | None,
    weights: bool | None,
    header: bool | None,
    columns: Sequence[str | int] | None,
    encoding: str | None,
) -> Parsed:
    _check_exists(path)
    try:
        data = _unzipped(path.read_bytes())
        if kind == "swm":
            parsed = parse_swm(data, weights is not False)
        elif kind in ("inla", None) and data.startswith(INLA_BINARY_MARK):
            kind = "inla"
            parsed = parse_binary_inla(data)
        else:
            text = _decoded(data, encoding)
            kind = kind or guessed_format(text)
            parsed = {
                "gal": lambda: parse_gal(text),
                "inla": lambda: parse_inla(text),
                "stata": lambda: parse_stata(text, weights is not False),
                "gwt": lambda: parse_gwt(text, ids, bool(weights)),
                "arcgis": lambda: parse_arcgis(text, ids, bool(weights)),
                "geobugs": lambda: parse_geobugs(text, weights is not False),
                "csv": lambda: parse_edges(edge_rows(text, weights, header, columns), ids, weights),
            }[kind]()
    except ValueError as error:
        raise ValueError(f"{path} cannot be read{f' as {kind}' if kind else ''}. {error}") from None
    if (original := unstandardised(parsed.matrix)) is not None:
        parsed = parsed._replace(matrix=original)
    return parsed if ids is None else with_ids(parsed, ids)
