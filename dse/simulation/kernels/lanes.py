"""Real and complex values with one sequence in each lane, and arithmetic on the complex ones."""

from typing import Any

from dse.simulation.kernels.compiling import Array, inlined
from dse.simulation.kernels.simd import (
    NARROW,
    TILE,
    every_other,
    full,
    interleaved,
    load,
    multiply_add,
    multiply_subtract,
    store,
)

Complex = tuple[Any, Any]  # the vectors of real and imaginary parts
_BOTH = 2 * NARROW


@inlined
def get(array: Array, index: int) -> Any:
    """Read entry `index` of an array [entry, NARROW]."""
    return load(array, index * NARROW, NARROW)


@inlined
def put(array: Array, index: int, value: Any) -> None:
    store(array, index * NARROW, value)


@inlined
def get_lanes(array: Array, index: int) -> Complex:
    """Read entry `index` of a complex array stored as [entry, real/imaginary, NARROW]."""
    return load(array, 2 * NARROW * index, NARROW), load(array, 2 * NARROW * index + NARROW, NARROW)


@inlined
def put_lanes(array: Array, index: int, value: Complex) -> None:
    store(array, 2 * NARROW * index, value[0])
    store(array, 2 * NARROW * index + NARROW, value[1])


@inlined
def get_complex(parts: Array, index: int) -> Complex:
    """Read entry `index` of complex values [entry, NARROW] as NumPy stores them, given as their parts."""
    both = load(parts, index * _BOTH, _BOTH)
    return every_other(both, 0), every_other(both, 1)


@inlined
def put_complex(parts: Array, index: int, value: Complex) -> None:
    store(parts, index * _BOTH, interleaved(value[0], value[1]))


@inlined
def energy(value: Complex) -> Any:
    return multiply_add(value[0], value[0], value[1] * value[1])


@inlined
def scaled(value: Complex, factor: Any) -> Complex:
    """Multiply by a real number or vector."""
    return value[0] * factor, value[1] * factor


@inlined
def add_scaled(total: Complex, value: Complex, factor: Any) -> Complex:
    return multiply_add(value[0], factor, total[0]), multiply_add(value[1], factor, total[1])


@inlined
def times(value: Complex, factor: Any) -> Complex:
    """Multiply by a complex number."""
    real, imag = value
    return multiply_subtract(imag, factor.imag, real * factor.real), multiply_add(imag, factor.real, real * factor.imag)


@inlined
def product(left: Complex, right: Complex) -> Complex:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


@inlined
def add_times(total: Complex, value: Complex, factor: Any) -> Complex:
    real = multiply_subtract(value[1], factor.imag, multiply_add(value[0], factor.real, total[0]))
    return real, multiply_add(value[1], factor.real, multiply_add(value[0], factor.imag, total[1]))


@inlined
def no_terms() -> Any:
    """Start a long sum of `times` over a TILE. Its four real terms stay apart, so that none waits for another."""
    return full(0.0, TILE), full(0.0, TILE), full(0.0, TILE), full(0.0, TILE)


@inlined
def add_terms(terms: Any, value: Complex, factor: Any) -> Any:
    return (
        multiply_add(value[0], factor.real, terms[0]),
        multiply_add(value[1], factor.imag, terms[1]),
        multiply_add(value[0], factor.imag, terms[2]),
        multiply_add(value[1], factor.real, terms[3]),
    )


@inlined
def sum_of_terms(terms: Any) -> Complex:
    return terms[0] - terms[1], terms[2] + terms[3]
