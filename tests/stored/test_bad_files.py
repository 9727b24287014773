"""Saves that fail, and files that are not a saved fit."""

import errno
import gzip
import json
import os
import pickle
import stat
from io import BytesIO

import h5py
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_icar as pmi
from pymc_icar._compat import set_group
from tests.stored import objects


@pytest.fixture(scope="module")
def result():
    return objects.fit()


@pytest.fixture(scope="module")
def content(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "fit.nc"
    result.save(str(path))
    return path.read_bytes()


@pytest.fixture
def path(content, tmp_path):
    (tmp_path / "crime.nc").write_bytes(content)
    return tmp_path / "crime.nc"


def assert_whole(path, content):
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


def assert_refused(path, cause, **options):
    with pytest.raises(ValueError, match=rf"crime\.nc .*{cause}"):
        pmi.load(path, **options)


@pytest.mark.parametrize("during", ["xarray.Dataset.dump_to_store", "os.fsync", "os.replace"])
def test_an_interrupted_save_leaves_the_earlier_file(during, path, content, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    other = objects.fit("y ~ w")
    with monkeypatch.context() as patch:
        patch.setattr(during, interrupt)
        with pytest.raises(KeyboardInterrupt):
            other.save(path)
    assert_whole(path, content)
    other.save(path)
    assert pmi.load(path).formula == "y ~ w"


def test_a_full_disk_leaves_the_earlier_file(result, path, content):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(content) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"crime\.nc.*earlier file .* unchanged") as caught:
            result.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert_whole(path, content)


def test_what_netcdf_cannot_hold_is_named(path, content):
    other = objects.fit()
    set_group(other.idata, "notes", xr.Dataset({"n": 1}, attrs={"by": {"a": 1}}))
    with pytest.raises(ValueError, match=r"group 'notes' of \.idata"):
        other.save(path)
    assert_whole(path, content)


def test_work_too_large_for_memory_is_refused(result, path, content, monkeypatch):
    monkeypatch.setattr("pymc_icar._memory._CHUNK_FLOATS", 1)
    monkeypatch.setattr("pymc_icar._memory.available_bytes", lambda: 100)
    with pytest.raises(MemoryError, match="Saving this fit"):
        result.save(path)
    with pytest.raises(MemoryError, match=r"Loading .*crime\.nc"):
        pmi.load(path)
    assert_whole(path, content)


@pytest.mark.skipif(os.name != "posix", reason="links and modes are POSIX's")
def test_a_link_and_the_permissions_are_kept(path):
    path.chmod(0o640)
    link = path.with_name("latest.nc")
    link.symlink_to(path)
    objects.fit("y ~ w").save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert pmi.load(path).formula == "y ~ w"


def test_a_path_that_is_no_file_is_named(result, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent"):
        result.save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError, match="not a file"):
        result.save(tmp_path)
    with pytest.raises(IsADirectoryError, match="names a folder"):
        result.save(f"{tmp_path}/new/")
    with pytest.raises(TypeError, match="not a BytesIO"):
        result.save(BytesIO())
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        pmi.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("kept", [0, 4, 8, 40, 600, 50_000, -1])
def test_a_truncated_file(kept, path, content):
    path.write_bytes(content[:kept])
    assert_refused(path, "truncated")


def test_a_changed_number(result, path, content):
    number = result.idata.posterior["tau"].to_numpy()[0, 3].tobytes()
    for at in (content.index(number), content.rindex(number), content.index(b'"effects_seed"')):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        assert_refused(path, "is damaged")


def test_foreign_files(result, path):
    path.write_text("id,y\n1,2\n")
    assert_refused(path, "not a netCDF-4 file")
    assert_refused(path, "not a netCDF-4 file", allow_pickle=True)
    path.write_bytes(gzip.compress(b"RDX3"))
    assert_refused(path, "is compressed")
    joblib.dump(result, path)
    assert_refused(path, "needs joblib.load", allow_pickle=True)
    result.idata.to_netcdf(str(path))
    assert_refused(path, "draws alone.*from_netcdf")
    with h5py.File(path, "w") as file:
        file["heights"] = np.eye(2, 3)
    assert_refused(path, "another program")


@pytest.mark.parametrize(
    ("version", "cause"), [(2, "format version 2.*newer.*Upgrade"), ("x", "no valid format")]
)
def test_another_format(version, cause, path):
    with h5py.File(path, "r+") as file:
        assert file.attrs["pymc_icar_format_version"] == 1
        file.attrs["pymc_icar_format_version"] = version
    assert_refused(path, cause)


def rewrite(path, change):
    groups = {name: group.load() for name, group in xr.open_groups(path).items()}
    for group in groups.values():
        group.close()
    record = json.loads(groups["/pymc_icar"]["record"].to_numpy().tobytes())
    change(record)
    text = np.frombuffer(json.dumps(record).encode(), np.uint8)
    groups["/pymc_icar"] = groups["/pymc_icar"].assign(record=("text", text))
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


def test_effects_are_keyed_by_term_and_a_new_kind_of_fit_asks_for_an_upgrade(path):
    def change(record):
        assert list(record["posterior"]["effects"]) == ["phi"]
        record["posterior"]["kind"] = "future"

    rewrite(path, change)
    assert_refused(path, "'future', from a newer release")


def test_a_file_cannot_name_a_function(path):
    rewrite(path, lambda record: record.update(progressbar={"$": ["os.getcwd"]}))
    assert_refused(path, "is damaged")


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("The pickle was opened.",)


@pytest.mark.parametrize("protocol", range(2, 6))
def test_a_pickle_is_opened_only_if_allowed(protocol, result, path):
    path.write_bytes(pickle.dumps(Tripwire(), protocol))
    assert_refused(path, "is a pickle.*allow_pickle=True")
    path.write_bytes(pickle.dumps({"fits": [result]}, protocol))
    (opened,) = pmi.load(path, allow_pickle=True)["fits"]
    pd.testing.assert_frame_equal(opened.summary(), result.summary())


def test_pickles_that_hold_no_fit(result, path):
    path.write_bytes(pickle.dumps(result)[:-100])
    assert_refused(path, "truncated", allow_pickle=True)
    path.write_bytes(pickle.dumps([1, 2]))
    assert_refused(path, "a pickle of a list", allow_pickle=True)
    with pytest.raises(ValueError, match="True or False"):
        pmi.load(path, allow_pickle="no")


def test_splines_in_a_state_that_this_scipy_cannot_read_are_rescued(result, path, monkeypatch):
    expected = result.summary()
    monkeypatch.setattr("pymc_icar.gaussian._grid.GridDensity.__getstate__", lambda own: vars(own))
    monkeypatch.setattr("scipy.interpolate.BSpline.__getstate__", lambda _: "of another SciPy")
    path.write_bytes(pickle.dumps(result))
    with pytest.raises((pickle.UnpicklingError, ValueError, TypeError)):
        pickle.loads(path.read_bytes())
    pd.testing.assert_frame_equal(pmi.load(path, allow_pickle=True).summary(), expected)
