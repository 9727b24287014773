"""Neighbourhoods: build, check, components, spectrum. Internal."""
