"""SIMD operations on 4x4 blocks and their rows, for compiled code.

numba does not vectorise such short loops. These operations hand them to LLVM as vectors, which it
maps to whatever the processor has. Arrays must be contiguous float64, and nothing is checked.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, models, register_model

_FUSED = ("contract",)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        self.vector = ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes{width}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


_QUAD, _BLOCK = Lanes(4), Lanes(16)


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(index, index.type(lanes.width))])
    return builder.bitcast(first, lanes.vector.as_pointer())


def _pick(builder: Any, value: Any, lanes: Iterable[int]) -> Any:
    chosen = list(lanes)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)
    return builder.shuffle_vector(value, value, mask)


def _loader(lanes: Lanes) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, lanes), align=8)

        return lanes(array, index), emit

    return intrinsic(load)


def _lane_by_lane(instruction: str) -> Any:
    def operate(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            spread = (k * left.width // right.width for k in range(right.width))
            first = _pick(builder, args[0], spread)
            return getattr(builder, instruction)(first, args[1], flags=_FUSED)

        return right(left, right), emit

    return intrinsic(operate)


quad = _loader(_QUAD)
"""quad(array, k): the array's k-th four numbers."""
block = _loader(_BLOCK)
"""block(array, k): its k-th sixteen, row by row."""
plus, minus = _lane_by_lane("fadd"), _lane_by_lane("fsub")
times = _lane_by_lane("fmul")
"""Lane by lane. A quad times a block scales the block's rows."""


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a quad or a block where `quad` or `block` would read it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def transposed(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pick(builder, args[0], (4 * (k % 4) + k // 4 for k in range(16)))

    return _BLOCK(value), emit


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
