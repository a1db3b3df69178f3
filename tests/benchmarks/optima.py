"""Dispatch every case that has a reference optimum. Exits with 1 if one is missed."""

import functools

from harness import heading, row

import kronflow as kf
from reference_optima import LARGE, MEDIUM, SMALL


def main():
    load, missed = functools.lru_cache(1)(kf.load), 0
    heading(
        "case", "limits", "load", "rounds", "cost, relative to the reference", "balance error MW"
    )
    for reference in SMALL + MEDIUM + LARGE:
        result = kf.dispatch(load(reference.case), **reference.options)
        gap, error_mw = result.cost / reference.cost - 1, result.check.balance_error_mw
        missed += not (abs(gap) <= 1e-6 and abs(error_mw) <= 1e-4)
        row(*reference[:3], len(result.history), f"{gap:.1e}", f"{error_mw:.1e}")
    print(f"\n{missed} missed")
    return bool(missed)


if __name__ == "__main__":
    raise SystemExit(main())
