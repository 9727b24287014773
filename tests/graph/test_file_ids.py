"""A file's areas keep their links, whatever the order of its lines and of the ids given."""

import tempfile
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_icar as pmi
from pymc_icar import ArealGraph, ReliabilityWarning
from tests.cases import any_weights, columbus, weights_of

PATH = np.eye(4, k=1) + np.eye(4, k=-1)


def links(graph):
    ids = graph.ids.astype(str)
    return {(ids[i], ids[j]) for i, j in zip(*graph.adjacency.nonzero(), strict=True)}


def libpysal_w(W, ids):
    neighbours = {ids[i]: [ids[j] for j in np.flatnonzero(row)] for i, row in enumerate(W)}
    return libpysal.weights.W(neighbours, id_order=list(ids), silence_warnings=True)


def write(w, path, column="Unknown"):
    kind = {".txt": "stata_text", ".dat": "arcgis_text"}.get(path.suffix, path.suffix[1:])
    file = libpysal.io.open(str(path), "w", kind)
    file.varName = column
    file.write(w)
    file.close()
    return path


def path_gal(ids, header="4"):
    a, b, c, d = ids
    return f"{header}\n{a} 1\n{b}\n{b} 2\n{a} {c}\n{c} 2\n{b} {d}\n{d} 1\n{c}\n"


@settings(max_examples=15)
@given(
    any_weights,
    st.integers(0, 2),
    st.randoms(use_true_random=False),
    st.sampled_from(
        [int, lambda k: k + 1, lambda k: 7 * k + 3, float, "{:03}".format, "a{}".format]
    ),
)
def test_what_libpysal_writes_in_any_order_reads_back(W, islands, random, label):
    n = len(W) + islands
    order = random.sample(range(n), n)
    W, ids = np.pad(W > 0, (0, islands))[order][:, order], [label(k) for k in order]
    expected, shuffled = links(ArealGraph(W, ids)), random.sample(ids, n)
    w = libpysal_w(W, ids)
    with tempfile.TemporaryDirectory() as name:
        folder, graph = Path(name), libpysal.graph.Graph.from_W(w)
        graph.to_gal(folder / "graph.gal")
        graph.to_gwt(folder / "graph.gwt")
        names = ["w.gal", "w.gwt", *(["w.swm", "w.txt", "w.dat"] if type(ids[0]) is int else [])]
        paths = [folder / "graph.gal", folder / "graph.gwt", *(write(w, folder / k) for k in names)]
        for path in paths:
            matched = ArealGraph.read(path, ids=shuffled)
            assert (list(matched.ids), links(matched)) == (shuffled, expected), path.name
            # These two have no line for an island.
            if W.any(axis=1).all() or path.name not in ("w.gwt", "w.dat"):
                stored = ArealGraph(path)
                assert (stored.n, links(stored)) == (n, expected), path.name


def estimates(table, W):
    with pytest.warns(ReliabilityWarning, match="large-sample"):
        return pmi.fit("CRIME ~ INC", table, W, method="spm").summary().to_numpy()


@pytest.mark.parametrize("suffix", ["gal", "gwt"])
def test_a_file_written_from_a_sorted_map(tmp_path, suffix):
    table, path = columbus().table.sort_values("INC"), tmp_path / f"a.{suffix}"
    getattr(libpysal.graph.Graph.build_contiguity(table, rook=False), f"to_{suffix}")(path)
    for ids in (table.index, table.index.astype(float), table["POLYID"]):
        for graph in (ArealGraph.read(path, ids=ids), ArealGraph(path, ids)):
            assert list(graph.ids) == list(ids)
            np.testing.assert_array_equal(weights_of(graph), weights_of(ArealGraph(table)))
    np.testing.assert_allclose(estimates(table, path), estimates(table, None), rtol=1e-4)


@pytest.mark.parametrize("name", ["a.gwt", "a.dat", "a.swm"])
def test_the_column_that_a_header_names_is_matched(tmp_path, name):
    table = pd.DataFrame(columbus().table[["CRIME", "INC"]])
    table["POLYID0"] = np.random.default_rng(0).permutation(49)
    w = libpysal_w(weights_of(columbus().graph), table["POLYID0"].tolist())
    assert ArealGraph(write(w, tmp_path / name)).ids.name is None
    path, expected = write(w, tmp_path / name, "POLYID0"), estimates(table, columbus().graph)
    for W in (path, ArealGraph(path, range(49))):
        np.testing.assert_allclose(estimates(table, W), expected, rtol=1e-4)


def test_names_of_id_columns(read, tmp_path):
    assert read("a.gal", path_gal("abcd", "0 4 Unknown Unknown")).ids.name is None
    assert read("a.gal", path_gal("abcd", '0 4 "my map" code')).ids.name == "code"
    ArealGraph(PATH, pd.Index([2, 0, 3, 1], name="area.id")).write(tmp_path / "b.gal")
    assert ArealGraph(tmp_path / "b.gal").ids.name == "area.id"


@pytest.mark.parametrize(
    ("own", "header", "ids"),
    [
        ([1, 2, 3, 4], "4", range(4)),
        ([0, 1, 2, 3], "4", range(1, 5)),
        ([1, 2, 3, 4], "4", list("dbca")),
        ([3, 1, 4, 2], "0 4 m id", list("dbca")),
        ([1, 4, 5, 6], "0 4 m id", range(4)),
        (list("wxyz"), "4", [2, 0, 3, 1]),
    ],
)
def test_other_ids_rename_by_position(read, own, header, ids):
    graph = read("a.gal", path_gal(own, header), ids=ids)
    assert list(graph.ids) == list(ids)
    np.testing.assert_array_equal(weights_of(graph), PATH)


@pytest.mark.parametrize(
    ("own", "header", "ids"),
    [
        ("abcd", "4", list("dcbx")),
        ("abcd", "4", list("DBCA")),
        ([1, 2, 3, 4], "0 4 m id", [4, 3, 2, 9]),
        ([2, 0, 3, 1], "4", [2, 0, 3, 9]),
        ([0, 1, 2, 7], "4", [2, 0, 3, 1]),
    ],
)
def test_ids_that_are_the_files_in_part_are_refused(read, own, header, ids):
    with pytest.raises(ValueError, match=r"file's areas .* are not in ids"):
        read("a.gal", path_gal(own, header), ids=ids)


@pytest.mark.parametrize(
    ("name", "text", "ids"),
    [
        ("a.gal", path_gal([2, 0, 3, 1]), list("abcd")),
        ("a.gal", path_gal([1, 2, 3, 4]), [2, 0, 3, 1]),
        ("a.gal", path_gal([1, 2, 3, 4]), [1, 4, 5, 6]),
        ("a.graph", "4\n1 1 2\n2 2 1 3\n3 2 2 4\n4 1 3\n", [3, 1, 4, 2]),
        ("a.csv", "1,2\n", list("abcd")),
    ],
)
def test_a_doubtful_renaming_warns(read, name, text, ids):
    with pytest.warns(ReliabilityWarning, match="by position|counted from 0"):
        graph = read(name, text, ids=ids)
    if "1,2" not in text:
        np.testing.assert_array_equal(weights_of(graph), weights_of(read(name, text)))


def test_ids_that_the_file_spells_otherwise(read, tmp_path):
    graph = read("a.gal", path_gal(["03", "01", "09", "02"]), ids=[1, 2, 3, 9])
    assert links(graph) == links(ArealGraph(PATH, [3, 1, 9, 2]))
    names = ["New York", "Ohio", "New Mexico", "Utah"]
    libpysal.graph.Graph.from_W(libpysal_w(PATH, names)).to_gwt(tmp_path / "a.gwt")
    assert links(ArealGraph(tmp_path / "a.gwt", sorted(names))) == links(ArealGraph(PATH, names))


def test_the_constructor_treats_an_edge_list_as_read_does(tmp_path):
    (path := tmp_path / "a.csv").write_text("from,to\na,b\nb,c\nc,d\n")
    assert links(ArealGraph(path, list("cadb"))) == links(ArealGraph(PATH, list("abcd")))
    with pytest.raises(ValueError, match="not in ids"):
        ArealGraph(path, list("wxyz"))
    path.write_text("from,to\n1,2\n2,3\n3,4\n")
    np.testing.assert_array_equal(weights_of(ArealGraph.read(path, ids=list("wxyz"))), PATH)


def test_a_maps_areas_are_matched_by_the_column_that_holds_the_ids(tmp_path):
    table = columbus().table.set_crs(3857).assign(name=[f"n{k}" for k in range(49)])
    table.to_file(path := tmp_path / "a.gpkg")
    other = table.sort_values("INC")
    for ids in (other["NEIG"], other["name"].tolist()):
        graph = ArealGraph(path, ids)
        assert list(graph.ids) == list(ids)
        np.testing.assert_array_equal(weights_of(graph), weights_of(ArealGraph(other)))
    with pytest.raises(ValueError, match="not in ids, which has 'typo'"):
        ArealGraph(path, ["typo", *other["name"][1:]])
    with pytest.raises(ValueError, match="hold the given ids in different orders"):
        ArealGraph(path, other["NEIG"].tolist())
    with pytest.warns(ReliabilityWarning, match="by position"):
        ArealGraph(path, other.index)
