"""Which engine is the faster for a graph and its rows."""

from pymc_icar.engines._base import Engine
from pymc_icar.engines._design import Design
from pymc_icar.engines._rows import Rows
from pymc_icar.engines._spectral import SpectralEngine

ENGINES = ("auto", "spectral", "sparse")
_SPARSE_FROM_AREAS = 600
# With more of the pairs linked, a factor is nearly dense and is needed many times.
_DENSEST = 0.025


def faster_engine(rows: Rows) -> str:
    """It ignores what is already computed, so that a seed always gives the same result."""
    laplacian = rows.laplacian
    if rows.plain and laplacian.lattice is not None:
        return "spectral"
    small = laplacian.n < (_SPARSE_FROM_AREAS if rows.plain else _SPARSE_FROM_AREAS / 2)
    return "spectral" if small or laplacian.adjacency.nnz > _DENSEST * laplacian.n**2 else "sparse"


def make_engine(design: Design, name: str = "auto", progressbar: bool = True) -> Engine:
    if (faster_engine(design.rows) if name == "auto" else name) == "spectral":
        return SpectralEngine(design, progressbar)
    # Imported late: small maps need no compiled code.
    from pymc_icar.engines._sparse import SparseEngine

    return SparseEngine(design, progressbar)
