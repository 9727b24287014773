"""Every type that ids and columns can have comes back from JSON and arrays."""

import datetime as dt
import json
from decimal import Decimal
from uuid import UUID

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geoseries_equal
from hypothesis import given
from hypothesis import strategies as st
from shapely import MultiPolygon, Point, Polygon, box

import pymc_icar as pmi
from pymc_icar.results._encoding import Encoder, decode

DAYS = pd.date_range("2020-03-28", periods=9)
NUMBERS = np.arange(9)[::-1]
LABELS = {
    "range": pd.RangeIndex(3, 21, 2, name="row"),
    "integers": pd.Index(NUMBERS.astype(np.int16), name=7),
    "large": pd.Index(NUMBERS.astype(np.uint64) + np.uint64(2**63)),
    "floats": pd.Index(NUMBERS / 10, name=("a", 1)),
    "text": pd.Index([f"0{k}/ñ\0" for k in NUMBERS]),
    "objects": pd.Index([f"0{k}" for k in NUMBERS], object),
    "string": pd.Index([f"0{k}" for k in NUMBERS], "string[python]"),
    "mixed": pd.Index([1, "b", 2.5, (1, "x"), b"\xff", 2**70, "t", "", -3], object),
    "nullable": pd.Index(NUMBERS, "Int64"),
    "dates": DAYS,
    "seconds": DAYS.as_unit("s")[::-1],
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "utc": DAYS.tz_localize("UTC"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3))),
    "days": pd.Index(DAYS.date),
    "durations": DAYS - DAYS[0],
    "periods": pd.period_range("2019Q3", periods=9, freq="Q-MAR"),
    "intervals": pd.interval_range(0, 9),
    "categories": pd.CategoricalIndex(list("ihgfedcba"), list("cbadefghiz"), ordered=True),
    "levels": pd.MultiIndex.from_product([["b", "a", "c"], DAYS[:3]], names=["state", None]),
    "decimals": pd.Index([Decimal(f"1.{k}0") for k in NUMBERS]),
    "uuids": pd.Index([UUID(int=int(k)) for k in NUMBERS]),
}


def round_trip(value):
    encoder = Encoder()
    text = json.dumps(encoder.encode(value, "value"))
    assert all(each.dtype.kind in "iuf" for each in encoder.arrays.values())
    return decode(json.loads(text), lambda name: encoder.arrays[name].copy())


@pytest.mark.parametrize("kind", LABELS)
def test_labels_come_back_as_index_and_as_column(kind):
    labels = LABELS[kind]
    for part in (labels, labels[:0]):
        table = pd.DataFrame({"a": part.to_flat_index(), 0: np.nan}).set_axis(part)
        pd.testing.assert_frame_equal(round_trip(table), table, check_index_type=True)


@pytest.mark.parametrize("kind", ["large", "mixed", "zoned", "periods", "levels", "categories"])
def test_a_fit_keeps_its_ids(kind, tmp_path):
    table = pd.DataFrame({"y": np.sin(NUMBERS / 2), "x": NUMBERS**2 % 5}, LABELS[kind])
    graph = pmi.ArealGraph(pmi.ArealGraph.lattice(3, 3), ids=table.index)
    original = pmi.fit("y ~ x", table, graph, draws=5, random_seed=1)
    original.save(tmp_path / "fit.nc")
    loaded = pmi.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.effects(), original.effects())
    pd.testing.assert_frame_equal(loaded.predict(table[2:4]), original.predict(table[2:4]))


def test_gaps_and_bins_come_back():
    table = pd.DataFrame(
        {
            "bins": pd.cut([0.1, np.nan, 7.0], [0, 1, 10]),
            "text": pd.Series(["a", None, np.nan], dtype=object),
            "flags": pd.array([True, pd.NA, False]),
            "plain flags": [True, False, True],
            "times": pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
            "zoned": pd.to_datetime(["2020-01-01", None, "2020-01-03"], utc=True),
            "clock": [dt.time(1, 2), dt.timedelta(1, 2, 3), dt.datetime(2020, 1, 2, 3)],
        }
    )
    pd.testing.assert_frame_equal(round_trip(table), table)


@pytest.mark.parametrize("crs", [None, 4326, "+proj=laea +lat_0=52 +lon_0=10"])
def test_shapes_come_back(crs):
    parts = MultiPolygon([box(0, 0, 1, 1 / 3), box(2, 2, 3, 3)])
    shapes = gpd.GeoSeries(
        [parts, None, Polygon(), Point(1, 2, 3)], list("abcd"), crs, name="shape"
    )
    back = round_trip(shapes)
    assert_geoseries_equal(back, shapes)
    assert (back.name, back.to_wkb().tolist()) == ("shape", shapes.to_wkb().tolist())


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(),
        lambda inner: (
            st.lists(inner)
            | st.tuples(inner, inner)
            | st.dictionaries(st.sampled_from([1, "$", "a"]), inner)
        ),
        max_leaves=8,
    )
)
def test_any_nested_label_comes_back(value):
    assert repr(round_trip(value)) == repr(value)


def test_equal_arrays_are_kept_once():
    encoder, values = Encoder(), np.array([1.0, np.nan])
    encoder.encode({"a": values, "b": values.copy(), "c": [values + 1, values + 2]})
    assert len(encoder.arrays) == 3


def test_an_object_that_only_code_could_rebuild_is_named():
    with pytest.raises(TypeError, match=r"frozenset\(\{1\}\).*Convert those to text"):
        round_trip(pd.Index([frozenset({1})]))
