"""What earlier releases stored opens to the same numbers, and their programs still run."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import pytest

from tests.stored import program
from tests.stored.objects import (
    OBJECTS,
    assert_same_readings,
    readings,
    recorded_readings,
    write_pickles,
)
from tests.stored.releases import run_at

# The first release, and each later one whose pickles hold other classes.
RELEASES = ["a4d8962", "7ea8190"]


@pytest.fixture(scope="module", params=RELEASES)
def written(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    return run_at(request.param, folder, write_pickles, program.write_results)


@pytest.mark.parametrize("state", ["new", "used"])
@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle_opens_to_the_same_numbers(written, name, state):
    opened = pickle.loads((written / f"{name}.{state}.pkl").read_bytes())
    assert_same_readings(readings(opened), recorded_readings(written, name))


@pytest.mark.filterwarnings("ignore:'pymc_icar.__main__' found in sys.modules")
def test_a_program_gives_the_same_numbers(written, tmp_path):
    assert_same_readings(program.results(tmp_path), recorded_readings(written, "program"), 1e-6)
    plt.close("all")


def test_draws_that_were_saved_for_arviz_open(written):
    posterior = az.from_netcdf(written / "draws.nc").posterior
    assert list(posterior["coef"].to_numpy()[:2]) == ["Intercept", "x"]
    assert posterior["tau"].shape == (1, 5)
