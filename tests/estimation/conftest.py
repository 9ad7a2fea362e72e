from dataclasses import replace

import pytest

from jwc import _plan


@pytest.fixture(autouse=True)
def _two_threads():
    """Passes are shared out as on a machine with two cores, whatever this worker has."""
    with _plan.following(replace(_plan.current_plan(), cores=2)):
        yield
