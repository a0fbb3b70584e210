"""Making what a solver sees of a cost the same in any units: its tolerances are partly absolute."""

from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression

from dnopt.errors import require

# Well above one, so that losses are still resolved beside a price of lost load.
_LARGEST_COEFFICIENT = 1e3
# Those for which f(k·x) = k·f(x).
_HOMOGENEOUS = (
    cp.abs,
    cp.maximum,
    cp.minimum,
    cp.max,
    cp.min,
    cp.norm1,
    cp.norm_inf,
    cp.Pnorm,
    cp.sum_largest,
)

Coefficients: TypeAlias = np.ndarray | sparse.sparray


def normalising_factor(parts: list[Coefficients]) -> float:
    """For the linear and the quadratic part of a compiled cost."""
    largest = [_largest(one) for one in parts]
    require(np.isfinite(largest).all(), "the cost has missing or infinite numbers.")
    return _LARGEST_COEFFICIENT / max(largest) if any(largest) else 1.0


def with_prices_outside(cost: cp.Expression) -> cp.Expression:
    """The same function, with max(k·x, k·y) as k·max(x, y), and so on; `cost` itself if it has none of them.

    CVXPY would compile the first with the price k in a constraint, which no factor on the cost reaches.
    """
    if cost.is_affine():
        return cost
    args = [with_prices_outside(one) for one in cost.args]
    if isinstance(cost, _HOMOGENEOUS) and 0 < (price := max(map(_gain, args))) < np.inf:
        return price * cost.copy([one / price for one in args])
    return cost if all(new is old for new, old in zip(args, cost.args, strict=True)) else cost.copy(args)


def _gain(expression: cp.Expression) -> float:
    """Roughly the largest factor that stands before a variable."""
    if expression.is_constant():
        return 0.0
    if not isinstance(expression, (AffAtom, *_HOMOGENEOUS)):
        return 1.0
    gain = max(map(_gain, expression.args))
    if isinstance(expression, MulExpression | DivExpression):
        factor = next(one for one in expression.args if one.is_constant()).value
        if factor is not None:
            gain *= _largest(1 / factor if isinstance(expression, DivExpression) else factor)
    return gain


def _largest(values: Coefficients) -> float:
    return float(np.abs(sparse.coo_array(values).data if sparse.issparse(values) else values).max(initial=0))
