"""Fixed-width vectors for Numba kernels. LLVM maps them to whatever registers the CPU has.

Numba's auto-vectorizer cannot keep a tile of sums in registers and never emits int8 dot products,
which are the two things the datapath lives on.

A vector has float32 or int32 lanes. It takes the binary operators, and a number beside it is repeated in all lanes.
There is no unary minus, so kernels write `0.0 - x`.

Each `@intrinsic` here is called without its first argument. While Numba compiles, it gets the arguments' types, and
returns a signature and a function that emits LLVM's instructions.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

from dse.simulation.kernels.compiling import inlined

Vector = Any  # it exists only inside compiled code, so Python has no class for it

_FEATURES = (codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
_I32 = ir.IntType(32)
_F32 = ir.FloatType()


def _lanes_with(avx512_feature: str, avx_feature: str) -> int:
    """Return the 32-bit lanes of an instruction that comes with these features, or 0 if the CPU has neither."""
    if "+avx512f" in _FEATURES and avx512_feature in _FEATURES:
        return 16
    if avx_feature in _FEATURES:
        return 8
    return 0


TILE = 64 if "+avx512f" in _FEATURES else 16  # the datapath's lanes: four sums and their operands fit in the registers
NARROW = 16  # the lanes of most other kernels
DOT_LANES = _lanes_with("+avx512vnni", "+avxvnni")  # of the CPU's own int8 dot product, VNNI
_PAIR_LANES = _lanes_with("+avx512bw", "+avx2")  # of the instruction that multiplies bytes and adds them in pairs


class _Vector(types.Type):  # type: ignore[misc]
    """Numba's type for a vector."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _pick(builder: Any, vector: Any, lanes: Iterable[int], second: Any = None) -> Any:
    """Emit a vector of the given lanes. Those of `second` are numbered after the first vector's."""
    indices = list(lanes)
    mask = ir.Constant(ir.VectorType(_I32, len(indices)), indices)
    return builder.shuffle_vector(vector, second or vector, mask)


def _repeated(value: int, like: Any) -> Any:
    """Return a constant with the type of the vector `like`."""
    return ir.Constant(like.type, [value] * like.type.count)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    """Emit a number of the type `given` in all lanes. A vector stays as it is."""
    if isinstance(given, _Vector):
        return value
    value = context.cast(builder, value, given, wanted.dtype)
    one_lane = ir.Constant(ir.VectorType(value.type, 1), None)
    one_lane = builder.insert_element(one_lane, value, _I32(0))
    return _pick(builder, one_lane, [0] * wanted.width)


def _call(builder: Any, name: str, result_type: Any, *operands: Any) -> Any:
    """Emit a call to one of LLVM's functions."""
    signature = ir.FunctionType(result_type, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, operands)


def _llvm(name: str) -> Callable[..., Any]:
    """Return what emits LLVM's lanewise function of that name."""

    def emit(builder: Any, *operands: Any) -> Any:
        kind = operands[0].type
        element = "f32" if kind.element == _F32 else "i32"
        return _call(builder, f"llvm.{name}.v{kind.count}{element}", kind, *operands)

    return emit


def _lanewise(emit: Callable[..., Any], operands: tuple[Any, ...], dtype: Any = None) -> Any:
    """Return what an intrinsic returns, for an operation whose scalar operands are repeated across the lanes.

    Its result has the type of the first vector among the operands, or that width with `dtype`.
    """
    vector = next(operand for operand in operands if isinstance(operand, _Vector))
    result = _Vector(dtype or vector.dtype, vector.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        vectors = [_as_vector(context, builder, value, given, vector) for value, given in pairs]
        return emit(builder, *vectors)

    return result(*operands), generate


def _define_operator(function: Any, on_integers: str, on_floats: str = "") -> None:
    """Let a Python operator on vectors emit LLVM's instructions of these names."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        instruction = on_floats if left.type.element == _F32 else on_integers
        return getattr(builder, instruction)(left, right)

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(emit, (left, right))

    @overload(function)
    def implement(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  # must match the lambda
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.truediv, "", "fdiv")
_define_operator(operator.and_, "and_")
_define_operator(operator.or_, "or_")
_define_operator(operator.xor, "xor")
_define_operator(operator.lshift, "shl")
_define_operator(operator.rshift, "ashr")


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: _Vector) -> Any:
    """Emit a pointer to the vector at a flat offset of an array, whose Numba type is `kind`."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), context.get_value_type(vector).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """Read `width` values of a contiguous array from a flat offset. Bounds are not checked."""
    vector = _Vector(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], vector), align=4)

    return vector(array, types.intp, width), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write at a flat offset. An int16 array takes the low half of each int32 lane."""
    narrowing = array.dtype == types.int16 and vector.dtype == types.int32
    if array.dtype != vector.dtype and not narrowing:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, at, value = values
        address = _address(context, builder, array, target, at, _Vector(array.dtype, vector.width))
        if narrowing:
            value = builder.trunc(value, ir.VectorType(ir.IntType(16), vector.width))
        builder.store(value, address, align=2)

    return types.void(array, types.intp, vector), generate


def _perfect_shuffle(builder: Any, rows: list[Any]) -> list[Any]:
    """Interleave the lanes of each row in the upper half with those of its like in the lower half."""
    half = NARROW // 2
    shuffled = []
    for upper, lower in zip(rows[:half], rows[half:], strict=True):
        for first in (0, half):
            lanes = _alternating(range(first, first + half), NARROW)
            shuffled.append(_pick(builder, upper, lanes, lower))
    return shuffled


def _alternating(lanes: range, width: int) -> list[int]:
    """Return what `_pick` needs to take these lanes from two vectors in turn."""
    alternating = []
    for lane in lanes:
        alternating += [lane, width + lane]
    return alternating


@intrinsic
def transpose(
    _: Any, source: Any, offset: Any, stride: Any, target: Any, target_offset: Any, target_stride: Any
) -> Any:
    """Copy a NARROW × NARROW tile between flat offsets, with rows and columns exchanged."""
    vector = _Vector(source.dtype, NARROW)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def address(kind: Any, tile: Any, row: int) -> Any:
            array, start, step = tile
            at = builder.add(start, builder.mul(step, step.type(row)))
            return _address(context, builder, kind, array, at, vector)

        source_tile = values[:3]
        target_tile = values[3:]
        rows = [builder.load(address(source, source_tile, row), align=4) for row in range(NARROW)]
        for _ in range(4):  # four perfect shuffles exchange the four row bits with the four column bits
            rows = _perfect_shuffle(builder, rows)
        for row, value in enumerate(rows):
            builder.store(value, address(target, target_tile, row), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


@intrinsic(prefer_literal=True)
def every_other(_: Any, vector: Any, first: Any) -> Any:
    """Return the even lanes for 0, and the odd for 1."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pick(builder, values[0], range(first.literal_value, vector.width, 2))

    return _Vector(vector.dtype, vector.width // 2)(vector, first), generate


@intrinsic
def interleaved(_: Any, even: Any, odd: Any) -> Any:
    """Undo `every_other`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _alternating(range(even.width), even.width)
        return _pick(builder, values[0], lanes, values[1])

    return _Vector(even.dtype, 2 * even.width)(even, odd), generate


@intrinsic(prefer_literal=True)
def full(_: Any, value: Any, width: Any) -> Any:
    """Return a number in `width` lanes: of float32 for a float, and of int32 for an integer."""
    dtype = types.float32 if isinstance(value, types.Float) else types.int32
    vector = _Vector(dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], signature.args[0], vector)

    return vector(value, width), generate


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return addend + left·right."""
    return _lanewise(_llvm("fmuladd"), (left, right, addend))


@intrinsic
def multiply_subtract(_: Any, left: Any, right: Any, minuend: Any) -> Any:
    """Return minuend − left·right."""

    def emit(builder: Any, left: Any, right: Any, minuend: Any) -> Any:
        return _llvm("fmuladd")(builder, builder.fneg(left), right, minuend)

    return _lanewise(emit, (left, right, minuend))


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where left < right, and `otherwise` in the others, also for NaN."""

    def emit(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _lanewise(emit, (left, right, then, otherwise))


@inlined
def minimum(left: Vector, right: Vector) -> Vector:
    return if_less(left, right, left, right)


@inlined
def maximum(left: Vector, right: Vector) -> Vector:
    return if_less(right, left, left, right)


@inlined
def clamp(value: Vector, low: Vector, high: Vector) -> Vector:
    return minimum(maximum(value, low), high)


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    return _lanewise(_llvm("sqrt"), (value,))


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    """Return the sum of a float vector's lanes, by adding its halves until one lane is left."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        width = vector.width
        while width > 1:
            lower = _pick(builder, value, range(width // 2))
            upper = _pick(builder, value, range(width // 2, width))
            value = builder.fadd(lower, upper)
            width //= 2
        return builder.extract_element(value, _I32(0))

    return types.float32(vector), generate


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return _lanewise(_llvm("floor"), (value,))


@intrinsic
def truncate(_: Any, value: Any) -> Any:
    """Return floats as int32, rounded toward zero."""
    return _lanewise(lambda builder, x: builder.fptosi(x, ir.VectorType(_I32, value.width)), (value,), types.int32)


@intrinsic
def to_float(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: builder.sitofp(x, ir.VectorType(_F32, value.width)), (value,), types.float32)


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """Take the bits of floats as integers, or the reverse."""
    is_float = value.dtype == types.float32
    dtype = types.int32 if is_float else types.float32
    kind = ir.VectorType(_I32 if is_float else _F32, value.width)
    return _lanewise(lambda builder, x: builder.bitcast(x, kind), (value,), dtype)


@intrinsic
def count_ones(_: Any, vector: Any) -> Any:
    """Return the number of set bits in all lanes together."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        in_each_lane = _llvm("ctpop")(builder, values[0])
        return _call(builder, f"llvm.vector.reduce.add.v{vector.width}i32", _I32, in_each_lane)

    return types.int32(vector), generate


def _in_registers(builder: Any, lanes: int, apply: Callable[..., Any], *operands: Any) -> Any:
    """Apply an instruction of the CPU's own width to each piece of the operands, and join the results."""
    parts = []
    for first in range(0, operands[0].type.count, lanes):
        pieces = [_pick(builder, operand, range(first, first + lanes)) for operand in operands]
        parts.append(apply(*pieces))
    while len(parts) > 1:
        joined = range(2 * parts[0].type.count)
        parts = [_pick(builder, left, joined, right) for left, right in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _as_lanes(builder: Any, vector: Any, bits: int) -> Any:
    """Take an integer vector's bits as lanes of another size."""
    count = vector.type.count * vector.type.element.width // bits
    return builder.bitcast(vector, ir.VectorType(ir.IntType(bits), count))


def _dot_vnni(builder: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    def dot(*pieces: Any) -> Any:
        return _call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * DOT_LANES}", pieces[0].type, *pieces)

    return _in_registers(builder, DOT_LANES, dot, total, unsigned, signed)


def _dot_in_halves(builder: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    pair_products = _native_pair_products if _PAIR_LANES else _portable_pair_products
    products = pair_products(builder, unsigned, signed)
    halves = builder.add(_as_lanes(builder, total, 16), products)
    return _as_lanes(builder, halves, 32)


def _native_pair_products(builder: Any, unsigned: Any, signed: Any) -> Any:
    """Emit 16-bit lanes that each hold the sum of two neighbouring bytes' products."""
    name = "llvm.x86.avx2.pmadd.ub.sw" if _PAIR_LANES == 8 else "llvm.x86.avx512.pmaddubs.w.512"
    kind = ir.VectorType(ir.IntType(16), 2 * _PAIR_LANES)

    def multiply(left: Any, right: Any) -> Any:
        return _call(builder, name, kind, _as_lanes(builder, left, 8), _as_lanes(builder, right, 8))

    return _in_registers(builder, _PAIR_LANES, multiply, unsigned, signed)


def _portable_pair_products(builder: Any, unsigned: Any, signed: Any) -> Any:
    """The same for a CPU without that instruction."""
    unsigned = _as_lanes(builder, unsigned, 16)
    signed = _as_lanes(builder, signed, 16)
    eight = _repeated(8, signed)
    low_unsigned = builder.and_(unsigned, _repeated(255, signed))
    low_signed = builder.ashr(builder.shl(signed, eight), eight)
    high_unsigned = builder.lshr(unsigned, eight)
    high_signed = builder.ashr(signed, eight)
    return builder.add(builder.mul(low_unsigned, low_signed), builder.mul(high_unsigned, high_signed))


@intrinsic
def dot_add(_: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each lane the dot product of its four unsigned bytes with four signed bytes.

    Without VNNI a lane holds two 16-bit sums. They are exact for `exact_run` calls, and `widened` joins them.
    """
    return _lanewise(_dot_vnni if DOT_LANES else _dot_in_halves, (total, unsigned, signed))


def exact_run(unsigned_bits: int, signed_bits: int) -> int:
    """Return how many `dot_add`s fit in 16 bits, for magnitudes below 2^bits. Zero if not even one does."""
    largest_product = (2**unsigned_bits - 1) * (2**signed_bits - 1)
    return (2**15 - 1) // (2 * largest_product)


@intrinsic
def widened(_: Any, halves: Any) -> Any:
    """Return the sum of each lane's two signed 16-bit halves."""

    def emit(builder: Any, value: Any) -> Any:
        def with_ones(part: Any) -> Any:
            name = "llvm.x86.avx2.pmadd.wd" if _PAIR_LANES == 8 else "llvm.x86.avx512.pmaddw.d.512"
            halves = _as_lanes(builder, part, 16)
            return _call(builder, name, part.type, halves, _repeated(1, halves))

        if _PAIR_LANES:
            return _in_registers(builder, _PAIR_LANES, with_ones, value)
        sixteen = _repeated(16, value)
        high = builder.ashr(value, sixteen)
        low = builder.ashr(builder.shl(value, sixteen), sixteen)
        return builder.add(high, low)

    return _lanewise(emit, (halves,))
