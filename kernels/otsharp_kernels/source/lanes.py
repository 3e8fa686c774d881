"""Eight float64 lanes as a Numba type.

Numba does not vectorise ``exp``, and its loop vectoriser leaves long scalar tails on short rows.
These operations emit LLVM's portable vector instructions instead, which LLVM maps to whatever
the processor has. Loads and stores take ``(pointer, index, stop)`` and touch nothing from
``stop`` on. Wherever lanes are expected, a scalar stands for eight copies of itself.
"""

import math
import operator
from collections.abc import Callable

from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .._types import Value
from ..layout import WIDTH as WIDTH
from .internals import declared_function, item_pointer, on_stack, target_features, unpack_tuple

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_LONGS = ir.VectorType(_I64, WIDTH)
_INTS = ir.VectorType(_I32, WIDTH)
_CONTRACT = ("contract",)
_FMA = "llvm.fmuladd.v8f64"


class _LanesType(types.Type):
    pass


_lanes = _LanesType("otsharp_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: Value) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _splat(builder: IRBuilder, value: Value) -> Value:
    if isinstance(value, float):
        return ir.Constant(_DOUBLES, [value] * WIDTH)
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(blank, value, _I32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(_INTS, None))


def _pinned(builder: IRBuilder, value: float) -> Value:
    """A constant that stays in a register: LLVM would fetch a visible one anew at every use."""
    known = builder.function.__dict__.setdefault("otsharp_constants", {})
    if value not in known:
        with builder.goto_entry_block():
            hide = ir.InlineAsm(ir.FunctionType(_I64, [_I64]), "", "=r,0", side_effect=True)
            bits = builder.call(hide, [ir.Constant(ir.DoubleType(), value).bitcast(_I64)])
            known[value] = _splat(builder, builder.bitcast(bits, ir.DoubleType()))
    return known[value]


def _call(builder: IRBuilder, name: str, result: Value, *arguments: Value) -> Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(declared_function(builder.module, signature, name), arguments)


def _on_lanes(result: Value, emit: Callable[..., Value]) -> Value:
    """The signature and code of an operation whose arguments are all lanes."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        return emit(builder, *(_splat(builder, argument) for argument in arguments))

    return lambda *arguments: (result(*arguments), generate)


def _define_operator(symbol: Value, instruction: str) -> None:
    @type_callable(symbol)
    def infer(context: Value) -> Value:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        operands = (_splat(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(*operands, flags=_CONTRACT)

    for pair in (_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes):
        lower_builtin(symbol, *pair)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _larger(builder: IRBuilder, left: Value, right: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: IRBuilder, left: Value, right: Value) -> Value:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _fold(builder: IRBuilder, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
    for distance in (4, 2, 1):
        order = ir.Constant(_INTS, [lane ^ distance for lane in range(WIDTH)])
        value = combine(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, _I32(0))


@intrinsic
def splat(typing: object, value: Value) -> Value:
    return _on_lanes(_lanes, lambda builder, x: x)(types.float64)


@intrinsic
def larger(typing: object, left: Value, right: Value) -> Value:
    return _on_lanes(_lanes, _larger)(left, right)


@intrinsic
def smaller(typing: object, left: Value, right: Value) -> Value:
    return _on_lanes(_lanes, _smaller)(left, right)


@intrinsic
def if_less(typing: object, left: Value, right: Value, then: Value, otherwise: Value) -> Value:
    def emit(builder: IRBuilder, x: Value, y: Value, yes: Value, no: Value) -> Value:
        return builder.select(builder.fcmp_ordered("<", x, y), yes, no)

    return _on_lanes(_lanes, emit)(left, right, then, otherwise)


@intrinsic
def total(typing: object, value: Value) -> Value:
    return _on_lanes(types.float64, lambda builder, x: _fold(builder, x, builder.fadd))(value)


@intrinsic
def largest(typing: object, value: Value) -> Value:
    def emit(builder: IRBuilder, x: Value) -> Value:
        return _fold(builder, x, lambda left, right: _larger(builder, left, right))

    return _on_lanes(types.float64, emit)(value)


@intrinsic
def sqrt(typing: object, value: Value) -> Value:
    def emit(builder: IRBuilder, x: Value) -> Value:
        return _call(builder, "llvm.sqrt.v8f64", _DOUBLES, x)

    return _on_lanes(_lanes, emit)(value)


@intrinsic
def exp(typing: object, value: Value, floor: Value) -> Value:
    """``exp(value)`` below 709, and 0 at or under ``floor``, which keeps denormals out."""

    def emit(builder: IRBuilder, x: Value, floor: Value) -> Value:
        def fma(*operands: Value) -> Value:
            lanes = (_pinned(builder, x) if isinstance(x, float) else x for x in operands)
            return _call(builder, _FMA, _DOUBLES, *lanes)

        # Adding 1.5 * 2**52 rounds x / log 2 to an integer and leaves it in the lowest bits.
        rounder = _pinned(builder, 1.5 * 2.0**52)
        rounded = fma(x, 1 / math.log(2), rounder)
        rest = fma(builder.fsub(rounded, rounder), -math.log(2), x)
        # Taylor's series to degree 12, as two chains so that they overlap in the pipeline.
        square = builder.fmul(rest, rest)
        even = 1 / math.factorial(12)
        odd = 1 / math.factorial(11)
        for degree in range(10, -1, -2):
            even = fma(even, square, 1 / math.factorial(degree))
        for degree in range(9, 0, -2):
            odd = fma(odd, square, 1 / math.factorial(degree))
        exponent = builder.shl(builder.bitcast(rounded, _LONGS), ir.Constant(_LONGS, [52] * WIDTH))
        bits = builder.add(builder.bitcast(fma(odd, rest, even), _LONGS), exponent)
        kept = builder.fcmp_ordered(">", x, floor)
        return builder.select(kept, builder.bitcast(bits, _DOUBLES), _splat(builder, 0.0))

    return _on_lanes(_lanes, emit)(value, floor)


@intrinsic(prefer_literal=True)
def log(typing: object, value: Value, terms: Value) -> Value:
    """``log(value)`` of normal numbers, and -709 for 0. 5 ``terms`` give 9 digits, and 10 all."""
    if not isinstance(terms, types.IntegerLiteral):
        return None

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        def longs(number: int) -> Value:
            return ir.Constant(_LONGS, [number] * WIDTH)

        # value = 2**k * x, with x between 1/√2 and √2. Adding k to the bits of 2**52 converts it.
        bits = builder.bitcast(arguments[0], _LONGS)
        biased = builder.lshr(builder.add(bits, longs(0x95F619980C433)), longs(52))
        rest = builder.sub(bits, builder.shl(builder.sub(biased, longs(1023)), longs(52)))
        k = builder.bitcast(builder.or_(biased, longs(0x4330000000000000)), _DOUBLES)
        k = builder.fsub(k, _splat(builder, 2.0**52 + 1023))
        x = builder.bitcast(rest, _DOUBLES)
        one = _splat(builder, 1.0)
        z = builder.fdiv(builder.fsub(x, one), builder.fadd(x, one))
        square = builder.fmul(z, z)
        series = _splat(builder, 2 / (2 * terms.literal_value - 1))
        for odd in range(2 * terms.literal_value - 3, 0, -2):
            series = _call(builder, _FMA, _DOUBLES, series, square, _splat(builder, 2 / odd))
        whole = builder.fmul(k, _splat(builder, math.log(2)))
        return _call(builder, _FMA, _DOUBLES, series, z, whole)

    return _lanes(_lanes, terms), generate


@intrinsic
def row(typing: object, array: Value, indices: Value) -> Value:
    """A pointer to ``array[*indices, 0]``."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        typed_indices = zip(unpack_tuple(builder, arguments[1]), indices)
        place = [context.cast(builder, index, kind, types.intp) for index, kind in typed_indices]
        return item_pointer(context, builder, array, arguments[0], [*place, _I64(0)])

    return types.CPointer(array.dtype)(array, indices), generate


@intrinsic
def at(typing: object, pointer: Value, index: Value) -> Value:
    """A pointer to ``pointer[index]``."""
    return pointer(pointer, types.intp), lambda _, builder, __, x: builder.gep(x[0], [x[1]])


def _address(builder: IRBuilder, arguments: Value) -> Value:
    return builder.bitcast(builder.gep(arguments[0], [arguments[1]]), _DOUBLES.as_pointer())


@intrinsic
def get(typing: object, pointer: Value, index: Value) -> Value:
    """Eight float64, from memory that is padded to whole lanes."""
    signature = _lanes(pointer, types.intp)
    return signature, lambda _, builder, __, x: builder.load(_address(builder, x), align=8)


@intrinsic
def put(typing: object, pointer: Value, index: Value, value: Value) -> Value:
    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> None:
        builder.store(arguments[2], _address(builder, arguments), align=8)

    return types.void(pointer, types.intp, _lanes), generate


@intrinsic
def any_above(typing: object, value: Value, bar: Value) -> Value:
    def emit(builder: IRBuilder, x: Value, bar: Value) -> Value:
        mask = builder.bitcast(builder.fcmp_ordered(">", x, bar), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return _on_lanes(types.boolean, emit)(value, bar)


def _span(
    builder: IRBuilder,
    pointer: Value,
    element: Value,
    index: Value,
    stop: Value,
) -> tuple[Value, ...]:
    """The address of eight elements, whether all precede ``stop``, and which do."""
    vector = ir.VectorType(element, WIDTH)
    address = builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer())
    left = builder.sub(stop, index)
    numbers = ir.Constant(_LONGS, list(range(WIDTH)))
    inside = builder.icmp_signed("<", numbers, _splat(builder, left))
    return address, builder.icmp_signed(">=", left, _I64(WIDTH)), inside


def _read(builder: IRBuilder, pointer: Value, index: Value, stop: Value, fill: Value) -> Value:
    vector = fill.type
    address, whole, inside = _span(builder, pointer, vector.element, index, stop)
    result = on_stack(builder, vector)
    # Masked access is slow on processors without it, so it serves the last lanes only.
    with builder.if_else(whole, likely=True) as (plain, masked):
        with plain:
            builder.store(builder.load(address, align=1), result)
        with masked:
            name = f"llvm.masked.load.v8{vector.element.intrinsic_name}.p0"
            builder.store(_call(builder, name, vector, address, _I32(1), inside, fill), result)
    return builder.load(result)


@intrinsic
def load(typing: object, pointer: Value, index: Value, stop: Value, fill: Value) -> Value:
    """Eight floats of either width, with ``fill`` from ``stop`` on."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        padding = _splat(builder, context.cast(builder, arguments[3], types.float64, pointer.dtype))
        value = _read(builder, arguments[0], arguments[1], arguments[2], padding)
        return value if pointer.dtype == types.float64 else builder.fpext(value, _DOUBLES)

    return _lanes(pointer, types.intp, types.intp, types.float64), generate


@intrinsic
def store(typing: object, pointer: Value, index: Value, stop: Value, value: Value) -> Value:
    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        element = context.get_data_type(pointer.dtype)
        address, whole, inside = _span(builder, arguments[0], element, *arguments[1:3])
        lanes = arguments[3]
        if pointer.dtype != types.float64:
            lanes = builder.fptrunc(lanes, ir.VectorType(element, WIDTH))
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(lanes, address, align=1)
            with masked:
                name = f"llvm.masked.store.v8{element.intrinsic_name}.p0"
                _call(builder, name, ir.VoidType(), lanes, address, _I32(1), inside)

    return types.void(pointer, types.intp, types.intp, _lanes), generate


@intrinsic
def prefetch(typing: object, pointer: Value, index: Value) -> Value:
    """Start moving ``pointer[index]`` to the second-level cache. Any address is allowed."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        element = builder.gep(arguments[0], [arguments[1]])
        address = builder.bitcast(element, ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.void(pointer, types.intp), generate


@intrinsic
def append_above(
    typing: object,
    values: Value,
    places: Value,
    end: Value,
    x: Value,
    at: Value,
    bar: Value,
) -> Value:
    """Append the lanes of ``x`` above ``bar`` and their indices from ``at``; give the new end."""

    def generate(context: Value, builder: IRBuilder, _: Value, arguments: Value) -> Value:
        values, places, end, x, at, bar = arguments
        kept = builder.fcmp_ordered(">", x, _splat(builder, bar))
        first = _splat(builder, builder.trunc(at, _I32))
        indices = builder.add(first, ir.Constant(_INTS, list(range(WIDTH))))
        mask = builder.bitcast(kept, ir.IntType(WIDTH))
        if "+avx512f" in target_features(context):
            for lanes, target in (x, values), (indices, places):
                name = f"llvm.masked.compressstore.v8{lanes.type.element.intrinsic_name}"
                _call(builder, name, ir.VoidType(), lanes, builder.gep(target, [end]), kept)
        else:
            # LLVM would branch on every lane. So write them all, each over the last unwanted one.
            with builder.if_then(builder.icmp_unsigned("!=", mask, mask.type(0))):
                place = end
                bits = builder.zext(mask, _I64)
                for lane in range(WIDTH):
                    value = builder.extract_element(x, _I32(lane))
                    builder.store(value, builder.gep(values, [place]))
                    index = builder.add(builder.trunc(at, _I32), _I32(lane))
                    builder.store(index, builder.gep(places, [place]))
                    is_kept = builder.and_(builder.lshr(bits, _I64(lane)), _I64(1))
                    place = builder.add(place, is_kept)
        return builder.add(end, builder.zext(builder.ctpop(mask), _I64))

    return types.intp(values, places, types.intp, _lanes, types.intp, types.float64), generate
