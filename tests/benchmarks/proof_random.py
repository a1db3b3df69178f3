"""No cost that Ipopt finds, from many starts on random small nets, may be below a bound of ours.

Usage: proof_random.py [NETS [STARTS [FIRST_SEED]]]

Four nets in five are from `proof_nets`, and the fifth from `opf_nets`, which has every element.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from harness import heading, row

import ipopt_opf
import kronflow as kf
import opf_nets
import proof_nets


def trial(seed, folder, starts):
    if seed % 5:
        return proof_nets.trial(seed, folder, starts)
    net, mw = opf_nets.random_net(seed // 5)
    optima = proof_nets.local_optima(ipopt_opf.from_pandapower(net, base=10 * mw), seed, starts)
    return proof_nets.Trial(kf.load(net, opf=True), optima)


def findings(seed, found):
    case, optima = found.case, found.optima
    yield "nets"
    yield from ["nets for which Ipopt found a dispatch"] * bool(optima)
    yield from ["nets with several local optima"] * (len(optima) > 1)
    for answer in optima[1:] if seed % 5 else ():
        yield "dearer local optima, tried with their own prices"
        yield from ["FAULT: a dearer optimum is proved"] * proof_nets.is_certified(case, answer)
    for prove, words in ((False, "by the certificate"), (True, "with --prove")):
        try:
            result = kf.dispatch(case, prove=prove)
        except (kf.InfeasibleError, kf.ConvergenceError) as error:
            yield from ["we found no dispatch"] * prove
            yield from ["we found no dispatch, but Ipopt did"] * (prove and bool(optima))
            if error.diagnosis and error.diagnosis.proved:
                yield f"proved infeasible {words}"
                yield from ["FAULT: a feasible net is proved infeasible"] * bool(optima)
            continue
        yield from ["we found a dispatch"] * prove
        yield from [f"proved optimal {words}"] * result.proved
        yield from ["--prove gave no bound"] * (prove and result.lower_bound is None)
        if optima:
            least, noise = optima[0].cost, 1e-7 * max(abs(optima[0].cost), 1e-2)
            yield from ["ours is a dearer local optimum"] * (
                prove and result.cost > least + 100 * noise
            )
            if result.lower_bound is not None and result.lower_bound > least + noise:
                yield "FAULT: a feasible cost is below the bound"


def main(nets=500, starts=20, first=0):
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + nets):
            found = list(findings(seed, trial(seed, Path(folder), starts)))
            counts.update(found)
            for words in found:
                if words.startswith(("FAULT", "ours", "--prove", "we found no dispatch, but")):
                    print(f"seed {seed}: {words}", flush=True)
    heading("finding", "count")
    for words, count in counts.items():
        row(words, count)
    return any(words.startswith("FAULT") for words in counts)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
