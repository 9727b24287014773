from tests.distributions.helpers import interpreted  # noqa: F401
