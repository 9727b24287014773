"""A regression's inputs as the plain values that a saved fit holds."""

from typing import Any

from pymc_icar.data._data import RegressionData, TableRows
from pymc_icar.data._effects import Effect, Structure
from pymc_icar.data._stored_coding import StoredCoding
from pymc_icar.engines._rows import Rows
from pymc_icar.graph._record import graph_record, restored_graph
from pymc_icar.graph._use import laplacian_of

Record = dict[str, Any]
"""Its keys are part of the file format, and its values are those that results/_encoding takes."""

_DATA = (
    *("formula", "ids", "geometry", "response", "responses", "fitted", "sources"),
    *("log_exposure", "fractional"),
)
_ROWS = ("index", "area", "X", "weights", "offset", "trials")
_EFFECT = ("label", "codes", "slope", "values", "trend")
_CODING = ("names", "sample", "coded_sample", "offset", "coefficients", "has_offset", "kept_state")


def _fields(value: Any, names: tuple[str, ...]) -> Record:
    return {name: getattr(value, name) for name in names}


def _effect_record(effect: Effect) -> Record:
    return _fields(effect, _EFFECT) | {"structures": [s._asdict() for s in effect.structures]}


def _restored_effect(record: Record) -> Effect:
    structures = tuple(Structure(**each) for each in record["structures"])
    return Effect(structures=structures, **{name: record[name] for name in _EFFECT})


def data_record(data: RegressionData) -> Record:
    terms = [[sorted(factors), columns] for factors, columns in data.coding.term_columns.items()]
    return _fields(data, _DATA) | {
        "suppressed": data.suppressed,
        "rows": _fields(data.table, _ROWS),
        "effects": list(map(_effect_record, data.table.effects)),
        "coding": _fields(data.coding, _CODING) | {"terms": terms},
        "graph": graph_record(data.graph),
    }


def restored_data(record: Record) -> RegressionData:
    graph, fitted = restored_graph(record["graph"]), record["fitted"]
    # Earlier files lack the effects and "suppressed".
    effects = tuple(map(_restored_effect, record.get("effects", ())))
    table = TableRows(**{name: record["rows"][name] for name in _ROWS}, effects=effects)
    coding = StoredCoding(
        formula=record["formula"],
        term_columns={frozenset(factors): own for factors, own in record["coding"]["terms"]},
        **{name: record["coding"][name] for name in _CODING},
    )
    rows = Rows(laplacian_of(graph), table.area[fitted], table.weights[fitted])
    own = {name: record[name] for name in _DATA}
    own["suppressed"] = record.get("suppressed")
    return RegressionData(graph=graph, table=table, coding=coding, rows=rows, **own)
