"""A graph as the plain values that a saved fit holds."""

from typing import Any

from pymc_icar._pickling import SparseParts
from pymc_icar.graph._areal import ArealGraph

# From each name in a file to the attribute.
_ATTRIBUTES = {
    "lattice_shape": "_lattice_shape",
    "geometry": "_geometry",
    "fingerprints": "_fingerprints",
    "ordered": "_ordered",
    "listed": "_listed",
    "counts_from_one": "_counts_from_one",
    "added": "_added",
}


def graph_record(graph: ArealGraph) -> dict[str, Any]:
    others = {name: getattr(graph, attribute) for name, attribute in _ATTRIBUTES.items()}
    return {"weights": SparseParts.of(graph._weights)._asdict(), "ids": graph._ids} | others


def restored_graph(record: dict[str, Any]) -> ArealGraph:
    graph = ArealGraph.__new__(ArealGraph)
    graph._set(SparseParts(**record["weights"]).matrix(), record["ids"])
    for name, attribute in _ATTRIBUTES.items():
        setattr(graph, attribute, record[name])
    return graph
