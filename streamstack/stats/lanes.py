"""Steps on eight values at a time, which the compiler does not find in plain loops.

They are written in LLVM's own vectors, which it maps onto whatever the processor has. All arrays are contiguous,
and no index is checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
# So many values fill eight vectors, or the bits of one integer.
WORD = 64

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX, _INT = ir.IntType(64), ir.IntType(32)


class _Array:
    """An intrinsic's array argument."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> None:
        self._builder, kind = builder, signature.args[position]
        self.data = context.make_array(kind)(context, builder, arguments[position]).data
        self._vector, self._bytes = ir.VectorType(context.get_value_type(kind.dtype), LANES), kind.dtype.bitwidth // 8

    def _at(self, start: Any, offset: int) -> Any:
        place = self._builder.gep(self.data, [self._builder.add(start, _INDEX(offset))])
        return self._builder.bitcast(place, self._vector.as_pointer())

    def load(self, start: Any, offset: int = 0) -> Any:
        return self._builder.fpext(self._builder.load(self._at(start, offset), align=self._bytes), _VECTOR)

    def store(self, vector: Any, start: Any, offset: int = 0) -> None:
        self._builder.store(vector, self._at(start, offset), align=self._bytes)


def _pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """The lanes of `second` are numbered after those of `first`."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, LANES), lanes))


def _repeated(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT(0))
    return _pick(builder, one, one, [0] * LANES)


@intrinsic
def prefetch(_context: Any, _values: Any, _index: Any) -> Any:
    """Start to load an element into the cache. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        place = builder.gep(_Array(context, builder, signature, arguments, 0).data, arguments[1:])
        kind = ir.FunctionType(ir.VoidType(), [byte, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [builder.bitcast(place, byte), _INT(0), _INT(2), _INT(1)])

    return types.none(_values, types.int64), generate


@intrinsic
def transpose_negated(
    _context: Any, _source: Any, _start: Any, _stride: Any, _target: Any, _at: Any, _step: Any
) -> Any:
    """Eight rows of eight values, `stride` apart, become the columns of rows that are `step` apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (_Array(context, builder, signature, arguments, position) for position in (0, 3))
        _, start, stride, _, at, step = arguments
        rows = [source.load(builder.add(start, builder.mul(stride, _INDEX(row)))) for row in range(LANES)]
        for bit in (1, 2, 4):  # swap this bit of the row's number with that of the lane's
            lanes = [[(lane & ~bit | side) + LANES * bool(lane & bit) for lane in range(LANES)] for side in (0, bit)]
            rows = [_pick(builder, rows[n & ~bit], rows[n | bit], lanes[bool(n & bit)]) for n in range(LANES)]
        for row, vector in enumerate(rows):
            target.store(builder.fneg(vector), builder.add(at, builder.mul(step, _INDEX(row))))

    return types.none(_source, types.int64, types.int64, _target, types.int64, types.int64), generate


@intrinsic
def bits_above(_context: Any, _values: Any, _start: Any, _threshold: Any) -> Any:
    """Bit j of a word says whether `values[start + j]` exceeds the threshold."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, bits = _Array(context, builder, signature, arguments, 0), _INDEX(0)
        for offset in range(0, WORD, LANES):
            above = builder.fcmp_ordered(">", values.load(arguments[1], offset), _repeated(builder, arguments[2]))
            above = builder.zext(builder.bitcast(above, ir.IntType(LANES)), _INDEX)
            bits = builder.or_(bits, builder.shl(above, _INDEX(offset)))
        return bits

    return types.uint64(_values, types.int64, types.float64), generate


@intrinsic
def lowest_bit(_context: Any, _bits: Any) -> Any:
    """The place of the lowest bit that is set, or 64."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), generate


def _has_avx512(context: Any) -> bool:
    # Numba files its cached code under the same tuple, so other processors never load this one's.
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


@intrinsic
def can_pack(_context: Any) -> Any:
    """Whether the processor has an instruction for `pack_above`."""
    return types.boolean(), lambda context, *_: ir.IntType(1)(_has_avx512(context))


@intrinsic
def pack_above(_context: Any, _values: Any, _start: Any, _threshold: Any, _kept: Any, _count: Any) -> Any:
    """Put those of eight values that exceed the threshold at `kept[count]`, and return the new count.

    It overwrites eight places, and does nothing unless `can_pack()`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, threshold, _, count = arguments
        if not _has_avx512(context):
            return count
        vector = _Array(context, builder, signature, arguments, 0).load(start)
        above = builder.fcmp_ordered(">", vector, _repeated(builder, threshold))
        kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR, above.type])
        compress = builder.module.declare_intrinsic("llvm.x86.avx512.mask.compress.v8f64", fnty=kind)
        packed = builder.call(compress, [vector, vector, above])
        _Array(context, builder, signature, arguments, 3).store(packed, count)
        return builder.add(count, builder.ctpop(builder.zext(builder.bitcast(above, ir.IntType(LANES)), _INDEX)))

    return types.uint64(_values, types.int64, types.float64, _kept, types.uint64), generate


def _exchanged(builder: Any, vectors: list[Any], mask: int) -> list[Any]:
    """One stage of a sorting network: of the values at places i and i ^ mask, the larger goes first."""
    across, within = divmod(mask, LANES)
    found = []
    for number, own in enumerate(vectors):
        other = vectors[number ^ across]
        other = _pick(builder, other, other, [lane ^ within for lane in range(LANES)])
        high, low = (builder.select(builder.fcmp_ordered(sign, own, other), own, other) for sign in "><")
        places = range(number * LANES, (number + 1) * LANES)
        found.append(_pick(builder, high, low, [place % LANES + LANES * (place > place ^ mask) for place in places]))
    return found


def _network(masks: list[int]) -> Any:
    """Stages on two runs of half a word, at `values[first]` and `values[second]`. No value may be NaN."""

    def typed(_context: Any, _values: Any, _first: Any, _second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = _Array(context, builder, signature, arguments, 0)
            places = [(start, offset) for start in arguments[1:] for offset in range(0, WORD // 2, LANES)]
            vectors = [values.load(*place) for place in places]
            for mask in masks:
                vectors = _exchanged(builder, vectors, mask)
            for vector, place in zip(vectors, places, strict=True):
                values.store(vector, *place)

        return types.none(_values, types.int64, types.int64), generate

    return intrinsic(typed)


def _halvings(size: int) -> list[int]:
    return [size >> step for step in range(1, size.bit_length())]


# The stages of Batcher's bitonic sort. Two sorted runs are merged by one mirrored exchange, and then by
# parallel exchanges at half the distance each time.
exchange_mirrored = _network([WORD - 1])
exchange_parallel = _network([WORD // 2])
finish_merge = _network(_halvings(WORD))
sort_word = _network([mask for run in (1, 2, 4, 8, 16, 32) for mask in (2 * run - 1, *_halvings(run))])
