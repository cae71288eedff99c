"""Single instructions that Numba does not offer, for compiled code to call."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_SMALL = ir.IntType(32)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, stride: int = 1) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    place = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.gep(data, [builder.mul(place, _WORD(stride))])


def _word_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Where eight bytes begin. Numba's bounds checks, if they are on, cover the first and the last."""
    if config.BOUNDSCHECK:
        length = context.make_array(signature.args[0])(context, builder, arguments[0]).nitems
        first = context.cast(builder, arguments[1], signature.args[1], types.int64)
        for place in (first, builder.add(first, _WORD(7))):
            cgutils.do_boundscheck(context, builder, place, length)
    return builder.bitcast(_address(context, builder, signature, arguments), _WORD.as_pointer())


def fetch_into(builder: Any, address: Any, cache: int) -> None:
    """Emit a prefetch into the first or the second cache. An address that is not mapped does no harm."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _SMALL, _SMALL, _SMALL])
    fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(fetch, [builder.bitcast(address, cgutils.voidptr_t), _SMALL(0), _SMALL(4 - cache), _SMALL(1)])


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing: Any, table: Any, row: Any) -> Any:
    """Start to fetch a row of four values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fetch_into(builder, _address(context, builder, signature, arguments, 4), cache=1)
        return context.get_dummy_value()

    return types.none(table, row), emit


@intrinsic  # type: ignore[untyped-decorator]
def prefetch_address(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fetch_into(builder, builder.inttoptr(arguments[0], cgutils.voidptr_t), cache=2)
        return context.get_dummy_value()

    return types.none(types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def load_word(typing: Any, data: Any, place: Any) -> Any:
    """The eight bytes from this place on, the first as the lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _word_address(context, builder, signature, arguments)
        return builder.load(address, align=1)

    return types.uint64(data, place), emit


@intrinsic  # type: ignore[untyped-decorator]
def store_word(typing: Any, data: Any, place: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _word_address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=1)
        return context.get_dummy_value()

    return types.none(data, place, types.uint64), emit


@intrinsic  # type: ignore[untyped-decorator]
def as_bits(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], _WORD)

    return types.int64(types.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def as_real(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def as_pointer(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), emit
