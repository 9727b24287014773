"""Tables as users have them: their ids, their order and their columns."""

import libpysal
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_icar as pmi
from tests.cases import COUNTIES_REFERENCE, GRAPHS, columbus, counties, data_path, simulate
from tests.checks import assert_quantiles, quantile_table

CASE = simulate(GRAPHS["irregular"])
CODES = np.array([f"{9001 + 97 * k:05}" for k in range(30)])
SHUFFLE = np.random.default_rng(0).permutation(30)


def assert_same_fit(result, expected=CASE):
    assert_quantiles(quantile_table(result), quantile_table(expected.fit()), 1e-7)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.permutations(range(30)), st.sampled_from([str, "{:03}".format, lambda k: k + 1, float]))
def test_relabelling_changes_nothing_and_the_ids_keep_their_order(labels, kind):
    ids = [kind(label) for label in labels]
    table = CASE.table.set_axis(ids).iloc[SHUFFLE]
    result = pmi.fit(CASE.formula, table, pmi.ArealGraph(CASE.graph, ids))
    assert_same_fit(result)
    assert list(result.effects().index) == ids
    assert result.sample_effects().posterior["area"].to_numpy().tolist() == ids


@pytest.mark.parametrize("kinds", [(str, int), (int, str), (str, float)])
@pytest.mark.parametrize("where", ["index", "area", "column"])
def test_leading_zeros(kinds, where):
    graph = pmi.ArealGraph(CASE.graph, CODES.astype(kinds[0]))
    table = CASE.table.assign(fips=CODES.astype(kinds[1])).iloc[SHUFFLE].reset_index(drop=True)
    table = table.set_index("fips") if where == "index" else table
    assert_same_fit(pmi.fit(CASE.formula, table, graph, area="fips" if where == "area" else None))


@pytest.mark.parametrize("kind", [str, "{:03}".format])
def test_row_numbers_that_became_text_are_still_ids(kind):
    """As after a trip through JSON."""
    ids = [kind(number) for number in range(30)]
    table = CASE.table.set_axis(ids).iloc[SHUFFLE]
    result = pmi.fit(CASE.formula, table, pmi.ArealGraph(CASE.graph, range(30)))
    assert_same_fit(result)
    assert list(result.effects().index) == ids
    np.testing.assert_allclose(result.predict(table), result.predict().loc[table.index])


def test_ids_that_differ_only_by_a_leading_zero():
    graph = pmi.ArealGraph(CASE.graph, ["9001", *CODES[:-1]])
    with pytest.raises(ValueError, match=r"'9001', '09001'.*leading zeros"):
        pmi.fit(CASE.formula, CASE.table.set_axis(CODES.astype(int)), graph)


def test_unknown_and_duplicate_ids_are_listed():
    graph = pmi.ArealGraph(CASE.graph, CODES)
    with pytest.raises(ValueError, match="rows 'x', 'y' of data are not areas"):
        pmi.fit(CASE.formula, CASE.table.set_axis(["x", "y", *CODES[2:]]), graph)
    with pytest.raises(ValueError, match="'09098' occur more than once"):
        pmi.fit(CASE.formula, CASE.table.set_axis([CODES[1], *CODES[1:]]), graph)


def test_a_sorted_table_and_a_graph_without_ids():
    table = CASE.table.iloc[SHUFFLE]
    with pytest.raises(ValueError, match=r"sort_index\(\).*reset_index"):
        pmi.fit(CASE.formula, table, CASE.graph)
    assert_same_fit(pmi.fit(CASE.formula, table.sort_index(), CASE.graph))


def test_a_map_sorted_after_its_graph_was_built():
    case = columbus()
    table = pd.DataFrame(case.table.drop(columns="geometry")).sort_values("INC")
    assert_same_fit(pmi.fit(case.formula, table, case.graph), case)
    with pytest.raises(ValueError, match="are other areas than those they are matched to"):
        pmi.fit(case.formula, table.reset_index(drop=True), case.graph)


def test_ids_counted_from_one_are_not_mistaken_for_row_numbers():
    graph, table = pmi.ArealGraph(CASE.graph, range(1, 31)), CASE.table.assign(id=range(1, 31))
    assert_same_fit(pmi.fit(CASE.formula, table.assign(rank=SHUFFLE + 1), graph))
    with pytest.raises(ValueError, match="29 rows but W has 30 areas"):
        pmi.fit(CASE.formula, table.iloc[1:], graph)
    with pytest.raises(ValueError, match="columns 'id' hold the ids of W in another order"):
        pmi.fit(CASE.formula, table.iloc[SHUFFLE].reset_index(drop=True), graph)


def test_named_edges_are_never_matched_by_position():
    graph = pmi.ArealGraph.from_edges(CODES[np.argwhere(GRAPHS["irregular"])])
    with pytest.raises(ValueError, match="gives its areas no order"):
        pmi.fit(CASE.formula, CASE.table, graph)
    assert_same_fit(pmi.fit(CASE.formula, CASE.table.assign(code=CODES), graph))


@pytest.mark.slow
def test_counties_from_file_to_map():
    folder, formula = data_path("us_counties_2017"), counties().formula
    table = counties().table.astype({"fips": int}).sample(frac=1, random_state=0)
    with pytest.warns(pmi.DisconnectedGraphWarning, match="islands are '25019', '53055'"):
        result = pmi.fit(formula, table, folder / "counties.geojson.gz", area="fips")
    assert len(result.plot_map().collections[0].get_array()) >= 3108
    plt.close("all")
    # Two links here, and six in the graph of the known values.
    joined = pmi.fit(formula, table, result.graph.connect())
    assert_quantiles(quantile_table(joined), COUNTIES_REFERENCE, 0.1)


@pytest.mark.parametrize("convert", [pd.DataFrame.convert_dtypes, lambda t: t.astype(object)])
def test_nullable_and_object_columns(convert):
    k = np.arange(30)
    table = CASE.table.assign(
        y=CASE.table["y"].where(k != 4),
        flag=k % 2 == 0,
        count=k**2,
        kind=np.array(list("uvw"))[k % 3],
    )
    formula = "y ~ a * flag + count + kind"
    result, expected = (pmi.fit(formula, each, CASE.graph) for each in (convert(table), table))
    pd.testing.assert_frame_equal(result.summary(), expected.summary())
    assert len(result.summary()) == 9


def test_transforms_and_interactions():
    a, b = CASE.table["a"], CASE.table["b"]
    by_hand = CASE.table.assign(p=np.exp(a), q=b**2, r=a * b)
    result = pmi.fit("y ~ exp(a) + I(b ** 2) + a:b", CASE.table, CASE.graph)
    np.testing.assert_allclose(
        result.summary(), pmi.fit("y ~ p + q + r", by_hand, CASE.graph).summary()
    )


def test_names_with_spaces_and_accents_and_a_covariate_called_tau():
    table = CASE.table.set_axis(["taux de décès", "tau", "âge moyen"], axis=1)
    result = pmi.fit("`taux de décès` ~ tau + I(1 * `âge moyen`)", table, CASE.graph)
    assert_same_fit(result)
    assert {"beta[tau]", "tau"} < set(result.summary().index)
    np.testing.assert_allclose(result.predict(table), result.predict())
    assert result.idata.posterior["tau"].dims == ("chain", "draw")


@pytest.mark.parametrize(
    ("formula", "column", "message"),
    [
        (
            "y ~ c",
            [str(k / 4) for k in range(30)],
            "'c' holds numbers stored as text: the rows 0, 1",
        ),
        ("y ~ log(c)", ["1,5"] * 29 + ["n/a"], r"'c' holds numbers.*rows 29 have 'n/a'"),
        ("y ~ c", [*range(29), "-"], r"rows 29 have '-'.*C\(c\)"),
        (
            "y ~ log(c)",
            [1, 0, *range(1, 29)],
            r"'log\(c\)' is missing or not finite in the rows 1\.",
        ),
        (
            "log(c) ~ a",
            [1, -1, *range(1, 29)],
            r"'log\(c\)' is missing or not finite in the rows 1\.",
        ),
        ("y ~ c", pd.array([*range(29), None], "Int64"), "'c' is missing.* rows 29"),
        ("y ~ c", pd.array([None, True] + [False] * 28, "boolean"), "'c' is missing.* rows 0"),
        ("y ~ c", pd.Categorical([None, "u"] + ["v"] * 28), "'c' is missing.* rows 0"),
    ],
)
def test_bad_columns_are_named_with_their_rows(formula, column, message):
    with pytest.raises(ValueError, match=message):
        pmi.fit(formula, CASE.table.assign(c=column), CASE.graph)


def test_a_file_is_matched_to_the_column_that_it_was_written_from(tmp_path):
    case = columbus()
    libpysal.graph.Graph.build_contiguity(case.table.set_index("NEIG"), rook=False).to_gal(
        str(tmp_path / "a.gal")
    )
    table = pd.DataFrame(case.table.drop(columns="geometry"))
    assert_same_fit(pmi.fit(case.formula, table, tmp_path / "a.gal"), case)


def test_a_map_renumbered_after_its_graph_was_made_elsewhere(tmp_path):
    case = columbus()
    table = case.table.sort_values("INC")
    graph = libpysal.graph.Graph.build_contiguity(table, rook=False)
    graph.to_gal(str(tmp_path / "a.gal"))
    for W in (graph, tmp_path / "a.gal"):
        for right in (table, case.table):
            assert_same_fit(pmi.fit(case.formula, right, W), case)
        with pytest.raises(ValueError, match="lie far apart on this map"):
            pmi.fit(case.formula, table.reset_index(drop=True), W)


@pytest.mark.parametrize(
    ("typo", "message"),
    [("N3", "'N3' differs from 'n3'"), (None, "are missing"), ("n4", "more than once")],
)
def test_a_column_of_ids_with_a_typo_is_not_passed_over(typo, message):
    names = [f"n{k}" for k in range(30)]
    graph, table = pmi.ArealGraph(CASE.graph, names), CASE.table.assign(name=names)
    assert_same_fit(pmi.fit(CASE.formula, table.set_axis(SHUFFLE), graph))
    table.loc[3, "name"] = typo
    with pytest.raises(ValueError, match=message):
        pmi.fit(CASE.formula, table.iloc[SHUFFLE].reset_index(drop=True), graph)


def test_areas_may_count_from_one_as_an_inla_file_does(tmp_path):
    CASE.graph.write(path := tmp_path / "a.graph")
    table = CASE.table.assign(id=range(1, 31))
    for area in ("id", range(30)):
        assert_same_fit(pmi.fit(CASE.formula, table, path, area=area))
    with pytest.raises(ValueError, match=r"unclear where area= counts from.*range\(1, 31\)"):
        pmi.fit(CASE.formula, table[:-1], path, area="id")


def test_the_column_that_a_file_names_is_found_in_any_case_or_missed_aloud(tmp_path):
    pmi.ArealGraph(CASE.graph, pd.Index(SHUFFLE, name="MYID")).write(path := tmp_path / "a.gal")
    assert_same_fit(pmi.fit(CASE.formula, CASE.table.assign(myid=SHUFFLE), path))
    with pytest.warns(pmi.ReliabilityWarning, match="no column 'MYID'"):
        pmi.fit(CASE.formula, CASE.table, path)
    pmi.ArealGraph(CASE.graph, SHUFFLE + 1).write(path)
    path.write_text("30\n" + path.read_text().partition("\n")[2])
    with pytest.warns(pmi.ReliabilityWarning, match="taken for 1, 2, 3"):
        pmi.fit(CASE.formula, CASE.table, path)


def test_weights_that_do_not_follow_the_map_warn():
    case = columbus()
    table = case.table.sort_values("INC").reset_index(drop=True)
    with pytest.warns(pmi.ReliabilityWarning, match="nearest area on this map"):
        pmi.fit(case.formula, table, case.graph.adjacency)
