"""Leaving the repeats of a slow test to `make test-long`."""

import pytest


def quick_only(cases, *positions):
    """Return the cases as parameters, of which `make test` runs only those at these positions."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else (case,)),
            marks=() if position in positions else pytest.mark.long,
        )
        for position, case in enumerate(cases)
    ]
