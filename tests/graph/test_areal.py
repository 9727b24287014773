import pickle

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from shapely import Point, box

from pymc_icar import ArealGraph
from tests import dense
from tests.cases import GRAPHS, any_weights, columbus, data_path, squares, weights_of

PATH = np.array([[0, 1, 0], [1, 0, 2], [0, 2, 0]])


@pytest.mark.parametrize(("neighbors", "norm"), [("rook", 1), ("queen", np.inf)])
def test_lattices_and_squares_join_cells_one_step_apart(neighbors, norm):
    cells = np.argwhere(np.ones((3, 5)))
    expected = np.linalg.norm(cells[:, None] - cells, norm, axis=2) == 1
    np.testing.assert_array_equal(weights_of(ArealGraph.lattice(3, 5, neighbors)), expected)
    from_polygons = ArealGraph.from_geometry(squares(3, 5), neighbors)
    np.testing.assert_array_equal(weights_of(from_polygons), expected)


def test_columbus_agrees_with_libpysal():
    case = columbus()
    assert (case.graph.n, case.graph.n_edges) == (49, 118)
    for W in (
        libpysal.graph.Graph.build_contiguity(case.table, rook=False),
        libpysal.weights.Queen.from_dataframe(case.table, use_index=False),
        case.table,
    ):
        np.testing.assert_array_equal(weights_of(ArealGraph(W)), weights_of(case.graph))


def test_county_polygons_give_the_published_edges():
    polygons = gpd.read_file(f"/vsigzip/{data_path('us_counties_2017/counties.geojson.gz')}")
    graph = ArealGraph(polygons)
    listed = ArealGraph.from_edges(pd.read_csv(data_path("us_counties_2017/edges_queen.csv")))
    assert (graph.n, graph.n_edges, graph.n_components) == (3108, 9101, 3)
    assert (graph.adjacency != listed.adjacency).nnz == 0


@pytest.mark.parametrize(
    "convert", [np.array, np.ndarray.tolist, sp.coo_matrix, sp.csc_array, pd.DataFrame]
)
def test_any_matrix_gives_the_same_graph(convert):
    np.testing.assert_array_equal(weights_of(ArealGraph(convert(PATH))), PATH)


def test_labels_become_ids_in_the_order_of_the_rows():
    frame = pd.DataFrame(PATH, ["2", "10", "1"], ["2", "10", "1"])[["1", "2", "10"]]
    graph = ArealGraph(frame)
    assert list(graph.ids) == ["2", "10", "1"]
    np.testing.assert_array_equal(weights_of(graph), PATH)


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        ([(0, 1, 1), (2, 1, 2)], {}),
        ([(0, 1), (1, 0), (1, 2), (2, 1)], {"weights": [1, 1, 2, 2]}),
        ([("a", "b", 1), ("b", "c", 2)], {}),
        ([(20, 10, 2), (30, 20, 1)], {"ids": [30, 20, 10]}),
        (pd.DataFrame({"i": [0, 1], "j": [1, 2], "w": [1.0, 2.0]}), {"ids": list("abc")}),
    ],
)
def test_edge_lists(edges, options):
    np.testing.assert_array_equal(weights_of(ArealGraph.from_edges(edges, **options)), PATH)


def test_components_and_islands():
    graph = ArealGraph.from_edges([("a", "c"), ("d", "e")], ids=list("abcde"))
    assert graph.components.tolist() == [0, 1, 0, 2, 2]
    assert graph.islands == ["b"]
    assert (
        repr(graph)
        == "ArealGraph(5 areas, 2 edges, degree 0 to 1 (mean 0.8), 3 components, 1 island: 'b')"
    )


@given(any_weights)
def test_laplacian_spectrum_and_scaling_match_their_definitions(W):
    graph = ArealGraph(W)
    np.testing.assert_allclose(graph.laplacian.toarray(), dense.laplacian(W))
    np.testing.assert_allclose(graph.eigenvalues, np.linalg.eigvalsh(dense.laplacian(W)), atol=1e-9)
    assert (graph.eigenvalues == 0).sum() == graph.n_components
    variances = pd.Series(np.diag(dense.pseudo_inverse(W))).where(W.any(axis=1), 1.0)
    expected = np.exp(np.log(variances).groupby(graph.components).transform("mean"))
    np.testing.assert_allclose(graph.scaling_factor, expected)


@pytest.mark.parametrize("shape", [(1, 2), (1, 7), (6, 1), (2, 2), (4, 7)])
def test_a_lattice_has_its_known_spectrum(shape):
    W = 2.5 * weights_of(ArealGraph.lattice(*shape))
    operator = ArealGraph(W)._operator
    values, vectors = operator.lattice.values, operator.lattice.vectors
    np.testing.assert_allclose(vectors * values @ vectors.T, dense.laplacian(W), atol=1e-12)
    variances = operator.lattice.area_variances(1 / values)
    np.testing.assert_allclose(variances, np.diag(dense.pseudo_inverse(W)))


def test_a_renumbered_lattice_is_not_taken_for_one():
    order = np.r_[:10, 11, 10]
    assert (
        ArealGraph(weights_of(ArealGraph.lattice(3, 4))[order][:, order])._operator.lattice is None
    )


def test_scotland_scaling_factor(engine):
    graph = ArealGraph.from_edges(pd.read_csv(data_path("scotland_lip/edges_connected.csv")))
    assert graph.scaling_factor == pytest.approx(0.4853177, abs=1e-7)


def test_equal_weights_share_one_eigendecomposition(monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    first, second = ArealGraph(3 * GRAPHS["irregular"]), ArealGraph(3 * GRAPHS["irregular"])
    np.testing.assert_array_equal(first.eigenvalues, second.eigenvalues)
    assert len(calls) == 1


def test_a_graph_shares_no_memory_with_its_input_or_output():
    W = sp.csr_array(PATH.astype(float))
    graph = ArealGraph(W)
    W.data[:] = graph.adjacency.data[:] = 7
    np.testing.assert_array_equal(weights_of(graph), PATH)


def test_pickling():
    graph = pickle.loads(pickle.dumps(ArealGraph(PATH, ids=list("abc"))))
    assert list(graph.ids) == list("abc")
    np.testing.assert_array_equal(weights_of(graph), PATH)


@pytest.mark.parametrize(
    ("W", "message"),
    [
        ([[0, 1], [2, 0]], r"not symmetric.*\('a', 'b'\)"),
        ([[0, -1], [-1, 0]], r"negative.*\('a', 'b'\)"),
        ([[0, np.nan], [np.nan, 0]], r"non-finite.*\('a', 'b'\)"),
        ([[0, 1], [1, 1]], "'b' their own neighbours"),
        (np.zeros((2, 3)), r"square.*\(2, 3\)"),
        (PATH, "2 ids for 3 areas"),
        (gpd.GeoSeries([box(0, 0, 1, 1), Point(0, 0)]), "areas 1 are not polygons"),
    ],
)
def test_bad_weights(W, message):
    with pytest.raises(ValueError, match=message):
        ArealGraph(W, ids=["a", "b"])


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([(0, 1, 1), (1, 0, 2)], {}, "different weights"),
        ([(0, 3)], {"n": 3}, "areas 3, which are not positions"),
        ([("a", "z")], {"ids": ["a", "b"]}, "'z', which are not in ids"),
        ([(0, 1)], {"ids": ["a", "a"]}, "'a' occur more than once"),
        ([(0, None)], {}, "lack an area"),
        ([(0, 1)], {"weights": [1, 2]}, "for 1 edges"),
        ([], {}, "no edges"),
    ],
)
def test_bad_edges(edges, options, message):
    with pytest.raises(ValueError, match=message):
        ArealGraph.from_edges(edges, **options)


def test_what_is_no_graph():
    with pytest.raises(TypeError, match="this dict is none of them"):
        ArealGraph({"a": 1})


def test_work_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match="GB"):
        ArealGraph.lattice(10**6, 10**6)
    with pytest.raises(MemoryError, match=r"eigendecomposition of 250,000 areas needs .* GB"):
        _ = ArealGraph.lattice(500, 500, "queen").eigenvalues
