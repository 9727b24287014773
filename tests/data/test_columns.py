"""Columns and tables of every type, and ids however they were typed."""

import tracemalloc
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_icar as pmi
from tests.cases import columbus, squares
from tests.data.test_formulas import GRAPH, NO_ARGUMENTS, TABLE, fit, new_rows, prepared

DAYS = np.arange(30) * 7 % 11
TIMES = {
    "durations": pd.to_timedelta(DAYS, "D").as_unit("s"),
    "dates": (pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D")).as_unit("s"),
    "periods": pd.period_range("2020-01", periods=11, freq="M")[DAYS],
}


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.mark.parametrize("kind", TIMES)
def test_a_time_is_refused_as_a_number_with_a_conversion_that_works(kind):
    data = TABLE.assign(t=TIMES[kind])
    for formula, options in [
        ("t ~ x", {}),
        ("y ~ log(t)", {}),
        ("y ~ as.numeric(t)", {}),
        ("y ~ offset(t)", {}),
        ("y ~ x", {"offset": "t"}),
        ("y ~ x", {"weights": data["t"]}),
        ("y ~ t", {}),
    ]:
        with pytest.raises(ValueError, match=f"'t' holds {kind}") as error:
            prepared(formula, data, **options)
    converted = eval(str(error.value).split(": ", 1)[1], {"data": data, "pandas": pd})
    np.testing.assert_array_equal(converted - converted.min(), DAYS)
    assert prepared("y ~ C(t)", data).X.shape[1] == 11


def test_a_duration_in_another_unit_predicts_the_same():
    table = TABLE.assign(t=TIMES["durations"], start=TIMES["dates"])
    finer = table.assign(t=table["t"].dt.as_unit("us"))
    for term in ("t.dt.days", "poly(t, 2)", "t.astype('int64')", "factor(t)"):
        data = prepared(f"y ~ {term}", table)
        np.testing.assert_array_equal(new_rows(data, finer, NO_ARGUMENTS).X, data.X)
    finer["t"] += pd.Timedelta(microseconds=1)
    with pytest.raises(ValueError, match="unit in which a time is stored"):
        new_rows(prepared("y ~ poly(t, 2)", table), finer, NO_ARGUMENTS)
    with pytest.raises(ValueError, match="holds durations"):
        prepared("y ~ I(start - start.min())", table)
    with pytest.raises(ValueError, match="'t' was of type int64 in the fit, and is timedelta"):
        new_rows(prepared("y ~ t", TABLE.assign(t=DAYS)), table, NO_ARGUMENTS)


@pytest.mark.parametrize("kind", [str, int])
def test_an_arrow_dictionary_is_a_factor(kind):
    codes = pa.array(TABLE["k"].astype(kind).tolist()).dictionary_encode()
    table = TABLE.assign(k=pd.arrays.ArrowExtensionArray(codes))
    result, expected = fit("y ~ k", table), fit("y ~ C(k)")
    np.testing.assert_array_equal(result.summary(), expected.summary())
    np.testing.assert_allclose(result.predict(table[4:9]), expected.predict()[4:9])


def as_polars(table):
    return pl.from_pandas(table).with_columns(pl.col("k").cast(pl.String).cast(pl.Categorical))


def as_arrow(table):
    return pa.table(table.astype({"k": "category"}))


def as_arrow_columns(table):
    return as_arrow(table).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("convert", [as_polars, as_arrow, as_arrow_columns])
def test_polars_and_arrow_tables(convert, monkeypatch):
    table = TABLE.assign(id=np.arange(30)[::-1], when=TIMES["dates"].tz_localize("Asia/Tokyo"))
    other, table = convert(table), table.astype({"k": "category"})
    if convert is as_polars:
        monkeypatch.delattr(pl.DataFrame, "to_pandas")  # It needs pyarrow, which users may lack.
    formula, options = "gaps ~ age + soil + flag + k + when.dt.day", {"area": "id", "weights": "x"}
    result, expected = (fit(formula, each, **options) for each in (other, table))
    pd.testing.assert_frame_equal(result.summary(), expected.summary())
    np.testing.assert_allclose(result.predict(other), expected.predict())
    choices = [pmi.select("y ~ k", each, GRAPH).fit().summary() for each in (other, table)]
    pd.testing.assert_frame_equal(*choices)
    truth = {"beta": [1, 2], "sigma2": 1, "tau": 1, "random_seed": 1, "area": other["id"]}
    draws = [pmi.simulate("new ~ x", each, GRAPH, **truth) for each in (other, table)]
    pd.testing.assert_series_equal(*draws)


def test_a_table_without_an_index_is_not_aligned_or_resorted_silently():
    table = TABLE.sort_values("x")
    with pytest.raises(ValueError, match="pass an array"):
        fit("y ~ x", pl.from_pandas(table), offset=table["z"])
    with pytest.warns(pmi.ReliabilityWarning, match="plain row numbers"):
        fit("y ~ x", pl.from_pandas(TABLE)).predict(pl.from_pandas(table))
    with pytest.raises(ValueError, match="'v' holds lists"):
        fit("y ~ v", pl.from_pandas(TABLE).with_columns(v=pl.concat_list("x", "z")))


def test_dates_held_as_objects_are_a_factor_with_a_warning():
    with pytest.warns(pmi.ReliabilityWarning, match=r"t is read as a factor.*to_datetime"):
        assert prepared("y ~ t", TABLE.assign(t=TIMES["dates"].date)).X.shape[1] == 11


def test_edges_in_a_polars_table_are_read_by_row():
    graph = pmi.ArealGraph.from_edges(pl.DataFrame({"i": [0, 1, 2], "j": [1, 2, 3]}))
    assert (graph.n, graph.n_edges, graph.adjacency.max()) == (4, 3, 1)
    with pytest.raises(TypeError, match=r"Call \.collect\(\)"):
        fit("y ~ x", pl.LazyFrame({"y": [1.0]}))


def test_area_as_a_series_or_an_array():
    table = TABLE.assign(id=np.arange(30) * 7 % 15)
    expected = fit("y ~ x", table, area="id")
    for area in (table["id"][::-1], table["id"].to_numpy(), list(table["id"]), pd.Index(table.id)):
        result = fit("y ~ x", table.drop(columns="id"), area=area)
        np.testing.assert_array_equal(result.summary(), expected.summary())
    np.testing.assert_allclose(result.predict(table[:2], area=[0, 7]), expected.predict()[:2])
    for call, message in [
        (lambda: result.predict(table), "Pass area= here too"),
        (lambda: fit("y ~ x", area=[1, 2]), r"area has shape \(2,\)"),
        (lambda: fit("y ~ x", area=TABLE["gaps"]), "'gaps' is missing"),
        (lambda: fit("y ~ x", offset=np.ma.masked_less(DAYS, 1)), "offset is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("share", [0.1, 0.9, 1])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_response_with_suppressed_entries_is_named_as_text(share, dtype):
    cases = TABLE["age"].astype(str).mask(TABLE.index < 30 * share, "<12").astype(dtype)
    for left in ("cases", "log(cases)"):
        with pytest.raises(
            ValueError, match=r"'cases' holds numbers stored as text.*'<12'"
        ) as error:
            fit(f"{left} ~ x", TABLE.assign(cases=cases), family="poisson")
        assert "C(" not in str(error.value)


def test_measurements_below_a_limit_are_not_taken_for_groups():
    level = TABLE["x"].astype(str).mask(TABLE.index < 18, "<0.5")
    with pytest.raises(ValueError, match="'level' holds numbers stored as text"):
        prepared("y ~ level", TABLE.assign(level=level))
    assert prepared("y ~ group", TABLE.assign(group=["<5", "5-64", ">64"] * 10)).X.shape[1] == 3


def test_two_columns_of_one_name():
    with pytest.raises(ValueError, match="Several columns are called 'x'"):
        prepared("y ~ x", pd.concat([TABLE, TABLE["x"]], axis=1))


@pytest.mark.parametrize("term", ["name", "C(number)", "x:factor(number)"])
def test_an_id_is_refused_as_a_factor_before_its_matrix_is_built(term):
    number = np.arange(4000)
    table = pd.DataFrame({"y": 1.0, "x": 1.0, "number": number, "name": map("a{}".format, number)})
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"4,000 levels in 4,000 rows.*area="):
        prepared(f"y ~ {term}", table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 / 4


def test_a_factor_too_large_for_memory_is_refused():
    table = pd.DataFrame({"y": 1.0, "id": np.arange(600_000) // 2})
    with pytest.raises(MemoryError, match=r"300,000 levels of 'C\(id\)'.*area="):
        prepared("y ~ C(id)", table)


@pytest.fixture(scope="module")
def panel():
    years = pd.DataFrame({"POLYID": np.repeat(np.arange(1, 50), 5), "year": [*range(5)] * 49})
    merged = columbus().table[["AREA", "POLYID", "geometry"]].merge(years)
    return merged.assign(y=np.random.default_rng(1).normal(size=245))


def test_a_map_merged_with_years_needs_area(panel):
    stacked = panel.set_axis(panel["POLYID"].to_numpy())
    redrawn = panel.set_geometry(panel.buffer(1e-4 * panel["year"].to_numpy()))
    adjacency = np.kron(columbus().graph.adjacency.toarray() + np.eye(49), np.ones((5, 5)))
    for call in [
        lambda: pmi.fit("y ~ year", panel),
        lambda: pmi.fit("y ~ year", stacked),
        lambda: pmi.fit("y ~ year", redrawn),
        lambda: pmi.fit("y ~ year", panel[4:11]),
        lambda: pmi.fit("y ~ year", panel, area=panel.index),
        lambda: pmi.fit("y ~ year", panel, adjacency - np.eye(245)),
        lambda: pmi.fit("y ~ year", pd.DataFrame(panel), panel),
        lambda: pmi.select("y ~ year", panel),
        lambda: pmi.simulate("y ~ 1", panel, beta=0, sigma2=1, tau=1),
        lambda: pmi.ArealGraph(panel),
    ]:
        with pytest.raises(ValueError, match="area='POLYID'"):
            call()
    with pytest.raises(ValueError, match=r"Add a column with each polygon's id.*area="):
        pmi.fit("y ~ year", panel.drop(columns=["AREA", "POLYID"]))


def test_a_map_merged_with_years_fits_with_area_or_a_graph_of_years(panel):
    expected = pmi.fit("y ~ year", panel, area="POLYID")
    result = pmi.fit("y ~ year", pd.DataFrame(panel), panel, area="POLYID")
    assert expected.graph.n == 49
    pd.testing.assert_frame_equal(result.summary(), expected.summary())
    path = np.eye(5, k=1) + np.eye(5, k=-1)
    W = np.kron(columbus().graph.adjacency.toarray(), np.eye(5)) + np.kron(np.eye(49), path)
    assert pmi.fit("y ~ year", panel, W).graph.n == 245


NAMES = [f"Goiás {k}" for k in range(30)]
TYPED = NAMES + list(map(decomposed, NAMES))
TWICE = pd.concat([TABLE, TABLE.assign(y=TABLE["z"])], ignore_index=True)


def test_an_accent_typed_in_two_ways_is_one_area():
    expected = fit("y ~ x", TWICE, area=[*range(30)] * 2).summary()
    shapes = squares(5, 6).iloc[[*range(30)] * 2].reset_index(drop=True)
    from_shapes = pmi.fit("y ~ x", shapes.assign(**TWICE, name=TYPED), area="name")
    assert list(from_shapes.graph.ids) == NAMES
    edges = np.argwhere(GRAPH.adjacency.toarray())
    from_edges = pmi.ArealGraph.from_edges(np.array(TYPED)[edges + np.array([0, 30])])
    for graph in (from_edges, pmi.ArealGraph(GRAPH, TYPED[30:])):
        result = pmi.fit("y ~ x", TWICE.assign(name=TYPED), graph, area="name")
        np.testing.assert_allclose(result.summary(), expected, 1e-6)
    assert list(result.effects().index) == TYPED[30:]
    with pytest.raises(ValueError, match="more than once"):
        pmi.ArealGraph(GRAPH, [*NAMES[1:], TYPED[-1]])


@pytest.mark.parametrize("dtype", [object, "category"])
def test_an_accent_typed_in_two_ways_is_one_level(dtype):
    state = pd.Series(["Acre", "Pará", decomposed("Pará")] * 10, dtype=dtype)
    data = prepared("y ~ state", TABLE.assign(state=state))
    assert data.coefficients == ["Intercept", "state[T.Pará]"]
    assert new_rows(data, TABLE.assign(state=state)[2:3], NO_ARGUMENTS).X.tolist() == [[1, 1]]


@pytest.mark.parametrize("typo", ["GOIÁS 0", "Goiás 0 "])
def test_ids_that_differ_by_case_or_spaces_get_a_message(typo):
    message, table = "case or (outer )?spaces", TWICE.assign(name=[*NAMES, typo, *NAMES[1:]])
    with pytest.raises(ValueError, match=f"{typo!r} differs from 'Goiás 0' only by {message}"):
        pmi.fit("y ~ x", table, pmi.ArealGraph(GRAPH, NAMES), area="name")
    with pytest.warns(
        pmi.ReliabilityWarning, match=f"'Goiás 0', {typo!r} differ only by {message}"
    ):
        pmi.ArealGraph.from_edges([(NAMES[0], "b"), ("b", typo)])
    shapes = squares(5, 6).iloc[[*range(30)] * 2].reset_index(drop=True)
    with pytest.raises(ValueError, match=f"{typo!r} are the same one.*{message}"):
        pmi.fit("y ~ x", shapes.assign(**table), area="name")
