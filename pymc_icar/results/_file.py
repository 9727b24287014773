"""The netCDF file of a fit: ArviZ's groups, and one of our own. docs/saving.md has the format."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from pymc_icar import __version__
from pymc_icar._compat import groups_of, make_idata
from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import track
from pymc_icar.data._record import Record
from pymc_icar.results._encoding import Encoder, decode

FORMAT_VERSION = 1
HDF5_START = b"\x89HDF\r\n\x1a\n"
_GROUP = "pymc_icar"
_VERSION = "pymc_icar_format_version"
_WRITER = "pymc_icar_version"
_BYTES_A_WRITE = 2**25


def _own_group(record: Record) -> xr.Dataset:
    encoder = Encoder()
    text = json.dumps(encoder.encode(record), separators=(",", ":"))
    arrays = encoder.arrays | {"record": np.frombuffer(text.encode(), np.uint8)}
    return xr.Dataset(
        {
            name: ([f"axis{axis}_{size}" for axis, size in enumerate(values.shape)], values)
            for name, values in arrays.items()
        }
    )


def _add_group(file: h5netcdf.File, name: str, group: xr.Dataset) -> None:
    checked = {
        variable: {"fletcher32": True}
        for variable, values in group.variables.items()
        if values.dtype.kind in "biuf" and values.ndim and values.size
    }
    # Through a store, since to_netcdf of older xarray writes no groups to memory.
    store = xr.backends.H5NetCDFStore(file, None if name == "/" else name, "a")
    try:
        group.drop_encoding().dump_to_store(store, encoding=checked)
    except MemoryError:
        raise
    except Exception as error:  # h5netcdf has classes of its own.
        raise ValueError(
            f"netCDF cannot hold the group {name!r} of .idata: {error} Take out or convert what "
            "was added to it."
        ) from error


def _in_memory(groups: dict[str, xr.Dataset]) -> memoryview:
    """HDF5 recovers badly from a full disk or Ctrl-C, so it never sees the disk."""
    floats = sum(group.nbytes for group in groups.values()) // 8
    require_floats(floats + floats // 4, "Saving this fit", "Fit with fewer draws.")
    buffer = BytesIO()
    with h5netcdf.File(buffer, "w", decode_vlen_strings=True) as file:
        for name in track(list(groups), "Encoding"):
            _add_group(file, name, groups[name])
    return buffer.getbuffer()


def _replace(path: Path, content: memoryview) -> None:
    partial = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        with partial.open("xb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            for part in track(chunks(len(content), 1, _BYTES_A_WRITE), "Saving"):
                file.write(content[part])
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | PathLike):
        raise TypeError(
            f'path is the name of a file, such as "fit.nc", not a {type(path).__name__}.'
        )
    if str(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f'{path} names a folder. Name a file, such as "{path}fit.nc".')
    return Path(path).expanduser()


def write(path: str | PathLike[str], record: Record, idata: Any) -> None:
    target = checked_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        kind = IsADirectoryError if target.is_dir() else OSError
        raise kind(f'Cannot save to {path}: it is not a file. Name one, such as "fit.nc".')
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot save to {path}: it is read-only. Give another name.")
    root = xr.Dataset(attrs=idata.attrs | {_VERSION: FORMAT_VERSION, _WRITER: __version__})
    content = _in_memory({"/": root, **groups_of(idata), _GROUP: _own_group(record)})
    try:
        _replace(target, content)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot save {len(content) / 1e6:,.1f} MB to {path}: {error.strerror or error}. Any "
            "earlier file of that name is unchanged. Make room, or save elsewhere.",
        ) from error


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Bytes that were changed can make a reader raise anything."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        cause = "is damaged"
        if "truncated file" in str(error) or path.stat().st_size < 512:
            cause = "is truncated, as by a copy or a download that did not finish"
        raise ValueError(
            f"{path} {cause} ({type(error).__name__}: {error}). Restore it from a copy, or fit "
            "and save again."
        ) from error


def _check_format(path: Path, groups: dict[str, xr.Dataset]) -> None:
    attrs = groups["/"].attrs
    version = attrs.get(_VERSION)
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, written by pymc_icar {attrs.get(_WRITER)}, "
            f"which is newer: this release reads up to version {FORMAT_VERSION}. Upgrade pymc_icar."
        )
    if _GROUP not in groups:
        held = "a netCDF or HDF5 file of another program"
        if "posterior" in groups:
            held = "draws alone, as idata.to_netcdf writes them, which arviz.from_netcdf opens"
        raise ValueError(f"{path} is not a saved fit: it is {held}. Write fits with Fit.save.")
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(
            f"{path} has no valid format version ({_VERSION} is {version!r}), so another program "
            "has rewritten it. Load the file that Fit.save wrote."
        )


def read(path: Path) -> tuple[Record, Any]:
    """The record, and the draws in this ArviZ's container."""
    with ExitStack() as stack:
        with damage_named(path):
            file = stack.enter_context(path.open("rb"))
            opened = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", cache=False)
        for group in opened.values():
            stack.callback(group.close)
        groups = {name.strip("/") or "/": group for name, group in opened.items()}
        _check_format(path, groups)
        floats = sum(group.nbytes for group in groups.values()) // 8
        require_floats(floats, f"Loading {path}", "Use a machine with more memory.")
        with damage_named(path):
            own, root = groups.pop(_GROUP), groups.pop("/")
            text = own["record"].to_numpy().tobytes()
            record = decode(json.loads(text), lambda name: own[name].to_numpy())
            loaded = {
                name: groups[name].load().drop_encoding() for name in track(list(groups), "Loading")
            }
    idata = make_idata(loaded)
    idata.attrs = {
        key: value for key, value in root.attrs.items() if key not in (_VERSION, _WRITER)
    }
    return record, idata
