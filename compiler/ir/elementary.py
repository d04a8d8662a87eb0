"""`log`, `exp` and powers from plain arithmetic, which vectorises and gives the same bits at every width."""

import math
from collections.abc import Sequence

from rxn.compiler.ir.values import INT, REAL, Operand, Value

_ONE_BITS = 0x3FF << 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA = (1 << 52) - 1
_TWO_TO_52_BITS = 0x433 << 52
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # short, so that its multiples are exact
_LN2_LOW = 1.9082149292705877e-10


def polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """Return the polynomial at `x`, by Estrin's scheme, whose chain of dependent operations is short."""
    terms = [x.k.value(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        terms = [terms[i] + x * terms[i + 1] if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def log_of_normal(x: Value) -> Value:
    """Return the logarithm of a float that is positive, finite and not subnormal."""
    return log_reduced(*reduce_for_log(x))


def reduce_for_log(x: Value) -> tuple[Value, Value]:
    """Return e and (m - 1) / (m + 1), where x = m 2^e and m is near 1."""
    shifted = x.bits_as(INT) + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = ((shifted >> 52) | _TWO_TO_52_BITS).bits_as(REAL) - (2.0**52 + 1023)
    mantissa = ((shifted & _MANTISSA) + _ROOT_HALF_BITS).bits_as(REAL)
    return exponent, (mantissa - 1) / (mantissa + 1)


def log_reduced(exponent: Value, ratio: Value) -> Value:
    """Return the logarithm from what `reduce_for_log` gave, as e log 2 + 2 atanh(ratio)."""
    return exponent * math.log(2) + ratio * polynomial(ratio * ratio, [2 / n for n in range(1, 21, 2)])


def log(x: Value) -> Value:
    tiny = x < 2.0**-1022
    result = log_of_normal(tiny.select(x * 2.0**54, x)) - tiny.select(54 * math.log(2), 0.0)
    return (x > 0).select((x < math.inf).select(result, x), (x == 0).select(-math.inf, math.nan))


def exp(x: Value) -> Value:
    x = (x > 710).select(710.0, (x < -746).select(-746.0, x))
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    series = 1 + rest * polynomial(rest, [1 / math.factorial(n) for n in range(1, 14)])
    # Two factors, since 2^doublings alone can overflow where the result does not.
    biased = (rounded.bits_as(INT) + 2 * 1023) & 0xFFF
    half = biased >> 1
    return series * (half << 52).bits_as(REAL) * ((biased - half) << 52).bits_as(REAL)


def power(base: Value, exponent: Value) -> Value:
    size = exp(exponent * log(abs(base)))
    is_whole = base.k.intrinsic("floor", exponent) == exponent
    is_odd = base.k.intrinsic("floor", exponent * 0.5) * 2 != exponent
    signed = (base < 0).select(is_whole.select(is_odd.select(-size, size), math.nan), size)
    return ((exponent == 0) | (base == 1)).select(1.0, signed)


def whole_power(base: Value, exponent: int) -> Value:
    """Return `base` to a fixed whole power, by repeated squaring."""
    if exponent <= 0:
        return 1 / whole_power(base, -exponent) if exponent else base.k.value(1.0)
    if exponent == 1:
        return base
    root = whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def next_up(x: Value) -> Value:
    """Return the next float above a finite x."""
    return (x < 0).select(x.bits_as(INT) - 1, abs(x).bits_as(INT) + 1).bits_as(REAL)


def from_c_library(name: str, x: Value) -> Value:
    """Emit a call of the C library's function `name` for each lane of `x`, where LLVM has no intrinsic for it."""
    k = x.k
    function = k.declared(name, REAL, [REAL])
    for attribute in ("readnone", "nounwind"):  # nothing reads errno
        function.attributes.add(attribute)
    result = x.ir
    if x.width == 1:
        return Value(k, k.emit.call(function, [result]))
    for lane in range(x.width):
        result = k.emit.insert_element(result, k.emit.call(function, [x.element(lane).ir]), k.value(lane).ir)
    return Value(k, result)
