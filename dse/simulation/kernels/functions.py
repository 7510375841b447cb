"""The logarithm and the exponential of a vector, to about the precision of float32."""

from typing import Any

from dse.simulation.kernels.compiling import inlined
from dse.simulation.kernels.simd import clamp, floor, multiply_add, reinterpret, to_float, truncate

_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = 0x3F3504F3
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127


@inlined
def log(value: Any) -> Any:
    """For positive, normal values: e·ln 2 + 2·artanh((m − 1)/(m + 1)), with the mantissa m from √½ to √2."""
    bits = reinterpret(value) - _ROOT_HALF_BITS
    mantissa = reinterpret((bits & ((1 << _MANTISSA_BITS) - 1)) + _ROOT_HALF_BITS)
    x = (mantissa - 1.0) / (mantissa + 1.0)
    series = multiply_add(multiply_add(multiply_add(x * x, 2 / 7, 2 / 5), x * x, 2 / 3), x * x, 2.0)
    return multiply_add(to_float(bits >> _MANTISSA_BITS), _LN_2, series * x)


@inlined
def exp(value: Any) -> Any:
    """A power of two times a Taylor series. It saturates at e^±40, which keeps products clear of denormals."""
    value = clamp(value, -40.0, 40.0)
    whole = floor(multiply_add(value, 1 / _LN_2, 0.5))
    x = multiply_add(whole, -_LN_2, value)
    series = multiply_add(x, 1 / 720, 1 / 120)
    for coefficient in (1 / 24, 1 / 6, 0.5, 1.0, 1.0):
        series = multiply_add(series, x, coefficient)
    return series * reinterpret((truncate(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS)
