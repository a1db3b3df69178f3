"""The matrices and structs in a MATLAB `.mat` file of version 5 to 7.

scipy's reader unpacks without bound and can crash the interpreter on a damaged file. A case needs
so little of the format that it is safer to walk it here.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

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
_ENCODINGS = {2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_CELL, _STRUCT, _CHAR, _NUMERIC, _OPAQUE = 1, 2, 4, range(6, 16), 17
_COMPLEX = 0x800
_PIECE = 2**14
"""Packed bytes, which unpack to at most a thousand times as many."""
_DAMAGE = (ValueError, LookupError, StopIteration, struct.error, zlib.error)
_LONGEST_TEXT = 1000

_Parts = Iterator[tuple[int, memoryview]]


def parse_mat(
    data: bytes, file: str, most_rows: Mapping[str, int] | None = None
) -> dict[str, Variable]:
    """Variables by name, with the fields of a struct as mpc.bus and so on."""
    order = {b"\0\x01IM": "<", b"\x01\0MI": ">"}.get(data[124:128])
    if order is None:
        cure = "Save it again with save -v7, or with savecase as a .m file."
        raise refusal(f"this is not a .mat file of version 5 to 7. {cure}", file)
    reader = _MatReader(order, file, most_rows or {})
    try:
        for kind, content in reader.elements(memoryview(data)[128:]):
            if kind == _COMPRESSED:
                kind, content = next(reader.elements(reader.unpacked(content)))
            if kind == _MATRIX:
                reader.collect(content, [])
    except _DAMAGE:
        raise refusal("this .mat file is damaged or cut short. Save it again.", file) from None
    # Only now, when all are counted, do bytes become floats of eight times the size.
    return {
        name: replace(variable, value=variable.value.astype(float))
        if isinstance(variable.value, np.ndarray)
        else variable
        for name, variable in reader.variables.items()
    }


class _MatReader:
    def __init__(self, order: str, file: str, most_rows: Mapping[str, int]) -> None:
        self._order, self._file, self._most_rows = order, file, most_rows
        self._bytes = self._cells = self._arrays = 0
        self.variables: dict[str, Variable] = {}

    def elements(self, data: memoryview) -> _Parts:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # Up to four bytes share eight with their tag.
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if kind == 0 or at + 8 + size > len(data):
                raise ValueError
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def unpacked(self, packed: memoryview) -> memoryview:
        """One element, which states its size first."""
        self._count_array()
        tag = zlib.decompressobj().decompress(packed[:_PIECE], 8)
        size = 8 + struct.unpack(f"{self._order}II", tag)[1]
        self._bytes += size
        limits.require_within(self._bytes, limits.MAX_UNPACKED_BYTES, "unpacked bytes", self._file)
        stream, content = zlib.decompressobj(), bytearray()
        for at in range(0, len(packed), _PIECE):
            content += stream.decompress(packed[at : at + _PIECE])
            if stream.eof or len(content) > size + 8:
                break
        return memoryview(content)

    def collect(self, content: memoryview, path: list[str]) -> None:
        limits.require_within(len(path), limits.MAX_NESTING, "levels of nesting", self._file)
        self._count_array()
        if not content:
            return
        flags, shape, own_name, parts = self._opened(content)
        path, kind = path or [own_name], flags & 0xFF
        variable = Variable(None)
        if 0 in shape:
            variable = Variable(np.zeros((0, 0)))
        elif kind == _STRUCT and math.prod(shape) == 1:
            (width,) = struct.unpack_from(f"{self._order}i", next(parts)[1])
            names = next(parts)[1]
            for at in range(0, len(names), width):
                self.collect(next(parts)[1], [*path, _name(names[at : at + width])])
            return
        elif kind == _CHAR:
            variable = Variable(self._text(shape, parts))
        elif kind == _CELL and len(shape) == 2:
            variable = Variable(None, texts=lambda: self._texts(content))
        elif kind in _NUMERIC and not flags & _COMPLEX and len(shape) == 2:
            stored, numbers = next(parts)
            values = np.frombuffer(numbers, self._order + _DTYPES[stored])
            self._cells += values.size
            limits.require_within(self._cells, limits.MAX_CELLS, "cells", self._file)
            if (most := self._most_rows.get(path[-1])) and len(path) <= 2:
                limits.require_within(shape[0], most, f"{path[-1]} rows", self._file)
            variable = Variable(values.reshape(shape, order="F"))
        self.variables[".".join(path)] = variable

    def _count_array(self) -> None:
        self._arrays += 1
        limits.require_within(self._arrays, limits.MAX_MAT_ARRAYS, "arrays", self._file)

    def _opened(self, content: memoryview) -> tuple[int, list[int], str, _Parts]:
        """An array's flags, shape and name, and the parts that follow them."""
        parts = self.elements(content)
        (flags,) = struct.unpack_from(f"{self._order}I", next(parts)[1])
        if flags & 0xFF == _OPAQUE:
            return flags, [], "", parts
        shape = np.frombuffer(next(parts)[1][:256], f"{self._order}i4").tolist()
        return flags, shape, _name(next(parts)[1]), parts

    def _text(self, shape: list[int], parts: _Parts) -> str | None:
        if math.prod(shape) > _LONGEST_TEXT:
            return None
        stored, letters = next(parts)
        encoding = _ENCODINGS.get(stored, "latin-1")
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self._order == "<" else "-be"
        return bytes(letters[: 4 * _LONGEST_TEXT]).decode(encoding, "replace")

    def _texts(self, content: memoryview) -> list[list[str]] | None:
        """The rows of a cell array, if it holds nothing but text."""
        texts = []
        try:
            _, (rows, columns), _, cells = self._opened(content)
            if rows * columns > 3 * limits.MAX_UNITS:
                return None
            for _ in range(rows * columns):
                cell = next(cells)[1]
                flags, shape, _, parts = self._opened(cell) if cell else (_CHAR, [0], "", cells)
                if 0 not in shape and flags & 0xFF != _CHAR:
                    return None
                texts.append("" if 0 in shape else self._text(shape, parts) or "")
        except _DAMAGE:
            return None
        return [texts[row::rows] for row in range(min(rows, len(texts)))]


def _name(raw: memoryview) -> str:
    return bytes(raw[:64]).partition(b"\0")[0].decode("latin-1")
