"""How a fit shows itself, as text and in a notebook."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar import _html
from pymc_icar.data._data import RegressionData
from pymc_icar.results._solved import Solved

SUMMARY_FORMATS: dict[Any, Callable[[Any], str]] = {
    "ess_bulk": "{:.0f}".format,
    "ess_tail": "{:.0f}".format,
    "r_hat": "{:.3f}".format,
}


def _rows_fact(data: RegressionData) -> dict[str, str]:
    if data.row_dim == "area" and not data.sources.keys() - {"area"} and not data.suppressed:
        return {}
    hidden = int(np.isnan(data.y).sum())
    counts = f"{data.rows.n - hidden} with a response"
    if data.suppressed:
        counts += " and {} suppressed ({} to {})".format(hidden, *data.suppressed)
    parts = [f"{counts}, in {data.rows.observed_areas} areas"]
    parts += [f"{k}={v or 'an array'}" for k, v in data.sources.items() if k != "area"]
    return {"Rows": "; ".join(parts)}


def _around_summary(solved: Solved) -> tuple[str, dict[str, str], str]:
    """A title, facts by name, and a key."""
    lines = solved.describe()
    chains, draws, _ = solved.draws()["beta"].shape
    facts = {
        "Graph": repr(solved.data.graph),
        **_rows_fact(solved.data),
        "Priors": lines.priors,
        "Method": f"{lines.method}, {chains} x {draws} draws",
    }
    key = f"estimate: {lines.estimate}; lower, upper: 95% {lines.interval}"
    return lines.title, facts, key


def text_page(title: str, facts: dict[str, str], summary: pd.DataFrame, key: str) -> str:
    lines = "".join(f"{name + ':':8}{fact}\n" for name, fact in facts.items())
    table = summary.to_string(float_format="{:.5g}".format, formatters=SUMMARY_FORMATS)
    return f"{title}\n{lines}\n{table}\n\n{key}"


def html_page(title: str, facts: dict[str, str], summary: pd.DataFrame, key: str) -> str:
    table = _html.table(summary, "{:.5g}", SUMMARY_FORMATS)
    return _html.page(title, _html.facts(facts), table, _html.note(key))


def as_text(solved: Solved, summary: pd.DataFrame) -> str:
    title, facts, key = _around_summary(solved)
    return text_page(f"{title}: {solved.data.formula}", facts, summary, key)


def as_html(solved: Solved, summary: pd.DataFrame) -> str:
    title, facts, key = _around_summary(solved)
    return html_page(title, {"Formula": solved.data.formula} | facts, summary, key)
