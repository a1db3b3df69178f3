"""The largest relative change in the cost of congested odd nets, after each kind of export.

python tests/benchmarks/export_round_trips.py [FIRST_SEED END_SEED]
"""

import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from harness import heading, row

import kronflow as kf
from exported_cases import VARIANTS, congested_net, costs_read_back


def main(first=0, end=40):
    errors = defaultdict(dict)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, end):
            try:
                net = congested_net(seed, VARIANTS.values())
                for options in VARIANTS.values():
                    kf.dispatch(net, **options)
            except kf.KronflowError:
                continue
            for variant, options in VARIANTS.items():
                cost, again = costs_read_back(net, options, Path(folder))
                for route, other in again.items():
                    errors[variant, route][seed] = float(abs(other / cost - 1))
    heading("dispatch", "read back by", "nets", "largest change", "at seed", "over 1e-6")
    for key, found in errors.items():
        worst = max(found, key=found.get)
        row(*key, len(found), found[worst], worst, sum(e > 1e-6 for e in found.values()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
