"""The Gaussian posterior against an engine: exact, SGS, SPM, ML, and their priors. Internal."""
