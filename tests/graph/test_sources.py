"""Weights and shapes as other tools hold them, and the ways to mend a graph."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from libpysal import graph as pysal
from libpysal import weights
from shapely import MultiPolygon, Point, Polygon, box

import pymc_icar as pmi
from pymc_icar import ArealGraph
from tests import dense
from tests.cases import GRAPHS, columbus, squares, weights_of

RING = np.roll(np.eye(6), 1, axis=0) + np.roll(np.eye(6), -1, axis=0)
WITH_ISLAND = 1.0 * (GRAPHS["disconnected"] > 0)


def archipelago():
    cells = [box(x, 0, x + 1, 1) for x in (0, 1, 2, 5, 6, 8)]
    return gpd.GeoDataFrame({"y": [0.1, 2, 1, -1, 3, 0]}, list("abcdef"), geometry=cells)


@pytest.mark.parametrize("W", [RING, GRAPHS["irregular"], GRAPHS["weighted"], WITH_ISLAND])
def test_row_standardised_libpysal_objects(W):
    old = weights.WSP(sp.csr_matrix(W)).to_W(silence_warnings=True)
    old.transform = "r"
    np.testing.assert_allclose(weights_of(ArealGraph(old)), W)
    assert old.transform == "R"
    standardised = pysal.Graph.from_sparse(sp.csr_array(W)).transform("r")
    np.testing.assert_allclose(weights_of(ArealGraph(standardised)), W / W[W > 0].mean())


def test_lost_scales_of_components_are_reported():
    W = pysal.Graph.from_sparse(sp.csr_array(GRAPHS["disconnected"])).transform("r")
    with pytest.warns(pmi.ReliabilityWarning, match="relative size of the weights"):
        ArealGraph(W)


def test_an_island_stored_as_a_self_loop_has_no_edge():
    graph = ArealGraph(pysal.Graph.build_contiguity(archipelago()))
    assert (graph.islands, graph.n_edges) == (["f"], 3)


@pytest.mark.parametrize("transform", ["b", "r"])
def test_nearest_neighbours(transform):
    knn = pysal.Graph.build_knn(columbus().table.centroid, k=3)
    links, W = knn.sparse.toarray() > 0, knn.transform(transform)
    with pytest.raises(ValueError, match=r'symmetrize\(W\).*"union".*"mutual"'):
        pmi.fit("CRIME ~ INC", columbus().table, W)
    np.testing.assert_array_equal(weights_of(ArealGraph.symmetrize(W)), links | links.T)
    np.testing.assert_array_equal(weights_of(ArealGraph.symmetrize(W, "mutual")), links & links.T)


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, np.float32])
def test_any_type_of_number(dtype):
    for W in (
        RING.astype(dtype),
        sp.csr_array(RING.astype(dtype)),
        pd.DataFrame(RING.astype(dtype)),
    ):
        np.testing.assert_array_equal(weights_of(ArealGraph(W)), RING)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_laplacian_is_recognised(name):
    np.testing.assert_allclose(weights_of(ArealGraph(dense.laplacian(GRAPHS[name]))), GRAPHS[name])
    with pytest.raises(ValueError, match="negative weights"):
        ArealGraph(dense.laplacian(GRAPHS[name]) + np.eye(len(GRAPHS[name])))


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_multipolygons_and_invalid_polygons(contiguity):
    bow_tie = Polygon([(1, 0), (2, 1), (2, 0), (1, 1)])
    parts = MultiPolygon([box(0, 0, 1, 1), box(9, 0, 10, 1)])
    shapes = gpd.GeoSeries([parts, bow_tie, box(2, 0, 3, 1), box(10, 0, 11, 1)])
    expected = ArealGraph.from_edges([(0, 1), (1, 2), (0, 3)])
    np.testing.assert_array_equal(
        weights_of(ArealGraph.from_geometry(shapes, contiguity)), weights_of(expected)
    )
    assert not shapes.is_valid[1]


def test_the_projection_does_not_matter():
    cells = squares(3, 4).set_crs(4326)
    np.testing.assert_array_equal(
        weights_of(ArealGraph(cells)), weights_of(ArealGraph(cells.to_crs(3035)))
    )


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_a_tolerance_closes_gaps(contiguity):
    graph = ArealGraph.from_geometry(squares(3, 4, gap=1e-7), contiguity, tolerance=1e-6)
    np.testing.assert_array_equal(
        weights_of(graph), weights_of(ArealGraph.lattice(3, 4, contiguity))
    )


def test_gaps_get_a_tolerance_suggested():
    table = squares(3, 4, gap=1e-7).assign(y=np.sin(range(12)))
    with pytest.raises(ValueError, match="tolerance=1e-06"):
        pmi.fit("y ~ 1", table)
    table.geometry = [*squares(3, 4).geometry[:-1], box(3 + 1e-7, -2, 4, -1 - 1e-7)]
    with pytest.warns(pmi.DisconnectedGraphWarning, match="islands are 11.*tolerance=1e-06"):
        pmi.fit("y ~ 1", table)


@pytest.mark.parametrize(
    ("shape", "message"),
    [(None, "missing or empty"), (Polygon(), "missing or empty"), (Point(0, 0), "points or lines")],
)
def test_unusable_shapes(shape, message):
    with pytest.raises(ValueError, match=f"'b' .*{message}"):
        ArealGraph(gpd.GeoSeries([box(0, 0, 1, 1), shape], ["a", "b"]))


def test_the_warning_names_the_pieces_and_the_remedy():
    with pytest.warns(pmi.DisconnectedGraphWarning) as caught:
        result = pmi.fit("y ~ 1", archipelago())
    (message,) = (str(warning.message) for warning in caught)
    for part in ("one holds 'd', 'e'", "islands are 'f'", "sums to zero", ".connect()"):
        assert part in message
    assert "tolerance" not in message
    assert result.graph.n_components == 3


def test_connect_joins_the_nearest_areas_and_says_so():
    graph = ArealGraph(archipelago())
    joined = graph.connect()
    assert (graph.n_components, joined.n_components, joined.n_edges) == (3, 1, 5)
    assert joined.added_edges.to_numpy().tolist() == [["f", "e", 1.0], ["c", "d", 2.0]]
    assert "added: ('f', 'e'), ('c', 'd')" in repr(joined)
    bare = ArealGraph(graph.adjacency, graph.ids)
    np.testing.assert_array_equal(
        weights_of(bare.connect(geometry=archipelago()[::-1])), weights_of(joined)
    )
    with pytest.raises(ValueError, match="geometry=, or the links"):
        bare.connect()


def test_connect_measures_on_the_globe():
    cells = [
        box(179, 80, 179.9, 81),
        box(179, 76, 179.9, 77),
        box(179, 77, 179.9, 78),
        box(-175, 80, -174, 81),
        box(-174, 80, -173, 81),
    ]
    first = ArealGraph(gpd.GeoSeries(cells, crs=4326)).connect().added_edges.iloc[0]
    assert (first["first"], first["second"]) == (0, 3)
    assert first["distance"] == pytest.approx(111_195 * 5.1 * np.cos(np.radians(81)), rel=1e-3)


def test_connect_takes_the_users_links():
    graph = ArealGraph(archipelago())
    joined = graph.connect([("a", "f"), ("a", "b")])
    assert (joined.n_components, len(joined.added_edges), joined.adjacency.max()) == (2, 1, 1)
    with pytest.raises(ValueError, match="'z', which are not in ids"):
        graph.connect([("a", "z")])


def test_the_plot_shows_edges_islands_and_added_links():
    _, edges, added, islands = ArealGraph(archipelago()).connect([("c", "d")]).plot().collections
    assert len(edges.get_segments()) == 4
    np.testing.assert_allclose(added.get_segments(), [[[2.5, 0.5], [5.5, 0.5]]])
    np.testing.assert_allclose(islands.get_offsets(), [[8.5, 0.5]])
    assert len(ArealGraph.lattice(2, 3).plot().collections[0].get_segments()) == 7
    plt.close("all")


def test_a_table_of_edges_is_read_by_its_headings():
    table = pd.DataFrame({"weight": [2, 3], "id": [0, 1], "from": [0, 1], "to": [1, 2]})
    weighted = np.diag([2, 3], 1) + np.diag([2, 3], -1)
    for columns, expected in [
        (["weight", "from", "to"], weighted),
        (["id", "to", "weight", "from"], weighted),
        (["id", "from", "to"], weighted > 0),
    ]:
        np.testing.assert_array_equal(weights_of(ArealGraph.from_edges(table[columns])), expected)
    with pytest.raises(ValueError, match="columns 'km', 'id' a weight"):
        ArealGraph.from_edges(table.rename(columns={"weight": "km"}))
