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


@pytest.fixture(autouse=True, scope="session")
def empty_tables_are_copied():
    """pandapower builds every new net's empty tables column by column, which is slow."""
    from pandapower import pandapowerNet

    build, known = pandapowerNet.create_dataframes, {}

    def copied(structure):
        for name, columns in structure.items():
            if isinstance(columns, dict):
                if (key := repr(columns)) not in known:
                    known[key] = build({name: columns})[name]
                structure[name] = known[key].copy()
        return structure

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pandapowerNet, "create_dataframes", staticmethod(copied))
        yield
