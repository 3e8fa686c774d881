"""The derivative of a job is more jobs, so both frameworks get every order from these two rules.

Each job is the form Φ(θ; c, v_1 … v_k) of ``_ops/_derivatives.py``, with one slot left open. Φ is
linear in c and in each v, and its derivative in θ is Φ with one more direction. What a job has
saved is only a shortcut, and has no derivative of its own. None stands for zeros.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from .._base.types import Array
from .._costs import Operand
from .._inputs import STATES
from ._job import Job, Order, Slots

Execute: TypeAlias = Callable[..., Sequence[Array]]  # runs a job on arrays, in the framework


def _evaluate(job: Job, slots: Slots, wrt: Iterable[Operand], execute: Execute) -> Sequence[Array]:
    order = Order(directions=tuple(map(tuple, slots.directions)), wrt=tuple(wrt))
    return execute(job.having(order=order), *slots.flat())


def _direction(moves: Iterable[tuple[Operand, Array]]) -> dict[Operand, Array]:
    return {key: move for key, move in moves if move is not None and key not in STATES}


def _without(directions: Sequence[dict[Operand, Array]], k: int) -> list[dict[Operand, Array]]:
    return [*directions[:k], *directions[k + 1 :]]


def pushed(
    job: Job, arrays: Sequence[Array], tangents: Sequence[Array], execute: Execute
) -> list[Array]:
    """The outputs' tangents, if any. The ``arrays`` include what the job has saved."""
    slots, moves = job.slots(arrays), job.slots(tangents)
    terms = []  # of the product rule: one for the operands, and one for each linear slot
    if direction := _direction(zip(job.operands, moves.operands)):
        terms.append(slots._replace(directions=[*slots.directions, direction]))
    if moves.cotangent is not None:
        terms.append(slots._replace(cotangent=moves.cotangent))
    for k, move in enumerate(moves.directions):
        if direction := _direction(move.items()):
            terms.append(slots._replace(directions=[*_without(slots.directions, k), direction]))
    wrt = job.order.wrt if job.order else ()
    each = (_evaluate(job, term, wrt, execute) for term in terms)
    return [sum(others, first) for first, *others in zip(*each)]


def pulled(
    job: Job,
    arrays: Sequence[Array],
    cotangents: Sequence[Array],
    needed: Sequence[bool],
    execute: Execute,
) -> list[Array]:
    """The cotangent of each array that is ``needed``. Those of a linear slot are not read."""
    if all(cotangent is None for cotangent in cotangents):
        return [None] * len(needed)
    slots, needs = job.slots(arrays), job.slots(needed)

    # The cotangents fill the slot that the job had left open. Then each other is opened in turn.
    if job.order and job.order.wrt:
        direction = _direction(zip(job.order.wrt, cotangents))
        closed = slots._replace(directions=[*slots.directions, direction])
    else:
        closed = slots._replace(cotangent=cotangents[0])

    def gradients(slots: Slots, keys: Sequence[Operand], wanted: Iterable[bool]) -> list[Array]:
        wrt = [key for key, is_wanted in zip(keys, wanted) if is_wanted and key not in STATES]
        by_operand = dict(zip(wrt, _evaluate(job, slots, wrt, execute))) if wrt else {}
        return [by_operand.get(key) for key in keys]

    pulled_back = gradients(closed, job.operands, needs.operands) + [None] * len(needs.saved)
    if slots.cotangent is not None:
        opened = closed._replace(cotangent=None)
        pulled_back += _evaluate(job, opened, (), execute) if needs.cotangent else [None]
    for k, wanted in enumerate(needs.directions):
        opened = closed._replace(directions=_without(closed.directions, k))
        pulled_back += gradients(opened, [*wanted], wanted.values())
    if depth := job.depth(arrays):
        return [_unmapped(cotangent, array, depth) for cotangent, array in zip(pulled_back, arrays)]
    return pulled_back


def _unmapped(cotangent: Array, array: Array, depth: int) -> Array:
    """Summed over the axes of ``vmap`` that the array was shared along."""
    if cotangent is None:
        return None
    axes = tuple(k for k in range(depth) if array.shape[k] != cotangent.shape[k])
    return cotangent.sum(axes).reshape(array.shape) if axes else cotangent
