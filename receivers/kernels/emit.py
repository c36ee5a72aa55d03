"""Write float32 vector code for Numba, in LLVM's portable vector types.

Numba's own vectoriser cannot keep a row in registers across a loop, and spends longer on entering
a loop than these short rows take. LLVM lowers the vectors here to AVX-512, AVX, SSE or NEON.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic


def _has_avx512() -> bool:
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every platform
            return False
    return "+avx512f" in features


# Numba keys its cache by the same features, so machines that share a cache do not clash.
LANES = 16 if _has_avx512() else 8

FLOAT, INT, INDEX = ir.FloatType(), ir.IntType(32), ir.IntType(64)
VECTOR, INTS = ir.VectorType(FLOAT, LANES), ir.VectorType(INT, LANES)
ZEROS = VECTOR([0.0] * LANES)


class Code(ir.IRBuilder):
    """LLVM's builder, with the loops and vector operations that it lacks."""

    def variable(self, value: ir.Value) -> ir.Value:
        """A place to `load` and `store`, which LLVM turns into a register."""
        return cgutils.alloca_once_value(self, value)

    @contextmanager
    def loop(self, stop: ir.Value, step: int = 1) -> Iterator[ir.Value]:
        """`for index in range(0, stop, step)`, never unrolled: the bodies are wide already."""
        with cgutils.for_range_slice(self, INDEX(0), stop, INDEX(step)) as (index, _):
            yield index
            last = self.block
        module = self.module
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        node = module.add_metadata([ir.MetaDataString(module, f"loop {len(module.metadata)}")])
        node.operands = (node, hint)  # LLVM wants a loop's node to name itself first
        last.terminator.set_metadata("llvm.loop", node)

    def cases(self, value: ir.Value, choices: Sequence[int]) -> Iterator[int]:
        """Emit the body of a `for` once for each choice; `value` picks one, or else the last."""
        blocks, end = [self.append_basic_block() for _ in choices], self.append_basic_block()
        switch = self.switch(value, blocks[-1])
        for choice, block in zip(choices, blocks, strict=True):
            switch.add_case(INDEX(choice), block)
            self.position_at_end(block)
            yield choice
            self.branch(end)
        self.position_at_end(end)

    def llvm(self, name: str, result: ir.Type, *arguments: ir.Value, **options: Any) -> ir.Value:
        """Call one of LLVM's own functions."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.module, kind, f"llvm.{name}")
        return self.call(function, arguments, **options)

    def shuffle(self, a: ir.Value, b: ir.Value, lanes: Iterable[int]) -> ir.Value:
        """The given lanes of a followed by b."""
        return self.shuffle_vector(a, b, INTS(list(lanes)))

    def splat(self, value: ir.Value) -> ir.Value:
        """A scalar in every lane."""
        first = self.insert_element(ir.VectorType(value.type, LANES)(None), value, INT(0))
        return self.shuffle(first, first, [0] * LANES)

    def multiply_add(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        """a·b + c, fused where the processor can."""
        return self.llvm(f"fmuladd.v{LANES}f32", VECTOR, a, b, c)

    def accumulate(self, total: ir.Value, a: ir.Value, b: ir.Value) -> None:
        """total += a·b, for a `variable`."""
        self.store(self.multiply_add(a, b, self.load(total)), total)

    def sum(self, vector: ir.Value) -> ir.Value:
        """Of all lanes."""
        name = f"vector.reduce.fadd.v{LANES}f32"
        return self.llvm(name, FLOAT, FLOAT(-0.0), vector, fastmath=("reassoc",))

    def vectors(self, width: ir.Value) -> ir.Value:
        """How many vectors hold `width` floats."""
        return self.udiv(self.add(width, INDEX(LANES - 1)), INDEX(LANES))


class Array:
    """A float32 array whose last axis is contiguous. No index is checked."""

    def __init__(self, code: Code, array: Any) -> None:
        self._code, self._data = code, array.data
        self._row_bytes = cgutils.unpack_tuple(code, array.strides)[0]
        self.shape = cgutils.unpack_tuple(code, array.shape)

    def address(self, column: Any, row: Any = 0, skip: int = 0) -> ir.Value:
        """Of the entry that lies `skip` whole vectors after [row, column]."""
        code = self._code
        row, column = (INDEX(each) if isinstance(each, int) else each for each in (row, column))
        start = code.gep(
            code.bitcast(self._data, cgutils.voidptr_t), [code.mul(row, self._row_bytes)]
        )
        entry = code.gep(code.bitcast(start, FLOAT.as_pointer()), [column])
        return code.gep(entry, [INDEX(skip * LANES)])

    def scalar(self, column: Any, row: Any = 0) -> ir.Value:
        """One entry."""
        return self._code.load(self.address(column, row))

    def load(self, column: Any, row: Any = 0, skip: int = 0) -> ir.Value:
        """LANES entries."""
        pointer = self._code.bitcast(self.address(column, row, skip), VECTOR.as_pointer())
        return self._code.load(pointer, align=4)

    def load_some(self, count: ir.Value, column: Any, row: Any = 0) -> ir.Value:
        """Up to `count` entries and then zeros, for the end of a row that is not padded."""
        code = self._code
        mask = code.icmp_signed("<", INTS(list(range(LANES))), code.splat(code.trunc(count, INT)))
        pointer = code.bitcast(self.address(column, row), VECTOR.as_pointer())
        return code.llvm(f"masked.load.v{LANES}f32.p0", VECTOR, pointer, INT(4), mask, ZEROS)

    def store(self, value: ir.Value, column: Any, row: Any = 0, skip: int = 0) -> None:
        """Write LANES entries."""
        pointer = self._code.bitcast(self.address(column, row, skip), VECTOR.as_pointer())
        self._code.store(value, pointer, align=4)


def operation(result: types.Type = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Make `emitter(code, *arguments)` a function `emitter(*arguments)` for compiled code.

    The emitter gets arrays as `Array`, integers as int64 and other numbers as float32.
    """

    def decorate(emitter: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
            code = Code(builder.block)
            arguments = [
                Array(code, context.make_array(kind)(context, code, value))
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            value = emitter(code, *arguments)
            builder.position_at_end(code.block)
            return context.get_dummy_value() if value is None else value

        @functools.wraps(emitter)
        def declare(_: Any, *kinds: types.Type) -> Any:
            return result(*map(_passed_as, kinds)), generate

        return intrinsic(declare)

    return decorate


def _passed_as(kind: types.Type) -> types.Type:
    if isinstance(kind, types.Array):
        return kind
    return types.int64 if isinstance(kind, types.Integer) else types.float32
