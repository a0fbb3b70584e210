"""Putting other expressions in the place of variables."""

from collections.abc import Mapping
from typing import TypeVar

import cvxpy as cp

Node = TypeVar("Node", cp.Expression, cp.Constraint)


class Substitution:
    """`replacements` are by the variables' ids. Only what holds one of them is copied."""

    def __init__(self, replacements: Mapping[int, cp.Expression]) -> None:
        self._replacements = replacements
        # Holding each node keeps its id from being reused.
        self._known: dict[int, tuple[object, cp.Expression | cp.Constraint]] = {}

    def __call__(self, node: Node) -> Node:
        if isinstance(node, cp.Variable):
            return self._replacements.get(node.id, node)
        if id(node) not in self._known:
            args, copied = [self(one) for one in node.args], node
            if any(new is not old for new, old in zip(args, node.args, strict=True)):
                copied = node.copy(args)
                if isinstance(node, cp.Constraint):  # so that a solve gives the original its duals
                    copied.dual_variables = node.dual_variables
            self._known[id(node)] = node, copied
        return self._known[id(node)][1]
