"""What earlier releases stored opens to the same numbers, and their programs still run."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import pytest

import pymc_icar as pmi
from pymc_icar.results._file import FORMAT_VERSION
from tests.stored import program
from tests.stored.objects import (
    FITS,
    OBJECTS,
    WITH_SPLINES,
    assert_same_readings,
    graph,
    readings,
    recorded_readings,
    table,
    write_approximation,
    write_files,
    write_pickles,
    write_pickles_with_splines,
    write_propagated,
)
from tests.stored.releases import OTHER_PYTHON, run_at

pytestmark = pytest.mark.slow
in_each_state = pytest.mark.parametrize("state", ["new", "used"])
# The commit that introduced each version of the file format.
FORMATS = {1: "951f468"}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    return run_at("a4d8962", folder, write_pickles, program.write_results)


@pytest.fixture(scope="module")
def last_with_splines(tmp_path_factory):
    """Its pickles also hold the classes of a parsed formula."""
    folder = tmp_path_factory.mktemp("later")
    return run_at("7ea8190", folder, write_pickles_with_splines, python=OTHER_PYTHON)


@pytest.fixture(scope="module", params=FORMATS)
def saved(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(f"format{request.param}")
    return run_at(FORMATS[request.param], folder, write_files, python=OTHER_PYTHON)


def _with_an_exact_refit(recorded):
    """The best model is fitted anew on reading, and that release's fit is off by 1e-8."""
    spectral = pmi.select("y ~ x + w", table(), graph(), engine="spectral")
    exact = recorded | {k: v for k, v in readings(spectral).items() if k.startswith("best")}
    assert_same_readings(exact, recorded, 1e-7)
    return exact


def test_every_format_has_its_commit():
    assert list(FORMATS) == list(range(1, FORMAT_VERSION + 1))


@in_each_state
@pytest.mark.parametrize("name", FITS)
def test_a_file_opens_to_the_same_numbers(saved, name, state):
    opened = pmi.load(saved / f"{name}.{state}.nc")
    assert_same_readings(readings(opened), recorded_readings(saved, name), 1e-7)


@in_each_state
@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_opens_to_the_same_numbers(first, name, state):
    opened = pickle.loads((first / f"{name}.{state}.pkl").read_bytes())
    expected = recorded_readings(first, name)
    if name == "search":
        expected = _with_an_exact_refit(expected)
    assert_same_readings(readings(opened), expected)
    assert b"scipy" not in pickle.dumps(opened)


@in_each_state
@pytest.mark.parametrize("name", WITH_SPLINES)
def test_a_pickle_from_another_environment_is_rescued(last_with_splines, name, state):
    opened = pmi.load(last_with_splines / f"{name}.{state}.pkl", allow_pickle=True)
    assert_same_readings(readings(opened), recorded_readings(last_with_splines, name), 1e-7)


@pytest.mark.parametrize("name", FITS)
def test_an_old_pickle_becomes_a_file(first, name, tmp_path):
    pmi.load(first / f"{name}.used.pkl", allow_pickle=True).save(tmp_path / "fit.nc")
    assert_same_readings(readings(pmi.load(tmp_path / "fit.nc")), recorded_readings(first, name))


@pytest.mark.filterwarnings("ignore:'pymc_icar.__main__' found in sys.modules")
def test_a_program_gives_the_same_numbers(first, tmp_path):
    assert_same_readings(program.results(tmp_path), recorded_readings(first, "program"), 1e-6)
    plt.close("all")


def test_a_fit_by_expectation_propagation_from_before_terms_opens(tmp_path):
    run_at("e7ec0b7", tmp_path, write_propagated)
    pickled = pickle.loads((tmp_path / "bym2.pkl").read_bytes())
    for opened in pmi.load(tmp_path / "bym2.nc"), pickled:
        assert opened.method == "ep"
        assert_same_readings(readings(opened), recorded_readings(tmp_path, "bym2"), 1e-7)


def test_a_result_of_ep_from_its_first_release_opens(tmp_path):
    run_at("75ee951", tmp_path, write_approximation)
    opened = pickle.loads((tmp_path / "block.pkl").read_bytes())
    assert_same_readings(readings(opened), recorded_readings(tmp_path, "block"))


def test_draws_that_were_saved_for_arviz_open(first):
    posterior = az.from_netcdf(first / "draws.nc").posterior
    assert list(posterior["coef"].to_numpy()[:2]) == ["Intercept", "x"]
    assert posterior["tau"].shape == (1, 5)
