"""All that is used of Numba beyond its documented interface for extensions.

It is known to work from Numba 0.61 to 0.68, and pyproject.toml admits only those to the build.
The kernels that have been built use none of it.
"""

from collections.abc import Callable, Sequence

from llvmlite.ir import IRBuilder
from numba import types
from numba.core import cgutils, compiler

from .._types import Value

# The kernels allocate nothing, so reference counting is left out, and so are unused wrappers.
OPTIONS = {"error_model": "numpy", "_nrt": False}
KERNEL_OPTIONS = {**OPTIONS, "nogil": True, "no_cfunc_wrapper": True}
INNER_OPTIONS = {**KERNEL_OPTIONS, "no_cpython_wrapper": True}

on_stack = cgutils.alloca_once
declared_function = cgutils.get_or_insert_function
unpack_tuple = cgutils.unpack_tuple


def item_pointer(
    context: Value,
    builder: IRBuilder,
    kind: Value,
    array: Value,
    indices: Sequence[Value],
) -> Value:
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, indices)


def array_on(
    context: Value,
    builder: IRBuilder,
    kind: Value,
    address: Value,
    shape: Sequence[Value],
    strides: Sequence[Value],
) -> Value:
    """An array of the type ``kind`` on memory that others own."""
    array = context.make_array(kind)(context, builder)
    itemsize = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()


def target_features(context: Value) -> str:
    return context.codegen().magic_tuple()[2]


def call_within(
    context: Value,
    builder: IRBuilder,
    function: Callable[..., Value],
    signature: Value,
    arguments: Sequence[Value],
    inline: bool,
) -> tuple[Value, Value]:
    """Compile a function as a part of its caller, and call it: whether it raised, and its result.

    Numba would optimise and assemble every function by itself, and again inside each caller. With
    calls several deep, that takes most of the time of compiling.
    """
    library = context.active_code_library
    known = vars(library).setdefault("otsharp_routines", {})
    if (key := (function, signature.args)) not in known:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model = "numpy"
        flags.forceinline = inline
        flags.nrt = False
        known[key] = compiler.compile_internal(
            typingctx=context.typing_context,
            targetctx=context,
            library=library,
            func=function,
            args=signature.args,
            return_type=signature.return_type,
            flags=flags,
            locals={},
        ).fndesc
    status, result = context.call_internal_no_propagate(builder, known[key], signature, arguments)
    return status.is_error, result


def only_for(dispatcher: Value, arguments: tuple[Value, ...]) -> None:
    """Compile or load one signature, and refuse any other."""
    dispatcher.compile(arguments)
    dispatcher.disable_compile()
