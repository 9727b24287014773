import os
import signal

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# PyMC asks for a device a chain when it first samples with JAX, which is too late if JAX has run.
os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=100")
# A shell starts a background job, as in CI, with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="module", params=["spectral", "qdldl", "cholmod"])
def engine(request):
    """The value for engine=, with each sparse solver in turn."""
    if request.param == "spectral":
        yield "spectral"
        return
    if request.param == "cholmod":
        pytest.importorskip("cvxopt", reason="the cholmod extra is not installed")
    with pytest.MonkeyPatch.context() as patch:
        least = 0 if request.param == "cholmod" else float("inf")
        patch.setattr("pymc_icar.graph._cholesky.CHOLMOD_FROM_AREAS", least)
        yield "sparse"
