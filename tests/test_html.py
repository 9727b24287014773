"""In a notebook's tables, what users wrote stays text."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_icar as pmi
from pymc_icar import _html
from tests import short_fits

ODD = "<b>$a$ & \\(c\\)</td>" + 60 * "_"
OURS = {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td", "span"}


class Page(HTMLParser):
    """The rows as a browser shows them. It checks the tags, and that no mathematics can start."""

    def __init__(self, source):
        super().__init__()
        self.rows, self.open, self.text = [], [], ""
        self.feed(source if isinstance(source, str) else source._repr_html_())
        self.close()
        assert not self.open

    def handle_starttag(self, tag, attrs):
        assert tag in OURS
        self.open.append(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        assert len(data) == 1 or not {"$", "\\"} & set(data)
        self.text += data
        if "tr" in self.open:
            self.rows[-1][-1] += data


@pytest.fixture(scope="module")
def problem():
    table, graph = short_fits.example()
    table = table.assign(**{ODD: table["x"], "g": np.resize(["01001", "02", "<i>$"], 49)})
    return f"y ~ `{ODD}` + C(g)", table, graph


@given(st.lists(st.sampled_from([*"<>&$\\\"' 0é(", "&amp;", "<!--", "</td>"])).map("".join))
def test_any_text_comes_back(text):
    frame = pd.DataFrame({text: [text]}, pd.Index([text], name=text))
    page = Page(
        _html.page(text, _html.facts({text: text}), _html.table(frame, ""), _html.note(text))
    )
    assert page.rows == 3 * [[text, text]]
    assert page.text == 8 * text


def test_a_fit(problem):
    fit = pmi.fit(*problem, weights="n", draws=5)
    with pd.option_context("display.max_colwidth", 5, "display.max_rows", 2):
        rows = Page(fit).rows
    facts = [line.split(":", 1) for line in repr(fit).splitlines()[1:5]]
    assert rows[:5] == [["Formula", problem[0]], *([name, fact.strip()] for name, fact in facts)]
    assert rows[5] == ["", "estimate", "lower", "upper"]
    assert [row[0] for row in rows[6:]] == list(fit.summary().index)
    np.testing.assert_allclose(np.array(rows[6:])[:, 1:].astype(float), fit.summary(), 1e-4)


def test_a_selection(problem):
    choice = pmi.select(*problem)
    rows, best = Page(choice).rows, choice.table.iloc[0]
    assert ["Formula", problem[0]] in rows
    assert ["0", best.formula, str(best.spatial), f"{best.probability:.4f}"] in [
        r[:4] for r in rows
    ]
    assert rows[-2:] == [[term, f"{p:.3f}"] for term, p in choice.inclusion.items()]


def test_a_comparison(problem):
    comparison = pmi.compare_priors(*problem, {ODD: "reference", "007": "best"}, draws=5)
    rows = Page(comparison).rows
    assert [tuple(row[:2]) for row in rows] == [("prior", "parameter"), *comparison.table.index]


def test_a_graph(tmp_path):
    graph = pmi.ArealGraph.from_edges([(0, 1)], ids=["01001", "b", "<i>$c$", "$<p>"])
    assert dict(Page(graph.connect([("01001", "<i>$c$")])).rows) == {
        "Areas": "4",
        "Ids": "'01001', 'b', '<i>$c$', '$<p>'",
        "Edges": "2",
        "Degree": "0 to 2 (mean 1.0)",
        "Components": "2",
        "Islands": "'$<p>'",
        "Added": "('01001', '<i>$c$')",
    }
    (tmp_path / "directed.gal").write_text("2\n1 1\n2\n2 0\n\n")
    directed = Page(pmi.ArealGraph.read(tmp_path / "directed.gal"))
    assert ["Directed links", "1: use .symmetrize()"] in directed.rows


def test_large_objects_give_small_pages():
    page = Page(_html.table(pd.DataFrame({"a": ["x" * 10**4, *"y" * 4999]}), ""))
    assert (len(page.rows), page.rows[1][1]) == (61, "x" * 1000 + "…")
    assert page.text.endswith("The first 60 of 5,000 rows")
    islands = pmi.ArealGraph.from_edges([(0, 1)], ids=[f"a{k}" for k in range(5000)])
    assert len(islands._repr_html_()) < 2000
