"""A NumPy formula on stacks of small matrices, run as one compiled loop over the cases.

Step by step, such a formula makes dozens of short calls, each with its own temporary array, and
threads queue for the GIL between them. Fused, a case stays in registers from start to end.

A formula is a module-level function from stacks (n, ...) and floats to a tuple of stacks. It may
use arithmetic, `abs`, `np.log`, indexing and `numerics.stacks`, and must treat each case alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mnpbridge.compiler.jit import kernel
from mnpbridge.compiler.symbols import DOUBLE, Symbol, value_of
from mnpbridge.core.types import Array

Formula = Callable[..., Sequence[Array]]
Shape = tuple[int, ...]

#: Fewer cases than this do not repay compiling.
FEWEST_CASES = 1000
# The unrolled code grows as the cube of this.
_MOST_ROWS = 4


class Lookup(NamedTuple):
    """The stack `values[which]`, not spelt out."""

    values: Array
    which: Array


Operand = Array | Lookup | float


class _Slot(NamedTuple):
    kind: str  # "stack", "lookup" or "float"
    shape: Shape  # of one case


def run(formula: Formula, *operands: Operand, out: Sequence[Array] = ()) -> Sequence[Array]:
    """`formula(*operands)`. Its first results go into `out`, which may be among the operands."""
    slots = tuple(map(_slot, operands))
    stacks = [each.which if isinstance(each, Lookup) else each for each in operands]
    (count,) = {len(each) for each in stacks if isinstance(each, np.ndarray)}
    if count < FEWEST_CASES or any(size > _MOST_ROWS for _, shape in slots for size in shape):
        with np.errstate(all="ignore"):  # As in the compiled loop; callers check the results.
            found = formula(*map(_spelt_out, operands))
        for target, values in zip(out, found, strict=False):
            target[...] = values
        return [*out, *found[len(out) :]]
    loop, shapes = _compiled(formula, slots)
    results = [*out, *(np.empty((count, *shape)) for shape in shapes[len(out) :])]
    for target, shape in zip(results, shapes, strict=True):
        if (target.shape, target.dtype, target.flags.carray) != ((count, *shape), float, True):
            raise ValueError(f"out must hold contiguous doubles of shape {(count, *shape)}.")
    arrays = [*(array for each in operands for array in _buffers(each)), *results]
    if not loop(np.array([(each.ctypes.data, len(each)) for each in arrays], np.uintp), count):
        raise IndexError("A lookup reaches beyond its values.")
    return results


def _slot(operand: Operand) -> _Slot:
    if isinstance(operand, Lookup):
        return _Slot("lookup", operand.values.shape[1:])
    if isinstance(operand, np.ndarray):
        return _Slot("stack", operand.shape[1:])
    return _Slot("float", ())


def _spelt_out(operand: Operand) -> Array | float:
    return operand.values.take(operand.which, axis=0) if isinstance(operand, Lookup) else operand


def _buffers(operand: Operand) -> list[Array]:
    if isinstance(operand, Lookup):
        return [np.ascontiguousarray(operand.which, np.intp), *_buffers(operand.values)]
    return [np.ascontiguousarray(operand, float)]


_programs: dict[str, tuple[Formula, tuple[_Slot, ...]]] = {}


@cache
def _compiled(formula: Formula, slots: tuple[_Slot, ...]) -> tuple[Any, list[Shape]]:
    """The loop, and the shapes of one case's results."""
    words = [kind[0] + "x".join(map(str, shape)) for kind, shape in slots]
    name = "_".join([*formula.__module__.split("."), formula.__name__, *words])
    _programs[name] = formula, slots

    # numba's cache can tell closures apart by text, but not by a function.
    def loop(arrays: Array, count: int) -> bool:
        in_range = True
        for i in range(count):
            in_range &= _one_case(name, arrays, i)
        return in_range

    loop.__qualname__ = name
    no_cases = (1.0 if kind == "float" else np.zeros((0, *shape)) for kind, shape in slots)
    return kernel(loop), [found.shape[1:] for found in formula(*no_cases)]


class _Writer:
    """Writes case i's loads and stores, from a table of each array's address and length."""

    def __init__(self, builder: Any, table: Any, i: Any) -> None:
        self.builder, self.table, self.i, self.place = builder, table, i, 0
        self.in_range = ir.IntType(1)(True)

    def load(self, kind: str, shape: Shape) -> Any:
        """The next operand, as a stack of one case."""
        builder, zero = self.builder, self.i.type(0)
        row = zero if kind == "float" else self.i
        if kind == "lookup":
            row = builder.load(self._entries(self.i, 1, self.i.type)[0])
            is_valid = builder.icmp_unsigned("<", row, self._word(self.place + 1))
            self.in_range = builder.and_(self.in_range, is_valid)
            row = builder.select(is_valid, row, zero)
        found = [Symbol(builder, builder.load(at)) for at in self._entries(row, math.prod(shape))]
        return found[0] if kind == "float" else np.array(found).reshape(1, *shape)

    def store(self, result: Array) -> None:
        """The next result."""
        for symbol, at in zip(result.ravel(), self._entries(self.i, result.size), strict=True):
            self.builder.store(value_of(symbol), at)

    def _word(self, place: int) -> Any:
        return self.builder.load(self.builder.gep(self.table, [self.i.type(place)]))

    def _entries(self, row: Any, size: int, element: Any = DOUBLE) -> list[Any]:
        """Pointers into a row of the next array."""
        builder = self.builder
        start = builder.inttoptr(self._word(self.place), element.as_pointer())
        start = builder.gep(start, [builder.mul(row, row.type(size))])
        self.place += 2
        return [builder.gep(start, [row.type(k)]) for k in range(size)]


def _typed_case(context: Any, name: Any, arrays: Any, case: Any) -> Any:
    formula, slots = _programs[name.literal_value]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(arrays)(context, builder, arguments[1]).data
        writer = _Writer(builder, table, arguments[2])
        for result in formula(*(writer.load(*slot) for slot in slots)):
            writer.store(result)
        return writer.in_range

    return types.boolean(name, arrays, types.intp), generate


_one_case: Any = intrinsic(prefer_literal=True)(_typed_case)
