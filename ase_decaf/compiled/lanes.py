"""Several numbers, the *lanes*, as one value in compiled code.

Numba cannot tell that two arrays do not overlap, so it leaves short loops over them scalar. ``load`` and
``store`` say outright which runs of an array's last axis move together. They check no bounds.

A loop that takes its lanes from ``line`` serves both precisions, and is twice as wide in the single one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ase_decaf.compiled.arrays import LINE
from ase_decaf.compiled.caching import intrinsic

LANES, HALF = 16, 8


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        super().__init__(f"Lanes{width}_{dtype}")
        self.dtype, self.width = dtype, width

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.dtype.bitwidth == 64 else ir.FloatType(), self.width)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _indexed(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    """The array and the indices that are the first two arguments."""
    given = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
    indices = [context.cast(builder, index, index_kind, types.intp) for index, index_kind in given]
    return context.make_array(signature.args[0])(context, builder, args[0]), indices


def _address(width: int, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, indices = _indexed(context, builder, signature, args)
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], array, indices)
    return builder.bitcast(pointer, _Lanes(signature.args[0].dtype, width).vector.as_pointer())


def _as(lanes: _Lanes, context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lanes of the other precision, or one number for every lane."""
    if kind == lanes:
        return value
    if isinstance(kind, _Lanes):
        return (builder.fpext if lanes.dtype.bitwidth == 64 else builder.fptrunc)(value, lanes.vector)
    number = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(lanes.vector(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.width)(None))


def _loader(width: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """The run that starts at a tuple of indices."""
        kind = _Lanes(array.dtype, width)
        return kind(array, index), lambda *call: call[1].load(_address(width, *call), align=4)

    return load


def _zeros(width: Callable[[int], int]) -> Any:
    @intrinsic
    def zeros(_: Any, array: Any) -> Any:
        """Lanes that are all 0, in the precision of an array."""
        kind = _Lanes(array.dtype, width(array.dtype.bitwidth // 8))
        return kind(array), lambda *call: kind.vector(None)

    return zeros


load, load_half = _loader(LANES), _loader(HALF)
zeros, zeros_half = _zeros(lambda size: LANES), _zeros(lambda size: HALF)
line = _zeros(lambda size: LINE // size)


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """``load``, with the width and the precision of other lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(like.width, context, builder, signature, args), align=4)
        return _as(like, context, builder, value, _Lanes(array.dtype, like.width))

    return like(array, index, like), generate


@intrinsic
def width_of(_: Any, lanes: Any) -> Any:
    """The number of lanes."""
    return types.intp(lanes), lambda context, *_: context.get_constant(types.intp, lanes.width)


@intrinsic
def ones_below(_: Any, count: Any, like: Any) -> Any:
    """1 in the first ``count`` lanes, and 0 in any others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places, limit = like.vector(list(range(like.width))), _as(like, context, builder, args[0], count)
        below = builder.fcmp_ordered("<", places, limit)
        return builder.select(below, like.vector([1.0] * like.width), like.vector(None))

    return like(count, like), generate


def _writer(adds: bool) -> Any:
    @intrinsic
    def write(_: Any, array: Any, index: Any, value: Any) -> Any:
        """Overwrite the run that starts at a tuple of indices, or add to it."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            address = _address(value.width, context, builder, signature, args)
            new = _as(_Lanes(array.dtype, value.width), context, builder, args[2], value)
            new = builder.fadd(builder.load(address, align=4), new, flags=["contract"]) if adds else new
            builder.store(new, address, align=4)

        return types.void(array, index, value), generate

    return write


store, add_at = _writer(adds=False), _writer(adds=True)


@intrinsic
def store_down(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``store`` along an array's first axis."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, (first, *others) = _indexed(context, builder, signature, args)
        for lane in range(value.width):
            indices = [builder.add(first, first.type(lane)), *others]
            entry = cgutils.get_item_pointer(context, builder, array, target, indices)
            builder.store(builder.extract_element(args[2], ir.IntType(32)(lane)), entry)

    return types.void(array, index, value), generate


@intrinsic
def add_down(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Add the lanes along an array's first axis, from a tuple of indices on, as far as that axis goes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, (first, *others) = _indexed(context, builder, signature, args)
        left, width = builder.sub(builder.extract_value(target.shape, 0), first), first.type(value.width)
        lanes = cgutils.alloca_once_value(builder, args[2])
        lanes = builder.bitcast(lanes, value.vector.element.as_pointer())
        count = builder.select(builder.icmp_signed("<", left, width), left, width)
        with cgutils.for_range(builder, count) as loop:
            indices = [builder.add(first, loop.index), *others]
            entry = cgutils.get_item_pointer(context, builder, array, target, indices)
            lane = builder.load(builder.gep(lanes, [loop.index]))
            builder.store(builder.fadd(builder.load(entry), lane), entry)

    return types.void(array, index, value), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], value.width
        while width > 1:
            width //= 2
            masks = (
                ir.VectorType(ir.IntType(32), width)(list(range(low, low + width))) for low in (0, width)
            )
            vector = builder.fadd(*[builder.shuffle_vector(vector, vector, mask) for mask in masks])
        return builder.extract_element(vector, ir.IntType(32)(0))

    return value.dtype(value), generate


def _define(instruction: str, *operators: Any) -> None:
    def result(a: Any, b: Any) -> Any:
        return a if isinstance(a, _Lanes) else b if isinstance(b, _Lanes) else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(args, signature.args, strict=True)
        a, b = (_as(signature.return_type, context, builder, *operand) for operand in operands)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for each in operators:
        type_callable(each)(lambda _: result)
        for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
            lower_builtin(each, *kinds)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
