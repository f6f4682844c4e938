"""Numbers whose arithmetic writes LLVM instructions.

NumPy's operators work on arrays of any objects, so a formula that is run on arrays of these
leaves its own machine code behind, with every loop unrolled.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from mnpbridge.core.types import Array

DOUBLE = ir.DoubleType()


def value_of(number: Any) -> Any:
    """A symbol or a constant as an LLVM value."""
    return number.value if isinstance(number, Symbol) else DOUBLE(float(number))


def _operator(instruction: str, is_reflected: bool = False) -> Any:
    def apply(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        pair = (value_of(other), self.value) if is_reflected else (self.value, value_of(other))
        return Symbol(self.builder, getattr(self.builder, instruction)(*pair, flags=("contract",)))

    return apply


class Symbol:
    """A double in the function that `builder` is writing."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__, __radd__ = _operator("fadd"), _operator("fadd", True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", True)

    def __neg__(self) -> "Symbol":
        return Symbol(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Symbol":
        return self._call("llvm.fabs")

    def __bool__(self) -> bool:
        raise TypeError("A fused formula cannot branch on its numbers.")

    def log(self) -> "Symbol":
        """What `np.log` calls."""
        return self._call("llvm.log")

    def _call(self, name: str) -> "Symbol":
        function = self.builder.module.declare_intrinsic(name, [DOUBLE])
        return Symbol(self.builder, self.builder.call(function, [self.value]))


def invert(matrix: Array) -> tuple[Array, Symbol]:
    """The inverse and determinant of one matrix, by Gauss-Jordan elimination with row pivoting."""
    d = len(matrix)
    if d == 2:
        (a, b), (c, e) = matrix
        det = a * e - b * c
        return np.array([[e, -b], [-c, a]]) * (1.0 / det), det
    rows, det = np.hstack([matrix, np.eye(d)]), 1.0
    for k in range(d):
        for j in range(k + 1, d):
            rows[k], rows[j] = _larger_first(rows[k], rows[j], k)
        det = det * rows[k, k]
        rows[k] = rows[k] * (1.0 / rows[k, k])
        for j in (*range(k), *range(k + 1, d)):
            rows[j] = rows[j] - rows[k] * rows[j, k]
    return rows[:, d:], det


def _larger_first(upper: Array, lower: Array, k: int) -> tuple[list[Symbol], list[Symbol]]:
    """Two rows in the order of their entries k. A swap negates one, to keep the determinant."""
    builder = upper[k].builder
    swaps = builder.fcmp_ordered(">", abs(lower[k]).value, abs(upper[k]).value)

    def pick(swapped: Array, kept: Array) -> list[Symbol]:
        pairs = zip(map(value_of, swapped), map(value_of, kept), strict=True)
        return [Symbol(builder, builder.select(swaps, *pair)) for pair in pairs]

    return pick(lower, upper), pick(-upper, lower)
