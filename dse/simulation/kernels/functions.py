"""The logarithm and the exponential of a vector, to about the precision of float32."""

from dse.simulation.kernels.compiling import inlined
from dse.simulation.kernels.simd import Vector, clamp, floor, multiply_add, reinterpret, to_float, truncate

_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = 0x3F3504F3  # √½ as a float32
_MANTISSA_BITS = 23
_MANTISSA_MASK = (1 << _MANTISSA_BITS) - 1
_EXPONENT_BIAS = 127


@inlined
def log(value: Vector) -> Vector:
    """Return ln(m·2^e) = e·ln 2 + 2·artanh((m − 1)/(m + 1)), with m from √½ to √2. For positive, normal values."""
    bits = reinterpret(value) - _ROOT_HALF_BITS
    exponent = to_float(bits >> _MANTISSA_BITS)
    mantissa = reinterpret((bits & _MANTISSA_MASK) + _ROOT_HALF_BITS)
    x = (mantissa - 1.0) / (mantissa + 1.0)
    square = x * x
    series = multiply_add(square, 2 / 7, 2 / 5)
    series = multiply_add(series, square, 2 / 3)
    series = multiply_add(series, square, 2.0)
    return multiply_add(exponent, _LN_2, series * x)


@inlined
def exp(value: Vector) -> Vector:
    """Return e^(n·ln 2 + x) as 2^n times a Taylor series in x.

    It saturates at e^±40, which keeps products clear of denormals.
    """
    value = clamp(value, -40.0, 40.0)
    exponent = floor(multiply_add(value, 1 / _LN_2, 0.5))
    x = multiply_add(exponent, -_LN_2, value)
    series = multiply_add(x, 1 / 720, 1 / 120)
    for coefficient in (1 / 24, 1 / 6, 0.5, 1.0, 1.0):
        series = multiply_add(series, x, coefficient)
    power_of_two = reinterpret((truncate(exponent) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return series * power_of_two
