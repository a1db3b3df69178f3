"""Oversize .m and .mat files must be refused within 5 s and 1 GB.

    python tests/benchmarks/oversize_files.py [KIND ...]

Each file is written to a temporary folder, and read by a process of its own.
"""

import resource
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

from harness import heading, row

MOST_SECONDS, MOST_BYTES = 5, 1e9
BUS = "\t12345\t1\t21.7\t12.7\t0\t0\t1\t1.0432\t-5.4812\t132\t1\t1.06\t0.94;"
GEN = "1 0 0 0 0 1 100 1 50 0;\n"
TEXTS = {  # The start, what is repeated and how often, and the end.
    "bytes": ("", "% a comment\n", 23_000_000, ""),
    "buses": ("mpc.bus = [\n", BUS + "\n", 3_700_000, "];"),
    "buses with comments": ("mpc.bus = [\n", BUS + " % Süd\r\n", 3_400_000, "];"),
    "generators": ("mpc.gen = [\n", GEN, 1_100_000, "];"),
    "short rows": ("x = [", "1;", 130_000_000, "];"),
    "one row": ("x = [", "1 ", 130_000_000, "];"),
    "many matrices": ("", "x = [" + ("1.5 " * 1000 + "\n") * 100 + "];\n", 600, ""),
    "mixed rows": ("x = [", "1 2 3 4 5 6 7 8 9 10 11 1/3\n", 1_100_000, "];"),
    "signs": ("x = ", "-", 260_000_000, "1;"),
    "sums": ("x = 1", " + 1", 60_000_000, ";"),
    "statements": ("", "x = 1;\n", 30_000_000, ""),
    "brackets": ("x = ", "[", 260_000_000, ""),
    "doubling": ("x = 1;", "x = [x x];", 40, ""),
}
MATS = {  # The arrays, and the name, rows and columns of bytes of each.
    "mat bytes": (1, "x", 30_000, 30_000),
    "mat cells": (1, "x", 23_000, 23_000),
    "mat cells together": (12, "x", 7_000, 6_000),
    "mat buses": (1, "bus", 3_000_000, 13),
    "mat arrays": (1_000_000, "x", 1, 8),
}


def write_text(path, start, repeated, count, end):
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(start)
        each = max(10**6 // len(repeated), 1)
        for done in range(0, count, each):
            file.write(repeated * min(each, count - done))
        file.write(end)


def write_mat(path, arrays, name, rows, columns):
    size = rows * columns
    head = struct.pack("<10I", 6, 8, 9, 0, 5, 8, rows, columns, 1, len(name))
    head += name.encode().ljust(8, b"\0") + struct.pack("<II", 2, size)
    packer = zlib.compressobj(1)
    packed = [packer.compress(struct.pack("<II", 14, len(head) + size) + head)]
    packed += [packer.compress(bytes(min(10**7, size - at))) for at in range(0, size, 10**7)]
    content = b"".join([*packed, packer.flush()])
    element = struct.pack("<II", 15, len(content)) + content
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\x01IM" + element * arrays)


def read(path):
    import kronflow as kf

    began = time.perf_counter()
    try:
        kf.load(path)
    except kf.InputError as error:
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(time.perf_counter() - began, peak, error.faults[0].problem)


def main(kinds):
    heading("oversize in", "seconds", "peak MB", "message")
    missed = []
    for kind in kinds or [*TEXTS, *MATS]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "case.m" if kind in TEXTS else "case.mat")
            write_text(path, *TEXTS[kind]) if kind in TEXTS else write_mat(path, *MATS[kind])
            answer = subprocess.check_output([sys.executable, __file__, "--read", path], text=True)
        seconds, peak, message = answer.strip().split(" ", 2)
        row(kind, float(seconds), float(peak) / 1e6, message[-80:])
        if float(seconds) > MOST_SECONDS or float(peak) > MOST_BYTES or "limit" not in message:
            missed.append(kind)
    if missed:
        raise SystemExit(f"Missed the target: {', '.join(missed)}")


if __name__ == "__main__":
    read(sys.argv[2]) if sys.argv[1:2] == ["--read"] else main(sys.argv[1:])
