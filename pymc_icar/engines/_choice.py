"""Which engine is the faster for a graph and its rows."""

from pymc_icar.engines._design import Design
from pymc_icar.engines._icar import ICAREngine
from pymc_icar.engines._rows import Rows
from pymc_icar.engines._spectral import SpectralEngine
from pymc_icar.graph._spectrum import is_small_or_dense

ENGINES = ("auto", "spectral", "sparse")


def faster_engine(rows: Rows) -> str:
    """It ignores what is already computed, so that a seed always gives the same result."""
    laplacian = rows.laplacian
    if rows.plain and laplacian.lattice is not None:
        return "spectral"
    dense = is_small_or_dense(laplacian.n, laplacian.adjacency.nnz, 1 if rows.plain else 2)
    return "spectral" if dense else "sparse"


def make_engine(design: Design, name: str = "auto") -> ICAREngine:
    if (faster_engine(design.rows) if name == "auto" else name) == "spectral":
        return SpectralEngine(design)
    # Imported late: small maps need no compiled code.
    from pymc_icar.engines._sparse import SparseEngine

    return SparseEngine(design)
