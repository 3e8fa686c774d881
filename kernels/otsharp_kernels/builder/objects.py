"""One kernel as object code, behind the C function ``int64_t entry(const int64_t *words)``.

``module.c`` writes the arguments as words, in order. A number is one word, and a tuple those of its
parts. An array is its address, its shape and its strides. The entry returns 1 if the kernel
returned True, 2 if it raised, and else 0.
"""

import inspect
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numba
from llvmlite import binding, ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.extending import intrinsic

from .._types import Value
from ..source import declared
from ..source.declare import Declared
from ..source.internals import OPTIONS, array_on, call_within

_WORD = ir.IntType(64)
_NUMBERS = {types.int64: "i", types.float64: "d", types.boolean: "?"}
_ELEMENTS = {
    types.float64: "f8",
    types.float32: "f4",
    types.int64: "i8",
    types.int32: "i4",
    types.uint32: "u4",
}


def described(kind: Value) -> str:
    """A type as ``module.c`` reads it. Its comment has the grammar."""
    if isinstance(kind, types.BaseTuple):
        return f"({''.join(map(described, kind))})"
    if isinstance(kind, types.Array):
        use = "w" if kind.mutable else "r" if kind.layout == "C" else "s"
        return f"{use}{kind.ndim}{_ELEMENTS[kind.dtype]}"
    return _NUMBERS[kind]


def _unpacked(context: Value, builder: IRBuilder, kind: Value, words: Iterator[Value]) -> Value:
    if isinstance(kind, types.BaseTuple):
        parts = [_unpacked(context, builder, part, words) for part in kind]
        return context.make_tuple(builder, kind, parts)
    first = next(words)
    if isinstance(kind, types.Array):
        shape = [next(words) for _ in range(kind.ndim)]
        strides = [next(words) for _ in range(kind.ndim)]
        return array_on(context, builder, kind, first, shape, strides)
    if kind == types.float64:
        return builder.bitcast(first, ir.DoubleType())
    return context.cast(builder, first, types.int64, kind)


def _entry(kernel: Declared) -> Value:
    answers = inspect.signature(kernel.function).return_annotation is bool
    signature = (types.boolean if answers else types.none)(*kernel.arguments)

    def generate(context: Value, builder: IRBuilder, _: Value, given: Value) -> Value:
        words = (builder.load(builder.gep(given[0], [_WORD(k)])) for k in itertools.count())
        arguments = [_unpacked(context, builder, kind, words) for kind in kernel.arguments]
        raised, result = call_within(context, builder, kernel.function, signature, arguments, False)
        return builder.select(
            raised, _WORD(2), builder.zext(result, _WORD) if answers else _WORD(0)
        )

    run = intrinsic(lambda typing, words: (types.int64(words), generate))
    return numba.cfunc(types.int64(types.CPointer(types.int64)), **OPTIONS)(lambda x: run(x))


def symbol_of(name: str, target: str) -> str:
    return f"otsharp_{name}_{target.replace('-', '_')}"


def _object_code(code: str, entry: str, symbol: str, target: str) -> bytes:
    module = binding.parse_assembly(code)
    # Every kernel has its own copies of the functions that it calls, so only its entry is seen.
    for value in *module.functions, *module.global_variables:
        if value.name == entry:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=target, opt=3, reloc="pic", codemodel="small"
    )
    return machine.emit_object(module)


def write_objects(name: str, targets: Sequence[str], folder: Path) -> str:
    """One file for each target, under the name of its symbol. Gives the `described` arguments."""
    kernel = declared()[name]
    entry = _entry(kernel)
    for target in targets:
        symbol = symbol_of(name, target)
        code = _object_code(entry.inspect_llvm(), entry.native_name, symbol, target)
        (folder / f"{symbol}.o").write_bytes(code)
    return described(types.Tuple(kernel.arguments))
