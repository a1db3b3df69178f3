import math

import pytest

from kronflow.model.options import Settings
from kronflow.solvers.commitment import clock


@pytest.fixture
def after_ten_seconds(monkeypatch):
    def make(gap=1e-3, **settings):
        monkeypatch.setattr(clock.time, "monotonic", lambda: 100.0)
        made = clock.SearchClock(Settings(gap=gap, **settings), least_s=40.0)
        monkeypatch.setattr(clock.time, "monotonic", lambda: 110.0)
        return made

    return make


def test_a_limit_that_is_given_holds_with_or_without_a_schedule(after_ten_seconds):
    given = after_ten_seconds(time_limit=15.0, gap=1e-6)
    given.record_relaxation(300.0)
    assert [given.seconds_left(has_schedule) for has_schedule in (True, False)] == [5, 5]
    given.dispatch_s = 9.0  # At most a fifth of the limit is kept back for it.
    assert given.seconds_left(True) == 2
    assert given.progress_s() == (10, 15)


@pytest.mark.parametrize(
    ("relaxation_s", "gap", "limit_s"),
    [(0.0, 1e-3, 40), (35.0, 1e-3, 70), (900.0, 1e-3, 450), (35.0, 1e-6, 350)],
)
def test_the_default_limit_follows_the_first_relaxation(
    after_ten_seconds, relaxation_s, gap, limit_s
):
    default = after_ten_seconds(gap)
    assert default.seconds_left(has_schedule=False) == math.inf
    default.record_relaxation(relaxation_s)
    default.record_relaxation(200.0)
    assert default.seconds_left(has_schedule=True) == limit_s - 10
    assert default.seconds_left(has_schedule=False) == 4 * limit_s - 10
