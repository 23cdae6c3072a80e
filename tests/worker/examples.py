"""Property tests that run briefly in `make test`, and at length in `make test-long`."""

import pytest
from hypothesis import given, settings


def for_examples(count, *strategies):
    """Run a test on a fifth of `count` examples, and on all of them under the marker `long`."""

    def decorate(test):
        lengths = [count // 5, pytest.param(count, marks=pytest.mark.long)]

        @pytest.mark.parametrize("examples", lengths)
        def run(examples):
            settings(max_examples=examples)(given(*strategies)(test))()

        return run

    return decorate
