import gzip
import tempfile
from pathlib import Path

import libpysal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_icar import ArealGraph, ReliabilityWarning
from tests.cases import any_weights, columbus, data_path, weights_of

# A path 1 - 2 - 4 - 5 with the island 3, counted from `first`.
EXPECTED = weights_of(ArealGraph.from_edges([(0, 1), (1, 3), (3, 4)]))
TEXTS = {
    "a.gal": "5\n{0} 1\n{1}\n{1} 2\n{0} {3}\n{2} 0\n\n{4} 1\n{3}\n{3} 2\n{1} {4}\n",
    "a.graph": "5\n{4} 1 {3}\n{0} 1 {1}\n{1} 2 {0} {3}\n{2} 0\n{3} 2 {1} {4}\n",
    "a.gwt": "0 5 m id\n{0} {1} 2.5\n{1} {0} 2.5\n{1} {3} 1\n{3} {1} 1\n{3} {4} 7\n{4} {3} 7\n",
    "a.txt": "list(num = c(1, 2, 0, 2, 1),\nadj = c({1}, {0}, {3},\n{1}, {4}, {3}))\n",
    "a.csv": "from,to\n{0},{1}\n{3},{1}\n{3},{4}\n",
}
SAVES = {
    "clean": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no last newline": lambda text: text.strip().encode(),
    "semicolons": lambda text: text.replace("," if "," in text else " ", ";").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize(
    ("name", "areas", "edges", "components", "islands"),
    [
        ("columbus.gal", 49, 115, 1, 0),
        ("NY_nb.gal", 281, 761, 1, 0),
        ("ncCC89.gal", 100, 197, 3, 2),
        ("germany.graph", 544, 1416, 1, 0),
        ("scotland.graph", 56, 132, 1, 0),
        ("scotland_geobugs.txt", 56, 117, 4, 3),
    ],
)
def test_other_programs_files(name, areas, edges, components, islands):
    graph = ArealGraph(data_path("neighbour_files") / name)
    counts = graph.n, graph.n_edges, graph.n_components, len(graph.islands)
    assert counts == (areas, edges, components, islands)


def test_a_nearest_neighbour_file_must_be_symmetrised():
    path = data_path("neighbour_files/baltk4.GWT")
    graph = ArealGraph.read(path)
    assert "211 areas, 844 directed links" in repr(graph)
    assert (graph.adjacency.sum(axis=1) == 4).all()
    assert graph.symmetrize().n_edges + graph.symmetrize("mutual").n_edges == 844
    assert ArealGraph.read(path, weights=True).adjacency[0, 95] == 5.09902
    with pytest.raises(ValueError, match=r"not symmetric.*\.symmetrize\(\)"):
        ArealGraph(path)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("first", [0, 1])
def test_every_way_of_saving_gives_the_same_graph(read, name, first):
    for label, save in SAVES.items():
        graph = read(name, save(TEXTS[name].format(*range(first, first + 5))))
        np.testing.assert_array_equal(weights_of(graph), EXPECTED, label)


@pytest.mark.parametrize("name", TEXTS)
def test_the_text_tells_the_format(read, name):
    np.testing.assert_array_equal(
        weights_of(read("a.dat", TEXTS[name].format(*range(5)))), EXPECTED
    )


@pytest.mark.parametrize("name", ["a.gal", "a.graph", "a.txt"])
def test_a_file_cut_anywhere_is_refused(read, name):
    text = TEXTS[name].format(*range(1, 6)).strip()
    for length in range(len(text)):
        with pytest.raises(ValueError, match="cannot be read"):
            read(name, text[:length])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "a.gal",
            "1000000000\n1 1\n2\n2 1\n1\n",
            "claims 1,000,000,000 areas, but there are only 2",
        ),
        ("a.graph", "1000000000\n1 1 2\n2 1 1\n", "claims 1,000,000,000 areas"),
        ("a.gwt", "0 1000000000 m id\n1 2 1\n2 1 1\n", "claims 1,000,000,000 areas"),
        ("a.gal", "0 3 m id\n1 1\n12\n12 2\n1 13\n13 1\n1", "last line.*truncated"),
        ("a.gwt", "0 3 m id\n1 2 1\n2 1 1\n2 3 1\n", "areas 3 are neighbours.*truncated"),
        ("a.gwt", "0 2 m id\n1 2 1\n2 1", "'2 1' are not two areas and a number"),
        ("a.gwt", "0 3 m id\n1 2 1\n2 1 1\n", "whether it counts from 0 or 1"),
        ("a.gal", "2\n1 1\n7\n2 1\n1\n", "neighbours 7 are not areas"),
        ("a.gal", "2\n1 1\n1\n1 1\n1\n", "ids 1 occur more than once"),
        ("a.txt", "list(num = c(1, 1), adj = c(2))", "adds up to 2, but 1 links"),
        ("a.csv", "i,j\n0,1\n1", "'1' lack the 2 values"),
        ("a.csv", "2,3\n3,4\n", "counted from 0 or 1"),
        ("a.csv", "x,y\nb,c\n", "may be a header or an edge"),
        ("a.csv", "i,j,distance\n0,1,3\n", "'distance' a weight"),
        ("a.csv", "i,j\nBrasília,Goiás\n".encode("cp1252"), "needs its encoding="),
        ("a.csv", "\n\n", "empty"),
        ("a.csv", "0,1\n1,2\n#N/A,3\n", "numbers, except for '#N/A'"),
    ],
)
def test_bad_or_ambiguous_files(read, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(name, text)


def test_an_edge_list_saved_by_numpy(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.argwhere(EXPECTED))
    np.testing.assert_array_equal(weights_of(ArealGraph(tmp_path / "a.txt")), EXPECTED)


def test_options_settle_what_is_ambiguous(read):
    assert read("a.csv", "2,3\n3,4\n", ids=range(1, 6)).islands == [1, 5]
    assert read("a.gwt", "0 3 m id\n1 2 1\n2 1 1\n", ids=[0, 1, 2]).islands == [0]
    assert read("a.csv", "x,y\nb,c\n", header=False).n == 4
    assert read("a.csv", "i;j;km\n0;1;2,5\n", weights=True).adjacency[0, 1] == 2.5
    assert read("a.csv", ",0,1\n0,0,2\n1,1,2\n").adjacency[0, 1] == 0
    text = "i,j\nBrasília,Goiás\n".encode("cp1252")
    assert list(read("a.csv", text, encoding="cp1252").ids) == ["Brasília", "Goiás"]
    assert list(read("a.csv", "i,j\n09001,10001\n").ids) == ["09001", "10001"]


@given(
    any_weights,
    st.randoms(use_true_random=False),
    st.sampled_from([int, "{:05}".format, "é{}".format]),
)
def test_graphs_survive_writing_and_reading(W, random, label):
    graph = ArealGraph(W > 0, [label(k) for k in random.sample(range(len(W)), len(W))])
    with tempfile.TemporaryDirectory() as folder:
        for name in ("a.graph", "a.gal"):
            graph.write(Path(folder) / name)
            stored = ArealGraph.read(Path(folder) / name)
            np.testing.assert_array_equal(weights_of(stored), W > 0)
    assert list(stored.ids) == list(graph.ids)


def test_libpysal_reads_what_is_written(tmp_path):
    columbus().graph.write(tmp_path / "a.gal")
    other = ArealGraph(libpysal.graph.read_gal(tmp_path / "a.gal"))
    order = np.argsort(other.ids.astype(int))
    np.testing.assert_array_equal(weights_of(other)[order][:, order], weights_of(columbus().graph))


def test_what_cannot_be_written(tmp_path):
    with pytest.raises(ValueError, match="hold no weights"):
        ArealGraph(2 * EXPECTED).write(tmp_path / "a.graph")
    with pytest.raises(ValueError, match="'New York' cannot be written"):
        ArealGraph(EXPECTED, ["New York", *"abcd"]).write(tmp_path / "a.gal")
    assert not list(tmp_path.iterdir())


def test_maps(tmp_path):
    columbus().table.set_crs(3857).to_file(tmp_path / "a.gpkg")
    graph = ArealGraph.read(tmp_path / "a.gpkg", ids="NEIG")
    np.testing.assert_array_equal(weights_of(graph), weights_of(columbus().graph))
    assert list(graph.ids) == columbus().table["NEIG"].tolist()
    with pytest.raises(FileNotFoundError, match="no file"):
        ArealGraph(tmp_path / "absent.gal")


@pytest.mark.parametrize(
    ("text", "stray"),
    [("1,2\n2,1\n2,3\n3,2\n4,0\n", "0"), ("from,to\na,b\nb,a\nb,c\nc,b\nd,NA\n", "'NA'")],
)
def test_a_mark_for_no_neighbour_is_not_taken_for_an_area_silently(read, text, stray):
    with pytest.warns(ReliabilityWarning, match=f"none from {stray}"):
        read("a.csv", text)
