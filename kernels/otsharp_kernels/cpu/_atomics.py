"""Atomic operations on int64, for threads that meet inside compiled code."""

import platform

from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._types import Value


@intrinsic
def observe(typing: object, pointer: Value) -> Value:
    def generate(context: Value, builder: IRBuilder, _: Value, given: Value) -> Value:
        return builder.load_atomic(given[0], "acquire", 8)

    return types.int64(pointer), generate


@intrinsic
def fetch_add(typing: object, pointer: Value, amount: Value) -> Value:
    def generate(context: Value, builder: IRBuilder, _: Value, given: Value) -> Value:
        return builder.atomic_rmw("add", *given, "acq_rel")

    return types.int64(pointer, types.int64), generate


@intrinsic
def swap_if(typing: object, pointer: Value, old: Value, new: Value) -> Value:
    """Whether it held ``old``, and so now holds ``new``."""

    def generate(context: Value, builder: IRBuilder, _: Value, given: Value) -> Value:
        return builder.extract_value(builder.cmpxchg(*given, "acq_rel", "acquire"), 1)

    return types.boolean(pointer, types.int64, types.int64), generate


@intrinsic
def pause(typing: object) -> Value:
    """Tell the processor that this is a wait."""

    def generate(context: Value, builder: IRBuilder, _: Value, given: Value) -> None:
        if platform.machine().lower() in ("x86_64", "amd64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(
                cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), []
            )

    return types.void(), generate
