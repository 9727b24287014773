"""PyMC distributions over the numerics. Internal."""
