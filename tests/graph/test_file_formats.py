"""Neighbour files as Stata, ArcGIS, R, INLA and spreadsheets write them."""

import gzip
import struct

import libpysal
import numpy as np
import pytest

from pymc_icar import ArealGraph
from tests.cases import data_path, weights_of

# A path 1 - 2 - 4 - 5 with the island 3.
LINKS = weights_of(ArealGraph.from_edges([(0, 1), (1, 3), (3, 4)]))
WEIGHTS = weights_of(ArealGraph.from_edges([(0, 1, 0.5), (1, 3, 1.0), (3, 4, 1.5)]))
STATA = "5\n1 2\n2 1 4\n3\n5 4\n4 2 5\n"
STATA_FULL = "5\n" + "".join(f"{k} {' '.join(map(str, row))}\n" for k, row in enumerate(LINKS, 1))


def binary_inla(first=1, n=5):
    a, b, c, d, e = range(first, first + 5)
    return np.array([-1, n, a, 1, b, b, 2, a, d, c, 0, e, 1, d, d, 2, b, e], "<i4").tobytes()


def swm(W, header="ID;Unknown", standardised=False, n=5, one_weight=False):
    data = f"{header}\n".encode() + struct.pack("<2i", n, standardised)
    for area, row in enumerate(W, 1):
        ends = np.flatnonzero(row)
        data += np.array([area, len(ends), *(ends + 1)], "<i4").tobytes()
        if len(ends):
            stored = row[ends[:1] if one_weight else ends] / (row.sum() if standardised else 1)
            data += np.array([*stored, row.sum()], "<f8").tobytes()
    return data


@pytest.mark.filterwarnings("ignore:DBF relating", "ignore:The weights matrix is not fully")
@pytest.mark.parametrize(
    ("name", "kind", "areas", "edges"),
    [
        ("stata_sparse.txt", "stata_text", 56, 112),
        ("stata_full.txt", "stata_text", 56, 112),
        ("ohio.swm", "swm", 88, 231),
        ("arcgis_txt.txt", "arcgis_text", 3, 3),
        ("spdep_listw2WB_columbus", "geobugs_text", 49, 115),
        ("germany.graph", None, 544, 1416),
    ],
)
def test_other_tools_files(name, kind, areas, edges):
    path = data_path("neighbour_files/other_tools") / name
    graph = ArealGraph(path)
    assert (graph.n, graph.n_edges) == (areas, edges)
    if kind is not None:
        file = libpysal.io.open(str(path), "r", kind)
        reference = file.read().sparse.toarray()
        file.close()
        as_stored = kind in ("stata_text", "swm")
        np.testing.assert_array_equal(weights_of(graph), reference if as_stored else reference > 0)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", STATA),
        ("a.txt", STATA_FULL),
        ("a.txt", "ID\n1 2 9\n2 1 8\n2 4 7\n3 3 0.0\n4 2 6\n4 5 5\n5 4 4\n"),
        ("a.gwt", "0 5 Unknown Unknown\n0 1 1\n1 0 1\n1 3 1\n2 2 0.0\n3 1 1\n3 4 1\n4 3 1\n"),
        ("a.swm", swm(LINKS)),
        ("a.swm", swm(LINKS, "VERSION@10.1;UNIQUEID@ID;FIXEDWEIGHTS@True", True, one_weight=True)),
        ("a.graph", binary_inla()),
        ("graph.dat", binary_inla(0)),
        ("a.bin", gzip.compress(binary_inla())),
        ("a.graph", "5 # areas\n1 1 2#first\n2 2 1 4\n3 0 # 1 island\n4 2 2 5\n5 1 4 # end"),
        ("a.dat", "# map\n5 # areas\n1 1 2 # first\n2 2 1 4\n3 0\n4 2 2 5\n5 1 4\n"),
        ("a.dat", "5\n1 1 2\n2 2 1 4\n3 0\n4 2 2 5\n5 1 4\n3 1\n1 2\n"),
        ("a.R", "list(adj = c(2L, 1L, 4L, 2L, 5L, 4L), num = c(1L, 2L, 0L, \n2L, 1L))"),
        ("a", 'structure(list("adj" = c(2:1, 4, 2, 5:4), `num` = c(1:2, 0L, 2:1)), .Names = "x")'),
        (
            "a",
            "list(adj = c(a = 2, `b 1` = 1, 4, 2, 5, 4), num = structure(c(1, 2, 0, 2, 1), k=1))",
        ),
        ("a.csv", "Neighbours\n\nfrom,to\n1,2\n2,4\n4,5\n"),
        ("a.csv", "Neighbours,\nColumbus, Ohio\nfrom,to\n1,2\n2,4\n4,5\n"),
        ("a.csv", "Neighbours, by border\na;b\n1;2\n2;4\n4;5\n"),
        ("a.txt", "Neighbours of the map\n1 2\n2 4\n4 5\n"),
        ("a.csv", "id,to,note,from\n1,2,river,1\n2,4,,2\n3,5,road,4\n"),
        ("a.txt", '"from" "to"\n"1" 1 2\n"2" 2 4\n"3" 4 5\n'),
        ("a.csv", ",1,2\n,2,4\n,4,5\n"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_the_same_links_in_every_form(read, name, content):
    np.testing.assert_array_equal(weights_of(read(name, content)), LINKS)


def test_the_short_forms_of_dput(read):
    assert read("a", "list(adj = 2:1, weights = c(1, 1), num = c(1L, 1L))").n_edges == 1
    assert read("a", "list(adj = 2L, weights = 3, num = 1:0)").adjacency[0, 1] == 3
    assert read("a", "list(adj = integer(0), weights = NULL, num = 0L)").n == 1


def test_edges_above_the_areas_i_and_j_are_no_title(read):
    assert read("a.csv", "from,to\na,b\ni,j\nc,d\n").n_edges == 3
    assert read("a.csv", "a,b\ni,j\nc,d\n", header=False).n_edges == 3


def test_a_stata_ring_is_not_taken_for_a_gwt_file(read):
    assert read("a.txt", "4\n1 2 4\n2 1 3\n3 2 4\n4 3 1\n").n_edges == 4


def test_arcgis_text_weights_are_used_on_request(read):
    graph = read("a.txt", "ID\n1 1 0.0\n1 2 0.1\n2 1 0.3\n", weights=True)
    np.testing.assert_array_equal(graph.adjacency.toarray(), [[0, 0.1], [0.3, 0]])
    assert graph.symmetrize().adjacency[0, 1] == 0.3


@pytest.mark.parametrize("W", [LINKS, WEIGHTS], ids=["equal", "unequal"])
def test_row_standardised_files_give_back_their_symmetric_weights(read, W):
    i, j = W.nonzero()
    shares = (W[i, j] / W.sum(axis=1)[i]).round(4)
    triples = "".join(f"{a} {b} {share}\n" for a, b, share in zip(i, j, shares, strict=True))
    for name, content in {
        "a.gwt": f"0 5 m id\n{triples}",
        "a.dat": f"id\n{triples}2 2 0\n",
        "a.csv": f"focal neighbor weight\n{triples}2 2 0\n",
        "a.txt": f"list(num=c(1,2,0,2,1), adj=c{(*j.tolist(),)}, weights=c{(*shares.tolist(),)})",
        "a.swm": swm(W, standardised=True),
    }.items():
        graph = read(name, content, weights=True)
        np.testing.assert_allclose(weights_of(graph), W, rtol=1e-3, err_msg=name)


@pytest.mark.parametrize(
    ("header", "line", "options"),
    [
        ("weight,from,to", "{w},{i},{j}", {}),
        ("a,weight,b", "{i},{w},{j}", {}),
        ("source,target,length,weight,note", "{i},{j},7,{w},", {}),
        ("km,from_id,to_id", "{w},{i},{j}", {"weights": True}),
        ("x,y,z,km", "{w},{j},{i},3", {"columns": ("y", "z", "x")}),
        ("", "{w},9,{j},{i}", {"columns": (2, 3, 0)}),
    ],
)
def test_edge_columns_in_any_order(read, header, line, options):
    lines = [line.format(i=i, j=j, w=WEIGHTS[i, j]) for i, j in np.argwhere(np.triu(WEIGHTS))]
    graph = read("a.csv", "\n".join([header, *lines]), **options)
    np.testing.assert_array_equal(weights_of(graph), WEIGHTS)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "a,b,c,d\n0,1,2,3\n", "columns 'a', 'b', 'c', 'd' are the two areas.*columns="),
        ("a.csv", "0.5,1,2\n1.5,2,3\n", "are the two areas"),
        ("a.csv", "km,area,neighbour\n5,1,2\n", "are the two areas"),
        ("a.csv", "from,to,km,cost\n0,1,2,3\n", "'km', 'cost' a weight"),
        ("a.csv", "0\n1,2\n0,2\n", "'0' lack the 2 values"),
        ("a.csv", "0;1\n1,2\n2,3\n", "'0;1' lack the 2 values"),
        ("a.csv", "a,b,weight\n1,2\n2,3\n", "lack the 2 values"),
        ("a.csv", "i,j\n0,1\n1\n2,3\n", "'1' lack the 2 values"),
        ("a.csv", ",1\n0,1\n1,2\n", "lack a value"),
        ("a.csv", "i,j\nGoiás,Pará\n".encode("cp1252"), "encoding="),
        ("a.gal", "3\n1 2\n3\n2 1\n3\n3 2\n1 2\n", "Area '1' does not list as many"),
        ("a.gal", "2\n1 1\n2\n2 2\n1\n", "Area '2' does not list as many"),
        ("a.gal", "2\n1 x\n2\n2 1\n1\n", "should be a whole number"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n", "mend the header"),
        ("a.gal", "2\n1 1\n7\n2 1\n1\n", "neighbours 7 are not areas"),
        ("a.graph", "2\n1 1 2\n2 1 1\n3 0\n", "there are more"),
        ("a.graph", "2\n1 1 2\n2 0 1\n", "Area '2' does not list as many"),
        ("a.graph", binary_inla(n=10**9), "claims 1,000,000,000 areas"),
        ("a.gwt", "0 3 m id\n1 2 1\n2 3 1\n", "in one direction"),
        ("a.gwt", "0 2 m id\n1 2\n2 1 1\n", "not two areas and a number"),
        ("a.gwt", "0 9 m id\n1 2 1\n2 1 1\n", "If the others are islands"),
        ("a.txt", "list(num = c(1, 1), adj = c(2))", "adds up to 2"),
        ("a.txt", "list(num = c(1, 1))", "has no adj"),
        ("a.txt", "list(num = 1:1000000000, adj = 1)", "too long"),
        ("a.swm", swm(LINKS, n=4), "other than the 4 areas"),
        ("a.gal", gzip.compress(b"1\n1 0\n")[:-8] + bytes(8), "damaged"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_a_whole_file_is_refused_for_its_true_fault(read, name, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(name, content)
    assert "truncated" not in str(caught.value)


def test_a_directed_file_without_a_last_newline_is_whole(read):
    assert "3 directed links" in repr(read("a.gal", "3\n1 1\n2\n2 1\n1\n3 1\n2"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", STATA.strip()),
        ("a.txt", STATA_FULL.strip().removesuffix(".0")),
        ("a.swm", swm(LINKS)),
        ("a.graph", binary_inla()),
    ],
    ids=["stata", "stata full", "swm", "inla"],
)
def test_these_files_cut_anywhere_are_refused(read, name, content):
    for length in range(len(content)):
        with pytest.raises(ValueError, match="cannot be read") as caught:
            read(name, content[:length])
    assert "truncated" in str(caught.value)


def test_a_header_of_a_billion_areas_allocates_nothing(read):
    for name, content in {"a.swm": swm(LINKS, n=10**9), "a.txt": "1000000000\n1 2\n2 1\n"}.items():
        with pytest.raises(ValueError, match="cannot be read"):
            read(name, content)
