"""Marks for single cases of a parametrised test."""

import pytest


def slow(*values, **options):
    """A case that the quick loop leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def one_stack(*values, **options):
    """A slow case, which CI runs on PyMC 6 alone."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.one_stack], **options)
