"""exp, log and random numbers without branches or calls, so that loops over them vectorise."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mnpbridge.compiler.jit import inline, kernel
from mnpbridge.core.types import Array

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
# log 2 in two parts; the first is short, so that its product with an exponent is exact.
_LOG2_HIGH = 726817 / 2**20
_LOG2_LOW = 4.7493250390316726e-07
# Adding this rounds a number to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def _polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power, packed = arguments
        terms = [builder.extract_value(packed, i) for i in range(len(coefficients))]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            flags = ("contract",)
            terms = [
                builder.fadd(low, builder.fmul(high, power, flags=flags), flags=flags)
                for low, high in pairs
            ] + terms[len(terms) // 2 * 2 :]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), generate


@intrinsic
def _to_bits(context: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda c, b, s, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def _from_bits(context: Any, x: Any) -> Any:
    return types.float64(types.int64), lambda c, b, s, args: b.bitcast(args[0], ir.DoubleType())


#: polynomial(x, coefficients), lowest power first, by Estrin's scheme for its short chains.
polynomial: Any = _polynomial
_bits: Any = _to_bits
_float: Any = _from_bits


@inline
def exp(x: float) -> float:
    """e to the x. Arguments are held within ±600, which keeps slow subnormal numbers away."""
    x = -600.0 if x < -600.0 else (600.0 if x > 600.0 else x)
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest = (x - twos * _LOG2_HIGH) - twos * _LOG2_LOW
    return polynomial(rest, _EXP_SERIES) * _float((_bits(rounded) + 1023) << 52)


@inline
def log(x: float) -> float:
    """The logarithm of a positive, normal number."""
    exponent = (_bits(x) - _SQRT_HALF_BITS) >> 52
    mantissa = _float(_bits(x) - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    twos = _float(exponent + _ROUNDER_BITS) - _ROUNDER
    return twos * math.log(2.0) + ratio * polynomial(ratio * ratio, _ATANH_SERIES)


@inline
def random_bits(key: int, counter: int) -> int:
    """52 bits: element `counter` of the SplitMix64 stream (Steele et al., 2014) at `key`."""
    z = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12))  # type: ignore[return-value]


@inline
def uniform(key: int, counter: int) -> float:
    """A uniform number strictly between 0 and 1."""
    return _float(random_bits(key, counter) | (1023 << 52)) - (1.0 - 2.0**-53)


def uniforms(key: int, counters: Array) -> Array:
    """`uniform` for each counter."""
    out = np.empty(len(counters))
    _uniforms(key, counters, out)
    return out


@kernel
def _uniforms(key: int, counters: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = uniform(key, counters[i])


def new_key(rng: np.random.Generator) -> int:
    """The start of a fresh stream for `uniform`."""
    return int(rng.integers(2**63))
