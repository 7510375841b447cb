"""Fixed-width vectors for Numba kernels. LLVM maps them to whatever registers the CPU has.

Numba's auto-vectorizer cannot keep a tile of sums in registers and never emits int8 dot products,
which are the two things the datapath lives on.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

from dse.simulation.kernels.compiling import inlined

_FEATURES = (codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
_I32 = ir.IntType(32)
_F32 = ir.FloatType()

# Four vectors of sums and their operands must fit in the registers.
TILE = 64 if "+avx512f" in _FEATURES else 16
NARROW = 16
# 32-bit lanes in the CPU's own int8 dot product (VNNI), or 0 without one.
DOT_LANES = 16 if "+avx512vnni" in _FEATURES and TILE == 64 else 8 if "+avxvnni" in _FEATURES else 0
# The same for the instruction that multiplies bytes and adds them in pairs.
_PAIR_LANES = 16 if "+avx512bw" in _FEATURES and TILE == 64 else 8 if "+avx2" in _FEATURES else 0


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width))


def _pick(builder: Any, vector: Any, lanes: Any, second: Any = None) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(vector, second or vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    value = context.cast(builder, value, given, wanted.dtype)
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, _I32(0))
    return _pick(builder, single, [0] * wanted.width)


def _call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        kind = operands[0].type
        return _call(builder, f"llvm.{name}.v{kind.count}{'f' if kind.element == _F32 else 'i'}32", kind, *operands)

    return emit


def _lanewise(emit: Callable[..., Any], operands: tuple[Any, ...], dtype: Any = None) -> Any:
    """Type an operation whose scalar operands are repeated across the lanes."""
    vector = next(operand for operand in operands if isinstance(operand, _Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, value, given, vector) for value, given in pairs))

    return _Vector(dtype or vector.dtype, vector.width)(*operands), generate


def _define_operator(function: Any, on_integers: str, on_floats: str = "") -> None:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, on_floats if left.type.element == _F32 else on_integers)(left, right)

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
    narrowing = (array.dtype, vector.dtype) == (types.int16, types.int32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], _Vector(array.dtype, vector.width))
        value = builder.trunc(values[2], ir.VectorType(ir.IntType(16), vector.width)) if narrowing else values[2]
        builder.store(value, address, align=2)

    return (types.void(array, types.intp, vector), generate) if narrowing or array.dtype == vector.dtype else None


@intrinsic
def transpose(
    _: Any, source: Any, offset: Any, stride: Any, target: Any, target_offset: Any, target_stride: Any
) -> Any:
    """Copy a NARROW × NARROW tile between flat offsets, with rows and columns exchanged."""
    vector = _Vector(source.dtype, NARROW)
    half = NARROW // 2

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(kind: Any, tile: Any, index: int) -> Any:
            array, start, step = tile
            at = builder.add(start, builder.mul(step, step.type(index)))
            return _address(context, builder, kind, array, at, vector)

        rows = [builder.load(row(source, values[:3], index), align=4) for index in range(NARROW)]
        zips = [[first + lane // 2 + NARROW * (lane % 2) for lane in range(NARROW)] for first in (0, half)]
        for _ in range(4):  # four perfect shuffles exchange the four row bits with the four column bits
            rows = [_pick(builder, rows[index], lanes, rows[index + half]) for index in range(half) for lanes in zips]
        for index, value in enumerate(rows):
            builder.store(value, row(target, values[3:], index), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


@intrinsic(prefer_literal=True)
def every_other(_: Any, vector: Any, first: Any) -> Any:
    """Return the even lanes for 0, and the odd for 1."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pick(builder, values[0], range(first.literal_value, vector.width, 2))

    return _Vector(vector.dtype, vector.width // 2)(vector, first), generate


@intrinsic
def interleaved(_: Any, even: Any, odd: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pick(
            builder, values[0], (lane // 2 + lane % 2 * even.width for lane in range(2 * even.width)), values[1]
        )

    return _Vector(even.dtype, 2 * even.width)(even, odd), generate


@intrinsic(prefer_literal=True)
def full(_: Any, value: Any, width: Any) -> Any:
    vector = _Vector(types.float32 if isinstance(value, types.Float) else types.int32, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], signature.args[0], vector)

    return vector(value, width), generate


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    return _lanewise(_llvm("fmuladd"), (left, right, addend))


@intrinsic
def multiply_subtract(_: Any, left: Any, right: Any, minuend: Any) -> Any:
    """Return minuend − left·right."""
    return _lanewise(lambda builder, a, b, c: _llvm("fmuladd")(builder, builder.fneg(a), b, c), (left, right, minuend))


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _lanewise(emit, (left, right, then, otherwise))


@inlined
def minimum(left: Any, right: Any) -> Any:
    return if_less(left, right, left, right)


@inlined
def maximum(left: Any, right: Any) -> Any:
    return if_less(right, left, left, right)


@inlined
def clamp(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


@intrinsic
def square_root(_: Any, value: Any) -> Any:
    return _lanewise(_llvm("sqrt"), (value,))


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        width = vector.width
        while width := width // 2:
            value = builder.fadd(_pick(builder, value, range(width)), _pick(builder, value, range(width, 2 * width)))
        return builder.extract_element(value, _I32(0))

    return types.float32(vector), generate


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return _lanewise(_llvm("floor"), (value,))


@intrinsic
def truncate(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: builder.fptosi(x, ir.VectorType(_I32, value.width)), (value,), types.int32)


@intrinsic
def to_float(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: builder.sitofp(x, ir.VectorType(_F32, value.width)), (value,), types.float32)


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """Take the bits of floats as integers, or the reverse."""
    kind, dtype = (_I32, types.int32) if value.dtype == types.float32 else (_F32, types.float32)
    return _lanewise(lambda builder, x: builder.bitcast(x, ir.VectorType(kind, value.width)), (value,), dtype)


@intrinsic
def count_ones(_: Any, vector: Any) -> Any:
    """Return the number of set bits in all lanes together."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.add.v{vector.width}i32", _I32, _llvm("ctpop")(builder, values[0]))

    return types.int32(vector), generate


def _in_registers(builder: Any, lanes: int, apply: Callable[..., Any], *operands: Any) -> Any:
    """Apply an instruction of the CPU's own width to each piece of the operands, and join the results."""
    parts = [
        apply(*(_pick(builder, operand, range(first, first + lanes)) for operand in operands))
        for first in range(0, operands[0].type.count, lanes)
    ]
    while len(parts) > 1:
        joined = range(2 * parts[0].type.count)
        parts = [_pick(builder, left, joined, right) for left, right in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _as_lanes(builder: Any, vector: Any, bits: int) -> Any:
    count = vector.type.count * vector.type.element.width // bits
    return builder.bitcast(vector, ir.VectorType(ir.IntType(bits), count))


def _dot_vnni(builder: Any, *operands: Any) -> Any:
    name = f"llvm.x86.avx512.vpdpbusd.{32 * DOT_LANES}"
    return _in_registers(builder, DOT_LANES, lambda *parts: _call(builder, name, parts[0].type, *parts), *operands)


def _dot_in_halves(builder: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    def pairs(left: Any, right: Any) -> Any:
        name = "llvm.x86.avx2.pmadd.ub.sw" if _PAIR_LANES == 8 else "llvm.x86.avx512.pmaddubs.w.512"
        kind = ir.VectorType(ir.IntType(16), 2 * _PAIR_LANES)
        return _call(builder, name, kind, _as_lanes(builder, left, 8), _as_lanes(builder, right, 8))

    if _PAIR_LANES:
        products = _in_registers(builder, _PAIR_LANES, pairs, unsigned, signed)
    else:
        unsigned = _as_lanes(builder, unsigned, 16)
        signed = _as_lanes(builder, signed, 16)
        eight, low_byte = (ir.Constant(signed.type, [value] * signed.type.count) for value in (8, 255))
        even = builder.mul(builder.and_(unsigned, low_byte), builder.ashr(builder.shl(signed, eight), eight))
        products = builder.add(even, builder.mul(builder.lshr(unsigned, eight), builder.ashr(signed, eight)))
    return _as_lanes(builder, builder.add(_as_lanes(builder, total, 16), products), 32)


@intrinsic
def dot_add(_: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each lane the dot product of its four unsigned bytes with four signed bytes.

    Without VNNI a lane holds two 16-bit sums. They are exact for `exact_run` calls, and `widened` joins them.
    """
    return _lanewise(_dot_vnni if DOT_LANES else _dot_in_halves, (total, unsigned, signed))


def exact_run(unsigned_bits: int, signed_bits: int) -> int:
    """Return how many `dot_add`s fit in 16 bits, for magnitudes below 2^bits. Zero if not even one does."""
    return 32767 // (2 * (2**unsigned_bits - 1) * (2**signed_bits - 1))


@intrinsic
def widened(_: Any, halves: Any) -> Any:
    """Return the sum of each lane's two signed 16-bit halves."""

    def emit(builder: Any, value: Any) -> Any:
        def with_ones(part: Any) -> Any:
            name = "llvm.x86.avx2.pmadd.wd" if _PAIR_LANES == 8 else "llvm.x86.avx512.pmaddw.d.512"
            halves = _as_lanes(builder, part, 16)
            return _call(builder, name, part.type, halves, ir.Constant(halves.type, [1] * halves.type.count))

        if _PAIR_LANES:
            return _in_registers(builder, _PAIR_LANES, with_ones, value)
        shift = ir.Constant(value.type, [16] * value.type.count)
        return builder.add(builder.ashr(value, shift), builder.ashr(builder.shl(value, shift), shift))

    return _lanewise(emit, (halves,))
