"""Atomic operations on int64, and ways to wait, for threads that meet inside compiled code."""

import ctypes
import sys

from llvmlite import binding, ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.extending import intrinsic

from .._types import Value
from .internals import declared_function, on_stack

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)

# By name, so that a cached kernel holds no address. The built ones find these in ``module.c``.
if sys.platform == "win32":
    _CLOCK = ctypes.cdll.ucrtbase._timespec64_get
    _YIELD = ctypes.windll.kernel32.SwitchToThread
else:
    _CLOCK = ctypes.CDLL(None).timespec_get
    _YIELD = ctypes.CDLL(None).sched_yield
for _name, _function in ("otsharp_clock", _CLOCK), ("otsharp_yield", _YIELD):
    binding.add_symbol(_name, ctypes.cast(_function, ctypes.c_void_p).value)


def _call(builder: IRBuilder, name: str, result: Value, *arguments: Value) -> Value:
    kind = ir.FunctionType(result, [x.type for x in arguments])
    return builder.call(declared_function(builder.module, kind, name), arguments)


@intrinsic
def observe(typing: object, pointer: Value) -> Value:
    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        return builder.load_atomic(arguments[0], "acquire", 8)

    return types.int64(pointer), generate


@intrinsic
def fetch_add(typing: object, pointer: Value, amount: Value) -> Value:
    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        return builder.atomic_rmw("add", *arguments, "acq_rel")

    return types.int64(pointer, types.int64), generate


@intrinsic
def swap_if(typing: object, pointer: Value, old: Value, new: Value) -> Value:
    """Whether it held ``old``, and so now holds ``new``."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        return builder.extract_value(builder.cmpxchg(*arguments, "acq_rel", "acquire"), 1)

    return types.boolean(pointer, types.int64, types.int64), generate


@intrinsic
def pause(typing: object) -> Value:
    """Tell the processor that this is a wait."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> None:
        machine = builder.module.triple.split("-")[0]
        if machine == "x86_64":
            _call(builder, "llvm.x86.sse2.pause", ir.VoidType())
        elif machine in ("aarch64", "arm64"):  # whose own `yield` takes no time on most cores
            _call(builder, "llvm.aarch64.isb", ir.VoidType(), _I32(15))

    return types.void(), generate


@intrinsic
def give_way(typing: object) -> Value:
    """Let the scheduler run another thread on this core, if one is ready."""
    return types.int32(), lambda _, builder, __, ___: _call(builder, "otsharp_yield", _I32)


@intrinsic
def nanoseconds(typing: object) -> Value:
    """By C's ``timespec_get``. That clock may be set back."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        time = on_stack(builder, ir.LiteralStructType([_I64, _I32, _I32]))
        _call(builder, "otsharp_clock", _I32, time, _I32(1))
        seconds, rest = (builder.extract_value(builder.load(time), k) for k in (0, 1))
        return builder.add(builder.mul(seconds, _I64(10**9)), builder.zext(rest, _I64))

    return types.int64(), generate
