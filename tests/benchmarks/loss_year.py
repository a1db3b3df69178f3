"""Loss factors and loss formulas over a year of hours: their time, and the formulas' error."""

import time

import harness  # noqa: F401 (it puts the tests on the path)

import kronflow as kf
from varied_loads import varied_profile

PROFILES = {
    "one shape, 2 % noise": {"blends": False, "noise": 0.02},
    "own shapes, 3 % noise": {"blends": True, "noise": 0.03},
}


def seconds(study, case, profile):
    began = time.perf_counter()
    study(case, profile=profile)
    return time.perf_counter() - began


if __name__ == "__main__":
    for name in ("ieee30", "pandapower:case118"):
        case = kf.load(name)
        for words, kind in PROFILES.items():
            profile = varied_profile(case, **kind)
            derived = kf.loss_formula(case, profile=profile)
            banded = derived.bands and f"{derived.band_accuracy.rms_percent:.2f} % in bands"
            print(
                f"{name}, {words}: {derived.accuracy.rms_percent:.2f} % RMS; {banded}", flush=True
            )
    factors, schedule = (
        seconds(study, case, profile) for study in (kf.penalty_factors, kf.schedule)
    )
    print(f"factors {factors:.1f} s, schedule {schedule:.1f} s: {factors / schedule:.2f} times")
