"""Random changes to odd nets, by every route, against the net edited by hand.

python tests/benchmarks/odd_changes.py [NETS [FIRST_SEED]]
"""

import sys

from harness import heading, row

from change_routes import compare_routes


def main(nets=1000, first=0):
    answers, failures = [], 0
    for seed in range(first, first + nets):
        try:
            answers.append(compare_routes(seed))
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {str(error).strip()[:400]}", flush=True)
    heading("nets", "with a dispatch", "answers compared", "nets that differ")
    row(nets, sum(map(bool, answers)), sum(answers), failures)
    return failures


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
