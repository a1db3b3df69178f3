"""MATLAB's arithmetic and indexing on real matrices. A ValueError says what cannot be done."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from kronflow.io import limits
from kronflow.model.types import Ints

Matrix: TypeAlias = np.ndarray[Any, Any]
"""Two dimensions, of floats or of truth values."""
Subscript: TypeAlias = Matrix | None
"""None is a lone colon."""

EMPTY: Matrix = np.zeros((0, 0))

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^"), np.power),
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
    "min": np.fmin,
    "max": np.fmax,
}
_ON_EACH: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": lambda x: np.trunc(x + np.copysign(0.49999999999999994, x)),
    "isinf": np.isinf,
    "isnan": np.isnan,
}
_ON_WHOLE: dict[str, Callable[[Matrix], Any]] = {
    "size": lambda x: x.shape,
    "numel": lambda x: x.size,
    "length": lambda x: max(x.shape) if x.size else 0,
    "find": lambda x: _like(x, np.flatnonzero(x.T) + 1),
    "sum": lambda x: x.sum(_long_axis(x), keepdims=True),
    "min": lambda x: np.fmin.reduce(x, _long_axis(x), keepdims=True),
    "max": lambda x: np.fmax.reduce(x, _long_axis(x), keepdims=True),
}
_MAKERS: dict[str, Callable[[int, int], Matrix]] = {
    "zeros": lambda rows, columns: np.zeros((rows, columns)),
    "ones": lambda rows, columns: np.ones((rows, columns)),
    "eye": np.eye,
}
FUNCTIONS = (*_ON_EACH, *_ON_WHOLE, *_MAKERS, "diag")


class OversizeError(ValueError):
    """The code is sound, but passes a limit on size."""


def as_matrix(value: Any) -> Matrix:
    return np.atleast_2d(np.asarray(value, dtype=float))


class Calculator:
    """Counts every cell before it is made, so that no file can take much time or memory."""

    def __init__(self) -> None:
        self._cells = 0

    def spend(self, *sizes: float) -> None:
        cells = math.prod(max(size, 1) for size in sizes)
        if not self._cells + cells <= limits.MAX_CELLS:
            raise OversizeError(f"it makes more than the limit of {limits.MAX_CELLS:,} cells")
        self._cells += int(cells)

    def combine(self, operator: str, left: Matrix, right: Matrix) -> Matrix:
        a, b = left.astype(float, copy=False), right.astype(float, copy=False)
        if operator == "*" and a.size != 1 != b.size:
            if a.shape[1] != b.shape[0]:
                raise _mismatch(a, b)
            self.spend(*a.shape, b.shape[1])
            return a @ b
        if operator in ("/", "^", "&&", "||") and (
            b.size != 1 or (operator != "/" and a.size != 1)
        ):
            raise ValueError(f"{operator} is worked out for single numbers only")
        if any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
            raise _mismatch(a, b)
        if operator[0] in "&|" and (np.isnan(a).any() or np.isnan(b).any()):
            raise ValueError("NaN is neither true nor false")
        self.spend(*map(max, a.shape, b.shape))
        result = _OPERATORS[operator](a, b)
        return _real(result, a + b) if "^" in operator else result

    def span(self, *parts: Matrix) -> Matrix:
        if len(parts) > 3 or any(part.size != 1 or not np.isfinite(part).all() for part in parts):
            raise ValueError("a range needs two or three finite numbers")
        first, *middle, last = (float(part.item()) for part in parts)
        step = middle[0] if middle else 1.0
        count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
        self.spend(count)
        return as_matrix(first + step * np.arange(count))

    def call(self, name: str, arguments: list[Matrix]) -> Matrix:
        result = self._called(name, [as_matrix(argument) for argument in arguments])
        logical = name in ("min", "max", "diag") and all(a.dtype == bool for a in arguments)
        return result.astype(bool) if logical else result

    def _called(self, name: str, given: list[Matrix]) -> Matrix:
        self.spend(sum(argument.size for argument in given))
        if name in _MAKERS and [x.size for x in given] in ([1], [2], [1, 1]):
            sizes = np.concatenate([argument.ravel() for argument in given])[[0, -1]]
            self.spend(*sizes)
            return _MAKERS[name](*_positions(sizes + 1))
        if len(given) == 2 and name in ("min", "max"):
            return self.combine(name, *given)
        if len(given) == 2 and name == "size" and given[1].tolist() in ([[1]], [[2]]):
            return as_matrix(given[0].shape[int(given[1].item()) - 1])
        if len(given) != 1 or name in _MAKERS:
            raise ValueError(f"{name} is not worked out with these arguments")
        (x,) = given
        if name == "diag":
            self.spend(*(x.size, x.size) if 1 in x.shape else ())
            return np.diag(x.ravel()) if 1 in x.shape else np.diag(x)[:, None]
        return _real(_ON_EACH[name](x), x) if name in _ON_EACH else as_matrix(_ON_WHOLE[name](x))

    def joined(self, parts: list[Matrix], axis: int) -> Matrix:
        kind = bool if parts and all(part.dtype == bool for part in parts) else float
        parts = [part for part in parts if part.size] or [EMPTY]
        for part in parts:
            if part.shape[1 - axis] != parts[0].shape[1 - axis]:
                raise _mismatch(parts[0], part)
        self.spend(sum(part.size for part in parts))
        return np.concatenate(parts, axis).astype(kind, copy=False)

    def part(self, whole: Matrix, subscripts: list[Subscript]) -> Matrix:
        places = self._places(whole, subscripts)
        if _reach(places, whole) != _extent(whole, len(places)):
            raise ValueError(f"an index lies outside a matrix of {_size(whole)}")
        if len(places) == 2:
            return whole[np.ix_(*places)]
        (index,), found = subscripts, whole.T.flat[places[0]]
        if index is None:
            return found[:, None]
        if 1 in whole.shape and whole.size > 1 and 1 in index.shape:
            return _like(whole, found)
        return _like(index, found) if index.dtype == bool else found.reshape(index.T.shape).T

    def stored(self, whole: Matrix, subscripts: list[Subscript], value: Matrix) -> Matrix:
        """`whole` with a part replaced, in place unless it has to grow."""
        if not whole.size and any(index is None for index in subscripts):
            raise ValueError("a colon needs a matrix that is already filled")
        places = self._places(whole, subscripts)
        shape, reach = [len(place) for place in places], _reach(places, whole)
        fits = [n for n in shape if n != 1] == [n for n in value.shape if n != 1]
        if value.size != 1 and not (fits or [value.size] == shape):
            raise ValueError(
                f"{_size(value)} values do not fit {' by '.join(map(str, shape))} places"
            )
        if len(places) == 1 and reach[0] > whole.size:
            if min(whole.shape) > 1:
                raise ValueError(f"an index lies outside a matrix of {_size(whole)}")
            reach = (reach[0], 1) if len(whole) > 1 else (1, reach[0])
        if len(reach) == 2 and reach != whole.shape:
            self.spend(*reach)
            whole = np.pad(whole, [(0, n - m) for n, m in zip(reach, whole.shape, strict=True)])
        if whole.dtype == bool and not np.isin(value, (0, 1)).all():
            raise ValueError("a number other than 0 or 1 is stored among truth values")
        if len(places) == 1:
            whole.T.flat[places[0]] = value.T.flatten()
        else:
            whole[np.ix_(*places)] = value if value.size == 1 else value.reshape(shape).copy()
        return whole

    def without(self, whole: Matrix, subscripts: list[Subscript]) -> Matrix:
        if sorted(index is None for index in subscripts) != [False, True]:
            raise ValueError("only whole rows or columns can be removed")
        self.part(whole, subscripts)
        self.spend(whole.size)
        axis = int(subscripts[0] is None)
        return np.delete(whole, self._places(whole, subscripts)[axis], axis)

    def _places(self, whole: Matrix, subscripts: list[Subscript]) -> list[Ints]:
        if len(subscripts) not in (1, 2):
            raise ValueError("a matrix takes one or two indices")
        self.spend(sum(index.size for index in subscripts if index is not None))
        places = [
            np.arange(size) if index is None else _positions(index.T.ravel())
            for index, size in zip(subscripts, _extent(whole, len(subscripts)), strict=True)
        ]
        self.spend(*map(len, places))
        return places


def _positions(index: Matrix) -> Ints:
    if index.dtype == bool:
        return np.flatnonzero(index)
    if not ((index >= 1) & (index <= limits.MAX_CELLS) & (index % 1 == 0)).all():
        raise ValueError("an index or a size is not a whole number within range")
    return index.astype(np.intp) - 1


def _extent(whole: Matrix, indices: int) -> tuple[int, ...]:
    return whole.shape if indices == 2 else (whole.size,)


def _reach(places: list[Ints], whole: Matrix) -> tuple[int, ...]:
    pairs = zip(places, _extent(whole, len(places)), strict=True)
    return tuple(int(place.max(initial=size - 1)) + 1 for place, size in pairs)


def _like(model: Matrix, values: Matrix) -> Matrix:
    return values[None, :] if len(model) == 1 else values[:, None]


def _long_axis(x: Matrix) -> int:
    if not x.size:
        raise ValueError("the matrix is empty")
    return int(len(x) == 1)


def _real(result: Matrix, given: Matrix) -> Matrix:
    if (np.isnan(result) & ~np.isnan(given)).any():
        raise ValueError("the result is not a real number")
    return result


def _size(x: Matrix) -> str:
    return f"{x.shape[0]} by {x.shape[1]}"


def _mismatch(a: Matrix, b: Matrix) -> ValueError:
    return ValueError(f"the sizes {_size(a)} and {_size(b)} do not agree")
