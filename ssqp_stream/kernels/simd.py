"""Vector loops over a group of a table's rows, for compiled code to call.

A compiler's own loop ends with up to 31 scalar steps, and loads the model again for each row. On rows of tens of
values that is most of the time. These end with one masked step, and share each load among the group.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from ssqp_stream.kernels.memory import fetch_into

GROUP = 4
# The values in a cache line, and in a vector. Each loop keeps twelve vectors of sums, which must all fit in registers.
LINE = 8
LANES = 8 if "+avx512f" in (config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features()) else 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)
_SMALL = ir.IntType(32)
_TYPE = f"v{LANES}f64"
_FAST = ("reassoc", "contract", "nsz")
# Values to look ahead by.
_AHEAD = 4096


class _Loop:
    """Emits a loop along the rows of C-ordered arrays."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self._mask = None
        self._at = None
        pairs = zip(signature.args, arguments, strict=True)
        self.arrays = [
            context.make_array(kind)(context, builder, value) for kind, value in pairs if isinstance(kind, types.Array)
        ]

    def entries(self, array: Any) -> list[Any]:
        return [self.builder.load(self.builder.gep(array.data, [_INDEX(place)])) for place in range(GROUP)]

    def rows(self, table: Any, indices: list[Any]) -> list[Any]:
        width = self.builder.extract_value(table.shape, 1)
        return [self.builder.gep(table.data, [self.builder.mul(index, width)]) for index in indices]

    def _call(self, name: str, returns: Any, *values: Any, **options: Any) -> Any:
        kind = ir.FunctionType(returns, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), values, **options)

    def _address(self, data: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [self._at]), _VECTOR.as_pointer())

    def spread(self, value: Any) -> Any:
        vector = self.builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _SMALL(0))
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_SMALL, LANES)(None))

    def load(self, data: Any) -> Any:
        if self._mask is None:
            return self.builder.load(self._address(data), align=8)
        return self._call(
            f"llvm.masked.load.{_TYPE}.p0", _VECTOR, self._address(data), _SMALL(8), self._mask, _VECTOR(None)
        )

    def store(self, value: Any, data: Any) -> None:
        if self._mask is None:
            self.builder.store(value, self._address(data), align=8)
        else:
            self._call(
                f"llvm.masked.store.{_TYPE}.p0", ir.VoidType(), value, self._address(data), _SMALL(8), self._mask
            )

    def prefetch(self, data: Any) -> None:
        """In the order of memory, as the processor's own prefetcher likes. The first cache would be half as fast."""
        builder = self.builder
        for line in range(GROUP * LANES // LINE):
            place = builder.add(builder.mul(self._at, _INDEX(GROUP)), _INDEX(_AHEAD + line * LINE))
            fetch_into(builder, builder.gep(data, [place]), cache=2)

    def multiply_add(self, first: Any, second: Any, third: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(first, second, flags=_FAST), third, flags=_FAST)

    def total(self, vector: Any) -> Any:
        return self._call(
            f"llvm.vector.reduce.fadd.{_TYPE}", ir.DoubleType(), ir.DoubleType()(0), vector, fastmath=_FAST
        )

    def stay_at(self, column: Any) -> None:
        self._at = column

    def run(self, table: Any, body: Callable[[], None]) -> None:
        builder = self.builder
        count = self.builder.extract_value(table.shape, 1)
        whole = builder.and_(count, _INDEX(-LANES))
        with cgutils.for_range_slice(builder, _INDEX(0), whole, _INDEX(LANES)) as (self._at, _):
            body()
        lanes = ir.VectorType(_INDEX, LANES)(list(range(LANES)))
        self._at = whole
        self._mask = builder.icmp_signed("<", lanes, self.spread(builder.sub(count, whole)))
        body()


@intrinsic  # type: ignore[untyped-decorator]
def products(typing: Any, table: Any, rows: Any, vectors: Any, out: Any) -> Any:
    """out[r, k] = table[rows[r]]·vectors[k], for one vector or a table of three. They may be longer than the rows."""
    count = 1 if vectors.ndim == 1 else 3

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loop = _Loop(context, builder, signature, arguments)
        table, rows, vectors, out = loop.arrays
        starts = loop.rows(table, loop.entries(rows))
        others = [vectors.data] if count == 1 else loop.rows(vectors, [_INDEX(k) for k in range(count)])
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(count * GROUP)]

        def step() -> None:
            if count > 1:
                # Only a sweep's rows come from beyond the cache.
                loop.prefetch(starts[0])
            pairs = product(list(map(loop.load, starts)), list(map(loop.load, others)))
            for pair, into in zip(pairs, sums, strict=True):
                builder.store(loop.multiply_add(*pair, builder.load(into)), into)

        loop.run(table, step)
        for place, part in enumerate(sums):
            builder.store(loop.total(builder.load(part)), builder.gep(out.data, [_INDEX(place)]))
        return context.get_dummy_value()

    return types.none(table, rows, vectors, out), emit


@intrinsic  # type: ignore[untyped-decorator]
def add_rows(typing: Any, table: Any, rows: Any, factors: Any, into: Any) -> Any:
    """into += Σ factors[r]·table[rows[r]]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loop = _Loop(context, builder, signature, arguments)
        table, rows, factors, into = loop.arrays
        terms = list(zip(map(loop.spread, loop.entries(factors)), loop.rows(table, loop.entries(rows)), strict=True))

        def step() -> None:
            total = loop.load(into.data)
            for factor, start in terms:
                total = loop.multiply_add(factor, loop.load(start), total)
            loop.store(total, into.data)

        loop.run(table, step)
        return context.get_dummy_value()

    return types.none(table, rows, factors, into), emit


def _adder(vectors: int) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def add(typing: Any, table: Any, count: Any, out: Any, row: Any, column: Any) -> Any:
        """Add GROUP by vectors·LANES entries of tableᵀ·table to `out`, from (row, column), over `count` rows."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            loop = _Loop(context, builder, signature, arguments)
            _, count, _, row, column = arguments
            table, out = loop.arrays
            places = [builder.add(row, _INDEX(k)) for k in range(GROUP)]
            loop.stay_at(column)

            def along(start: Any) -> list[Any]:
                return [builder.gep(start, [_INDEX(k * LANES)]) for k in range(vectors)]

            targets = [target for start in loop.rows(out, places) for target in along(start)]
            sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in targets]
            with cgutils.for_range(builder, count) as each:
                (start,) = loop.rows(table, [each.index])
                loaded = list(map(loop.load, along(start)))
                factors = [loop.spread(builder.load(builder.gep(start, [place]))) for place in places]
                for pair, into in zip(product(factors, loaded), sums, strict=True):
                    builder.store(loop.multiply_add(*pair, builder.load(into)), into)
            for target, partial_sum in zip(targets, sums, strict=True):
                loop.store(builder.fadd(builder.load(partial_sum), loop.load(target)), target)
            return context.get_dummy_value()

        return types.none(table, types.int64, out, types.int64, types.int64), emit

    return add


# The wider tile loads less for each product.
WIDE_TILE = 3
add_products = _adder(1)
add_wide_products = _adder(WIDE_TILE)


@intrinsic  # type: ignore[untyped-decorator]
def turn(typing: Any, addresses: Any, out: Any, row: Any, column: Any) -> Any:
    """Fill the square of `out` that starts at (row, column), from the columns of float64 at `addresses`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loop = _Loop(context, builder, signature, arguments)
        row, column = arguments[2:]
        addresses, out = loop.arrays
        places = [_INDEX(place) for place in range(LANES)]
        vectors = []
        for place in places:
            address = builder.load(builder.gep(addresses.data, [builder.add(column, place)]))
            address = builder.add(address, builder.mul(row, _INDEX(8)))
            vectors.append(builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=1))
        # Riffling the two halves together, once for each bit of an index, transposes a square.
        half = LANES // 2
        riffles = [[k + side for k in range(first, first + half) for side in (0, LANES)] for first in (0, half)]
        for _ in range(LANES.bit_length() - 1):
            vectors = [
                builder.shuffle_vector(vectors[k], vectors[k + half], ir.VectorType(_SMALL, LANES)(riffle))
                for k in range(half)
                for riffle in riffles
            ]
        for vector, start in zip(vectors, loop.rows(out, [builder.add(row, place) for place in places]), strict=True):
            builder.store(vector, builder.bitcast(builder.gep(start, [column]), _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(addresses, out, types.int64, types.int64), emit
