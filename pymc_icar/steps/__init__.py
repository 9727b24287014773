"""Inference on a PyMC model: the SGS step and the Laplace approximation. Internal."""
