"""The name of every array that an operation may take, beside those of its cost."""

from .._base.types import COLUMNS, ROWS, Pair
from .._costs import Operand

MASSES = Pair(Operand("a", ROWS), Operand("b", COLUMNS))
STACKS = Pair(Operand("A", ROWS), Operand("B", COLUMNS))  # of `pairwise`
UNKNOWN = Operand("the barycenter", ROWS)

# Numbers, which are arrays only if they have batch axes or a framework is differentiating them.
REG = Operand("reg", depth=0)
PRICES = Pair(Operand("unbalanced[0]", depth=0), Operand("unbalanced[1]", depth=0))

MOVED = Operand("mass", depth=0)  # of a partial problem
VALUES = Operand("values", depth=2)  # that a plan is applied to
NEW_POINTS = Operand("new_x", depth=2)  # that a plan maps
WEIGHTS = Operand("weights", depth=0)  # of a barycenter, one for each of its inputs

# The state of an earlier solve, which `_solved/_state.py` describes.
INIT = Operand("init", depth=2)  # of a nearby problem, to start from
SOLUTION = Operand("the solution", depth=2)  # of this very problem, which is not solved again
STATES = INIT, SOLUTION

START = Operand("init", depth=0)  # of a barycenter, whose search reads its axes


def direction_in(operand: Operand) -> Operand:
    """That of a Hessian product."""
    return Operand(f"direction in {operand.name}", depth=2)
