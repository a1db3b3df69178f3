"""N-1 screening and secure dispatch on many odd nets, against `runpp` with each element out."""

import argparse
import logging
import traceback
import warnings
from collections import Counter

import harness  # noqa: F401 (it puts the tests on the path)

import kronflow as kf
from outage_oracle import assert_screening_agrees, assert_secure_dispatch_holds, odd_net_for_outages


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 200), metavar="N")
    counts = Counter()
    for seed in range(*parser.parse_args().seeds):
        net, opf = odd_net_for_outages(seed), bool(seed % 2)
        try:
            counts["outage rows that agree"] += len(assert_screening_agrees(net, opf=opf))
            voltages = {"emergency_vm": (0.98, 1.03)} if seed % 4 == 1 else {}
            security = assert_secure_dispatch_holds(net, opf=opf, **voltages).security
            counts["secured outages that hold"] += security.secured
            counts["nets with a binding outage"] += bool(len(security.binding))
            counts["nets"] += 1
        except kf.InfeasibleError:
            counts["nets with no dispatch"] += 1
        except (AssertionError, kf.KronflowError):
            counts["FAILED"] += 1
            print(f"seed {seed}: {traceback.format_exc(-1)}", flush=True)
        if seed % 10 == 9:
            print(f"up to seed {seed}: {dict(counts)}", flush=True)
    print(dict(counts))
    raise SystemExit(counts["FAILED"] > 0)


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    logging.disable(logging.ERROR)
    main()
