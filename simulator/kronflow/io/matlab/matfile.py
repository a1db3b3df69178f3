"""The matrices and structs in a MATLAB `.mat` file of version 5 to 7.

scipy's reader unpacks without bound and can crash the interpreter on a damaged file. A case needs
so little of the format that it is safer to walk it here.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from kronflow.io import limits
from kronflow.io.matlab.script import Variable
from kronflow.io.reading import refusal

_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_TEXTS = {2: "u1", 4: "u2", 16: "u1", 17: "u2"}
_STRUCT, _CHAR, _NUMERIC, _OPAQUE = 2, 4, range(6, 16), 17
_COMPLEX = 0x800


def parse_mat(data: bytes, file: str) -> dict[str, Variable]:
    """Variables by name, with the fields of a struct as mpc.bus and so on."""
    order = {b"\0\x01IM": "<", b"\x01\0MI": ">"}.get(data[124:128])
    if order is None:
        cure = "Save it again with save -v7, or with savecase as a .m file."
        raise refusal(f"this is not a .mat file of version 5 to 7. {cure}", file)
    variables: dict[str, Variable] = {}
    unpacked = 0
    try:
        for kind, content in _elements(memoryview(data)[128:], order):
            if kind == _COMPRESSED:
                room = limits.MAX_UNPACKED_BYTES - unpacked
                inner = zlib.decompressobj().decompress(content, room + 1)
                unpacked += len(inner)
                limits.require_within(unpacked, limits.MAX_UNPACKED_BYTES, "unpacked bytes", file)
                kind, content = next(_elements(memoryview(inner), order))
            if kind == _MATRIX:
                _collect(content, order, [], variables, file)
    except (ValueError, LookupError, StopIteration, struct.error, zlib.error):
        raise refusal("this .mat file is damaged or cut short. Save it again.", file) from None
    return variables


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes share eight with their tag.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if kind == 0 or at + 8 + size > len(data):
            raise ValueError
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _collect(
    content: memoryview, order: str, path: list[str], variables: dict[str, Variable], file: str
) -> None:
    limits.require_within(len(path), limits.MAX_NESTING, "levels of nesting", file)
    if not content:
        return
    parts = _elements(content, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    if flags & 0xFF == _OPAQUE:
        variables[".".join(path)] = Variable(None)
        return
    shape = np.frombuffer(next(parts)[1][:256], f"{order}i4").tolist()
    name = _name(next(parts)[1])
    path = path or [name]
    if 0 in shape:
        variables[".".join(path)] = Variable(np.zeros((0, 0)))
    elif flags & 0xFF == _STRUCT and math.prod(shape) == 1:
        (width,) = struct.unpack_from(f"{order}i", next(parts)[1])
        names = next(parts)[1]
        for at in range(0, len(names), width):
            _collect(next(parts)[1], order, [*path, _name(names[at : at + width])], variables, file)
    elif flags & 0xFF == _CHAR and math.prod(shape) < 100:
        kind, letters = next(parts)
        codes = np.frombuffer(letters[:400], order + _TEXTS.get(kind, "u1"))
        variables[".".join(path)] = Variable("".join(map(chr, codes)))
    elif flags & 0xFF in _NUMERIC and not flags & _COMPLEX and len(shape) == 2:
        kind, numbers = next(parts)
        values = np.frombuffer(numbers, order + _DTYPES[kind])
        limits.require_within(values.size, limits.MAX_CELLS, "cells", file)
        variables[".".join(path)] = Variable(values.astype(float).reshape(shape, order="F"))
    else:
        variables[".".join(path)] = Variable(None)


def _name(raw: memoryview) -> str:
    return bytes(raw[:64]).partition(b"\0")[0].decode("latin-1")
