"""Random effects in formulas: their syntax, levels, new rows, records and identification."""

import datetime as dt
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import pymc_icar as pmi
from pymc_icar.data._data import new_rows, prepare, with_spatial_effect
from pymc_icar.data._identified import check_identified
from pymc_icar.data._record import data_record, restored_data
from pymc_icar.results._encoding import Encoder, decode

GRAPH = pmi.ArealGraph(pmi.ArealGraph.lattice(2, 3), list("abcdef"))
RNG = np.random.default_rng(5)
ROWS = np.arange(24)
TABLE = pd.DataFrame(
    {
        "y": RNG.normal(size=24),
        "x": RNG.uniform(1, 3, 24),
        "area": np.array(list("abcdef"))[ROWS % 6],
        "t": np.array([2000, 2002, 2006, 2008])[ROWS // 6],
        "g": np.array(list("wvuzk"))[ROWS % 5],
    }
)
NO_ARGUMENTS = dict.fromkeys(["area", "weights", "offset", "trials"])


def prepared(right, table=TABLE, **options):
    return prepare(f"y ~ {right}", table, GRAPH, **NO_ARGUMENTS | {"area": "area"} | options)


def through_a_file(data):
    encoder = Encoder()
    text = json.dumps(encoder.encode(data_record(data)))
    return restored_data(decode(json.loads(text), encoder.arrays.__getitem__))


def timed(times):
    table = TABLE[: len(times)].assign(t=times)
    return prepared("ar1(t)", table), table


@pytest.mark.parametrize(
    ("right", "labels", "fixed"),
    [
        ("rw1(t):icar(area) + x + bym2(`area`)", "icar(area):rw1(t) bym2(area)", "x"),
        ("leroux(area) * ar1(t)", "leroux(area) ar1(t) leroux(area):ar1(t)", ""),
        ("icar(area) * rw1(t) - rw1(t)", "icar(area) icar(area):rw1(t)", ""),
        ("x * iid(g) + t * iid(g)", "iid(g) x:iid(g) t:iid(g)", "x t"),
        ("rw2(t):iid(g):iid(area):log(x)", "log(x):iid(area):rw2(t):iid(g)", ""),
        ("(1 | g) + (1 | t:area)", "iid(g) iid(area):iid(t)", ""),
        ("(1 | g/t)", "iid(g) iid(g):iid(t)", ""),
        ("(0 + x | g) + (log(x) - 1 | t)", "x:iid(g) log(x):iid(t)", ""),
        ("x + (x || g)", "iid(g) x:iid(g)", "x"),
        (". + icar(area) + x:rw1(t) + (1 | g)", "icar(area) x:rw1(t) iid(g)", "x"),
    ],
)
def test_terms_get_canonical_labels_and_leave_the_covariates(right, labels, fixed):
    data = prepared(right)
    assert [effect.label for effect in data.table.effects] == labels.split()
    assert data.coefficients == ["Intercept", *fixed.split()]
    assert data.table.X.shape[1] == len(data.coefficients)


def test_awkward_names():
    table = TABLE.assign(**{"iid": ROWS, "a/b": TABLE.g}).set_index("t")
    data = prepared("iid + I(x/2):iid(`a/b`) + rw1(t)", table)
    assert data.coefficients == ["Intercept", "iid"]
    assert [each.label for each in data.table.effects] == ["I(x over 2):iid(a over b)", "rw1(t)"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("bym2(area, graph = W)", "one column and nothing else.*as W"),
        ("rw1(t - 2000)", "Compute it as a column"),
        ("rw1(year)", "needs a column or index level 'year'"),
        ("icar(county)", "needs a column or index level 'county'"),
        ("exp(iid(g))", "term of its own"),
        ("(x | g)", r"not modelled.*\(x \|\| g\)"),
        ("(0 + x + t | g)", "not modelled"),
        ("(1 | factor(g))", "columns after it"),
        ("(0 | g)", "1 or a slope"),
        ("iid(g) + x + (1 | g) - 1", r"iid\(g\) twice"),
        ("(1 | g) + (x || g)", r"iid\(g\) twice"),
        ("iid(g):rw1(t) + rw1(t):iid(g)", "twice"),
        ("iid(g):iid(g)", "by itself"),
        ("rw1(t):iid(t)", "one column twice"),
        ("icar(area):leroux(g)", "two factors on the graph"),
        ("ar1(t):ar1(x)", "two ar1"),
        ("x:t:iid(g)", "one covariate"),
        ("g:icar(area)", "'g' holds text.*multiply by iid"),
        ("C(t):icar(area)", "one numeric column"),
        ("poly(x, 2):icar(area)", "one numeric column"),
        ("log(x - 2):iid(g)", "not finite in the rows"),
        ("offset(x):iid(g)", "term of its own"),
        ("icar(area) + bym2(g)", "different columns"),
        ("icar(g)", "area='area' gives others"),
        ("0 + rw2(t)", "no terms"),
        ("rw1(g)", "holds text.*ordered=True"),
        ("rw1(x)", "'x' are irregular"),
    ],
)
def test_what_cannot_be_meant_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        prepared(right)


@pytest.mark.parametrize(
    ("right", "t", "message"),
    [
        ("rw1(t)", 2000, "single period"),
        ("ar1(t)", 0.5, "single period"),
        ("rw2(t)", ROWS % 2, "at least 3"),
        ("iid(t)", "k", "single group"),
        ("iid(t)", TABLE.g.mask(ROWS == 7), "missing in the rows 7"),
        ("rw1(t)", TABLE.t.mask(ROWS == 7, np.inf), "infinite in the rows 7"),
        ("rw1(t)", TABLE.t.astype("category"), "unordered category"),
        ("rw1(t)", np.r_[ROWS[1:], 10**15], "too many"),
    ],
)
def test_a_column_that_gives_no_levels_is_refused(right, t, message):
    with pytest.raises(ValueError, match=message):
        prepared(right, TABLE.assign(t=t))


def test_a_term_on_the_graph_names_the_areas():
    table = TABLE[TABLE.area != "c"]
    data = prepared("icar(area):rw1(t) + iid(area) + iid(g)", table, area=None)
    product, own, groups = data.table.effects
    assert data.sources == {"area": "area"}
    assert (product.shape, own.shape) == ((6, 5), (6,))
    assert own.structures[0].by_area
    np.testing.assert_array_equal(product.codes, data.table.area * 5 + (table.t - 2000) // 2)
    assert list(groups.structures[0].levels) == sorted("wvuzk")
    assert groups.structures[0].levels.name == "g"
    by_index = prepared("iid(area)", TABLE[:6].set_index("area"), area=None)
    assert by_index.table.effects[0].structures[0].by_area


def test_groups_are_a_categoricals_used_categories_in_order():
    table = TABLE.assign(g=pd.Categorical(TABLE.g, list("zqwvuk")))
    assert list(prepared("iid(g)", table).table.effects[0].structures[0].levels) == list("zwvuk")


@pytest.mark.parametrize(
    "levels",
    [
        pd.Index(np.arange(6) * 5 - 10),
        pd.Index(2020 + np.arange(6) / 4),
        pd.Index([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]),
        *(pd.date_range("2019-10-01", periods=6, freq=f) for f in ("YS", "QE", "MS", "ME", "W")),
        pd.date_range("2019-11-01", periods=6, freq="MS") + pd.Timedelta(days=14, hours=9),
        *(pd.date_range("2021-03-27", periods=6, freq=f, tz="CET") for f in ("D", "12h", "MS")),
        pd.timedelta_range("1h", periods=6, freq="90min"),
        pd.period_range("2019Q3", periods=6, freq="Q"),
    ],
    ids=lambda levels: str(levels[1]),
)
def test_gaps_count_as_steps_in_every_kind_of_time(levels):
    places = [5, 0, 2, 3, 2]
    data, table = timed(levels[places])
    for each in (data, through_a_file(data)):
        (effect,) = each.table.effects
        assert list(effect.structures[0].levels) == list(levels)
        assert list(effect.codes) == places
        gap = new_rows(each, table[:2].assign(t=levels[[4, 0]]), NO_ARGUMENTS)
        assert list(gap.effects[0].codes) == [4, 0]


def test_dates_as_objects_and_ordered_categories():
    data, table = timed([dt.date(year, 7, 1) for year in (2003, 2000, 2001)])
    for times in (table.t, pd.to_datetime(table.t).dt.as_unit("ms"), table.t.astype("category")):
        assert list(new_rows(data, table.assign(t=times), NO_ARGUMENTS).effects[0].codes) == [
            3,
            0,
            1,
        ]
    data, _ = timed(pd.Categorical(list("dfd"), list("zfedc"), ordered=True))
    assert list(data.table.effects[0].structures[0].levels) == list("fed")


def test_mostly_empty_steps_warn_once():
    months = [100 * year + month for year in (2019, 2020) for month in range(1, 13)]
    with pytest.warns(pmi.ReliabilityWarning, match="112 equal steps.*24") as caught:
        prepared("rw1(t) + iid(g):rw1(t)", TABLE.assign(t=months))
    assert len(caught) == 1


@seed(17)
@settings(max_examples=30, deadline=None, database=None)
@given(st.permutations(range(8)), st.integers(-50, 2000), st.sampled_from([1, 7, 0.25, 0.1]))
def test_neither_row_order_nor_gaps_move_a_row(order, start, step):
    places = np.array(order[:5] + order[:2])
    table = TABLE[:7].assign(t=start + step * places, y=TABLE.y.where(ROWS % 2 == 0))
    (effect,) = prepared("icar(area):rw1(t)", table).table.effects
    areas, times = np.unravel_index(effect.codes, effect.shape)
    assert list(GRAPH.ids[areas]) == list(table.area)
    assert list(times) == list(places - places.min())
    expected = start + step * np.arange(places.min(), places.max() + 1)
    np.testing.assert_allclose(effect.structures[1].levels, expected, atol=1e-9)


def test_a_main_rw2_brings_its_line_unless_the_covariates_have_it():
    data = prepared("x + rw2(t) + x:rw2(t) + iid(g):rw2(t)")
    assert [effect.trend for effect in data.table.effects] == ["trend[rw2(t)]", None, None]
    assert data.coefficients == ["Intercept", "x", "trend[rw2(t)]"]
    np.testing.assert_array_equal(data.table.X[:, 2], (TABLE.t - 2004) / 2)
    for right in ("t + rw2(t)", "0 + scale(t) + rw2(t)"):
        assert prepared(right).table.effects[0].trend is None
    table = TABLE.assign(age=ROWS % 6 * 2, cohort=TABLE.t - ROWS % 6 * 2)
    assert len(prepared("rw2(age) + rw2(t) + rw2(cohort)", table).coefficients) == 3


@pytest.mark.parametrize("kept", [through_a_file, lambda data: pickle.loads(pickle.dumps(data))])
def test_new_rows_are_placed_as_the_fitted_ones(kept):
    before = TABLE.copy()
    right = "x + rw2(t) + scale(x):iid(g) + I(x^2):iid(area):ar1(t) + offset(x)"
    data = with_spatial_effect(prepared(right), "icar")
    again, rows = kept(data), [20, 3, 9]
    new = new_rows(again, TABLE.iloc[rows].astype({"t": float}), NO_ARGUMENTS)
    assert again.coefficients == data.coefficients
    np.testing.assert_array_equal(new.X, data.table.X[rows])
    for own, fitted in zip(new.effects, data.table.effects, strict=True):
        assert (own.label, own.shape, own.trend) == (fitted.label, fitted.shape, fitted.trend)
        np.testing.assert_array_equal(own.codes, fitted.codes[rows])
        np.testing.assert_allclose(own.multipliers, fitted.multipliers[rows])
    pd.testing.assert_frame_equal(TABLE, before)


def test_an_earlier_record_has_no_effects():
    record = data_record(prepared("x"))
    del record["effects"]
    assert restored_data(record).table.effects == ()


def test_a_new_group_is_appended_and_a_new_time_refused():
    data = prepared("rw1(t):iid(g)")
    (effect,) = new_rows(data, TABLE[6:9].assign(g=["new", "k", "new"]), NO_ARGUMENTS).effects
    assert list(effect.structures[1].levels) == [*"kuvwz", "new"]
    assert list(effect.codes) == [11, 6, 11]
    assert data.table.effects[0].shape == (5, 5)
    for t in (2010, 2001):
        with pytest.raises(ValueError, match="forecast is a row with a missing response"):
            new_rows(data, TABLE[:2].assign(t=t), NO_ARGUMENTS)
    with pytest.raises(ValueError, match="held text in the fit, and holds numbers"):
        new_rows(data, TABLE[:2].assign(g=1), NO_ARGUMENTS)
    with pytest.raises(ValueError, match="depends on the other rows"):
        new_rows(prepared("I(x - x.mean()):iid(g)"), TABLE[:2], NO_ARGUMENTS)


def test_standard_errors_become_weights():
    table = TABLE.assign(s=TABLE.x.mask(ROWS == 2), y=TABLE.y.mask(ROWS == 2))
    data = prepared("1", table, se="s")
    assert data.sources == {"area": "area", "se": "s"}
    np.testing.assert_allclose(data.table.weights, 1 / table.s**2)
    np.testing.assert_allclose(new_rows(data, table, NO_ARGUMENTS).weights, 1 / table.s**2)
    assert new_rows(data, TABLE[:1], NO_ARGUMENTS | {"se": [2.0]}).weights == 0.25
    assert new_rows(data, TABLE[:1], NO_ARGUMENTS | {"weights": 1.0}).weights == 1
    with pytest.raises(ValueError, match="exclude each other"):
        prepared("1", se="x", weights="x")
    for bad in (0, -1, np.nan, np.inf):
        with pytest.raises(ValueError, match=r"standard errors .* rows 4 are"):
            prepared("1", se=np.where(ROWS == 4, bad, 1))


TWINS = TABLE.assign(name=TABLE.area + "!", back=-TABLE.t, row=ROWS, two=2.0, zero=0.0)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("iid(area) + iid(name)", r"iid\(area\) from iid\(name\)"),
        ("x:iid(row) + I(-2 * x):iid(area):iid(t)", "proportional"),
        ("rw1(t) + rw1(back)", "same way"),
        ("bym2(area) + iid(name)", "already the sum"),
        ("icar(area):rw1(t) + bym2(area):rw1(t)", "already the sum"),
        ("iid(g) + two:iid(g)", "two is constant"),
        ("zero:iid(g)", "zero in every row"),
        ("iid(area):iid(t)", "from the noise"),
        ("iid(row):ar1(t)", "from the noise"),
        ("bym2(area):iid(t)", "independent part"),
        *((f"C(t) + {kind}(t)", r"coefficients .*C\(t\)") for kind in ("rw1", "rw2", "ar1", "iid")),
        ("name + icar(area)", "coefficients"),
        ("x:C(g) + x:iid(g)", "coefficients"),
    ],
)
def test_terms_that_cannot_be_told_apart_are_named(right, message):
    with pytest.raises(ValueError, match=message):
        check_identified(prepared(right, TWINS), unknown_noise=True)


@pytest.mark.parametrize(
    "right",
    [
        "icar(area) + iid(area) + rw1(t) + iid(t) + icar(area):rw1(t)",
        "t + bym2(area) + rw2(t) + iid(area):rw1(t) + icar(area):iid(t)",
        "C(g) + x + x:iid(g) + x:iid(row) + two:iid(t)",
        "C(t) + leroux(area):ar1(t)",
    ],
)
def test_terms_that_can_be_told_apart_pass(right):
    check_identified(prepared(right, TWINS), unknown_noise=True)


def test_only_the_rows_with_a_response_count_and_only_unknown_equal_noise():
    table = TABLE.assign(y=TABLE.y.where(ROWS < 6))
    data = with_spatial_effect(prepared("1", table), "bym2")
    with pytest.raises(ValueError, match='default ICAR model: use spatial="icar"'):
        check_identified(data, unknown_noise=True)
    check_identified(data, unknown_noise=False)
    check_identified(prepared("bym2(area)", table, weights="x"), unknown_noise=True)


def test_select_refuses_effects():
    with pytest.raises(ValueError, match=r"no random effects.*'iid\(g\)'"):
        pmi.select("y ~ x + (1 | g)", TABLE, GRAPH, area="area")
