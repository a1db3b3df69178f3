import pytest

from kronflow import InputError
from kronflow.io.tables.profiles import read_profile
from kronflow.model.options import ReadOptions


def profile(periods, **options):
    return read_profile({"period": periods, "demand_mw": 100}, ReadOptions(**options))


@pytest.mark.parametrize(
    ("periods", "options", "hours"),
    [
        (["00:00-06:00", "06:00-18:00", "18:00-24:00"], {}, [6, 12, 6]),
        (["10:00 PM - 6:00 AM", "6:00 AM - 6:30 AM"], {}, [8, 0.5]),
        (
            ["2025-01-31 20:00 - 2025-01-31 22:00", "2025-01-31 22:00 - 2025-02-01 01:00"],
            {},
            [2, 3],
        ),
        (["2025-01-31 20:00-05:00", "2025-01-31 22:00-05:00"], {}, [2, 2]),
        ([0, 4, 8], {"period_hours": 4}, [4, 4, 4]),
        (["0-6", "6-12"], {"period_hours": 6}, [6, 6]),
    ],
)
def test_lengths(periods, options, hours):
    assert profile(periods, **options).hours.tolist() == hours


@pytest.mark.parametrize(
    ("periods", "options", "words"),
    [
        (["06:00-08:00", "17:00-19:00"], {}, "where the period above ends"),
        (["0-6", "6-18", "18-24"], {}, "length of a period open"),
        (["2025-01", "2025-02"], {}, "length of a period open"),
        (["January", "February"], {}, "length of a period open"),
        (["06:00", "07:00"], {"period_hours": 2}, "disagree with --period-hours"),
    ],
)
def test_lengths_that_are_open_or_at_odds(periods, options, words):
    with pytest.raises(InputError, match=words):
        profile(periods, **options)


def test_a_scale_in_percent():
    assert read_profile({"load_scale": ["80%", "105 %", 1.1]}).load_scale.tolist() == [
        0.8,
        1.05,
        1.1,
    ]
