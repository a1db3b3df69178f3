"""SIMD values for compiled code: 4x4 blocks, their rows (quads), and batches of outages.

numba does not vectorise short loops, and is slow to compile those that it does. These operations
hand LLVM whole vectors, which it maps to whatever the processor has. Arrays must be contiguous
float64, and indices are not checked.

The operators + - * / work lane by lane. The narrower operand is spread over the wider, so a number
stands in every lane, and a quad times a block scales the block's rows.
"""

import operator
from collections.abc import Iterable
from functools import partial
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BATCH = 32
_FUSED = ("contract",)
_INFINITY = 0x7FF << 52
"""The bits of an infinite float."""


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        self.vector = ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes{width}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


_PAIR, _QUAD, _BLOCK = Lanes(2), Lanes(4), Lanes(16)
_INDEX = ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    array = signature.args[0]
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError(f"SIMD values need a contiguous array of floats, not {array}.")
    data = context.data_model_manager[array].get(builder, args[0], "data")
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(index, index.type(lanes.width))])
    return builder.bitcast(first, lanes.vector.as_pointer())


def _pick(builder: Any, value: Any, lanes: Iterable[int], more: Any = None) -> Any:
    chosen = list(lanes)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)
    return builder.shuffle_vector(value, value if more is None else more, mask)


def _loader(lanes: Lanes) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, lanes), align=8)

        return lanes(array, index), emit

    return intrinsic(load)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _define_operator(function: Any, instruction: str) -> None:
    def widest(left: Any, right: Any) -> Lanes | None:
        vectors = [operand for operand in (left, right) if isinstance(operand, Lanes)]
        return max(vectors, key=lambda lanes: lanes.width, default=None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, operands = signature.return_type, []
        for kind, value in zip(signature.args, args, strict=True):
            vector = value
            if not isinstance(kind, Lanes):
                number = context.cast(builder, value, kind, types.float64)
                vector = builder.insert_element(Lanes(1).vector(None), number, _INDEX(0))
            spread = (k * vector.type.count // result.width for k in range(result.width))
            operands.append(_pick(builder, vector, spread))
        return getattr(builder, instruction)(*operands, flags=_FUSED)

    type_callable(function)(lambda _: widest)
    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _shuffler(result: Lanes, lanes: Iterable[int]) -> Any:
    chosen = list(lanes)

    def shuffle(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _pick(builder, args[0], chosen)

        return result(value), emit

    return intrinsic(shuffle)


def _halve(builder: Any, value: Any, combine: Any) -> Any:
    """Reduce all lanes to one number, by combining the two halves again and again."""
    while half := value.type.count // 2:
        value = combine(*(_pick(builder, value, range(k, k + half)) for k in (0, half)))
    return builder.extract_element(value, _INDEX(0))


quad = _loader(_QUAD)
"""quad(array, k): the array's k-th four numbers."""
block = _loader(_BLOCK)
"""block(array, k): its k-th sixteen, row by row."""
batch = _loader(Lanes(BATCH))
"""batch(array, k): its k-th `BATCH` numbers."""
transposed = _shuffler(_BLOCK, (4 * (k % 4) + k // 4 for k in range(16)))
in_each_row = _shuffler(_BLOCK, 4 * [0, 1, 2, 3])
"""A block of four copies of a quad. So `a * in_each_row(b)` is the outer product a b'."""


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a value where `quad`, `block` or `batch` would read it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def quad_of(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _QUAD.vector(None)
        for lane, number in enumerate(args):
            value = builder.insert_element(value, number, _INDEX(lane))
        return value

    return _QUAD(*[types.float64] * 4), emit


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Lane by lane. Where either is NaN, it is `right`."""
    return right(left, right), lambda _, builder, __, args: _greater(builder, *args)


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(value.vector, [value.vector]), f"llvm.sqrt.v{value.width}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return value(value), emit


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    """A real or complex number times a complex one.

    numba's own product recovers infinities, which makes it slow both to compile and to run.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        multiply = partial(builder.fmul, flags=_FUSED)
        c, d = (builder.extract_value(args[1], k) for k in range(2))
        if isinstance(left, types.Complex):
            a, b = (builder.extract_value(args[0], k) for k in range(2))
            real = builder.fsub(multiply(a, c), multiply(b, d), flags=_FUSED)
            imag = builder.fadd(multiply(a, d), multiply(b, c), flags=_FUSED)
        else:
            real, imag = multiply(args[0], c), multiply(args[0], d)
        return builder.insert_value(builder.insert_value(args[1], real, 0), imag, 1)

    return types.complex128(left, types.complex128), emit


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _halve(builder, args[0], builder.fadd)

    return types.float64(value), emit


@intrinsic
def largest_lane(_: Any, value: Any) -> Any:
    """A block's first lane of the greatest magnitude. Negative if that is zero or not finite."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Each lane carries its own number in its last four bits, so one maximum finds both.
        integers = ir.VectorType(_INDEX, 16)
        bits = builder.and_(builder.bitcast(args[0], integers), integers(16 * [2**63 - 16]))
        bits = builder.or_(bits, integers(list(range(15, -1, -1))))
        best = _halve(builder, builder.bitcast(bits, _BLOCK.vector), partial(_greater, builder))
        best = builder.bitcast(best, _INDEX)
        usable = builder.icmp_unsigned("<", builder.sub(best, _INDEX(16)), _INDEX(_INFINITY - 16))
        return builder.select(usable, builder.and_(builder.not_(best), _INDEX(15)), _INDEX(-1))

    return types.int64(value), emit


def _pair_address(context: Any, builder: Any, signature: Any, args: Any, k: int, size: int) -> Any:
    """Of the first two numbers in group `args[k]` of the array, which has groups of `size`."""
    node = types.none(signature.args[0], signature.args[k])
    group = _address(context, builder, node, (args[0], args[k]), Lanes(size))
    return builder.bitcast(group, _PAIR.vector.as_pointer())


def _add_pair(builder: Any, address: Any, value: Any, first: int) -> None:
    pair = _pick(builder, value, (first, first + 1))
    builder.store(builder.fadd(builder.load(address, align=8), pair), address, align=8)


@intrinsic
def at_ends(_: Any, array: Any, near: Any, far: Any) -> Any:
    """The states of an edge's two nodes: the first two numbers of each of their quads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (
            builder.load(_pair_address(context, builder, signature, args, k, 4), align=8)
            for k in (1, 2)
        )
        return _pick(builder, first, range(4), second)

    return _QUAD(array, near, far), emit


@intrinsic
def add_at_ends(_: Any, array: Any, near: Any, far: Any, value: Any) -> Any:
    """Add a quad where `at_ends` would read it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for k, first in ((1, 0), (2, 2)):
            address = _pair_address(context, builder, signature, args, k, 4)
            _add_pair(builder, address, args[3], first)
        return context.get_dummy_value()

    return types.none(array, near, far, value), emit


def _corner_adder(first: int) -> Any:
    def add(_: Any, array: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _pair_address(context, builder, signature, args, 1, 16)
            for row in range(2):
                pair = builder.gep(address, [_INDEX(2 * row)])
                _add_pair(builder, pair, args[2], first + 4 * row)
            return context.get_dummy_value()

        return types.none(array, index, value), emit

    return intrinsic(add)


add_near, add_across, add_far = _corner_adder(0), _corner_adder(2), _corner_adder(10)
"""add_near(array, k, hessian): of a Hessian by the states at an edge's ends, add the upper left
2x2 corner to that of the array's k-th block. The others add its upper and its lower right one."""


@intrinsic
def product(_: Any, left: Any, right: Any) -> Any:
    """left' right, where `right` is a block and `left` a block or a quad."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, total = range(left.width), None
        for row in range(4):
            weights = _pick(builder, args[0], (row * left.width // 4 + k // 4 for k in lanes))
            values = _pick(builder, args[1], (4 * row + k % 4 for k in lanes))
            term = builder.fmul(weights, values, flags=_FUSED)
            total = term if total is None else builder.fadd(total, term, flags=_FUSED)
        return total

    return left(left, right), emit
