import os

import pytest
from hypothesis import HealthCheck, settings

from kronflow.model.wording import flags_spelled

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def messages_as_in_a_terminal():
    """Tests quote messages with their flags. test_options.py covers their keywords."""
    with flags_spelled():
        yield
