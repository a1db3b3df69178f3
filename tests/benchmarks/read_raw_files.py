"""Compare our power flow with the saved voltages of PSS/E RAW files.

python tests/benchmarks/read_raw_files.py FILE ...
"""

import sys
from pathlib import Path

from harness import heading, row

import kronflow as kf
from kronflow.io.cases import read_case
from kronflow.studies.saved_state import saved_voltage_errors


def main(paths):
    heading("file", "buses", "largest difference pu", "remark")
    for path in map(Path, paths):
        try:
            case, buses = kf.load(path), read_case(path).network.solved_buses
            remark = " ".join(note for note in case.notes if note.code.startswith("saved_"))
            row(path.name, buses, float(saved_voltage_errors(case, buses).max()), remark)
        except kf.KronflowError as error:
            row(path.name, "", "", " ".join(str(error).replace(str(path), "").split()))


if __name__ == "__main__":
    main(sys.argv[1:])
