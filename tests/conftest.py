import gc
import os
import signal

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from tests.pymc_use import watching

# A core for each worker. NumPy reads these when it is first imported, so not above.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
# Under fastmath, PyTensor's fresh and cached code round differently, so one seed has two chains.
os.environ["PYTENSOR_FLAGS"] = f"numba__fastmath=False,{os.environ.get('PYTENSOR_FLAGS', '')}"
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# PyMC asks for a device a chain when it first samples with JAX, which is too late if JAX has run.
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=100")
# A shell starts a background job, as in CI, with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
# numba and PyTensor make so many objects that frequent garbage collection is slow.
gc.set_threshold(50_000)

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")
# Hypothesis would also draw on the literals in whichever of our modules are imported so far, so
# that a test's examples would change with the tests before it and with any edit to the package.
providers.is_local_module_file = lambda _: False

# Workers take whole files, in this order. While one compiles the count models' kernels, the other
# has work that needs none of them; short files come last, so that the two finish together.
_FIRST = [
    "tests/test_compiled.py",
    "tests/cholesky/",
    "tests/latent/",
    "tests/engines/",
    "tests/gaussian/",
    "tests/stored/",
]
_LAST = ["tests/data/", "tests/graph/", "pymc_icar/"]


def pytest_configure():
    import matplotlib

    matplotlib.use("Agg")


def pytest_collection_modifyitems(items):
    def rank(item):
        ranks = [*enumerate(_FIRST, -len(_FIRST)), *enumerate(_LAST, 1)]
        return next((k for k, start in ranks if item.nodeid.startswith(start)), 0)

    items.sort(key=rank)
    # What collection imported lives to the end.
    gc.freeze()


def _watched(item):
    if not item.get_closest_marker("without_pymc"):
        return (yield)
    with watching() as entered:
        result = yield
    if entered:
        pytest.fail(f"Drop the mark without_pymc: the test ran {entered[0]}.", pytrace=False)
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _watched(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _watched(item))


@pytest.fixture(scope="module", params=["spectral", "sparse"])
def engine(request):
    return request.param
