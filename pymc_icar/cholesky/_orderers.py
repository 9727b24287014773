"""Two libraries' orders of elimination, and a child process to wait for the long ones in.

Both hold the GIL and cannot be stopped, and METIS reseeds the C library's random numbers. In a
process of its own neither reaches the user. This module is that process's program.
"""

import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import scipy.sparse as sp

from pymc_icar._progress import stop_if_abandoned

_CHILD = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"


def _superlu_places(dominant: sp.sparray, method: str) -> np.ndarray:
    """SciPy offers an ordering only with a factor, so this asks for one that drops every entry."""
    from scipy.sparse.linalg import spilu

    settings = {"diag_pivot_thresh": 0.0, "panel_size": 1, "options": {"SymmetricMode": True}}
    return spilu(sp.csc_array(dominant), 1.0, 1.0, permc_spec=method, **settings).perm_c


def minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """The quickest on a map. With many distant links its time grows as the areas squared."""
    dominant = graph + sp.diags_array(1e3 * (1.0 + np.diff(graph.indptr)))
    return np.argsort(_superlu_places(dominant, "MMD_AT_PLUS_A"))


def approximate_minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """Nearly linear in time on any graph. COLAMD orders B' B, so B gets a row for each edge."""
    n, edges = graph.shape[0], sp.triu(graph, 1, format="coo")
    size, rows = n + edges.nnz, np.tile(n + np.arange(edges.nnz), 2)
    B = sp.csc_array((np.full(len(rows), 1e-3), (rows, np.concatenate(edges.coords))), (size, size))
    return np.argsort(_superlu_places(B + sp.eye_array(size), "COLAMD")[:n])


def _nested_dissection(graph: sp.csr_array) -> np.ndarray:
    import pymetis

    starts, neighbours = (
        each.astype(pymetis.zero_copy_dtype()) for each in (graph.indptr, graph.indices)
    )
    # More passes of refinement take a sixth longer, and gain no fill on a map.
    options = pymetis.Options(niter=1)
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours), options=options)
    return np.array(order)


def _has_metis() -> bool:
    """It has no wheels for Windows, or for Linux on Arm."""
    return find_spec("pymetis") is not None


def _serve() -> None:
    # Python's own handler would wait for the library.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    method, graph = pickle.load(sys.stdin.buffer)
    sys.stdout.buffer.write(method(graph).astype(np.int64).tobytes())


def _can_start_python() -> bool:
    """In QGIS, or in a frozen program, `sys.executable` would start the application again."""
    return Path(sys.executable or "").name.lower().startswith("python") and not hasattr(
        sys, "frozen"
    )


def _ask_child(method: Callable[[sp.csr_array], np.ndarray], graph: sp.csr_array) -> bytes:
    with TemporaryFile() as question, TemporaryFile() as answer:
        pickle.dump((method, graph), question)
        question.seek(0)
        command = [sys.executable, "-c", _CHILD, *map(str, sys.path)]
        child = subprocess.Popen(command, stdin=question, stdout=answer, stderr=subprocess.DEVNULL)
        try:
            while child.poll() is None:
                stop_if_abandoned()
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.1)
        finally:
            child.kill()
            child.wait()
        answer.seek(0)
        return answer.read()


def order_in_child(graph: sp.csr_array) -> np.ndarray:
    """Nested dissection. Where METIS is absent or the child fails, approximate minimum degree."""
    n, answer = graph.shape[0], b""
    method = _nested_dissection if _has_metis() else approximate_minimum_degree
    if _can_start_python():
        with suppress(OSError):
            answer = _ask_child(method, graph)
    # What a customised Python prints as it starts comes first.
    order = np.frombuffer(answer[-8 * n :] if len(answer) >= 8 * n else b"", np.int64)
    if np.array_equal(np.sort(order), np.arange(n)):
        return order
    stop_if_abandoned()
    return approximate_minimum_degree(graph)
