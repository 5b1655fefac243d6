"""Leaving most of a test's parameters to `make validate`."""

import pytest


def slow_except(values, *quick):
    """The parameters, of which all but those named are marked as slow."""
    assert all(value in values for value in quick)
    return [
        value
        if value in quick
        else pytest.param(*value if type(value) is tuple else [value], marks=pytest.mark.slow)
        for value in values
    ]
