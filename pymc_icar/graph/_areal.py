"""The public graph class."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import DisconnectedGraphWarning, listing, warn
from pymc_icar.graph._checks import checked_ids, square_matrix, symmetric_weights
from pymc_icar.graph._edges import edge_adjacency, lattice_adjacency
from pymc_icar.graph._laplacian import Laplacian, shared_laplacian
from pymc_icar.graph._sources import geometry_of, matrix_and_ids, polygon_adjacency


class ArealGraph:
    """Which areas of a map are neighbours, and with what weight.

    A graph is immutable. Its eigendecomposition is computed when first needed and shared by
    every fit and distribution on the same weights, for as long as one of them is alive.

    Parameters
    ----------
    W : GeoDataFrame, libpysal Graph or W, DataFrame, or sparse or dense matrix
        Polygons (joined by queen contiguity), or symmetric, non-negative weights with a zero
        diagonal. The order of the areas is that of the input.
    ids : sequence, optional
        A name for each area, in place of any that `W` carries.

    Examples
    --------
    >>> ArealGraph([[0, 1, 0], [1, 0, 2], [0, 2, 0]], ids=["a", "b", "c"])
    ArealGraph(3 areas, 2 edges, 1 component)
    """

    def __init__(self, W: Any, ids: Any = None) -> None:
        self._lattice_shape: tuple[int, int] | None = None
        self._geometry: Any = None
        if isinstance(W, ArealGraph):
            self._lattice_shape, self._geometry = W._lattice_shape, W._geometry
            matrix, own_ids = W.adjacency, W._ids
        elif (geometry := geometry_of(W)) is not None:
            self._geometry = geometry.copy()
            matrix, own_ids = polygon_adjacency(geometry, "queen"), geometry.index
        else:
            matrix, own_ids = matrix_and_ids(W)
        matrix = square_matrix(matrix)
        ids = own_ids if ids is None else ids
        self._ids: pd.Index | None = None if ids is None else checked_ids(ids, matrix.shape[0])
        names = pd.RangeIndex(matrix.shape[0]) if self._ids is None else self._ids
        self._operator: Laplacian = shared_laplacian(symmetric_weights(matrix, names))

    @classmethod
    def from_geometry(cls, gdf: Any, contiguity: str = "queen") -> Self:
        """Join the polygons of a GeoDataFrame or GeoSeries; its index gives the ids.

        With ``"queen"`` contiguity one shared point makes neighbours; ``"rook"`` needs a
        stretch of border. Overlapping polygons are neighbours under both.
        """
        geometry = geometry_of(gdf)
        if geometry is None:
            raise TypeError(
                f"from_geometry needs a GeoDataFrame or GeoSeries with polygons, and this "
                f"{type(gdf).__name__} has none. Read the map with geopandas.read_file."
            )
        graph = cls(polygon_adjacency(geometry, contiguity), geometry.index)
        graph._geometry = geometry.copy()
        return graph

    @classmethod
    def from_edges(
        cls, edges: Any, n: int | None = None, ids: Any = None, *, weights: Any = None
    ) -> Self:
        """Build a graph from pairs of neighbours, listed in one direction or both.

        Parameters
        ----------
        edges : array, DataFrame or iterable of tuples
            Two areas an edge, and optionally its weight. Ends are read as ids if all of them
            are in `ids`, and otherwise as positions counted from 0. Without `ids`, text labels
            become the ids, in order of appearance.
        n : int, optional
            The number of areas; needed only if the last ones have no edge.
        ids : sequence, optional
            A name for each area, in the map's order.
        weights : sequence of float, optional
            One weight an edge; 1 by default.
        """
        return cls(*edge_adjacency(edges, n, ids, weights))

    @classmethod
    def lattice(cls, rows: int, cols: int, neighbors: str = "rook") -> Self:
        """A grid numbered row by row, with 4 (``"rook"``) or 8 (``"queen"``) neighbours."""
        graph = cls(lattice_adjacency(rows, cols, neighbors))
        graph._lattice_shape = (rows, cols)
        return graph

    @property
    def n(self) -> int:
        """The number of areas."""
        return self._operator.n

    @property
    def n_edges(self) -> int:
        """The number of pairs of neighbours."""
        return self._operator.adjacency.nnz // 2

    @property
    def ids(self) -> pd.Index:
        """The areas' names in the map's order; 0 to n - 1 if none were given."""
        return pd.RangeIndex(self.n) if self._ids is None else self._ids.copy(deep=True)

    @property
    def adjacency(self) -> sp.csr_array:
        """A copy of the symmetric weights."""
        return self._operator.adjacency.copy()

    @property
    def laplacian(self) -> sp.csr_array:
        """A copy of H: the row sums of the weights on the diagonal, minus the weights."""
        return self._operator.matrix.copy()

    @property
    def n_components(self) -> int:
        """The number of connected pieces, islands included."""
        return int(self._operator.n_components)

    @property
    def components(self) -> np.ndarray:
        """Each area's component, numbered from 0."""
        return self._operator.labels.copy()

    @property
    def islands(self) -> list[Any]:
        """The ids of the areas that have no neighbour."""
        return self.ids[self._operator.islands].tolist()

    @property
    def eigenvalues(self) -> np.ndarray:
        """The Laplacian's eigenvalues, ascending, with an exact zero for each component."""
        return np.r_[np.zeros(self.n_components), np.sort(self._operator.spectrum().values)]

    @property
    def scaling_factor(self) -> float | np.ndarray:
        """The BYM2 scaling factor: the geometric mean of the diagonal of H+.

        A float for a connected graph. Otherwise an array that gives each area the factor of its
        component (1 for an island), so ``phi / sqrt(scaling_factor)`` is right in both cases.
        """
        factors = self._operator.scaling_factors
        return float(factors[0]) if len(factors) == 1 else factors[self._operator.labels]

    def __repr__(self) -> str:
        counts = {"area": self.n, "edge": self.n_edges, "component": self.n_components}
        if self.islands:
            counts["island"] = len(self.islands)
        parts = (f"{count} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())
        return f"ArealGraph({', '.join(parts)})"


def as_graph(W: Any) -> ArealGraph:
    """The graph of any `W=` argument; it must have an edge to carry a spatial effect."""
    graph = W if isinstance(W, ArealGraph) else ArealGraph(W)
    if graph.n_edges == 0:
        raise ValueError(
            f"None of the {graph.n} areas in W has a neighbour, so there is no spatial effect. "
            "Check the weights, or that the polygons touch."
        )
    return graph


def warn_if_disconnected(graph: ArealGraph) -> None:
    if graph.n_components == 1:
        return
    sizes = listing(sorted(graph._operator.sizes, reverse=True))
    islands = f"; the islands are {listing(graph.islands)}" if graph.islands else ""
    warn(
        f"The graph has {graph.n_components} components, of {sizes} areas{islands}. The spatial "
        "effect sums to zero on each and is zero on an island, so differences between components "
        "count as noise, which can move the estimates. If they are related, add edges to W.",
        DisconnectedGraphWarning,
    )
