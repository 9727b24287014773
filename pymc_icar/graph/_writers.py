"""The text of the GAL and INLA files that a graph is saved as."""

import re

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import listing

_FIELD = re.compile(r'[^\s;"#][^\s;"]*')


def _neighbour_lists(adjacency: sp.csr_array, labels: np.ndarray) -> list[np.ndarray]:
    if (adjacency.data != 1).any():
        raise ValueError(
            "GAL and INLA files hold no weights, and this graph has some. To write its links "
            "alone, use ArealGraph(graph.adjacency > 0, graph.ids)."
        )
    return np.split(labels[adjacency.indices], adjacency.indptr[1:-1])


def format_gal(adjacency: sp.csr_array, ids: pd.Index) -> str:
    labels = np.array([str(label) for label in ids], dtype=object)
    if unfit := [label for label in labels if not _FIELD.fullmatch(label)]:
        raise ValueError(
            f"The ids {listing(unfit)} cannot be written to a GAL file, which ends an id at a "
            "space, semicolon or quote. Give others with ArealGraph(graph, ids)."
        )
    column = str(ids.name) if _FIELD.fullmatch(str(ids.name or "")) else "-"
    records = zip(labels, _neighbour_lists(adjacency, labels), strict=True)
    lines = (f"{label} {len(others)}\n{' '.join(others)}\n" for label, others in records)
    return f"0 {len(ids)} map {column}\n" + "".join(lines)


def format_inla(adjacency: sp.csr_array) -> str:
    labels = np.arange(1, adjacency.shape[0] + 1).astype(str)
    records = zip(labels, _neighbour_lists(adjacency, labels), strict=True)
    lines = (" ".join([label, str(len(others)), *others]) + "\n" for label, others in records)
    return f"{len(labels)}\n" + "".join(lines)
