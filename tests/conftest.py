import os

import matplotlib
from hypothesis import settings

matplotlib.use("Agg")
os.environ.setdefault("JAX_PLATFORMS", "cpu")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")
