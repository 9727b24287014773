"""A fit back from its file."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from pymc_icar._progress import obeys_progressbar
from pymc_icar.data._data import RegressionData
from pymc_icar.data._record import Record, restored_data
from pymc_icar.models._autologistic_result import SolvedExchange, SolvedPseudolikelihood
from pymc_icar.models._ep_result import SolvedByEP
from pymc_icar.models._gaussian import StoredGaussian
from pymc_icar.models._sampled import SolvedByDraws
from pymc_icar.models._term_result import TermsByDraws, TermsByEP
from pymc_icar.regression._old_pickles import unpickled
from pymc_icar.results._file import HDF5_START, checked_path, damage_named, read
from pymc_icar.results._fit import restored_fit
from pymc_icar.results._solved import Solved

_KINDS: dict[str, Callable[[RegressionData, Record], Solved]] = {
    "gaussian": StoredGaussian,
    "draws": SolvedByDraws.restored,
    "extended_draws": SolvedByDraws.restored,
    "ep": SolvedByEP.restored,
    "terms_ep": TermsByEP.restored,
    "terms_draws": TermsByDraws.restored,
    "pseudolikelihood": SolvedPseudolikelihood.restored,
    "exchange": SolvedExchange.restored,
}
_PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_COMPRESSED_STARTS = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04")


def _not_netcdf(path: Path, start: bytes) -> ValueError:
    if start.startswith(_PICKLE_STARTS):
        return ValueError(
            f"{path} is a pickle, and opening a pickle can run any code. If you trust it, pass "
            "allow_pickle=True, and then write it with Fit.save."
        )
    if start.startswith(_COMPRESSED_STARTS):
        return ValueError(
            f"{path} is not a saved fit: it is compressed. If it holds one, or a pickle, "
            "decompress it first. R's files cannot be read."
        )
    if HDF5_START.startswith(start):
        return ValueError(f"{path} is empty or truncated. Restore it from a copy.")
    return ValueError(
        f"{path} is not a saved fit: it is not a netCDF-4 file, and starts with {start!r}. Pass a "
        "file that Fit.save wrote."
    )


@obeys_progressbar
def load(path: str | PathLike[str], *, allow_pickle: bool = False, progressbar: bool = True) -> Any:
    """Read the :class:`Fit` that :meth:`Fit.save` wrote, on any PyMC, SciPy or later release.

    Nothing is fitted again, and no code from the file is run. Its formula, which is code, is
    evaluated only when you pass `new_data` to :meth:`Fit.predict`: read ``.formula`` first if the
    file came from a stranger.

    Parameters
    ----------
    path : str or path
    allow_pickle : bool
        Also open a pickle of this package's results, even one from another SciPy or ArviZ, and
        return what it holds. A pickle can run any code, so allow only your own.
    progressbar : bool
        For the loading. The fit keeps its own setting.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_icar as pmi, tempfile
    >>> table = pd.DataFrame({"y": np.random.default_rng(1).normal(size=25).cumsum()})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pmi.fit("y ~ 1", table, pmi.ArealGraph.lattice(5, 5)).save(f"{folder}/fit.nc")
    ...     pmi.load(f"{folder}/fit.nc").formula
    'y ~ 1'
    """
    if not isinstance(allow_pickle, bool):
        raise ValueError(f"allow_pickle is True or False, not {allow_pickle!r}.")
    path = checked_path(path)
    with path.open("rb") as file:
        start = file.read(len(HDF5_START))
    if allow_pickle and start.startswith(_PICKLE_STARTS):
        return unpickled(path)
    if start != HDF5_START:
        raise _not_netcdf(path, start)
    record, idata = read(path)
    with damage_named(path):
        kind = record["posterior"]["kind"]
    if kind not in _KINDS:
        raise ValueError(
            f"{path} holds a kind of fit, {kind!r}, from a newer release. Upgrade pymc_icar."
        )
    with damage_named(path):
        solved = _KINDS[kind](restored_data(record["data"]), record["posterior"])
        return restored_fit(solved, record, idata)
