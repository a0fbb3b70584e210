"""Holding variables at given values, so that the duals of those equations are a cost's gradient."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from dnopt.solving.first_stage import variables_of
from dnopt.solving.substitution import Substitution


class _StandIn(cp.Variable):
    """Neither whole nor bounded, either of which would spoil the duals, but of the same sign for CVXPY."""

    def __init__(self, variable: cp.Variable) -> None:
        self._signs = variable.is_nonneg(), variable.is_nonpos()
        super().__init__(variable.shape)

    def is_nonneg(self) -> bool:
        return self._signs[0]

    def is_nonpos(self) -> bool:
        return self._signs[1]


class Pinned:
    """A problem in which the `variables` keep their present values.

    With `prices` they may move, and the cost is that price times the distance, plus the given one.
    """

    def __init__(
        self,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        variables: Sequence[cp.Variable],
        prices: Sequence[np.ndarray] | None = None,
    ) -> None:
        self.variables = variables_of([cost, *constraints])
        used = {one.id for one in self.variables}
        self._fixed, self._pins, self.distance = variables, dict[int, cp.Constraint](), cp.Constant(0.0)
        self._stand_ins = {one.id: _StandIn(one) for one in variables if one.id in used}
        ends = []
        for at, variable in enumerate(variables):
            if (free := self._stand_ins.get(variable.id)) is None:
                continue
            step = 0.0 if prices is None else cp.Variable(variable.shape)
            self._pins[variable.id] = free - step == variable.value
            if prices is not None:
                self.distance += cp.sum(cp.multiply(prices[at], cp.abs(step)))
                ends += [free >= 0] * variable.is_nonneg() + [free <= 0] * variable.is_nonpos()
        if self._stand_ins:
            substituted = Substitution(self._stand_ins)
            cost, constraints = substituted(cost), [substituted(one) for one in constraints]
        objective = cost if prices is None else cost + self.distance
        self.problem = cp.Problem(cp.Minimize(objective), [*constraints, *self._pins.values(), *ends])

    def gradients(self) -> list[np.ndarray]:
        """After a solve: of the cost, in each of the variables."""
        return [
            -np.ravel(self._pins[one.id].dual_value) if one.id in self._pins else np.zeros(one.size)
            for one in self._fixed
        ]

    def follow(self) -> None:
        """After a solve with prices: give the variables the values that they moved to."""
        for variable in self._fixed:
            if variable.id in self._stand_ins:
                variable.save_value(self._stand_ins[variable.id].value)
