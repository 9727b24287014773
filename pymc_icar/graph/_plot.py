"""A graph drawn over its map."""

from typing import Any

import numpy as np
import scipy.sparse as sp


def draw_graph(
    adjacency: sp.csr_array,
    geometry: Any,
    lattice_shape: tuple[int, int] | None,
    added: np.ndarray,
    ax: Any,
) -> Any:
    """`added` has a row of two positions for each edge to set apart."""
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection

    if ax is None:
        _, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    width = min(1.0, 15 / np.sqrt(adjacency.shape[0]))
    if geometry is not None:
        geometry.plot(ax=ax, color="0.93", edgecolor="0.7", linewidth=width / 2)
        points = geometry.make_valid().representative_point().get_coordinates().to_numpy()
    elif lattice_shape is not None:
        points = np.argwhere(np.ones(lattice_shape))[:, ::-1] * [1, -1]
        ax.set_aspect("equal")
    edges = np.column_stack(sp.triu(adjacency + adjacency.T, format="coo").coords)
    ax.add_collection(LineCollection(list(points[edges]), color="C0", linewidth=width))
    if len(added):
        ax.add_collection(LineCollection(list(points[added]), color="C1", lw=2, label="Added"))
    if len(islands := np.setdiff1d(np.arange(len(points)), edges)):
        ax.scatter(*points[islands].T, color="C3", s=25, zorder=3, label="Islands")
    if len(added) or len(islands):
        ax.legend()
    ax.autoscale_view()
    ax.set_axis_off()
    return ax
