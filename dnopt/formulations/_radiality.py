"""Constraints under which the closed lines form one tree for each source."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.grid.mesh import Mesh


class Orientation(NamedTuple):
    """For each line, whether it feeds its `to_bus`, and whether its `from_bus`."""

    forth: cp.Expression
    back: cp.Expression
    constraints: list[cp.Constraint]


def radial(mesh: Mesh, closed: Any, *, whole: bool = False, islands: bool = True) -> Orientation:
    """Each bus has one parent. With whole `closed`, the directions are whole by themselves.

    That still allows a loop without a source. If generators could feed such `islands`, each bus must also be
    sent a share of a fictitious commodity that only sources have.
    """
    forth, back = (cp.Variable(mesh.n_lines, boolean=whole, nonneg=not whole) for _ in range(2))
    is_fed = np.isin(np.arange(mesh.n_buses), mesh.fed)
    constraints = [forth + back == closed, mesh.at_to.T @ forth + mesh.at_from.T @ back == is_fed * 1.0]
    if islands and len(mesh.fed):
        sent = cp.Variable(mesh.n_lines)
        arriving = (mesh.at_to - mesh.at_from).T[mesh.fed] @ sent
        constraints += [arriving == 1, sent <= len(mesh.fed) * forth, -sent <= len(mesh.fed) * back]
    return Orientation(forth, back, constraints)
