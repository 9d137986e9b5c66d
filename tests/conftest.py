"""`make test` leaves out the tests that are marked `long`, and `make test-long` runs them."""

import itertools

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that is marked `sampled(n)` is long for all but n of its cases, evenly spread."""
    for _, group in itertools.groupby(items, lambda item: item.nodeid.partition("[")[0]):
        cases = list(group)
        if sampled := cases[0].get_closest_marker("sampled"):
            (count,) = sampled.args
            # Adding k keeps the choice from falling in step with the last parameter.
            kept = {(k * (len(cases) // count) + k) % len(cases) for k in range(count)}
            for case in (case for k, case in enumerate(cases) if k not in kept):
                case.add_marker("long")
