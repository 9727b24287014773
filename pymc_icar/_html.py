"""Tables for notebooks, in which every name and id stays the text that it is."""

import html
import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

_MOST_ROWS = 60
_MOST_CHARACTERS = 1000
_LEFT = ' style="text-align: left; white-space: pre-wrap"'


def _text(value: object) -> str:
    text = str(value)
    if len(text) > _MOST_CHARACTERS:
        text = f"{text[:_MOST_CHARACTERS]}…"
    # Not every notebook obeys the classes of `page`, but none finds mathematics across elements.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def _cell(value: object, tag: str = "td", left: bool = True) -> str:
    return f"<{tag}{_LEFT * left}>{_text(value)}</{tag}>"


def note(text: str) -> str:
    return f"<p>{_text(text)}</p>"


def facts(values: Mapping[str, object]) -> str:
    rows = (f"<tr>{_cell(name, 'th')}{_cell(value)}</tr>" for name, value in values.items())
    return f"<table><tbody>{''.join(rows)}</tbody></table>"


def table(
    frame: pd.DataFrame, floats: str, formats: Mapping[str, Callable[[Any], str]] | None = None
) -> str:
    """Its first rows. Not by to_html, which cuts long cells and obeys the user's options."""
    shown = frame.head(_MOST_ROWS)
    heads, columns = [], []
    for level, name in enumerate(shown.index.names):
        heads.append(_cell(name or "", "th"))
        columns.append([_cell(label, "th") for label in shown.index.get_level_values(level)])
    for name, column in shown.items():
        numeric = column.dtype.kind == "f"
        write = (formats or {}).get(str(name), floats.format if numeric else str)
        heads.append(_cell(name, "th", left=not numeric))
        columns.append([_cell(write(value), left=not numeric) for value in column])
    body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    rest = note(f"The first {len(shown)} of {len(frame):,} rows") * (len(frame) > len(shown))
    return f"<table><thead><tr>{''.join(heads)}</tr></thead><tbody>{body}</tbody></table>{rest}"


def page(title: str, *parts: str) -> str:
    """`parts` come from the functions above."""
    heading = f"<p><strong>{_text(title)}</strong></p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"".join(parts)}</div>'
