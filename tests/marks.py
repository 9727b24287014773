"""Marks for single cases of a parametrised test."""

import pytest


def slow(*values, **options):
    """A case that the quick loop leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)
