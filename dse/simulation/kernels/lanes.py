"""Real and complex values with one sequence in each lane, and arithmetic on the complex ones."""

from typing import NamedTuple

import numpy as np

from dse.simulation.kernels.compiling import Array, inlined
from dse.simulation.kernels.simd import (
    NARROW,
    TILE,
    Vector,
    every_other,
    full,
    interleaved,
    load,
    multiply_add,
    multiply_subtract,
    store,
)

_BOTH_PARTS = 2 * NARROW


class Complex(NamedTuple):
    """A complex number in each lane."""

    real: Vector
    imag: Vector


class Terms(NamedTuple):
    """A long sum of value·factor over a TILE. Its four real sums stay apart, so that none waits for another."""

    real_real: Vector  # Σ Re(value)·Re(factor)
    imag_imag: Vector
    real_imag: Vector
    imag_real: Vector


@inlined
def get(array: Array, index: int) -> Vector:
    """Read entry `index` of an array [entry, NARROW]."""
    return load(array, index * NARROW, NARROW)


@inlined
def put(array: Array, index: int, value: Vector) -> None:
    """Write entry `index` of an array [entry, NARROW]."""
    store(array, index * NARROW, value)


@inlined
def get_lanes(array: Array, index: int) -> Complex:
    """Read entry `index` of a complex array stored as [entry, real/imaginary, NARROW]."""
    at = _BOTH_PARTS * index
    return Complex(load(array, at, NARROW), load(array, at + NARROW, NARROW))


@inlined
def put_lanes(array: Array, index: int, value: Complex) -> None:
    """Write entry `index` of a complex array stored as [entry, real/imaginary, NARROW]."""
    at = _BOTH_PARTS * index
    store(array, at, value.real)
    store(array, at + NARROW, value.imag)


@inlined
def get_complex(parts: Array, index: int) -> Complex:
    """Read entry `index` of a complex array stored as NumPy does, [entry, NARROW, real/imaginary]."""
    both = load(parts, index * _BOTH_PARTS, _BOTH_PARTS)
    return Complex(every_other(both, 0), every_other(both, 1))


@inlined
def put_complex(parts: Array, index: int, value: Complex) -> None:
    """Write entry `index` of a complex array stored as NumPy does, [entry, NARROW, real/imaginary]."""
    store(parts, index * _BOTH_PARTS, interleaved(value.real, value.imag))


@inlined
def complex_zero() -> Complex:
    """Return zero in NARROW lanes."""
    return Complex(full(0.0, NARROW), full(0.0, NARROW))


@inlined
def energy(value: Complex) -> Vector:
    """Return |value|²."""
    return multiply_add(value.real, value.real, value.imag * value.imag)


@inlined
def conjugate(value: Complex) -> Complex:
    return Complex(value.real, 0.0 - value.imag)


@inlined
def plus(left: Complex, right: Complex) -> Complex:
    return Complex(left.real + right.real, left.imag + right.imag)


@inlined
def minus(left: Complex, right: Complex) -> Complex:
    return Complex(left.real - right.real, left.imag - right.imag)


@inlined
def scaled(value: Complex, factor: Vector) -> Complex:
    """Return value·factor for a real number or vector."""
    return Complex(value.real * factor, value.imag * factor)


@inlined
def add_scaled(total: Complex, value: Complex, factor: Vector) -> Complex:
    """Return total + value·factor for a real number or vector."""
    return Complex(multiply_add(value.real, factor, total.real), multiply_add(value.imag, factor, total.imag))


@inlined
def times(value: Complex, factor: complex | np.complex64) -> Complex:
    """Return value·factor for one complex number."""
    real = multiply_subtract(value.imag, factor.imag, value.real * factor.real)
    imag = multiply_add(value.imag, factor.real, value.real * factor.imag)
    return Complex(real, imag)


@inlined
def add_times(total: Complex, value: Complex, factor: complex) -> Complex:
    """Return total + value·factor for one complex number."""
    real = multiply_add(value.real, factor.real, total.real)
    real = multiply_subtract(value.imag, factor.imag, real)
    imag = multiply_add(value.real, factor.imag, total.imag)
    imag = multiply_add(value.imag, factor.real, imag)
    return Complex(real, imag)


@inlined
def product(left: Complex, right: Complex) -> Complex:
    """Return left·right, lane by lane."""
    real = left.real * right.real - left.imag * right.imag
    imag = left.real * right.imag + left.imag * right.real
    return Complex(real, imag)


@inlined
def correlation(left: Complex, right: Complex) -> Complex:
    """Return left·conj(right), lane by lane."""
    real = multiply_add(left.real, right.real, left.imag * right.imag)
    imag = multiply_subtract(left.real, right.imag, left.imag * right.real)
    return Complex(real, imag)


@inlined
def no_terms() -> Terms:
    """Start a sum."""
    zero = full(0.0, TILE)
    return Terms(zero, zero, zero, zero)


@inlined
def add_terms(terms: Terms, value: Complex, factor: complex) -> Terms:
    """Add value·factor to a sum."""
    return Terms(
        multiply_add(value.real, factor.real, terms.real_real),
        multiply_add(value.imag, factor.imag, terms.imag_imag),
        multiply_add(value.real, factor.imag, terms.real_imag),
        multiply_add(value.imag, factor.real, terms.imag_real),
    )


@inlined
def sum_of_terms(terms: Terms) -> Complex:
    """Finish a sum."""
    return Complex(terms.real_real - terms.imag_imag, terms.real_imag + terms.imag_real)
