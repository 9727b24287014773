"""Families, latent Gaussian effects, and the whitened sampler. Internal."""
