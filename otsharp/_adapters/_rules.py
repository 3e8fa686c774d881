"""The derivative of a job is more jobs, so both frameworks get every order from these two rules.

Each job is the form Φ(θ; c, v_1 … v_k) of ``_engine/derivatives``, with one slot left open. Φ is
linear in c and in each v, and its derivative in θ is Φ with one more direction. What a job has
saved is only a shortcut, and has no derivative of its own. None stands for zeros.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

from .._base.types import Array
from .._costs import Operand
from .._inputs import STATE
from ._job import Job, Order, Slots

Execute: TypeAlias = Callable[..., Sequence[Array]]  # runs a job on arrays, in the framework


def _ask(job: Job, slots: Slots, wrt: Iterable[Operand], execute: Execute) -> Sequence[Array]:
    order = Order(tuple(map(tuple, slots.directions)), tuple(wrt))
    return execute(replace(job, order=order), *slots.flat())


def _nonzero(pairs: Iterable[tuple[Operand, Array]]) -> dict[Operand, Array]:
    return {key: x for key, x in pairs if x is not None and key != STATE}


def pushed(
    job: Job, arrays: Sequence[Array], tangents: Sequence[Array], execute: Execute
) -> list[Array]:
    """The results' tangents, if any. The ``arrays`` include what the job has saved."""
    slots, moves = job.slots(arrays), job.slots(tangents)
    terms = []
    if direction := _nonzero(zip(job.operands, moves.operands)):
        terms.append(slots._replace(directions=[*slots.directions, direction]))
    if moves.cotangent is not None:
        terms.append(slots._replace(cotangent=moves.cotangent))
    for k, move in enumerate(moves.directions):
        if direction := _nonzero(move.items()):
            others = *slots.directions[:k], *slots.directions[k + 1 :]
            terms.append(slots._replace(directions=[*others, direction]))
    found = (_ask(job, term, job.order.wrt if job.order else (), execute) for term in terms)
    return [sum(rest, first) for first, *rest in zip(*found)]


def pulled(
    job: Job,
    arrays: Sequence[Array],
    cotangents: Sequence[Array],
    needed: Sequence[bool],
    execute: Execute,
) -> list[Array]:
    """The cotangent of each array that is ``needed``. Those of a linear slot are not read."""
    slots, needs = job.slots(arrays), job.slots(needed)
    if all(x is None for x in cotangents):
        return [None] * len(needed)
    if job.order and job.order.wrt:
        closed = slots._replace(
            directions=[*slots.directions, _nonzero(zip(job.order.wrt, cotangents))]
        )
    else:
        closed = slots._replace(cotangent=cotangents[0])

    def gradients(slots: Slots, keys: Sequence[Operand], wanted: Iterable[bool]) -> list[Array]:
        wrt = [key for key, wants in zip(keys, wanted) if wants and key != STATE]
        found = dict(zip(wrt, _ask(job, slots, wrt, execute))) if wrt else {}
        return [found.get(key) for key in keys]

    found = gradients(closed, job.operands, needs.operands) + [None] * len(needs.saved)
    if slots.cotangent is not None:
        found += (
            _ask(job, closed._replace(cotangent=None), (), execute) if needs.cotangent else [None]
        )
    for k, own in enumerate(needs.directions):
        others = *closed.directions[:k], *closed.directions[k + 1 :]
        found += gradients(closed._replace(directions=others), [*own], own.values())
    depth = job.depth(arrays)
    return [x if x is None or not depth else _unmapped(x, y, depth) for x, y in zip(found, arrays)]


def _unmapped(cotangent: Array, array: Array, depth: int) -> Array:
    """Summed over the axes of ``vmap`` that the array was shared along."""
    axes = tuple(k for k in range(depth) if array.shape[k] != cotangent.shape[k])
    return cotangent.sum(axes).reshape(array.shape) if axes else cotangent
