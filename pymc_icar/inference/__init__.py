"""Priors, the exact posterior, SGS and SPM, written against an engine. Internal."""
