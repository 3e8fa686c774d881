"""Refuse arguments whose labels show that their axes do not line up. Nothing is reordered."""

import itertools
from collections.abc import Sequence

from .._base.libraries import Axis
from .._base.reading import require_aligned
from .._base.types import Array

Roles = Sequence[str]  # what each axis of an argument runs over
Labelled = dict[str, dict[str, Axis]]  # the axes of each argument, by their roles


def batch_roles(count: int) -> list[str]:
    return [f"batch axis -{k}" for k in range(count, 0, -1)]


def align(name: str, array: Array, roles: Roles, others: Labelled) -> None:
    """Check one more argument's labels. Its axes' names say nothing of the side that it is on."""
    axes = zip(roles, getattr(array, "axes", ()))
    mine = {role: x._replace(name=None) if role in ("rows", "columns") else x for role, x in axes}
    for other, theirs in others.items():
        check_labels({name: mine, other: theirs})


def check_labels(arguments: Labelled) -> None:
    # One name for the bins of both histograms cannot say which side of the cost is which.
    alone = [
        {axes[role].name for axes in arguments.values() if role in axes and other not in axes}
        for role, other in (("rows", "columns"), ("columns", "rows"))
    ]
    for (name, mine), (other, theirs) in itertools.combinations(arguments.items(), 2):
        for (role, axis), (other_role, other_axis) in itertools.product(
            mine.items(), theirs.items()
        ):
            if role == other_role:
                require_aligned(name, [axis], other, [other_axis])
            elif axis.name is not None and axis.name == other_axis.name:
                across = {role, other_role} == {"rows", "columns"}
                ambiguous = across and axis.name in alone[0] & alone[1]
                if (other_role in mine or role in theirs) and not ambiguous:
                    raise ValueError(
                        f"{name} has the axis {axis.name!r} as its {role}, where {other} has it "
                        f"as its {other_role}. Transpose one, or pass plain arrays to go by "
                        "position."
                    )
