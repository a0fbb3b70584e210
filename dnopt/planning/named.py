"""The named variables of a study's `problem()`, and the way back from their values."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from dnopt.errors import require

FROM_PROBLEM = (
    "Only the investment was taken from your problem. The costs and constraints that you added to it have no "
    "part in this plan's operation or accounts."
)
# Ten times what solvers allow a whole number to be off by.
_WHOLE = 1e-4


def named(values: Mapping[str, cp.Expression]) -> list[cp.Constraint]:
    """A variable for each, in its own units, while the solver's variables keep their scaling."""
    return [cp.Variable(value.shape, name=name) == value for name, value in values.items()]


def whole_values(problem: cp.Problem, name: str, shape: tuple[int, ...]) -> np.ndarray:
    variable = problem.var_dict.get(name)
    require(
        variable is not None and variable.shape == shape,
        f"the problem has no variable {name!r} of shape {shape}: begin with this study's problem().",
    )
    require(variable.value is not None, "the problem has no solution: solve it, and look at its status.")
    whole = np.rint(variable.value) + 0.0
    require(np.abs(variable.value - whole).max() <= _WHOLE, f"the problem's {name!r} are not whole numbers.")
    return whole
