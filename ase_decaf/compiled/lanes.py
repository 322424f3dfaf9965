"""Sixteen doubles, or eight, as one value in compiled code.

Numba cannot tell that two arrays do not overlap, so it leaves short loops over them scalar. ``load`` and
``store`` say outright which runs of an array's last axis move together. They check no bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from ase_decaf.compiled.caching import intrinsic

LANES, HALF = 16, 8
_FLAGS = ("contract",)


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width


def _vector(kind: _Lanes) -> Any:
    return ir.VectorType(ir.DoubleType(), kind.width)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind)))


def _indexed(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    """The array and the indices that are the first two arguments."""
    given = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
    indices = [context.cast(builder, index, index_kind, types.intp) for index, index_kind in given]
    return context.make_array(signature.args[0])(context, builder, args[0]), indices


def _address(kind: _Lanes, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, indices = _indexed(context, builder, signature, args)
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], array, indices)
    return builder.bitcast(pointer, _vector(kind).as_pointer())


def _widened(lanes: _Lanes, context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == lanes:
        return value
    first = builder.insert_element(
        _vector(lanes)(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.width)(None))


def _sources(kind: _Lanes) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """The run that starts at a tuple of indices."""
        return kind(array, index), lambda *call: call[1].load(_address(kind, *call), align=8)

    @intrinsic
    def zeros(_: Any) -> Any:
        """Lanes that are all 0."""
        return kind(), lambda *call: _vector(kind)(None)

    return load, zeros


load, zeros = _sources(_Lanes(LANES))
load_half, zeros_half = _sources(_Lanes(HALF))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the run that starts at a tuple of indices."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(value, context, builder, signature, args), align=8)

    return types.void(array, index, value), generate


@intrinsic
def add_down(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Add the lanes along an array's first axis, from a tuple of indices on, as far as that axis goes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, (first, *others) = _indexed(context, builder, signature, args)
        left, width = builder.sub(builder.extract_value(target.shape, 0), first), first.type(value.width)
        lanes = cgutils.alloca_once_value(builder, args[2])
        lanes = builder.bitcast(lanes, ir.DoubleType().as_pointer())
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

    return types.float64(value), generate


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, _Lanes) else b

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = zip(args, signature.args, strict=True)
            a, b = (_widened(lanes, context, builder, *operand) for operand in operands)
            return getattr(builder, instruction)(a, b, flags=_FLAGS)

        return lanes(a, b), generate

    def select(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    for each in operators:
        overload(each)(select)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
